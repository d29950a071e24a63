"""Runs the survey's steps as dask tasks. Only counts and statistics come back to the caller."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import List, Task

from hsiscale._arrays import Floats, Mask, Source
from hsiscale._graph.calls import MOST_THREADS, compute_all, compute_alone
from hsiscale._graph.windows import WindowReader, read_window
from hsiscale._progress import advance
from hsiscale._survey import steps
from hsiscale._survey.census import CELL, Census
from hsiscale._survey.sample import (
    ELEMENT_WINDOWS,
    LINE_WINDOWS,
    SAMPLE_PIXELS,
    SWATH_PIXELS,
    Swath,
    SwathWindows,
    covering_swaths,
    spectral_swaths,
)
from hsiscale._survey.statistics import Direction, Fingerprint, Statistics, StripeChoice
from hsiscale._survey.stripes import Stripes
from hsiscale._survey.tables import Search

_CENSUS_BLOCK = (3 * CELL, 5 * CELL)  # about a tile, which is what the memory plan allows a task
_BLOCKS_PER_WAVE = 48  # keeps a few dozen workers busy, and their counts take a few megabytes
# Measured peaks, in float32 copies.
_SAMPLE_COPIES, _SAMPLE_COPIES_PER_THREAD, _SWATH_COPIES, _LINE_COPIES = 8.0, 0.3, 5.6, 6


def survey_bytes(shape: tuple[int, int, int], workers: int) -> int:
    """The survey's peak memory."""
    bands, pixels = shape[0], shape[1] * shape[2]
    fit = min(pixels, SAMPLE_PIXELS) * (_SAMPLE_COPIES + min(workers, MOST_THREADS) * _SAMPLE_COPIES_PER_THREAD)
    swaths = workers * SWATH_PIXELS * _SWATH_COPIES if pixels > SAMPLE_PIXELS else 0
    lines = _LINE_COPIES * (shape[1] + shape[2])
    return int(4 * bands * (max(fit, swaths) + lines))


def run_survey(
    reader: WindowReader,
    good: Mask,
    wavelength: Floats | None,
    choice: StripeChoice,
    heading: float | None,
    saturation: Floats | None,
    threads: int,
) -> Statistics:
    """`threads` is how many a task may use when no other runs beside it."""
    census = _census(reader, good)
    varying = good & census.varying_bands()
    ceilings = census.ceilings() if saturation is None else saturation
    dead_rows = census.rows.dead(varying, ceilings).sum() > census.columns.dead(varying, ceilings).sum()
    view = _View(reader, census, varying, ceilings, turned=choice == "rows" or (choice == "auto" and dead_rows))
    active, bulk = varying, np.zeros((2, 0))
    if varying.any():
        active, bulk = compute_alone(reader, 1, steps.usable_bands, view.sample(), varying, census.spectra, ceilings)

    def blank(view: _View) -> Statistics:
        stripes: Direction = "rows" if view.turned else "none"
        dead = view.constant()[active]
        stats = steps.blank_statistics(reader.shape, active, wavelength, census.gaps[active], stripes, dead)
        return replace(stats, bulk=bulk).with_ceilings(ceilings[active])

    def sampled(view: _View) -> steps.Sampled:
        given = steps.mirrored(heading) if view.turned and heading is not None else heading
        search = Search(heading=given) if choice == "auto" else Search(choice != "none", False, given)
        return compute_alone(reader, threads, steps.sample_statistics, view.sample(), blank(view), search)

    if active.any():
        found = sampled(view)
        if found.elements_are_rows:
            view = view.turn()
            found = sampled(view)
        stats = _with_tables(view, found, found.columns.found or choice in ("columns", "rows"))
        stats = replace(stats, fingerprint=_fingerprint(reader, census, active))
    else:
        stats = blank(view)
    voxels = int(np.prod(reader.shape))
    advance("survey", voxels, voxels)
    return stats


def _with_tables(view: "_View", found: steps.Sampled, striped: bool) -> Statistics:
    """The sample holds a few of the columns and rows. Those of a larger scene are fitted swath by swath."""
    stats, whole = found.stats, view.reader.shape[1] * view.reader.shape[2] <= SAMPLE_PIXELS
    search = Search(striped, found.rows.found)
    elements = [found.columns] if whole else view.stripes(steps.element_stripes, ELEMENT_WINDOWS, stats, search)
    stats = steps.with_elements(stats, elements)
    if found.banded:
        lines = [found.rows] if whole else view.turn().stripes(steps.line_stripes, LINE_WINDOWS, stats, search.rows)
        stats = steps.with_lines(stats, lines)
    return steps.turned(stats) if view.turned else replace(stats, stripes="columns" if striped else "none")


def _fingerprint(reader: WindowReader, census: Census, active: Mask) -> Fingerprint:
    """Of the middle band, in the first of the cells with the most data."""
    row, column = (CELL * int(cell) for cell in np.unravel_index(census.cells.argmax(), census.cells.shape))
    band = int(np.flatnonzero(active)[active.sum() // 2])
    window = slice(row, min(row + CELL, reader.shape[1])), slice(column, min(column + CELL, reader.shape[2]))
    [values] = compute_all(reader, [(_band_of, reader.unmasked(*window), *window, band)])
    return Fingerprint(band, row, column, values)


def _band_of(source: Source, rows: slice, columns: slice, band: int) -> Floats:
    return read_window(source, rows, columns)[band].copy()


@dataclass(frozen=True, eq=False)
class _View:
    """The scene, turned so that the lines to be fitted are columns."""

    reader: WindowReader
    census: Census
    varying: Mask
    ceilings: Floats
    turned: bool

    def turn(self) -> "_View":
        return replace(self, turned=not self.turned)

    def constant(self) -> Mask:
        lines = self.census.rows if self.turned else self.census.columns
        dead = np.zeros(lines.low.shape, bool)
        dead[self.varying] = lines.dead(self.varying, self.ceilings)
        return dead

    def sample(self) -> List:
        return List(*(task for _, task in self._swaths(spectral_swaths)))

    def stripes(self, step: Callable[..., Stripes], windows: int, *arguments: Any) -> list[Stripes]:
        swaths = self._swaths(partial(covering_swaths, windows=windows))
        return compute_all(self.reader, [(step, task, swath, *arguments) for swath, task in swaths])

    def _swaths(self, choose: Callable[..., list[Swath]]) -> Iterator[tuple[Swath, Task]]:
        census, constant = self.census.transposed() if self.turned else self.census, self.constant()
        for swath in choose(census.cells, len(census.rows.live), len(census.columns.live)):
            boxes = [(swath.columns, rows) if self.turned else (rows, swath.columns) for rows in swath.rows]
            windows = List(*(Task(None, read_window, self.reader.source(*box), *box) for box in boxes))
            yield swath, Task(None, SwathWindows, windows, constant[:, swath.columns], self.turned)


def _census(reader: WindowReader, good: Mask) -> Census:
    """In waves, so that there is progress to report and the blocks' counts never pile up."""
    bands, rows, columns = reader.shape
    strips, parts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip((rows, columns), _CENSUS_BLOCK, strict=True)
    )
    per_wave = -(-_BLOCKS_PER_WAVE // len(parts))
    share = steps.SCATTERED_PIXELS / (rows * columns)
    so_far: list[Census] = []
    for first in range(0, len(strips), per_wave):
        advance("survey", int(0.8 * bands * columns * strips[first].start), bands * rows * columns)
        boxes = [(strip, part) for strip in strips[first : first + per_wave] for part in parts]
        blocks = compute_all(reader, [(_count, reader.source(*box), *box, good, share) for box in boxes])
        joined = (Census.side_by_side(*blocks[n : n + len(parts)]) for n in range(0, len(blocks), len(parts)))
        so_far = [Census.stacked(*so_far, *joined)]
    return so_far[0]


def _count(source: Source, rows: slice, columns: slice, good: Mask, share: float) -> Census:
    return Census.of(read_window(source, rows, columns), good, share, (rows.start, columns.start))
