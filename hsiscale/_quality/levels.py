from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._graph.batches import cover, map_windows
from hsiscale._graph.windows import WindowReader


@dataclass(frozen=True)
class Levels:
    """Each band's extremes and sums over its finite samples. The levels of two windows add up."""

    low: Floats
    high: Floats
    count: Integers
    squares: Floats

    @classmethod
    def of(cls, cube: Floats) -> Self:
        bands = (band[np.isfinite(band)].astype(np.float64) for band in cube)
        sums = [(b.min(initial=np.inf), b.max(initial=-np.inf), b.size, np.square(b).sum()) for b in bands]
        return cls(*map(np.array, zip(*sums, strict=True)))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.count + other.count,
            self.squares + other.squares,
        )

    @property
    def span(self) -> Floats:
        """Zero for a band that is constant or empty."""
        return np.maximum(self.high - self.low, 0)

    @property
    def signal(self) -> Floats:
        """The root mean square."""
        return np.sqrt(self.squares / np.maximum(self.count, 1))


def measure_levels(reader: WindowReader) -> Levels:
    return reduce(add, map_windows("measuring bands", lambda _, data: Levels.of(data), [reader], cover(reader.shape)))
