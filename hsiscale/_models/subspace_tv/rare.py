"""Keeps what the scene's statistics do not know: whatever stands clearly above the noise is signal.

Arrays are (band or component, y, x) in noise units. `level` is each pixel's noise variance, 1 on average.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.weighted_fit import MISSING

_DEVIATIONS = 5.0  # by which an energy must exceed that of noise
_CELL = 4
_MOST_CELLS = 128
_MOST_DIRECTIONS = 8
_CHANCE_OF_A_PAIR = 0.002


def _beyond_noise(samples: int) -> float:
    """The mean square that so many Gaussian samples hardly ever reach (Wilson and Hilferty, 1931)."""
    return float((1 - 2 / (9 * samples) + _DEVIATIONS * np.sqrt(2 / (9 * samples))) ** 3)


@kernel
def spare_coherent_outliers(doubt: Integers, rate: Floats) -> None:
    """Impulses strike alone. Outliers in neighbouring bands, or in a patch, are a narrow spectral feature."""
    bands, rows, columns = doubt.shape
    spared = []
    for band in range(bands):
        for y in range(rows if rate[band] ** 2 < _CHANCE_OF_A_PAIR / 4 else 0):
            line, found = doubt[band, y], False
            for x in range(columns):
                found |= _is_outlier(line[x])
            for x in range(columns if found else 0):
                if not _is_outlier(line[x]):
                    continue
                spectral = (band > 0 and _is_outlier(doubt[band - 1, y, x])) or (
                    band + 1 < bands and _is_outlier(doubt[band + 1, y, x])
                )
                down = (y > 0 and _is_outlier(doubt[band, y - 1, x])) or (
                    y + 1 < rows and _is_outlier(doubt[band, y + 1, x])
                )
                across = (x > 0 and _is_outlier(line[x - 1])) or (x + 1 < columns and _is_outlier(line[x + 1]))
                if (down and across) or (spectral and rate[band] < _CHANCE_OF_A_PAIR / 2):
                    spared.append((band, y, x))
    for band, y, x in spared:
        doubt[band, y, x] = 0


@kernel
def _is_outlier(doubt: np.uint8) -> bool:
    return bool((doubt > MISSING // 2) & (doubt < MISSING))


def local_directions(whitened: Floats, basis: Floats, level: Floats) -> Floats:
    """Spectra outside the basis that patches of this tile hold, as orthonormal columns."""
    bands, rank = basis.shape
    known = basis
    sums, variances = _cell_sums(whitened), _cell_sums(np.ascontiguousarray(level[None]))
    scales = [(sums, variances)]
    for _ in range(2):
        scales.append((_paired(scales[-1][0]), _paired(scales[-1][1])))
    for sums, variances in reversed(scales):
        room = min(bands, rank + _MOST_DIRECTIONS) - known.shape[1]
        if room == 0:
            break
        cells = (sums / np.sqrt(variances)).reshape(bands, -1)
        cells -= known @ (known.T @ cells)
        free = bands - known.shape[1]
        energy = np.einsum("bc,bc->c", cells, cells) / free
        chosen = np.argsort(-energy)[:_MOST_CELLS]
        cells = cells[:, chosen[energy[chosen] > _beyond_noise(free)]].astype(np.float64)
        if cells.size:
            values, mixtures = np.linalg.eigh(cells.T @ cells)
            strong = np.flatnonzero(values > 1.2 * (np.sqrt(free) + np.sqrt(cells.shape[1])) ** 2)[-room:]
            found = cells @ mixtures[:, strong]
            found -= known @ (known.T @ found)  # again, since bright spectra leave rounding behind
            known = np.hstack([known, np.linalg.qr(found)[0].astype(np.float32)])
    return known[:, rank:]


def local_roughness(images: Floats, level: Floats, live: Mask) -> Floats:
    """A rare spectrum is flat nearly everywhere; its image's variance tells more than its mean gradient."""
    return np.sqrt(np.maximum(0.5 * (images[:, live].var(1) - level[live].mean()), 0.05))


@kernel
def _cell_sums(cube: Floats) -> Floats:
    bands, rows, columns = cube.shape
    sums = np.zeros((bands, -(-rows // _CELL), -(-columns // _CELL)), np.float32)
    strip = np.zeros(sums.shape[2] * _CELL, np.float32)
    for band in range(bands):
        for cell in range(sums.shape[1]):
            strip[:] = 0
            for y in range(cell * _CELL, min((cell + 1) * _CELL, rows)):
                line = cube[band, y]
                for x in range(columns):
                    strip[x] += line[x]
            out = sums[band, cell]
            for x in range(len(out)):
                for step in range(_CELL):
                    out[x] += strip[_CELL * x + step]
    return sums


def _paired(sums: Floats) -> Floats:
    even = np.pad(sums, ((0, 0), (0, sums.shape[1] % 2), (0, sums.shape[2] % 2)))
    rows = even[:, ::2] + even[:, 1::2]
    return rows[:, :, ::2] + rows[:, :, 1::2]


def with_lone_pixels(smoothed: Floats, images: Floats, variance: Floats) -> Floats:
    """Undo the smoothing of pixels that it moved further than noise could have."""
    change = images - smoothed
    energy = np.mean(change * change / variance, axis=0)
    change *= np.clip(2 * (energy / _beyond_noise(len(images)) - 1), 0, 1)
    return np.add(smoothed, change, out=smoothed)


def share_to_return(whitened: Floats, clean: Floats, level: Floats, live: Mask) -> Floats:
    """Of what was removed from each pixel: nothing where that is the size of noise, all where it is far larger."""
    energy = _mean_square_difference(whitened, clean) / np.maximum(level, 0.5)
    typical = max(1.0, float(np.median(energy[live])))  # above 1 when the statistics come from a quieter line
    return np.clip(2 * (energy / (typical * _beyond_noise(len(clean))) - 1), 0, 1).astype(np.float32)


@kernel
def _mean_square_difference(first: Floats, second: Floats) -> Floats:
    total = np.zeros(first[0].size, np.float32)
    for band in range(len(first)):
        a, b = first[band].ravel(), second[band].ravel()
        for i in range(len(total)):
            total[i] += (a[i] - b[i]) * (a[i] - b[i])
    return total.reshape(first.shape[1:]) / np.float32(len(first))


@kernel
def to_cube_units(
    clean: Floats, whitened: Floats, by_pixel: Floats, by_band: Floats, noise: Floats, mean: Floats
) -> None:
    """In place, after giving back the larger of the pixel's and the band's share of what was removed."""
    shares = by_pixel.ravel()
    for band in range(len(clean)):
        out, w, least, scale, shift = (
            clean[band].ravel(),
            whitened[band].ravel(),
            by_band[band],
            noise[band],
            mean[band],
        )
        for i in range(len(out)):
            out[i] = (out[i] + max(shares[i], least) * (w[i] - out[i])) * scale + shift


def return_protected(clean: Floats, data: Floats, flags: Integers, targets: Floats, noise: Floats) -> None:
    """Give back all that was removed along the target spectra, so that their matched filters see the input."""
    for y in range(clean.shape[1]):
        removed = np.where(flags[:, y] == 0, data[:, y] - clean[:, y], 0) / noise[:, None]
        clean[:, y] += noise[:, None] * (targets @ (targets.T @ removed))
