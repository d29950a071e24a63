"""Keeps what the scene's statistics do not know: whatever stands clearly above the noise is signal.

Arrays are (band or component, y, x) in noise units. `level` is each pixel's noise variance, 1 on average.
"""

import numpy as np
from scipy.ndimage import maximum_filter

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel

_DEVIATIONS = 4.5  # by which an energy must exceed that of noise
_CELL = 4
_MOST_PATCHES = 64
_MOST_DIRECTIONS = 16
_REFIT_RAMP = 0.1
_ODD_DISTANCE = 40.0


def beyond_noise(samples: int) -> float:
    """The mean square that so many Gaussian samples hardly ever reach (Wilson and Hilferty, 1931)."""
    return float((1 - 2 / (9 * samples) + _DEVIATIONS * np.sqrt(2 / (9 * samples))) ** 3)


def local_directions(whitened: Floats, basis: Floats, level: Floats) -> Floats:
    """Spectra outside the basis that patches of this tile hold, as orthonormal columns, the plainest first."""
    bands, rank = basis.shape
    room = min(bands - rank, _MOST_DIRECTIONS)
    if room == 0:
        return basis[:, :0]
    limit = beyond_noise(bands - rank) * (bands - rank)
    patches = _odd_patches(whitened, basis, level, limit)
    patches -= basis @ (basis.T @ patches)  # again, since bright spectra leave rounding behind
    directions: list[Floats] = []
    while len(directions) < room and (energy := (patches**2).sum(0)).max(initial=0) > limit:
        direction = patches[:, energy.argmax()] / np.sqrt(energy.max())
        patches -= np.outer(direction, direction @ patches)
        directions.append(direction)
    return np.array(directions, np.float32).reshape(-1, bands).T


def _odd_patches(whitened: Floats, basis: Floats, level: Floats, limit: float) -> Floats:
    """(band, patch): the residuals of windows of 4, 8 and 16 pixels whose energy peaks above the limit."""
    sums, variances = _cell_sums(whitened), _cell_sums(np.ascontiguousarray(level[None]))
    cells = sums.reshape(len(sums), -1)
    cells -= basis @ (basis.T @ cells)
    found = []
    for step in (0, 1, 2):
        if step and min(sums.shape[1:]) > step:
            sums, variances = _doubled(sums, step), _doubled(variances, step)
        energy = np.einsum("byx,byx->yx", sums, sums) / variances[0]
        y, x = np.nonzero((energy > limit) & (energy == maximum_filter(energy, 3)))
        plainest = np.argsort(-energy[y, x])[:_MOST_PATCHES]
        found.append(sums[:, y[plainest], x[plainest]] / np.sqrt(variances[0, y[plainest], x[plainest]]))
    return np.hstack(found).astype(np.float64)


def local_roughness(images: Floats, level: Floats, live: Mask) -> Floats:
    """A rare spectrum is flat nearly everywhere; its image's variance tells more than its mean gradient."""
    variance = (np.einsum("kyx,kyx->k", images, images) - images.sum((1, 2)) ** 2 / live.sum()) / live.sum()
    return np.sqrt(np.maximum(0.5 * (variance - level[live].mean()), 0.05))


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


def _doubled(sums: Floats, step: int) -> Floats:
    rows = sums[:, :-step] + sums[:, step:]
    return rows[:, :, :-step] + rows[:, :, step:]


def refitted_basis(whitened: Floats, basis: Floats, smoothed: Floats, live: Mask) -> Floats:
    """A rare spectrum enters the basis only roughly. Add what the residual clearly shares with the smoothed images."""
    bands, rank = basis.shape
    images = (smoothed * live).reshape(rank, -1)
    sizes = np.sqrt(np.einsum("kp,kp->k", images, images)) + np.float32(1e-6)
    images /= sizes[:, None]
    values, mixtures = np.linalg.eigh((images @ images.T).astype(np.float64))
    decorrelate = mixtures / np.sqrt(np.maximum(values, 1e-3))
    shared = whitened.reshape(bands, -1) @ images.T @ decorrelate
    span = np.linalg.qr(basis.astype(np.float64))[0]
    spectra, strengths, patterns = np.linalg.svd(shared - span @ (span.T @ shared), full_matrices=False)
    edge = np.sqrt(bands - rank) + np.sqrt(rank)
    strengths *= np.clip((strengths / edge - 1) / _REFIT_RAMP, 0, 1)
    return (basis + (spectra * strengths) @ patterns @ decorrelate.T / sizes).astype(np.float32)


def odd_pixels(images: Floats, variance: Floats, eigenvalues: Floats) -> Floats:
    """From 0 for a pixel like the scene's to 1 for one far out in the subspace (Reed and Yu, 1990)."""
    rank = len(eigenvalues)
    distance = (images[:rank] ** 2 / (variance[:rank] + eigenvalues.astype(np.float32)[:, None, None])).sum(0)
    return np.clip((distance - rank * beyond_noise(rank)) / _ODD_DISTANCE - 1, 0, 1)


def share_to_return(whitened: Floats, clean: Floats, level: Floats, odd: Floats, live: Mask) -> Floats:
    """Of what was removed from each pixel: nothing where that is the size of noise, all where it is far larger.

    An odd pixel needs less evidence, since the basis holds its spectrum only roughly.
    """
    squares = _summed_squares(whitened.reshape(len(clean), -1), clean.reshape(len(clean), -1))
    energy = squares.reshape(live.shape) / (len(clean) * np.maximum(level, 0.5))
    typical = max(1.0, float(np.median(energy[live])))  # above 1 when the statistics come from a quieter line
    excess = (energy / typical - 1) / (beyond_noise(len(clean)) - 1)
    return np.clip(np.maximum(excess - 1, odd * 2 * excess), 0, 1).astype(np.float32)


@kernel
def _summed_squares(first: Floats, second: Floats) -> Floats:
    total = np.zeros(first.shape[1], np.float32)
    for band in range(len(first)):
        a, b = first[band], second[band]
        for i in range(len(total)):
            total[i] += (a[i] - b[i]) * (a[i] - b[i])
    return total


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
