"""First looks at a sample, before there is a model: gross outliers, and the exact values that impulses repeat."""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.parallel import in_parts

_LOOKED_AT = 4000  # pixels
_MAD = 1.4826


def thinned(cube: Floats, like: Floats | None = None) -> Floats:
    """(band, pixel): a bounded, seeded choice of the pixels that have data, here or in `like`."""
    live = np.flatnonzero(np.isfinite((cube if like is None else like)[:: max(len(cube) // 8, 1)]).any(0))
    if len(live) > _LOOKED_AT:
        live = np.sort(np.random.default_rng(0).choice(live, _LOOKED_AT, replace=False))
    return cube.reshape(len(cube), -1).take(live, 1)


def quantiles(pixels: Floats, levels: list[float]) -> Floats:
    """(level, band), ignoring NaN. Zero for a band without values."""
    ordered, count = pixels.copy(), np.isfinite(pixels).sum(1)
    in_parts(lambda bands: ordered[bands].sort(1), len(ordered))
    places = np.rint(np.outer(np.maximum(count - 1, 0), levels)).astype(int)
    return np.nan_to_num(np.take_along_axis(ordered, places, 1).T.astype(np.float64))


def spectral_median(cube: Floats) -> Floats:
    """Each sample as its four spectral neighbours predict it, after matching the bands' levels and spreads."""
    low, centre, high = quantiles(thinned(cube), [0.25, 0.5, 0.75])
    spread = high - low
    spread = np.where(spread > 0, spread, spread.mean() or 1.0)
    result = np.empty(cube.shape, np.float32)
    shape = (len(cube), -1)
    _neighbour_median(cube.reshape(shape), centre.astype(np.float32), spread.astype(np.float32), result.reshape(shape))
    return result


@kernel
def _neighbour_median(pixels: Floats, centre: Floats, spread: Floats, out: Floats) -> None:
    bands, count = pixels.shape
    near = np.empty((4, count), np.float32)
    for band in range(bands):
        first = max(min(band - 2, bands - 5), 0)
        for slot in range(4):
            other = min(first + slot + (first + slot >= band), bands - 1)
            line, standard, level, scale = pixels[other], near[slot], centre[other], np.float32(1) / spread[other]
            for i in range(count):
                standard[i] = np.float32(0) if np.isnan(line[i]) else (line[i] - level) * scale
        a, b, c, d, result = near[0], near[1], near[2], near[3], out[band]
        level, scale = centre[band], spread[band]
        for i in range(count):
            result[i] = level + _median_of_four(a[i], b[i], c[i], d[i]) * scale


def without_gross_outliers(cube: Floats) -> Floats:
    """A copy in which gaps, and samples far from their spectral neighbours, take those neighbours' median."""
    result = spectral_median(cube)
    limit = 4 * _MAD * quantiles(np.abs(thinned(cube) - thinned(result, like=cube)), [0.5])[0]
    _keep_plausible(cube, result, np.where(limit > 0, limit, np.inf).astype(np.float32))
    return result


@kernel
def _keep_plausible(cube: Floats, predicted: Floats, limits: Floats) -> None:
    """A sample is also kept if it departs from its prediction as most of the four pixels around it do."""
    bands, rows, columns = cube.shape
    miss = np.zeros((rows + 2, columns + 2), np.float32)
    for band in range(bands):
        limit = limits[band]
        for y in range(rows):
            line, guess, out = cube[band, y], predicted[band, y], miss[y + 1, 1:]
            for x in range(columns):
                out[x] = np.float32(0) if np.isnan(line[x]) else line[x] - guess[x]
            miss[y + 1, 0], miss[y + 1, columns + 1] = out[min(1, columns - 1)], out[max(columns - 2, 0)]
        for x in range(columns + 2):
            miss[0, x], miss[rows + 1, x] = miss[min(2, rows), x], miss[max(rows - 1, 1), x]
        for y in range(rows):
            line, guess = cube[band, y], predicted[band, y]
            above, left, here, right, below = (
                miss[y, 1:],
                miss[y + 1],
                miss[y + 1, 1:],
                miss[y + 1, 2:],
                miss[y + 2, 1:],
            )
            for x in range(columns):
                unshared = here[x] - _median_of_four(above[x], below[x], left[x], right[x])
                alone = (abs(here[x]) > limit) & (abs(unshared) > np.float32(0.6) * abs(here[x]))
                guess[x] = guess[x] if alone | np.isnan(line[x]) else line[x]


@kernel
def _median_of_four(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> np.float32:
    return np.float32(0.5) * (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d)))


def impulse_values(cube: Floats) -> Floats:
    """(band, 2): values that are far too frequent, and scattered without regard to the scene. NaN where there are none.

    Saturated and clipped samples repeat a value too, but they lie in patches, or close to what their neighbours say.
    """
    sample = thinned(cube)
    predicted = spectral_median(sample[:, None])[:, 0]
    found = np.full((len(cube), 2), np.nan, np.float32)
    for band, line in enumerate(sample):
        values, counts = np.unique(line[np.isfinite(line)], return_counts=True)
        for slot, index in enumerate(np.argsort(-counts)[:2]):
            beside = np.delete(counts[max(index - 3, 0) : index + 4], min(index, 3))
            if (
                counts[index] < 8 * beside.max(initial=0)
                or len(values) < 16
                or _in_patches(cube[band] == values[index])
            ):
                continue
            guess, hit = predicted[band], line == values[index]
            blind = abs(guess[hit].mean() - guess.mean()) < (0.05 + 4 / np.sqrt(counts[index])) * guess.std()
            miss = np.abs(line - guess)
            if blind and (0 < index < len(values) - 1 or np.median(miss[hit]) > 3 * np.nanmedian(miss[~hit])):
                found[band, slot] = values[index]
    return found


def _in_patches(hit: np.ndarray) -> bool:
    pairs = min(np.count_nonzero(hit[1:] & hit[:-1]), np.count_nonzero(hit[:, 1:] & hit[:, :-1]))
    return bool(pairs / hit.sum() > 0.1 + 2 * hit.mean())
