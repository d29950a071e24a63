"""First looks at a sample, before there is a model: gross outliers, and the exact values that impulses repeat."""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel

_LOOKED_AT = 6000  # pixels
_MAD = 1.4826


def thinned(cube: Floats) -> Floats:
    """(band, pixel): a bounded, seeded choice of the pixels that have data."""
    pixels = cube.reshape(len(cube), -1)
    live = np.flatnonzero(np.isfinite(pixels[:: max(len(cube) // 8, 1)]).any(0))
    if len(live) > _LOOKED_AT:
        live = np.sort(np.random.default_rng(0).choice(live, _LOOKED_AT, replace=False))
    return pixels.take(live, 1)


def quantiles(pixels: Floats, levels: list[float]) -> Floats:
    """(level, band), ignoring NaN. Zero for a band without values."""
    ordered, count = np.sort(pixels, 1), np.isfinite(pixels).sum(1)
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
        for i in range(count):
            middle = max(min(a[i], b[i]), min(c[i], d[i])) + min(max(a[i], b[i]), max(c[i], d[i]))
            result[i] = centre[band] + np.float32(0.5) * middle * spread[band]


def without_gross_outliers(cube: Floats) -> Floats:
    """A copy in which gaps, and samples far from their spectral neighbours, take those neighbours' median."""
    result = spectral_median(cube)
    distance = np.abs(cube - result)
    limit = 4 * _MAD * quantiles(thinned(distance), [0.5])[0].astype(np.float32)
    np.copyto(result, cube, where=distance <= np.where(limit > 0, limit, np.inf)[:, None, None])
    return result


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
            miss, hit = np.abs(line - predicted[band]), line == values[index]
            if 0 < index < len(values) - 1 or np.median(miss[hit]) > 3 * np.nanmedian(miss[~hit]):
                found[band, slot] = values[index]
    return found


def _in_patches(hit: np.ndarray) -> bool:
    pairs = min(np.count_nonzero(hit[1:] & hit[:-1]), np.count_nonzero(hit[:, 1:] & hit[:, :-1]))
    return bool(pairs / hit.sum() > 0.1 + 2 * hit.mean())
