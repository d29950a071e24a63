"""Guesses at a sample from its nearest neighbours. As a start, they spare the iterative models their slowest work."""

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.grid import segments


def filled(cube: Floats, breaks: Mask, last_resort: float = 0.5, axes: tuple[int, ...] = (0, 2, 1)) -> Floats:
    """A copy of a cube (band, y, x) with gaps filled from the nearest bands, or failing that the nearest pixels."""
    result = cube.copy()
    for bands in segments(breaks):
        part = result[bands]
        for axis in axes:
            if np.isnan(part).any():
                _fill_between(np.moveaxis(part, axis, 0))
        part[np.isnan(part)] = last_resort
    return result


def _fill_between(lines: Floats) -> None:
    gaps = np.isnan(lines)
    broken = np.flatnonzero(gaps.any((1, 2)))
    from_behind = lines.copy(order="K")
    for k in broken[broken > 0]:
        np.copyto(from_behind[k], from_behind[k - 1], where=gaps[k])
    for k in broken[broken < len(lines) - 1][::-1]:
        np.copyto(lines[k], lines[k + 1], where=gaps[k])
    for k in broken:
        lines[k] = (np.fmin(lines[k], from_behind[k]) + np.fmax(lines[k], from_behind[k])) / 2


def nearest_sound(sound: Mask, rows: Integers, places: Integers, reach: int) -> tuple[Integers, Integers]:
    """The sound places before and after these in their rows. Where one side has none the other serves, or the place."""
    count = sound.shape[1]
    index = np.arange(count)
    before = np.maximum.accumulate(np.where(sound, index, -count - reach), 1)[rows, places]
    after = np.minimum.accumulate(np.where(sound, index, 2 * count + reach)[:, ::-1], 1)[:, ::-1][rows, places]
    has_before, has_after = places - before <= reach, after - places <= reach
    first = np.select([has_before, has_after], [before, after], places)
    return first, np.where(has_after, after, first)


def median_of_three(a: Floats, b: Floats, c: Floats) -> Floats:
    """NaN is ignored."""
    return np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c))


def remove_spikes(cube: Floats, breaks: Mask, limits: Floats) -> None:
    """Set each sample that is further than its band's limit from the median of five bands to that median."""
    for bands in segments(breaks):
        part = cube[bands]
        if len(part) < 3:
            continue
        padded = np.pad(part, [(2, 2)] + [(0, 0)] * (cube.ndim - 1), "reflect")
        for k, limit in enumerate(limits[bands]):
            a, b, middle, c, d = padded[k : k + 5]
            inner = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
            median = median_of_three(*inner, middle)
            np.copyto(part[k], median, where=np.abs(middle - median) > limit)


@kernel
def median_of_four(a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> np.float32:
    return np.float32(0.5) * (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d)))


@kernel
def median_around(image: Floats, width: int, pixel: int) -> np.float32:
    """Of the four pixels beside one of a flat image, which is mirrored at its edges."""
    x, last = pixel % width, len(image) - 1
    left, right = pixel - (1 if x else -1), pixel + (1 if x < width - 1 else -1)
    above, below = pixel - (width if pixel >= width else -width), pixel + (width if pixel + width <= last else -width)
    return median_of_four(image[min(left, last)], image[max(right, 0)], image[min(above, last)], image[max(below, 0)])
