"""Checks against the ground what the fit blames on the elements of a scene with few bands.

Of two bands that predict only each other, the fit may blame the sound one, and then copies the other's errors into it.
A band that no other predicts may be blamed for the ground's own pattern. Both show in the bends across the columns,
which are a sample less the mean of the pixels to its left and right: a true correction makes them smaller.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.subspace import Projection
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.noise import positive_definite
from hsiscale._survey.robust import median_where
from hsiscale._survey.spectral import covariance
from hsiscale._survey.stripes import Stripes

_STRETCH = 6  # rows, beyond which the ground's bends are hardly related
_FEWEST_STRETCHES = 5  # whose scatter gives the standard error
_MOST_COLUMNS = 0.8  # a bad one bends its two neighbours too
_FAULTY_BEND = 3.0, 6.0  # times what those stay below. The first is 3.8 deviations of Gaussian stripes.
_DOUBTED = 2.5, 4.0  # standard errors. From so few stretches, chance reaches the first in one band of thirty.


def worth_of_filling(elements: Mask, given: Projection, masked: Projection) -> Floats:
    """By how many standard errors the fill of each of the `elements` (band, column) is better than its values.

    A sample is expected to bend as the other bands do there. Any one of those may be at fault, so each is left out in
    turn, and the least favourable result counts.

    The elements have their values in one projection, and are masked in the other. Any that is not judged gets infinity.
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


def unfounded(image: Floats, columns: Stripes) -> Floats:
    """The share of each band's corrections that makes its columns no more even.

    With d and r the bends of the correction and of the image, the share -<d, r> / <d, d> of it is best. That is 1 for
    true stripes and 0 for those of another band, and counts if it is plainly below 1. Flat ground has the most say.
    """
    shares, gain, offset = np.zeros(len(image)), columns.gain, columns.offset
    if image.shape[1] < _STRETCH * _FEWEST_STRETCHES or image.shape[2] < 3:
        return shares
    for band in np.flatnonzero(offset.any(1) | (gain != 1).any(1)):
        given = np.where(columns.dead[band], np.nan, image[band].astype(np.float64))
        raw, change = (np.diff(part, 2)[1:] for part in (given, (given - offset[band]) / gain[band] - given))
        energy = sliding_window_view(np.diff(given, axis=0) ** 2, 3, 1).mean(2)
        if not (known := np.isfinite(raw + change + energy)).any():
            continue
        energy = uniform_filter1d(np.where(known, energy, 0), _STRETCH - 1, 0)
        weighted = change / (energy + np.median(energy[known]) + 1e-60)
        weighted *= _explicable(raw, change, known)
        along, size = (np.where(known, weighted * part, 0) for part in (raw, change))
        best = -along.sum() / (size.sum() + 1e-60)
        left = along + best * size
        by_stretch = np.add.reduceat(left.sum(1), np.arange(0, len(raw), _STRETCH))
        # A faulty column errs alike in every stretch, and bends three. With few bands the correction is more suspect.
        by_column = np.sort(np.abs(left.sum(0)))[-3:] * (len(image) >= FEW_BANDS)
        error = max(np.linalg.norm(by_stretch), np.linalg.norm(by_column)) / (size.sum() + 1e-60)
        shares[band] = np.clip(1 - best, 0, 1) * np.interp((1 - best) / (error + 1e-30), _DOUBTED, (0, 1))
    return shares


def _explicable(raw: Floats, change: Floats, known: Mask) -> Floats:
    """From 1 to 0 for the columns that bend far more than the others, with their correction and without it."""
    size = np.min([np.abs(median_where(bends, known, 0, 0)[0]) for bends in (raw, raw + change)], 0)
    usual = np.quantile(np.abs(median_where(raw, known, 0, 0)[0, known.any(0)]), _MOST_COLUMNS)
    return np.interp(size / (usual + 1e-30), _FAULTY_BEND, (1, 0))
