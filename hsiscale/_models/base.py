from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntFlag
from typing import ClassVar, Self

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._errors import HsiscaleError
from hsiscale._numerics.lapses import Stretches, with_lapses
from hsiscale._numerics.sound_stretches import sound_stretches
from hsiscale._numerics.weighted_fit import LEAST_VARIANCE
from hsiscale._survey.statistics import Statistics


class Flag(IntFlag):
    """What happened to a sample."""

    FILLED = 1
    DEAD = 2
    OUTLIER = 4
    SATURATED = 8


@dataclass(frozen=True)
class Tile:
    """The active bands of a window, float32 (band, y, x), in the cube's units. A model must not write to `data`.

    NaN marks a sample to be filled. A pixel that is NaN in every band must not affect its neighbours,
    and what a model returns for it is ignored.
    """

    data: Floats
    row: int = 0
    column: int = 0
    weights: Floats | None = None  # (y, x): its share in the result, where it is blended with other tiles
    sound: dict[int, Stretches] = field(default_factory=dict)  # of its failed lines, by the axis that counts them

    def corrections(self, stats: Statistics) -> tuple[Floats, Floats]:
        """The gains and offsets of the tile's detector elements."""
        return self.of_elements(stats.gain, stats), self.of_elements(stats.offset, stats)

    def discount(self, stats: Statistics) -> Floats | None:
        return None if stats.discount is None else self.of_elements(stats.discount, stats)

    def of_elements(self, table: np.ndarray, stats: Statistics) -> np.ndarray:
        """The tile's part of a table (band, element), shaped to broadcast against its data."""
        axis = stats.element_axis
        start = self.row if axis == 1 else self.column
        return np.expand_dims(table[:, start : start + self.data.shape[axis]], 3 - axis)

    def line_offsets(self, stats: Statistics) -> Floats | None:
        """(band, line): the jumps of the tile's lines that cross the elements."""
        if stats.line_offset is None:
            return None
        axis = 3 - stats.element_axis
        start = self.row if axis == 1 else self.column
        return stats.line_offset[:, start : start + self.data.shape[axis]]

    def tables(self, stats: Statistics) -> dict[int, tuple[Floats, Floats]]:
        """The gains and offsets (band, line) of the tile's lines, by the axis that counts them. NaN masks a line."""
        axis, tables = stats.element_axis, (stats.gain, stats.offset, stats.dead)
        gain, offset, dead = (self.of_elements(table, stats).squeeze(3 - axis) for table in tables)
        offset, jumps = np.where(dead, np.nan, offset), self.line_offsets(stats)
        return {axis: (gain, offset)} | ({} if jumps is None else {3 - axis: (np.ones(jumps.shape), jumps)})

    def with_sound_stretches(self, stats: Statistics) -> Self:
        """The data must still have the samples of the masked lines."""
        tables = self.tables(stats).items()
        found = {axis: sound_stretches(self.data.swapaxes(2, axis), *table, stats.subspace) for axis, table in tables}
        return replace(self, sound=found)

    def correctable(self, stats: Statistics) -> Floats:
        """The data without the lines' jumps, for the elements' `corrections`. Either may hold for part of a line."""
        if stats.stripes == "none" and stats.line_offset is None:
            return self.data
        data, axis, tables = self.data, stats.element_axis, self.tables(stats)

        def lapsed(along: int) -> Floats:
            given = data.swapaxes(2, along)
            lines = with_lapses(given, *tables[along], stats.subspace)
            if along in self.sound:
                lines = self.sound[along].undone(lines, given, *tables[along])
            return lines.swapaxes(2, along)

        if 3 - axis in tables:
            data = lapsed(3 - axis) - np.expand_dims(np.nan_to_num(tables[3 - axis][1]), axis)
        return data if stats.stripes == "none" else lapsed(axis)

    def corrected(self, values: Floats, stats: Statistics, at: tuple[int, Integers, Integers]) -> Floats:
        """Values (..., sample) at these places of one band, without their lines' stripes."""
        gain, offset = (np.broadcast_to(table, self.data.shape)[at] for table in self.corrections(stats))
        if (jumps := self.line_offsets(stats)) is not None:
            offset = offset + np.nan_to_num(jumps[at[0], at[3 - stats.element_axis]])
        return np.asarray((values - offset) / gain)


@dataclass(frozen=True)
class Solution:
    data: Floats
    iterations: int = 0
    converged: bool = True
    flags: Integers | None = None  # uint8, shaped like the data, non-zero where the model replaced a sample


@dataclass(frozen=True)
class Model(ABC):
    """A model is a frozen dataclass whose fields are its parameters. None stands for "derive it from the survey"."""

    overlap: ClassVar[int] = 16  # pixels that neighbouring tiles share
    working_set: ClassVar[float] = 12.0  # peak memory of `solve`, in float32 copies of the tile
    corrects_stripes: ClassVar[bool] = False  # whether `solve` applies the survey's gains and offsets
    has_sparse_term: ClassVar[bool] = False  # whether `solve` flags the impulses that it removes
    predicts_clipped: ClassVar[bool] = False  # whether it does better with a gap than with a clipped sample
    compiled: ClassVar[bool] = True

    def assumed_noise(self, stats: Statistics) -> Floats:
        return stats.noise

    @abstractmethod
    def resolved(self, stats: Statistics) -> Self:
        """The same model with every parameter checked and filled in."""

    @abstractmethod
    def solve(self, tile: Tile, stats: Statistics) -> Solution:
        """Restore one tile. The model has been resolved."""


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


def noise_variance(stats: Statistics, band: int, values: Floats) -> Floats:
    """Of these samples of a band."""
    usual = stats.noise[band] ** 2
    return np.asarray(np.fmax(usual + stats.photon[band] * (values - stats.mean[band]), LEAST_VARIANCE * usual))
