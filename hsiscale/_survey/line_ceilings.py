"""Finds clipping that a calibration has spread out, so that each line has a ceiling of its own.

A flat field scales each column's ceiling, and a dark that is read with every row shifts that row's. Along such a line
the clipped samples are still exactly equal, which noise does not allow on even the flattest ground. The band's ceiling
is then the lowest of the lines', so it also takes in some sound samples of the others.
"""

from collections.abc import Sequence

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.gaps import LARGEST
from hsiscale._survey.robust import FAULTY_SHARE, TAIL, narrow
from hsiscale._survey.sample import SwathWindows

_SMALLEST_PILE = 6  # samples of a line. A map that repeats pixels gives up to four.
_BELOW, _LEVELS_BELOW = 8, 4  # the samples next below a pile, and the values among them, of which whole numbers tie
_FEWEST_CEILINGS = 3  # different ones; `saturation` judges a pile at one value
_FLAT_FIELD = 1.5  # a ratio within which a line's ceiling has others. Calm water far below them has none.
_SOUND_FOR_ONE = 4  # samples that may be taken for clipped, for each one that is
_ALIKE = 8  # median deviations of the highest ceilings, which is 4 deviations of all where they are the upper half
_SINGLE_COUNTS = 0.3  # of the steps between pixels, as from noise of two counts on even ground
_UNSEEN = 0.3  # of the way from the median line's ceiling to the lowest, by which that of an unseen line may be lower


def line_ceilings(swaths: Sequence[SwathWindows], searched: Mask) -> Floats:
    """For each band, and infinite where there is none or where it is not `searched`."""
    ceilings = np.full(len(searched), np.inf, np.float32)
    for band in np.flatnonzero(searched):
        images = [np.concatenate([window[band] for window in swath.windows], int(swath.turned)) for swath in swaths]
        images = [np.where(np.abs(image) < LARGEST, image, -np.inf) for image in images]
        ceilings[band] = min(_ceiling(images), _ceiling([image.T for image in images]))
    return ceilings


def _ceiling(images: Sequence[Floats]) -> float:
    """A bright fault hides the piles of the lines that it lies on, so they are sought again without it."""
    if (extent := _extent(images)) is None or _coarse(images):
        return np.inf
    lowest, highest = extent
    return min(lowest, (_extent([np.where(image > highest, -np.inf, image) for image in images]) or extent)[0])


def _coarse(images: Sequence[Floats]) -> bool:
    """Whether neighbours differ by a single count so often that even ground has runs of one value."""
    steps = np.concatenate([np.abs(np.diff(image[np.isfinite(image)])) for image in images])
    steps = steps[steps > 0]
    return bool(len(steps) and (steps < 1.5 * np.quantile(steps, TAIL)).mean() > _SINGLE_COUNTS)


def _piles(lines: Floats) -> tuple[Floats, Integers]:
    """The value and the size of each pile at the top of one of these (line, sample)."""
    length, none = lines.shape[1], (np.zeros(0, lines.dtype), np.zeros(0, np.intp))
    repeated = lines[:, 1:] == lines[:, :-1]
    if length < _SMALLEST_PILE + _BELOW or not repeated.any():
        return none
    ordered = np.sort(lines, 1)
    values = ordered[:, -2 - int(FAULTY_SHARE * length)]  # one sample more may lie above a line's ceiling
    members = (lines == values[:, None]) & np.isfinite(values)[:, None]
    counts, first = members.sum(1), (ordered < values[:, None]).sum(1)
    below = np.take_along_axis(ordered, np.maximum(first[:, None] - np.arange(_BELOW + 1), 0), 1)
    crossed = (np.count_nonzero(below[:, 1:] < below[:, :-1], 1) >= _LEVELS_BELOW) | ~np.isfinite(below[:, -1])
    together = 2 * (repeated & members[:, 1:]).sum(1) > counts  # impulses pile up too, but fall singly
    piled = (counts >= _SMALLEST_PILE) & (crossed | (first < _BELOW)) & together
    piled &= ~(narrow(piled) & (first < _BELOW))  # those are stuck elements
    return values[piled], counts[piled]


def _extent(images: Sequence[Floats]) -> tuple[float, float] | None:
    """Between which the ceilings of the rows lie, if they have any.

    The piles are believed down to where the ground has many more samples than they, and so are others like them.
    """
    values, counts = map(np.concatenate, zip(*map(_piles, images), strict=True))
    if not values.size:
        return None
    everything = np.sort(np.concatenate(images, axis=None))
    accompanied = _in_company(values - min(np.quantile(everything[np.isfinite(everything)], TAIL), 0))
    if not accompanied.any():
        return None
    values, counts = values[accompanied], counts[accompanied]
    order = np.argsort(-values, kind="stable")
    values, clipped = values[order].astype(np.float64), counts[order].cumsum()
    worth = _SOUND_FOR_ONE * clipped - (len(everything) - np.searchsorted(everything, values) - clipped)
    taken = values[: worth.argmax() + 1]
    if worth.max() <= 0 or len(np.unique(taken)) < _FEWEST_CEILINGS:
        return None
    middle = np.median(taken)
    reach = _ALIKE * np.median(np.abs(taken - middle))
    lowest = min(values[values >= middle - reach].min(), taken[-1])
    return float(lowest - _UNSEEN * (middle - lowest)), float(middle + max(reach, middle - lowest))


def _in_company(heights: Floats) -> Mask:
    """They are measured from darkness: from zero, or from the band's darkest ground if that is below it."""
    others = np.searchsorted(np.unique(heights), np.outer(heights, [1 / _FLAT_FIELD, _FLAT_FIELD]))
    return np.asarray(others[:, 1] - others[:, 0] >= _FEWEST_CEILINGS)
