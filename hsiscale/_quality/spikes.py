"""Impulses that cannot be told by their value: half take any value, and half lie near an end of the range."""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._quality.draws import Draws

_NEAR = 0.05  # of the range: calibration moves saturated and dropped counts a little off the ends


class Spikes:
    def __init__(self, shares: Floats, random: np.random.Generator) -> None:
        """`shares` is a column with the share of each band's samples that are hit."""
        self._shares = shares
        self._chance, self._kind, self._value = (Draws(random) for _ in range(3))

    def put_in(self, signal: Floats, row: int, columns: slice) -> Floats:
        """A copy of a part of a row (band, x) with its spikes."""
        x = np.arange(columns.start, columns.stop)
        hit = self._chance.uniform(row, x, np.arange(len(signal))[:, None]) < self._shares
        band, place = np.nonzero(hit)
        kind, value = (draws.uniform(row, x[place], band) for draws in (self._kind, self._value))
        spiked = signal.copy()
        spiked[hit] = np.select([kind < 1 / 4, kind < 1 / 2], [_NEAR * value, 1 - _NEAR * value], value)
        return spiked
