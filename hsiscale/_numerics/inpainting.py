"""Fills the gaps and outliers of bands that the others predict poorly, with the help of the pixels around.

What the other bands miss of such a band is the ground's own, and is much the same next door. So a spectrum w is taken
to scatter about the mean m of its neighbours, and not about the scene's. With Q the inverse of the scene's covariance,
the samples S that have the probabilities p of being outliers then err by

    d = (Q_SS + diag(1 / p - 1))^-1 (Q (w - m))_S,

which is regression kriging (Odeh, McBratney and Chittleborough, 1995) with weights that fall with the distance. It is
solved exactly, since such a band's Q is too small for the iterations of `weighted_fit` to notice.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.images import combine
from hsiscale._numerics.parallel import each
from hsiscale._numerics.weighted_fit import MISSING

_POORLY = 0.6, 0.8  # in leverage. Below the first, the other bands predict a sample about as well as it is measured.
_REACH = 3  # pixels, which spans a few dead lines and stays within the tiles' overlap
_FAR = 2.5e-4  # the weight of the scene's mean. A neighbour's is 1 / distance^6, which is this just out of reach.
_CHUNK = 2048  # pixels that are held in float64 at a time


def inpaint(
    values: Floats, fit: Floats, outlier: Integers, coefficients: Floats, basis: Floats, signal: Floats
) -> None:
    """Renews the fit and the coefficients of the pixels that lack such a band, wholly or in part.

    Arrays are (band or component, y, x), and `signal` are the eigenvalues.
    """
    shrinkage = signal / (1 + signal)
    share = np.interp(basis**2 @ shrinkage, _POORLY, (0, 1))
    marks = outlier[bands := np.flatnonzero(share)]
    if not (lacking := marks.any(0)).any():
        return
    pixels = np.flatnonzero(lacking & (outlier.min(0) < MISSING))
    basis, turn = np.linalg.qr(basis.astype(np.float64))  # in float32, its rounding would exceed Q
    basis = basis * np.sign(np.diag(turn))
    to_coefficients = (basis * shrinkage).T
    precision = np.eye(len(basis))[bands] - basis[bands] @ to_coefficients
    w, f, z, p = (part.reshape(len(part), -1) for part in (values, fit, coefficients, outlier))
    around, among = np.zeros(marks.shape, np.float32), np.ascontiguousarray(precision[:, bands])

    def renew(some: Integers) -> None:
        filled = np.minimum(p[:, some] / (MISSING - 1), 1)
        filled[bands] = 0
        given = w[:, some] + filled * (f[:, some] - w[:, some])
        given[bands] -= _errors(some, precision @ given, around, marks, among)
        z[:, some] = to_coefficients @ given

    chunks = [pixels[start : start + _CHUNK] for start in range(0, len(pixels), _CHUNK)]
    list(each(renew, chunks))  # at first without the neighbours, whose own gaps have to be filled as well
    combine(share[bands, None] * basis[bands] / (1 + signal), coefficients, out=around)
    list(each(renew, chunks))
    for some in chunks:
        f[:, some] = basis @ z[:, some]


@kernel
def _errors(pixels: Integers, own: Floats, around: Floats, marks: Integers, precision: Floats) -> Floats:
    """`own` is Q w of the `pixels`, and `around` the same of every pixel's fit."""
    bands, rows, columns = marks.shape
    listed, system, errors = np.empty(bands, np.intp), np.empty((bands, bands + 1)), np.zeros(own.shape)
    for index, pixel in enumerate(pixels):
        y, x, count, total = pixel // columns, pixel % columns, 0, _FAR
        for band in range(bands):
            listed[count] = band
            count += marks[band, y, x] > 0
        system[:count, count] = 0
        for row in range(max(y - _REACH, 0), min(y + _REACH + 1, rows)):
            for column in range(max(x - _REACH, 0), min(x + _REACH + 1, columns)):
                weight = 0.0 if row == y and column == x else 1 / ((row - y) ** 2 + (column - x) ** 2) ** 3
                for i in range(count):
                    weight *= max(1 - marks[listed[i], row, column] / (MISSING - 1), 0)
                for i in range(count):
                    system[i, count] += weight * around[listed[i], row, column]
                total += weight
        for i in range(count):
            for j in range(count):
                system[i, j] = precision[listed[i], listed[j]]
            system[i, i] += max((MISSING - 1) / marks[listed[i], y, x] - 1, 0)
            system[i, count] = own[listed[i], index] - system[i, count] / total
        _eliminate(system, count)
        for i in range(count):
            errors[listed[i], index] = system[i, count]
    return errors


@kernel
def _eliminate(system: Floats, size: int) -> None:
    """Solves that many positive definite equations, whose right side is the next column and becomes the solution."""
    for i in range(size):
        for j in range(size, i - 1, -1):
            system[i, j] /= max(system[i, i], 1e-30)
        for other in range(size):
            factor = system[other, i] * (other != i)
            for j in range(i, size + 1):
                system[other, j] -= factor * system[i, j]
