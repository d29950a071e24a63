"""Kernels that take a window apart into what a model may see, and put it together again."""

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel

LARGEST = np.float32(1e37)  # beyond it lie only infinities and fill values
RUN = 3  # neighbouring bands, which impulses hardly ever strike together
FEW_BANDS = 16  # fewer do not predict each other well enough to tell their noise, or to stand in for each other
_FEWEST_BANDS_FOR_BLANK = 8  # fewer may be equal by chance, as on grey ground, unless they are black or below


@kernel
def is_value(sample: np.float32) -> bool:
    return bool(abs(sample) < LARGEST)


@kernel
def live_pixels(cube: Floats, bands: Integers) -> Mask:
    """Pixels with a spectrum. One value in every band is a fill that the file did not declare."""
    _, rows, columns = cube.shape
    live = np.empty((rows, columns), np.bool_)
    low, high = np.empty(columns, np.float32), np.empty(columns, np.float32)
    count = np.empty(columns, np.int32)
    for y in range(rows):
        for x in range(columns):
            low[x], high[x], count[x] = np.inf, -np.inf, 0
        for band in bands:
            line = cube[band, y]
            for x in range(columns):
                value, valid = line[x], is_value(line[x])
                low[x], high[x] = min(low[x], value if valid else LARGEST), max(high[x], value if valid else -LARGEST)
                count[x] += valid
            undecided = 0
            for x in range(columns):
                undecided += not high[x] > low[x]
            if undecided == 0:
                break
        for x in range(columns):
            live[y, x] = high[x] > low[x] or count[x] == 1 or (0 < count[x] < _FEWEST_BANDS_FOR_BLANK and low[x] > 0)
    return live


def gather(cube: Floats, bands: Integers, live: Mask, lowest: Floats, highest: Floats) -> tuple[Floats, Mask]:
    """A copy of the chosen bands, with NaN for whatever is not a value of a live pixel strictly between the limits.

    Also returns the bands that have a value beyond them.
    """
    result = np.empty((len(bands), *live.shape), np.float32)  # NumPy asks for huge pages, which numba does not
    return result, _gather(cube, bands, live, np.array([lowest, highest]), result)


@kernel
def _gather(cube: Floats, bands: Integers, live: Mask, limits: Floats, result: Floats) -> Mask:
    exceeded, alive = np.zeros(len(bands), np.bool_), live.ravel()
    for index, band in enumerate(bands):
        low, high, beyond = limits[0, index], limits[1, index], np.int32(0)
        line, out = cube[band].ravel(), result[index].ravel()
        for i in range(len(out)):
            value = line[i]
            within = (low < value) & (value < high)
            out[i] = value if alive[i] & within else np.float32(np.nan)
            beyond = np.int32(beyond | np.int32(is_value(value) != within))
        exceeded[index] = beyond != 0
    return exceeded


def account(
    cube: Floats, bands: Integers, seen: Floats, solved: Floats, live: Mask, noise: Floats, flags: Integers, filled: int
) -> tuple[Floats, Integers]:
    """Give `solved` its gaps back and flag what was filled. Returns the RMS change and the replacements per pixel."""
    energy, replaced = np.zeros(live.shape, np.float32), np.zeros(live.shape, np.uint16)
    _account(cube, bands, seen, solved, live, not live.all(), noise, flags, filled, energy, replaced)
    return np.sqrt(energy / np.maximum(len(bands) - replaced, 1)), replaced


@kernel
def _account(
    cube: Floats,
    bands: Integers,
    seen: Floats,
    solved: Floats,
    live: Mask,
    has_gaps: bool,
    noise: Floats,
    flags: Integers,
    filled: int,
    energy: Floats,
    replaced: Integers,
) -> None:
    alive, sums, counts = live.ravel(), energy.ravel(), replaced.ravel()
    for index in range(len(solved)):
        scale, given = np.float32(1 / noise[index]), cube[bands[index]].ravel()
        before, after, marks = seen[index].ravel(), solved[index].ravel(), flags[index].ravel()
        for i in range(len(alive)):
            mark, gap = marks[i], np.isnan(before[i])
            marks[i] = np.uint8((mark * (1 - gap) + filled * gap) * alive[i])
        for i in range(len(alive)):
            change = (after[i] - before[i]) * scale
            sums[i] += change * change if marks[i] == 0 else np.float32(0)
            counts[i] += marks[i] != 0
        for i in range(len(alive) if has_gaps else 0):
            if not alive[i]:
                after[i] = given[i]
