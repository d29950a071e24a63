"""Whether an element of a scene with few bands is better filled than left as it is.

Of two bands that predict only each other, the fit may blame the sound one, whose fill then copies the other's errors.
The ground tells which it is. A sample should be the mean of the pixels to its left and right, plus the bend that the
other bands have there. Its value and its fill are compared with that. Any one of those bands may be the one at fault,
so each is left out in turn, and the least favourable result counts.
"""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.subspace import Projection
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.noise import positive_definite
from hsiscale._survey.spectral import covariance


def worth_of_filling(elements: Mask, given: Projection, masked: Projection) -> Floats:
    """By how many standard errors the fill of each of the `elements` (band, column) is nearer than its values are.

    They have their values in one projection, and are masked in the other. Those that are not judged get infinity.
    """
    measured = np.where(elements[:, None], given.outlier < MISSING, masked.outlier == 0)  # a fill would confirm another
    whole = np.where(masked.live, np.where(measured, given.values, masked.fit), np.nan)
    sides = np.pad(whole, ((0, 0), (0, 0), (1, 1)), "reflect")
    between = (sides[:, :, :-2] + sides[:, :, 2:]) / 2
    bends = whole - between
    inside, worth = np.isfinite(bends[0]), np.full(elements.shape, np.inf)
    moments = positive_definite(covariance(bends[:, inside], max(inside.sum(), 1)))
    for band, column in np.argwhere(elements):
        if (known := inside[:, column] & (given.outlier[band, :, column] < MISSING)).sum() >= SHORTEST_LINE:
            at = band, known, column
            expected = between[at] + _slopes_without_each(moments, band) @ bends[:, known, column]
            gain = np.abs(given.values[at] - expected) - np.abs(masked.fit[at] - expected)
            worth[band, column] = np.min(gain.sum(1) / np.sqrt((gain**2).sum(1) + 1e-30))
    return worth


def _slopes_without_each(moments: Floats, band: int) -> Floats:
    """(left out, band): of one band's regression on the others."""
    slopes = np.zeros(moments.shape)
    for suspect in range(len(moments)):
        others = np.setdiff1d(np.arange(len(moments)), (band, suspect))
        slopes[suspect, others] = np.linalg.solve(moments[np.ix_(others, others)], moments[others, band])
    return slopes
