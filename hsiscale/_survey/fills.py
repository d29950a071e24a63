"""An undeclared fill such as -9999, which may cover far more than a fault where some bands have a smaller footprint.

It is one value, far below zero and below the band's other values. A high one is found as a ceiling.
"""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._numerics.images import solid
from hsiscale._survey.robust import FEWEST_LEVELS, TAIL, quantiles

_APART = 0.5  # of the bulk's width. A floor that ground is clipped at has other values right above it.


def bulk_without_fills(pixels: Floats) -> Floats:
    """(2, band), of (band, pixel)."""
    bulk = quantiles(pixels, [TAIL, 1 - TAIL])
    for band in np.flatnonzero((bulk[0] < 0) & ((pixels == bulk[:1].T).mean(1) > TAIL / 2)):
        others = pixels[band, pixels[band] > bulk[0, band]]
        if len(np.unique(others)) >= FEWEST_LEVELS:
            ends = quantiles(others[None], [TAIL, 1 - TAIL])
            if bulk[0, band] < _highest_fill(ends)[0]:
                bulk[:, band] = ends[:, 0]
    return bulk


def drop_fills(image: Floats, bulk: Floats) -> None:
    """In place, where they lie in patches. Scattered ones stay, so that they are learnt as impulses."""
    for band, limit in zip(image, _highest_fill(bulk), strict=True):
        values, counts = np.unique(band[band < limit], return_counts=True)
        if counts.max(initial=0) > 1:
            band[solid(band == values[counts.argmax()])] = np.nan


def _highest_fill(bulk: Floats) -> Floats:
    return np.asarray(np.minimum(bulk[0], 0) - _APART * np.ptp(bulk, axis=0))
