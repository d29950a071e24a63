from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.texture import damping


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from the cube's units to those of the published models, in which each band spans about 0 to 1."""

    low: Floats
    span: Floats

    @classmethod
    def of(cls, stats: Statistics) -> Self:
        span = stats.high - stats.low
        return cls(stats.low, span / damping(stats.noise / span))

    @classmethod
    def identity(cls, bands: int) -> Self:
        return cls(np.zeros(bands), np.ones(bands))

    def apply(self, cube: Floats) -> Floats:
        scaled = np.subtract(cube, _by_band(self.low, cube), order="C")
        scaled /= _by_band(self.span, cube)
        return scaled

    def undo(self, scaled: Floats) -> Floats:
        cube = scaled * _by_band(self.span, scaled)
        cube += _by_band(self.low, scaled)
        return cube


def _by_band(values: Floats, cube: Floats) -> Floats:
    return values.astype(np.float32).reshape(-1, *[1] * (cube.ndim - 1))
