"""Which bands take part in a restoration. The others hold too little, or no measurements, and pass through."""

from collections.abc import Sequence

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.extremes import Bounds, highest_fill
from hsiscale._numerics.gaps import LARGEST
from hsiscale._survey.line_ceilings import line_ceilings
from hsiscale._survey.robust import FEWEST_LEVELS, TAIL, quantiles, thinned, thinned_steps, with_room_for_a_line
from hsiscale._survey.sample import Sample, SwathWindows

FEWEST_PIXELS = 16  # of fewer, a deviation is uncertain by more than a fifth
SCATTERED_PIXELS, _FEWEST_SCATTERED = 4096, 400  # of the whole scene; of fewer, 1 % may fill a tail by chance
_MOSTLY = 0.85  # of a band has one value. The rest would lie outside a bulk that held little else, and be replaced.
_EVEN = 0.7  # of a band's neighbouring pixels are equal. Noise of half a count already gives fewer.
_MOST_LABELS = 24  # the classes of a scene, or the common combinations of its quality bits


def first_look(
    swaths: Sequence[SwathWindows], varying: Mask, spectra: Floats, ceilings: Floats, searched: Mask
) -> tuple[Mask, Floats, Floats]:
    """What `usable_bands` gives, and the ceilings, once those of the `searched` bands allow for their lines' own."""
    ceilings = np.minimum(ceilings, line_ceilings(swaths, searched))
    return *usable_bands(swaths, varying, spectra, ceilings), ceilings


def usable_bands(
    swaths: Sequence[SwathWindows], varying: Mask, spectra: Floats, ceilings: Floats
) -> tuple[Mask, Floats]:
    """The bands of which the sample holds enough, and their bulk. `spectra` and `ceilings` are of every band."""
    unbounded = Bounds.around(np.zeros((2, varying.sum())), None)
    image = Sample.of(swaths, varying, unbounded).image
    pixels = spectra[varying] if spectra.shape[1] >= _FEWEST_SCATTERED else thinned(image)
    pixels = np.where(np.abs(pixels) < LARGEST, pixels, np.nan)
    bulk = _bulk_without_fills(pixels, with_room_for_a_line(TAIL, min(image.shape[1:])))
    unclipped = np.where(pixels < ceilings[varying, None], pixels, np.nan)
    enough = with_enough(image, Bounds.around(bulk, ceilings[varying]))
    enough &= ~_constant(unclipped) & ~_labels(unclipped, image)
    active = varying.copy()
    active[varying] = enough
    return active, bulk[:, enough]


def _bulk_without_fills(pixels: Floats, tail: float) -> Floats:
    """(2, band), of (band, pixel). A fill may cover far more than a fault, where some bands see less ground."""
    bulk = quantiles(pixels, [tail, 1 - tail])
    for band in np.flatnonzero((bulk[0] < 0) & ((pixels == bulk[:1].T).sum(1) > TAIL / 2 * pixels.shape[1])):
        others = pixels[band, pixels[band] > bulk[0, band]]
        if len(np.unique(others)) >= FEWEST_LEVELS:
            ends = quantiles(others[None], [TAIL, 1 - TAIL])
            if bulk[0, band] < highest_fill(ends)[0]:
                bulk[:, band] = ends[:, 0]
    return bulk


def _constant(pixels: Floats) -> Mask:
    """The bands (band, pixel) that have one value, except for a few."""
    count, usual = np.isfinite(pixels).sum(1), (pixels == quantiles(pixels, [0.5]).T).sum(1)
    return np.asarray((count >= FEWEST_PIXELS) & (usual > _MOSTLY * count))


def _labels(pixels: Floats, image: Floats) -> Mask:
    """The bands that hold a few values in even patches, as a mask or a quality layer does, beside others that vary."""
    steps = thinned_steps(image, 1)
    ties = (steps == 0).sum(1) / np.maximum(np.isfinite(steps).sum(1), 1)
    found = (ties > _EVEN) & (np.median(ties) < 1 - _EVEN)
    for band in np.flatnonzero(found):
        counts = np.sort(np.unique(pixels[band, np.isfinite(pixels[band])], return_counts=True)[1])
        found[band] = counts[-_MOST_LABELS:].sum() > max((1 - TAIL) * counts.sum(), 2 * _MOST_LABELS)
    return np.asarray(found)


def with_enough(image: Floats, bounds: Bounds) -> Mask:
    enough = np.zeros(len(image), bool)
    for band, values in enumerate(image):
        values = values[(bounds.lowest[band] < values) & (values < min(bounds.highest[band], bounds.ceiling[band]))]
        enough[band] = len(values) >= FEWEST_PIXELS and values.min() < values.max()
    return enough
