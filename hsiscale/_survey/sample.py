"""The windows of a scene that the survey fits. The choice follows from the scene's shape and footprint alone.

A swath is a range of columns, with windows spread along it. Swaths side by side make one image, in which every column
is still a column of the scene.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.extremes import Bounds, screened
from hsiscale._numerics.gaps import live_pixels
from hsiscale._numerics.images import solid
from hsiscale._survey.census import CELL
from hsiscale._survey.robust import narrow

_SAMPLE_SWATHS = 4  # as many as each has windows: long columns to fit gains on, from across the scene
SAMPLE_PIXELS = 16 * CELL * CELL  # 80 for each of 450 bands, at which a signal of a tenth of the noise stands out
_SWATH_CELLS = 2  # wide enough to learn the spread of its elements' errors from
_MARGIN = 4  # columns beyond a swath, so that the steps at its ends are known
_PROBED_BANDS = 8  # of which a frozen line has one value in most; a dark band alone may do so by chance
_WIDE_GAP = 4  # pixels a side, which neither impulses nor a few dead lines fill
ELEMENT_WINDOWS, LINE_WINDOWS = 9, 4  # a gain needs more pixels than an offset
SWATH_PIXELS = ELEMENT_WINDOWS * CELL * (_SWATH_CELLS * CELL + 2 * _MARGIN)


@dataclass(frozen=True)
class Swath:
    columns: slice
    rows: tuple[slice, ...]
    own: slice  # its columns without the margins, counted from its first


def spectral_swaths(cells: Integers, rows: int, columns: int) -> list[Swath]:
    """Narrow swaths on which the noise and the subspace are fitted. A small scene is taken whole."""
    if rows * columns <= SAMPLE_PIXELS:
        return [Swath(slice(0, columns), (slice(0, rows),), slice(None))]
    random = np.random.default_rng(0)
    height, width = min(rows, CELL), min(columns, CELL)
    tallest = np.count_nonzero(cells, 0).max() * height
    chosen = _spread(cells.sum(0), max(_SAMPLE_SWATHS, SAMPLE_PIXELS // (width * max(tallest, 1))), random)
    count = SAMPLE_PIXELS // (len(chosen) * height * width)
    return [
        Swath(_span(index, 1, columns), _windows(cells[:, index], count, rows, random), slice(None)) for index in chosen
    ]


def covering_swaths(cells: Integers, rows: int, columns: int, windows: int) -> list[Swath]:
    """Swaths that cover every column, on which each column's errors are fitted."""
    random = np.random.default_rng(0)
    swaths = []
    for group in np.array_split(np.arange(cells.shape[1]), -(-cells.shape[1] // _SWATH_CELLS)):
        own = _span(group[0], len(group), columns)
        read = slice(max(own.start - _MARGIN, 0), min(own.stop + _MARGIN, columns))
        within = slice(own.start - read.start, own.stop - read.start)
        swaths.append(Swath(read, _windows(cells[:, group].sum(1), windows, rows, random), within))
    return swaths


def _windows(live: Integers, count: int, rows: int, random: np.random.Generator) -> tuple[slice, ...]:
    return tuple(_span(cell, 1, rows) for cell in _spread(live, count, random))


def _span(cell: int, count: int, size: int) -> slice:
    return slice(int(cell) * CELL, min((int(cell) + count) * CELL, size))


def _spread(live: Integers, count: int, random: np.random.Generator) -> list[int]:
    """One position from each of `count` equal stretches of those with data, favouring the full ones."""
    candidates = np.flatnonzero(live) if live.any() else np.arange(1)
    stretches = np.array_split(candidates, max(1, min(count, len(candidates))))
    return [int(part[np.argmax(live[part] * random.uniform(0.7, 1, len(part)))]) for part in stretches]


@dataclass(frozen=True, eq=False)
class SwathWindows:
    """The windows of one swath as they were read, and its columns that never vary, in all bands."""

    windows: Sequence[Floats]
    constant: Mask
    turned: bool  # whether the swath's columns are the scene's rows


@dataclass(frozen=True, eq=False)
class Sample:
    """The swaths side by side, all of one width, with a line of NaN between windows."""

    image: Floats  # (band, y, x)
    dead: Mask  # (band, x)
    swaths: int
    windows: list[tuple[slice, slice]]
    weights: Floats  # (y, x): of the pixels, which screening lowers. They average 1 where there is data.
    first: int = 0  # the number of its first swath, if it is part of a larger sample
    guess: Floats | None = None  # the image with its large gaps filled

    @classmethod
    def of(cls, swaths: Sequence[SwathWindows], active: Mask, bounds: Bounds) -> Self:
        bands = np.flatnonzero(active)
        height = max(sum(part.shape[1 + swath.turned] + 1 for part in swath.windows) for swath in swaths)
        width = max(swath.constant.shape[1] for swath in swaths) + 1
        height, width = (height - 1, width - 1) if len(swaths) == 1 else (height, width)
        image = np.full((len(bands), height, width * len(swaths)), np.nan, np.float32)
        dead, windows = np.zeros((len(bands), image.shape[2]), bool), []
        for number, swath in enumerate(swaths):
            top, columns = 0, slice(number * width, number * width + swath.constant.shape[1])
            for part in swath.windows:
                values = screened(part, bands, live_pixels(part, bands), bounds).values
                values = values.swapaxes(1, 2) if swath.turned else values
                values[:, _frozen(values) | _frozen(values.swapaxes(1, 2)).T] = np.nan
                windows.append((slice(top, top + values.shape[1]), columns))
                image[:, *windows[-1]] = values
                top += values.shape[1] + 1
            dead[:, columns] = swath.constant[active]
        image.swapaxes(1, 2)[dead] = np.nan
        return cls(image, dead, len(swaths), windows, np.ones(image.shape[1:], np.float32))

    @cached_property
    def live(self) -> Mask:
        return np.asarray(np.isfinite(self.image).any(0))

    @property
    def columns(self) -> slice:
        """Its place in a table of the whole sample's columns."""
        width = self.image.shape[2] // self.swaths
        return slice(self.first * width, (self.first + self.swaths) * width)

    @property
    def rows(self) -> slice:
        """Its place in a table of the rows of each swath in turn."""
        return slice(self.first * self.image.shape[1], (self.first + self.swaths) * self.image.shape[1])

    def swath(self, number: int) -> Self:
        if self.swaths == 1:
            return self
        width = self.image.shape[2] // self.swaths
        left, part = number * width, np.s_[..., number * width : (number + 1) * width]
        windows = [(y, slice(0, x.stop - left)) for y, x in self.windows if x.start == left]
        guess = None if self.guess is None else self.guess[part].copy()
        return type(self)(
            self.image[part].copy(), self.dead[part], 1, windows, self.weights[part].copy(), number, guess
        )

    def guessed(self) -> Self:
        return self if self.guess is None else replace(self, image=self.guess, guess=None)

    @cached_property
    def wide_gaps(self) -> Mask:
        """The pixels of the areas that some band lacks. Lone samples and dead lines make none."""
        return np.asarray(np.any([solid(np.isnan(band) & self.live, _WIDE_GAP) for band in self.image], 0))

    @cached_property
    def column_counts(self) -> Integers:
        """(band, column): the samples that have a value."""
        return np.isfinite(self.image).sum(1, np.int32)

    @cached_property
    def row_counts(self) -> Integers:
        return np.isfinite(self.image).sum(2, np.int32)


def _frozen(window: Floats) -> Mask:
    """(y, 1): the few rows that have one spectrum from end to end, as a corrupt frame has, among rows that vary."""
    some = window[:: max(len(window) // _PROBED_BANDS, 1)]
    still = (np.fmin.reduce(some, 2) == np.fmax.reduce(some, 2)) & (np.isfinite(some).sum(2) >= CELL // 2)
    return narrow(still.mean(0) > 0.5)[:, None]
