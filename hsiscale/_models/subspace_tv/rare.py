"""Keeps what the scene's statistics do not know: whatever stands clearly above the noise is signal.

Arrays are (band or component, y, x) in noise units. `level` is each pixel's noise variance, 1 on average. The tests are
on sums of squares, which under noise alone follow a chi-squared distribution.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.limits import beyond_noise

_SMOOTH_DEVIATIONS = 3.0, 4.0  # by which the smooth part of a pixel exceeds noise, from none of it returned to all
_BIN = 4  # bands that are summed for that part. A material's spectrum hardly changes over them, while noise cancels.
_CELL = 4  # pixels: the side of the smallest patch
_SIDES = 1, 2, 4  # of the windows in which patches are sought, in such cells
_MOST_PATCHES, _MOST_DIRECTIONS = 64, 16  # bound the time and the memory of a tile
_ODD_DISTANCE = 40.0  # the squared distance beyond the Gaussian limit that real scenes' ordinary pixels reach
_STRONG = 4.0  # noise deviations, from which the smoothing keeps a patch by its own contrast
_SLIGHT = np.float32(2)  # noise deviations, which hold nearly all of a faint material's spectrum
_ONSET = 25  # deviations of a sample at twice the energy that admits a spectrum. A nudge of 2 % in noise then moves 1.
_DARKEST = 0.5  # the lowest `level` that is trusted, since the photon noise's line is extrapolated there


def variance_gain(autocorrelation: Floats | None, side: int) -> float:
    """How many times the variance of a square's mean exceeds that under noise which no pixels share."""
    if autocorrelation is None:
        return 1.0
    overlap = np.maximum(1 - np.abs(np.arange(len(autocorrelation)) - len(autocorrelation) // 2) / side, 0)
    return max(float(overlap @ autocorrelation @ overlap), 1.0)


def local_directions(
    whitened: Floats, basis: Floats, level: Floats, autocorrelation: Floats | None
) -> tuple[Floats, Floats]:
    """Spectra outside the basis that patches of this tile hold, as orthonormal columns, the plainest first.

    Also the most that each one's image may keep. It grows from nothing for one that has only just been admitted, or a
    small patch would come and go whole at a nudge of the statistics.
    """
    bands, rank = basis.shape
    room = min(bands - rank, _MOST_DIRECTIONS)
    if room == 0:
        return basis[:, :0], np.zeros(0)
    limit = beyond_noise(bands - rank) * (bands - rank)
    patches = _odd_patches(whitened, basis, level, limit, autocorrelation)
    patches -= basis @ (basis.T @ patches)  # again, since bright spectra leave rounding behind
    directions, energy, admitted = np.zeros((0, bands)), (patches**2).sum(0), []
    while len(directions) < room and energy.max(initial=0) > limit:
        admitted.append(energy.max())
        left = patches[:, energy.argmax()]
        left = left - directions.T @ (directions @ left)
        directions = np.vstack([directions, left / np.linalg.norm(left)])
        energy -= (directions[-1] @ patches) ** 2
    beyond = np.array(admitted) / energy.max(initial=limit) - 1
    return directions.T.astype(np.float32), _ONSET * beyond / np.abs(directions).max(1)


def _odd_patches(
    whitened: Floats, basis: Floats, level: Floats, limit: float, autocorrelation: Floats | None
) -> Floats:
    """(band, patch): the residuals of windows of 4, 8 and 16 pixels whose energy peaks above the limit."""
    # What pixels share is largely stripes, which unlike photon noise are no fainter on dark ground.
    cells, variances = _cell_sums(whitened), _cell_sums(np.array([level, np.maximum(level, 1)]))
    flat = cells.reshape(len(cells), -1)
    flat -= basis @ (basis.T @ flat)
    found = []
    for side in _SIDES:
        window = min(side, len(cells[0])), min(side, cells.shape[2])
        own, shared = sliding_window_view(variances, window, (1, 2)).sum((3, 4))
        variance = own + (variance_gain(autocorrelation, _CELL * side) - 1) * shared
        energy = _window_energy(cells, *window) / variance
        y, x = np.nonzero((energy > limit) & (energy == maximum_filter(energy, 3)))
        y, x = (axis[np.argsort(-energy[y, x])[:_MOST_PATCHES]] for axis in (y, x))
        found.append(sum(cells[:, y + down, x + across] for down, across in np.ndindex(window)) / variance[y, x] ** 0.5)
    return np.hstack(found).astype(np.float64)


def held_energy(directions: Floats, given: Floats, smoothed: Floats) -> Floats:
    """(2, y, x): by how much the smoothed images of those spectra lessen each pixel's `_summed_squares`."""
    sizes = _summed_squares(np.ascontiguousarray(directions), np.zeros(directions.shape, np.float32))
    return np.maximum(np.tensordot(sizes, smoothed * (2 * given - smoothed), 1), 0)


def local_roughness(images: Floats, level: Floats, live: Mask) -> Floats:
    """A rare spectrum is flat nearly everywhere; its image's variance tells more than its mean gradient.

    The floor is that of a faint patch, so that an image of noise is still smoothed. A strong patch counts no more than
    a moderate one, or it would switch the smoothing off all over the tile.
    """
    reach = _STRONG * np.sqrt(level)
    images = np.clip(images, -reach, reach)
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


@kernel
def _window_energy(cells: Floats, height: int, width: int) -> Floats:
    """The square of each window's sum, summed over the bands. Windows that wrap around a row are cut off last."""
    bands, rows, columns = cells.shape
    places = (rows - height + 1) * columns
    energy, down, both = (
        np.zeros(places, np.float32),
        np.zeros(places + width, np.float32),
        np.empty(places, np.float32),
    )
    for band in range(bands):
        for i in range(places):
            down[i] = both[i] = 0
        for step in range(height):
            part = cells[band, step:].ravel()
            for i in range(places):
                down[i] += part[i]
        for step in range(width):
            part = down[step:]
            for i in range(places):
                both[i] += part[i]
        for i in range(places):
            energy[i] += both[i] * both[i]
    return energy.reshape(-1, columns)[:, : columns - width + 1]


def odd_pixels(images: Floats, variance: Floats, eigenvalues: Floats) -> Floats:
    """From 0 for a pixel like the scene's to 1 for one far out in the subspace (Reed and Yu, 1990)."""
    rank, distance = len(eigenvalues), np.zeros(images.shape[1:], np.float32)
    for image, noise, signal in zip(images, variance, eigenvalues.astype(np.float32), strict=False):
        distance += image**2 / (noise + signal)
    return np.clip((distance - rank * beyond_noise(rank)) / _ODD_DISTANCE - 1, 0, 1)


def shares_to_return(whitened: Floats, clean: Floats, held: Floats, level: Floats, odd: Floats, live: Mask) -> Floats:
    """Of what was removed from each pixel: nothing where that is the size of noise, all where it is far larger.

    It is tested whole, and by its smooth part, where a material's spectrum is far plainer. An odd pixel needs less
    evidence, since the basis holds its spectrum only roughly.

    The first share is for up to _SLIGHT deviations of a sample. The second is for the rest, and rises slowly, as
    1 - (threshold / energy)^2, so that a nudge of the statistics cannot move a large peak far. That one also counts the
    energy that the tile's own spectra have `held`. Otherwise one that kept a part of a peak would cost it the rest.
    """
    bands, bins = len(clean), max(len(clean) // _BIN, 1)
    squares = _summed_squares(whitened.reshape(bands, -1), clean.reshape(bands, -1)).reshape(2, *live.shape)
    of_noise = bands * np.maximum(level, _DARKEST)
    # The median is above 1 when the statistics come from a quieter line.
    of_noise = of_noise * np.maximum(np.median((squares / of_noise)[:, live], axis=1), 1)[:, None, None]
    whole, smooth = squares / of_noise
    excess = (whole - 1) / (beyond_noise(bands) - 1)
    low, high = (beyond_noise(bins, deviations) for deviations in _SMOOTH_DEVIATIONS)
    quick = np.maximum(np.maximum(excess - 1, odd * 2 * excess), (smooth - low) / (high - low))

    def slow(whole: Floats, smooth: Floats) -> Floats:
        return np.asarray(1 - np.maximum(np.maximum(whole / beyond_noise(bands) ** (1 - odd), smooth / low), 1) ** -2)

    of_peaks = slow(*(squares + held) / of_noise)
    return np.clip([np.maximum(quick, slow(whole, smooth)), of_peaks], 0, 1).astype(np.float32)


@kernel
def _summed_squares(first: Floats, second: Floats) -> Floats:
    """(2, pixel): of the differences, and of their sums over _BIN bands."""
    totals, binned = np.zeros((2, first.shape[1]), np.float32), np.zeros(first.shape[1], np.float32)
    whole, smooth = totals[0], totals[1]
    for band in range(len(first)):
        a, b = first[band], second[band]
        for i in range(len(whole)):
            whole[i] += (a[i] - b[i]) * (a[i] - b[i])
            binned[i] += a[i] - b[i]
        for i in range(len(whole) if (band + 1) % _BIN == 0 else 0):
            smooth[i] += binned[i] * binned[i]
            binned[i] = 0
    return totals


@kernel
def to_cube_units(
    clean: Floats, whitened: Floats, shares: Floats, limits: Floats, strength: Floats, noise: Floats, mean: Floats
) -> None:
    """In place, after giving back each pixel's `shares` of what was removed, and whatever exceeds its limit.

    A band's `strength` below 1 is the largest share that stays removed. Above 1 it widens the limits.
    """
    quick, slow, limit = shares[0].ravel(), shares[1].ravel(), limits.ravel()
    one = np.float32(1)
    for band in range(len(clean)):
        out, w, scale, shift = clean[band].ravel(), whitened[band].ravel(), noise[band], mean[band]
        most, wider = min(strength[band], one), max(strength[band], one)
        for i in range(len(out)):
            size = abs(w[i] - out[i])
            left = (one - slow[i]) * size - (quick[i] - slow[i]) * min(size, _SLIGHT)
            left = min(left, min(most * size, wider * limit[i]))
            out[i] = (w[i] - (left if w[i] > out[i] else -left)) * scale + shift


def return_protected(clean: Floats, data: Floats, flags: Integers, targets: Floats, noise: Floats) -> None:
    """Give back all that was removed along the target spectra, so that their matched filters see the input."""
    for y in range(clean.shape[1]):
        removed = np.where(flags[:, y] == 0, data[:, y] - clean[:, y], 0) / noise[:, None]
        clean[:, y] += noise[:, None] * (targets @ (targets.T @ removed))
