"""Patterns that slit and read-out leave: dust, a jumping pedestal, drifting offsets and periodic interference."""

import math

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._quality.draws import Draws

_COLUMNS_PER_SPECK = 100  # so that a usual swath has a few
_WIDEST_SPECK = 3  # columns: a grain of dust is about as large as an element
_TRANSMISSION = (0.8, 0.95)  # a speck covers a part of the slit's width, and dims by more than the gains spread
_PEDESTAL = 0.01  # deviation, as of the steady offsets, so that lines show as plainly as columns
_DRIFT = 0.01  # deviation, as of the steady offsets, so that one correction for the whole line is not enough
_DRIFT_LINES = 200  # between independent offsets: temperature changes slowly against the line rate
_INTERFERENCE = 0.01  # amplitude: below the photon noise of a sample, but coherent over the scene
_FREQUENCY = (0.04, 0.2)  # cycles a pixel along each axis: oblique, and well below the Nyquist frequency
_PHASE_STEP = (0.2, 1.0)  # radians from one band to the next, since bands are read out one after another


class Banding:
    """`transmission` is the share of the light that passes the slit at each column."""

    def __init__(self, bands: int, columns: int, random: np.random.Generator) -> None:
        self._bands = np.arange(bands)[:, None]
        self._panel = 2 * self._bands // bands
        self._pedestals, self._drifts = Draws(random), Draws(random)
        self._wave = 2 * np.pi * random.uniform(*_FREQUENCY, 2) * random.choice([-1, 1], 2)
        self._phases = random.uniform(0, 2 * np.pi) + random.uniform(*_PHASE_STEP) * self._bands
        self.transmission = np.ones(columns, np.float32)
        for start in random.choice(columns, math.ceil(columns / _COLUMNS_PER_SPECK), replace=False):
            width = random.integers(1, _WIDEST_SPECK, endpoint=True)
            self.transmission[start : start + width] = random.uniform(*_TRANSMISSION)

    def offsets(self, row: int, columns: slice) -> Floats:
        """What the read-out adds to a part of a row (band, x)."""
        x = np.arange(columns.start, columns.stop)
        return _PEDESTAL * self._pedestals.normal(row, self._panel) + self._drift(row, x) + self._interference(row, x)

    def _drift(self, row: int, x: Integers) -> Floats:
        knot, elapsed = divmod(row, _DRIFT_LINES)
        before, after = (self._drifts.normal(k, x, self._bands) for k in (knot, knot + 1))
        turn = math.pi / 2 * elapsed / _DRIFT_LINES  # unlike linear weights, these keep the variance between knots
        return _DRIFT * (math.cos(turn) * before + math.sin(turn) * after)

    def _interference(self, row: int, x: Integers) -> Floats:
        return _INTERFERENCE * np.sin(self._wave[0] * row + self._wave[1] * x + self._phases)
