"""Fills the gaps and outliers that a pixel's other bands predict poorly, with the help of the pixels around.

That is so of a band with a signal of its own, as each of a few bands has, and of a long run of bands. What the others
miss there is the ground's own, and is much the same next door. So the coefficients z are taken to scatter about the
mean m of the neighbours', and not about zero. With the eigenvalues L, and the terms of `weighted_fit`,

    (1 / L + sum_b (1 - p_b) u_b u_b') z = sum_b (1 - p_b) w_b u_b + m / L,

less the m / (1 + L) that this would add to a whole pixel. It is regression kriging (Odeh, McBratney and
Chittleborough, 1995), with weights that fall with the distance. It is solved exactly, since the directions that lack
their bands weigh too little for the iterations of `weighted_fit` to notice.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.parallel import each
from hsiscale._numerics.weighted_fit import MISSING, weight_of

_POORLY = 0.6, 0.8  # in leverage. Below the first, the other bands predict a sample about as well as it is measured.
_OF_A_RUN = np.float32(0.25)  # of its bands' summed leverage counts, since the bands at its ends tell much of it
_REACH = 3  # pixels, which spans a few dead lines and stays within the tiles' overlap
_FAR = 2.5e-4  # the weight of the scene's mean. A neighbour's is 1 / distance^6, which is this just out of reach.
_PROBED = 16  # at most, of the bands that a pixel lacks, show whether a neighbour lacks them too
_CHUNK = 512  # pixels that pass their equations on. It is fixed, so that threads cannot change the values.


def inpaint(
    values: Floats, fit: Floats, outlier: Integers, coefficients: Floats, basis: Floats, signal: Floats
) -> None:
    """Renews the fit and the coefficients of such pixels. Arrays are (band or component, y, x), and `signal` is L."""
    basis, signal = np.ascontiguousarray(basis, np.float64), signal.astype(np.float64)
    leverage = (basis**2 @ (signal / (1 + signal))).astype(np.float32)
    w, f, z = (part.reshape(len(part), -1) for part in (values, fit, coefficients))
    need = _need(marks := outlier.reshape(len(outlier), -1), leverage)
    if not (needy := need > _POORLY[0]).any():
        return
    pixels = np.flatnonzero(needy & (marks.min(0) < MISSING))
    chunks = [pixels[start : start + _CHUNK] for start in range(0, len(pixels), _CHUNK)]

    def renew(some: Integers, means: Floats) -> None:
        z[:, some] = _solved(some, means, w, marks, basis, signal).T
        f[:, some] = basis @ z[:, some]

    def helped(some: Integers) -> tuple[Integers, Floats]:
        means = _neighbours(some, outlier, coefficients, leverage) * np.interp(need[some, None], _POORLY, (0, 1))
        return some[means.any(1)], means[means.any(1)].astype(np.float32)

    # The neighbours' own gaps have to be filled first.
    list(each(lambda some: renew(some, np.zeros((len(some), len(z)), np.float32)), chunks))
    list(each(lambda part: renew(*part), list(each(helped, chunks))))


@kernel
def _need(marks: Integers, leverage: Floats) -> Floats:
    """Of each pixel: the largest leverage of a band that it lacks, or of a run of them."""
    need, run = np.zeros(marks.shape[1], np.float32), np.zeros(marks.shape[1], np.float32)
    for band in range(len(marks)):
        line, own = marks[band], leverage[band]
        for i in range(len(need)):
            lost = min(np.float32(line[i]) * np.float32(1 / (MISSING - 1)), np.float32(1))
            run[i] = lost * (run[i] + _OF_A_RUN * own)
            need[i] = max(need[i], max(run[i], lost * own))
    return need


@kernel
def _neighbours(pixels: Integers, outlier: Integers, coefficients: Floats, leverage: Floats) -> Floats:
    """(pixel, component): m. A neighbour counts little if it lacks much of the leverage that the pixel lacks."""
    bands, rows, columns = outlier.shape
    means, listed, lacking = np.zeros((len(pixels), len(coefficients))), np.empty(bands, np.intp), np.empty(bands)
    for index, pixel in enumerate(pixels):
        y, x, count, total = pixel // columns, pixel % columns, 0, _FAR
        for band in range(bands):
            listed[count], lacking[count] = band, outlier[band, y, x] * leverage[band]
            count += lacking[count] > 0
        for row in range(max(y - _REACH, 0), min(y + _REACH + 1, rows)):
            for column in range(max(x - _REACH, 0), min(x + _REACH + 1, columns)):
                has = whole = 0.0
                for i in range(0, count, 1 + count // _PROBED):
                    has += lacking[i] * weight_of(outlier[listed[i], row, column])
                    whole += lacking[i]
                if has and (row != y or column != x):
                    weight = (has / whole) ** 4 / ((row - y) ** 2 + (column - x) ** 2) ** 3
                    for k in range(len(coefficients)):
                        means[index, k] += weight * coefficients[k, row, column]
                    total += weight
        for k in range(len(coefficients)):
            means[index, k] /= total
    return means


@kernel
def _solved(pixels: Integers, means: Floats, values: Floats, marks: Integers, basis: Floats, signal: Floats) -> Floats:
    """(pixel, component): z. Each pixel's matrix is made from the last one's, which mostly lacks the same bands."""
    bands, rank = basis.shape
    result, weights = np.empty(means.shape), np.zeros(bands)
    matrix, factor = np.zeros((2, rank, rank))
    for index, pixel in enumerate(pixels):
        z, changed = result[index], index == 0
        for k in range(rank):
            z[k] = means[index, k] / signal[k]
        for band in range(bands):
            weight, spectrum = weight_of(marks[band, pixel]), basis[band]
            for k in range(rank if weight else 0):
                z[k] += weight * values[band, pixel] * spectrum[k]
            for k in range(rank if weight != weights[band] else 0):
                row, along, changed = matrix[k], (weight - weights[band]) * spectrum[k], True
                for j in range(k + 1):
                    row[j] += along * spectrum[j]
            weights[band] = weight
        if changed:
            _cholesky(matrix, signal, factor)
        _substitute(factor, z)
        for k in range(rank):
            z[k] -= means[index, k] / (1 + signal[k])
    return result


@kernel
def _cholesky(matrix: Floats, signal: Floats, factor: Floats) -> None:
    """The lower factor of the matrix plus 1 / L. A pivot is never less than that, whatever the rounding."""
    for i in range(len(signal)):
        for j in range(i + 1):
            left, row, other = matrix[i, j], factor[i], factor[j]
            for k in range(j):
                left -= row[k] * other[k]
            row[j] = left / other[j] if j < i else np.sqrt(max(left, 0) + 1 / signal[i])


@kernel
def _substitute(factor: Floats, z: Floats) -> None:
    for i in range(len(z)):
        for k in range(i):
            z[i] -= factor[i, k] * z[k]
        z[i] /= factor[i, i]
    for i in range(len(z) - 1, -1, -1):
        z[i] /= factor[i, i]
        for k in range(i):
            z[k] -= factor[i, k] * z[i]
