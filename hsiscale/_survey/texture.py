"""Scene-wide gradient measures, from which the published models take their size-dependent thresholds."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.filling import filled, median_of_three
from hsiscale._numerics.grid import Grid, footprint_of, segments

SHARES = np.linspace(0, 1, 101)  # at which the quantiles are taken
EXPONENTS = np.linspace(0, 4, 17)  # at which the mean of the adaptive weight is tabulated

_NOISIEST = 2.5  # times the median noise; the bands of the papers' cases stay below it
_IMPULSE = 5  # deviations, at which a residual has faded out, since the models are given tiles without impulses
_BROAD_BANDS = 4  # enough to tell materials of one brightness apart
_FLAT_ENERGY = 1.5  # times its mean under noise alone
_STRIP_ROWS = 6  # few, so that the strips are many and spread
_STRIP_SAMPLES = 1_200_000  # bounds the time; a mean over so many is steady to a percent


def measure_texture(noisy: Sequence[Floats], clean: Sequence[Floats], noise: Floats, breaks: Mask) -> dict[str, Floats]:
    """Windows are (band, y, x) with every band scaled by its robust range, and NaN where missing.

    `clean` holds the same windows without outliers and stripes, projected on the scene's spectral subspace.
    """
    gain = damping(noise)[:, None, None]
    strengths, densities = [], []
    for window in noisy:
        strength, footprint = edge_strength(window), footprint_of(window)
        strengths.append(strength[footprint.ravel()])
        densities.append(edge_density(strength, footprint)[footprint.ravel()])
    pixel_pairs, band_pairs, flats, excesses = [], [], [], []
    for number, rows in _strips(noisy):
        grid = Grid(footprint_of(noisy[number][:, rows]), breaks)
        if grid.count:
            strip, signal = (filled(gain * windows[number][:, rows], breaks) for windows in (noisy, clean))
            # The last row of a strip has no neighbour below it, which only a scene of one row shares.
            counted = grid.footprint.ravel() & (grid.inside[0] > 0 if len(grid.footprint) > 1 else True)
            deviation = gain * noise[:, None, None].astype(np.float32)
            size = np.abs(strip - signal)
            mended = signal + (strip - signal) * np.clip(_IMPULSE - size / (deviation + 1e-30), 0, 1)
            pixel_pairs.append(pixel_roughness(mended, grid)[:, counted])
            band_pairs.append(grid.count * np.append(_band_roughness(mended, grid) ** 2, 1))
            flats.append(_is_flat(signal, gain.ravel() * noise, grid)[counted])
            excess = np.maximum(size - 2 * deviation, 0)
            excess[np.isnan(noisy[number][:, rows])] = 0  # a gap is filled only roughly
            excesses.append(excess.mean(0)[grid.footprint])

    # The zero beside each list keeps a scene without usable windows from having no answer.
    pixels = np.hstack([*pixel_pairs, np.zeros((2, 1))])
    bands = sum(band_pairs, np.zeros(2 * len(breaks) + 1))
    return {
        "edge_strength": np.quantile(np.hstack([*strengths, 0]), SHARES),
        "edge_density": np.quantile(np.hstack([*densities, 0]), SHARES),
        "flat": np.hstack([*flats, 0]).mean(keepdims=True),
        "excess": np.hstack([*excesses, 0]).mean(keepdims=True),  # of the residual over two deviations of the noise
        "mean_pixel_weight": np.array([noise_weight(pixels, exponent).mean() for exponent in EXPONENTS]),
        "band_roughness": np.sqrt(bands[:-1] / max(bands[-1], 1)).reshape(2, -1),
    }


def damping(noise: Floats) -> Floats:
    """Factors that bring far noisier bands down toward the rest, since the models assume one level of noise."""
    ceiling = _NOISIEST * np.median(noise)
    return np.divide(ceiling, noise, out=np.ones(len(noise)), where=noise > ceiling).astype(np.float32)


def edge_strength(cube: Floats) -> Floats:
    """The RMS spatial gradient of each pixel, in broad bands made by medians, which impulses hardly reach."""
    for _ in range(2):
        if len(cube) >= 9:
            count = len(cube) // 3 * 3
            cube = median_of_three(cube[0:count:3], cube[1:count:3], cube[2:count:3])
    grid = Grid(footprint_of(cube), np.zeros(len(cube) - 1, bool))
    return _gradient(filled(cube, grid.breaks), grid)


def edge_density(strength: Floats, footprint: Mask) -> Floats:
    """The mean strength of 3 x 3 pixels, in which noise alone seldom rivals an edge."""
    total, count = _mean_of_three(_mean_of_three(np.array([strength.reshape(footprint.shape), footprint]), 1), 2)
    return (total / np.maximum(count, 0.1)).ravel()


def pixel_roughness(cube: Floats, grid: Grid) -> Floats:
    """(2, pixel): the RMS spatial gradient of a cube without gaps, and of its mean over three bands."""
    smooth = np.concatenate([_mean_of_three(cube[bands], 0) for bands in segments(grid.breaks)])
    return np.stack([_gradient(cube, grid), _gradient(smooth, grid)])


def noise_weight(roughness: Floats, exponent: float) -> Floats:
    """Large where a gradient is large and smoothing along another axis removes it, as it does with noise."""
    raw, smoothed = roughness
    return raw * np.maximum(1 - smoothed / np.maximum(raw, 1e-20), 0) ** exponent


def _is_flat(cube: Floats, noise: Floats, grid: Grid) -> Mask:
    """Whether the gradient of a few broad bands is within what noise explains."""
    groups = np.array_split(np.arange(len(cube)), min(_BROAD_BANDS, len(cube)))
    broad = np.stack([cube[group].sum(0) / np.linalg.norm(noise[group]) for group in groups])
    # Unit noise gives each of the two differences a variance of 2.
    return _gradient(broad, Grid(grid.footprint, grid.breaks[: len(groups) - 1])) ** 2 < _FLAT_ENERGY * 4


def _band_roughness(cube: Floats, grid: Grid) -> Floats:
    """(2, band - 1): the RMS difference between bands, and that of the mean over 3 x 3 pixels."""
    slope = np.diff(cube, axis=0)
    both = slope, _mean_of_three(_mean_of_three(slope, 1), 2)
    return np.sqrt([np.square(part).reshape(-1, grid.shape[1]) @ grid.present / grid.count for part in both])


def _gradient(cube: Floats, grid: Grid) -> Floats:
    matrix, energy = cube.reshape(grid.shape), np.zeros(grid.shape[1], np.float32)
    for stride, link in zip(grid.strides, grid.links, strict=True):
        step = matrix[:, stride:] - matrix[:, :-stride]
        energy[:-stride] += link[:-stride] * np.einsum("bp,bp->p", step, step)
    return np.sqrt(energy / len(cube))


def _mean_of_three(cube: Floats, axis: int) -> Floats:
    lines = np.moveaxis(cube, axis, 0)
    total = lines.copy(order="K")
    total[1:] += lines[:-1]
    total[:-1] += lines[1:]
    total[0] += lines[0]
    total[-1] += lines[-1]
    total /= 3
    return np.moveaxis(total, 0, axis)


def _strips(windows: Sequence[Floats]) -> Iterator[tuple[int, slice]]:
    """A bounded number of samples, spread evenly over the windows."""
    every = [(n, top) for n, window in enumerate(windows) for top in range(0, window.shape[1], _STRIP_ROWS)]
    wanted = math.ceil(len(every) * min(1, _STRIP_SAMPLES / max(sum(window.size for window in windows), 1)))
    for place in (np.arange(wanted) + 0.5) * len(every) / max(wanted, 1):
        number, top = every[int(place)]
        yield number, slice(top, top + _STRIP_ROWS)
