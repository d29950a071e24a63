"""A worn focal plane: elements that are dead, weak, hot, noisy or flickering, and particle hits."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._quality.draws import Draws

_SHARE = 0.002  # of the elements for each of five defects, which leaves an operability of 99 %
_WEAK = (0.3, 0.8)  # response: well outside the spread of sound gains, yet still following the scene
_HOT = (0.1, 0.5)  # dark signal, from ten times the spread of sound offsets
_NOISY = (3.0, 8.0)  # times the deviation of a sound element, from where bad-pixel maps tend to list one
_FLICKER = (0.05, 0.2)  # between the two levels: above the photon noise, and within the scene's contrast
_DWELL = (20.0, 200.0)  # mean lines at one level: too long to be impulses, too short to be a steady stripe
_HITS = 1e-4  # for each element and line: rare, yet a small cube has some
_LONGEST_TRACK = 6  # elements, for a particle that arrives at a grazing angle
_CHARGE = (0.1, 1.0)  # left in an element, from just above the noise to a full well


class Wear:
    """`response` scales the light that each element (band, column) collects, and `excess` its noise."""

    def __init__(self, bands: int, columns: int, random: np.random.Generator) -> None:
        lot = random.random((bands, columns)) // _SHARE
        dead, weak, hot, noisy, flickering = (lot == defect for defect in range(5))
        self.response = _drawn(weak, _WEAK, 1, random) * ~dead
        self.excess = _drawn(noisy, _NOISY, 1, random)
        self._dark = _drawn(hot, _HOT, 0, random)
        self._flicker = _drawn(flickering, _FLICKER, 0, random)
        self._dwell = _drawn(flickering, _DWELL, 0, random)
        self._switch, self._level = Draws(random), Draws(random)
        self._hit_seed = int(random.integers(2**63))

    def offsets(self, row: int, columns: slice) -> Floats:
        """The charge (band, x) in a part of a row that does not come from light."""
        return self._dark[:, columns] + self._telegraph(row, columns) + self._hits(row, columns)

    def _telegraph(self, row: int, columns: slice) -> Floats:
        """A level is drawn afresh at one random moment in each stretch, so a line needs none of its history."""
        offsets = self._flicker[:, columns].copy()
        band, place = np.nonzero(offsets)
        column = place + columns.start
        stretch, elapsed = np.divmod(2 * row / self._dwell[band, column], 1)  # every second draw changes the level
        latest = stretch - (elapsed < self._switch.uniform(band, column, stretch))
        offsets[band, place] *= self._level.uniform(band, column, latest) < 1 / 2
        return offsets

    def _hits(self, row: int, columns: slice) -> Floats:
        """A particle crosses the focal plane within one exposure, so its track runs over bands and columns."""
        random = np.random.default_rng([self._hit_seed, row])
        bands, width = self._dark.shape
        count = random.poisson(_HITS * bands * width)
        steps, angle = np.arange(_LONGEST_TRACK), random.uniform(0, 2 * np.pi, (count, 1))
        band = np.rint(random.integers(bands, size=(count, 1)) + steps * np.sin(angle)).astype(int)
        column = np.rint(random.integers(width, size=(count, 1)) + steps * np.cos(angle)).astype(int)
        charge = random.uniform(*_CHARGE, band.shape)
        crossed = steps <= random.integers(_LONGEST_TRACK, size=(count, 1))
        crossed &= (band >= 0) & (band < bands) & (column >= columns.start) & (column < columns.stop)
        offsets = np.zeros_like(self._dark[:, columns])
        np.maximum.at(offsets, (band[crossed], column[crossed] - columns.start), charge[crossed])
        return offsets


def _drawn(faulty: Mask, limits: tuple[float, float], sound: float, random: np.random.Generator) -> Floats:
    values = np.full(faulty.shape, sound, np.float32)
    values[faulty] = random.uniform(*limits, faulty.sum())
    return values
