from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._errors import HsiscaleError
from hsiscale._models.base import Model, Solution, Tile
from hsiscale._survey.statistics import Statistics


@dataclass(frozen=True)
class CustomModel(Model):
    """A user's own `function(tile, stats)`."""

    function: Callable[[Floats, Statistics], Floats]

    compiled: ClassVar[bool] = False

    def resolved(self, stats: Statistics) -> Self:
        return self

    def solve(self, tile: Tile, stats: Statistics) -> Solution:
        result = np.asarray(self.function(tile.data.copy(), stats), np.float32)
        if result.shape != tile.data.shape:
            raise HsiscaleError(
                f"the solver returned shape {result.shape}; it must return the tile's {tile.data.shape}"
            )
        return Solution(result)
