"""A pushbroom's noise as it appears on a map grid that lies obliquely to the track."""

import math
from typing import Literal

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._quality.draws import Draws

_HEADING = (10.0, 80.0)  # degrees either way: clear of both axes, and a sun-synchronous track is still among them
_PITCH = 1.1  # map pixels for each sensor sample: producers choose a grid fine enough to lose few samples
_ROLL = 0.7  # elements, the amplitude of each sway: what a stabilised mount leaves
_ROLL_LINES = ((60.0, 120.0), (200.0, 400.0))  # periods of a quick and a slow sway, seconds at usual line rates


class MapGrid:
    """The swath has no edges, so that it covers a map of any size. A stripe runs along (dy, dx) = (-cos, sin)."""

    def __init__(
        self, bands: int, resampling: Literal["bilinear", "nearest"], roll: bool, random: np.random.Generator
    ) -> None:
        self.heading = float(random.uniform(*_HEADING) * random.choice([-1, 1]))
        self._bands = np.arange(bands)[:, None]
        self._taps = _bilinear if resampling == "bilinear" else _nearest
        self._samples, self._gains, self._offsets = (Draws(random) for _ in range(3))
        self._sways = [(random.uniform(*lines), random.uniform(0, 2 * np.pi)) for lines in _ROLL_LINES if roll]

    def normals(self, row: int, columns: slice) -> tuple[Floats, Floats, Floats]:
        """Standard normal noise of the samples, the gains and the offsets, resampled to a part of a row (band, x)."""
        lines, elements = map(self._taps, self._in_swath(row, np.arange(columns.start, columns.stop)))
        samples, gains, offsets = np.zeros((3, len(self._bands), columns.stop - columns.start), np.float32)
        for element, across in elements:
            gains += across * self._gains.normal(element, self._bands)
            offsets += across * self._offsets.normal(element, self._bands)
            for line, along in lines:
                samples += along * across * self._samples.normal(line, element, self._bands)
        return samples, gains, offsets

    def _in_swath(self, y: int, x: Integers) -> tuple[Floats, Floats]:
        """The line and the element, with their fractions, that saw each pixel."""
        cos, sin = math.cos(math.radians(self.heading)), math.sin(math.radians(self.heading))
        line, element = (x * sin - y * cos) / _PITCH, (x * cos + y * sin) / _PITCH
        for period, phase in self._sways:
            element += _ROLL * np.sin(2 * np.pi * line / period + phase)
        return line, element


def _nearest(position: Floats) -> list[tuple[Floats, Floats]]:
    return [(np.rint(position), np.ones(position.shape, np.float32))]


def _bilinear(position: Floats) -> list[tuple[Floats, Floats]]:
    before = np.floor(position)
    weight = (position - before).astype(np.float32)
    return [(before, 1 - weight), (before + 1, weight)]
