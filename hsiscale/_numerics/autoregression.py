"""Noise that neighbouring bands share, as an autoregression along the spectrum.

With n the noise of a spectrum in units of each band's deviation, e = W n is white. W is the banded inverse Cholesky
factor of the noise's correlation matrix (Pourahmadi, 1999), and is held as `taps[b, j] = W[b, b - j]`.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel

_BLOCK = 1024  # pixels, so that the few bands in use stay in the first-level cache
_SWEEPS = 4  # one is exact for a lone gap; the others serve runs of gaps


def fit_taps(covariance: Floats, order: int) -> Floats:
    """Regresses each band on its `order` predecessors, and divides by the deviation of what they leave."""
    bands = len(covariance)
    padded = np.eye(bands + order)
    padded[order:, order:] = covariance
    near = np.arange(bands)[:, None] + order - np.arange(order + 1)
    first_columns = np.linalg.inv(padded[near[:, :, None], near[:, None]])[:, 0]
    return first_columns / np.sqrt(first_columns[:, :1])


def as_matrix(taps: Floats) -> Floats:
    matrix = np.zeros((len(taps), len(taps)))
    for lag in range(min(taps.shape[1], len(taps))):
        np.fill_diagonal(matrix[lag:], taps[lag:, lag])
    return matrix


def whiten(cube: Floats, taps: Floats) -> None:
    """Applies W to a float32 cube (band, ...) in place."""
    _filter(cube.reshape(len(cube), -1), taps.astype(np.float32), True)


def colour(cube: Floats, taps: Floats) -> None:
    """Undoes `whiten`."""
    recursion = np.column_stack([np.ones(len(taps)), -taps[:, 1:]]) / taps[:, :1]
    _filter(cube.reshape(len(cube), -1), recursion.astype(np.float32), False)


@kernel
def _filter(pixels: Floats, taps: Floats, last_band_first: bool) -> None:
    """From the last band down, a band's predecessors are still the input; from the first up, they are the output."""
    bands, count = pixels.shape
    for start in range(0, count, _BLOCK):
        for step in range(bands):
            band = bands - 1 - step if last_band_first else step
            line, own = pixels[band, start : start + _BLOCK], taps[band, 0]
            for i in range(len(line)):
                line[i] *= own
            for lag in range(1, min(taps.shape[1], band + 1)):
                earlier, tap = pixels[band - lag, start : start + _BLOCK], taps[band, lag]
                for i in range(len(line)):
                    line[i] += tap * earlier[i]


def interpolate_noise(values: Floats, fit: Floats, replaced: Integers, shares: Floats, taps: Floats) -> None:
    """Gives each replaced sample the noise that its neighbours predict, or whitening would turn the gap into a spike.

    With Q = W'W, the conditional mean is n_b = -sum_(c != b) Q_bc n_c / Q_bb. `replaced` indexes the raveled cube, and
    each sample has lost its share of its own noise.
    """
    matrix = as_matrix(taps)
    flat = (len(values), -1)
    _gauss_seidel(values.reshape(flat), fit.reshape(flat), replaced, shares, matrix.T @ matrix, taps.shape[1] - 1)


@kernel
def _gauss_seidel(values: Floats, fit: Floats, places: Integers, shares: Floats, precision: Floats, order: int) -> None:
    bands, count = values.shape
    kept = values.ravel()[places]
    for _ in range(_SWEEPS):
        for index, place in enumerate(places):
            band, pixel, pull = place // count, place % count, 0.0
            for other in range(max(band - order, 0), min(band + order + 1, bands)):
                pull += precision[band, other] * (values[other, pixel] - fit[other, pixel]) * (other != band)
            values[band, pixel] = kept[index] - shares[index] * pull / precision[band, band]
