"""Runs the survey's steps as dask tasks. Only counts and statistics come back to the caller."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task

from hsiscale._arrays import Floats, Mask, Source
from hsiscale._graph.threads import call_single_threaded
from hsiscale._graph.windows import WindowReader, read_window
from hsiscale._numerics.parallel import lent_threads
from hsiscale._progress import advance
from hsiscale._survey import steps
from hsiscale._survey.census import CELL, Census
from hsiscale._survey.sampling import LANE_PIXELS, PANEL_PIXELS, Lane, detector_lanes, panel_lanes
from hsiscale._survey.statistics import Direction, Statistics, StripeChoice

_CENSUS_BLOCK = (4 * CELL, 8 * CELL)
_FAINTEST_STRIPES = 0.15  # in noise deviations
_BLOCKS_PER_WAVE = 48
_MOST_PANEL_THREADS = 4
_PANEL_COPIES, _PANEL_COPIES_PER_THREAD, _LANE_COPIES, _LINE_COPIES = 6.3, 0.3, 5.4, 4


def survey_bytes(shape: tuple[int, int, int], workers: int) -> int:
    """The survey's peak memory."""
    bands, pixels = shape[0], shape[1] * shape[2]
    panel = min(pixels, PANEL_PIXELS) * (_PANEL_COPIES + min(workers, _MOST_PANEL_THREADS) * _PANEL_COPIES_PER_THREAD)
    lanes = workers * LANE_PIXELS * _LANE_COPIES if pixels > PANEL_PIXELS else 0
    lines = _LINE_COPIES * (shape[1] + shape[2])
    return int(4 * bands * (max(panel, lanes) + lines))


def run_survey(
    reader: WindowReader, good: Mask, wavelength: Floats | None, choice: StripeChoice, threads: int
) -> Statistics:
    """`threads` is how many a task may use when no other runs beside it."""
    census = _census(reader, good)
    varying = good & census.varying_bands()
    dead_rows = census.rows.dead(varying).sum() > census.columns.dead(varying).sum()
    view = _View(reader, census, varying, transposed=choice == "rows" or (choice == "auto" and dead_rows))
    active: Mask = varying
    found: Direction = "none"
    if varying.any():
        active, found = _alone(reader, threads, steps.first_look, view.panel(), varying, choice == "auto")
    if found == "rows":  # of the view, which may be transposed already
        view = _View(reader, census, varying, not view.transposed)
    striped = found != "none" or choice in ("rows", "columns")
    stripes: Direction = "rows" if view.transposed else "columns" if striped else "none"
    stats = steps.blank_statistics(reader.shape, active, wavelength, census.gaps[active], stripes, view.dead()[active])
    if active.any():
        stats = _alone(reader, threads, steps.spectral_statistics, view.panel(), stats, striped)
        if striped:
            calls = [(steps.lane_detector, lane, stats) for lane in view.lanes(detector_lanes)]
            corrected = steps.with_detector(stats, _compute(reader, calls))
            if choice != "auto" or (corrected.stripe_level > _FAINTEST_STRIPES * stats.noise).any():
                stats = corrected
            elif not (view.transposed and stats.dead.any()):  # it was an edge in the scene
                stats = stats.without_stripes(census.columns.dead(varying)[active[varying]])
    voxels = int(np.prod(reader.shape))
    advance("survey", voxels, voxels)
    return stats


@dataclass(frozen=True, eq=False)
class _View:
    """The scene, turned so that detector elements are columns."""

    reader: WindowReader
    census: Census
    varying: Mask
    transposed: bool

    def dead(self) -> Mask:
        lines = self.census.rows if self.transposed else self.census.columns
        dead = np.zeros(lines.low.shape, bool)
        dead[self.varying] = lines.dead(self.varying)
        return dead

    def panel(self) -> List:
        return List(*self.lanes(panel_lanes))

    def lanes(self, choose: Callable[..., list[Lane]]) -> list[Task]:
        census, dead = self.census.transposed() if self.transposed else self.census, self.dead()
        tasks = []
        for lane in choose(census.cells, len(census.rows.live), len(census.columns.live)):
            boxes = [(lane.columns, strip) if self.transposed else (strip, lane.columns) for strip in lane.strips]
            strips = List(*(Task(None, read_window, self.reader.source(*box), *box) for box in boxes))
            tasks.append(Task(None, steps.LaneWindows, strips, dead[:, lane.columns], self.transposed))
        return tasks


def _census(reader: WindowReader, good: Mask) -> Census:
    """In waves, so that there is progress to report and the blocks' counts never pile up."""
    bands, rows, columns = reader.shape
    strips, parts = (
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip((rows, columns), _CENSUS_BLOCK, strict=True)
    )
    per_wave = -(-_BLOCKS_PER_WAVE // len(parts))
    so_far: list[Census] = []
    for first in range(0, len(strips), per_wave):
        advance("survey", int(0.8 * bands * columns * strips[first].start), bands * rows * columns)
        boxes = [(strip, part) for strip in strips[first : first + per_wave] for part in parts]
        blocks = _compute(reader, [(_count, reader.source(*box), *box, good) for box in boxes])
        joined = (Census.side_by_side(*blocks[n : n + len(parts)]) for n in range(0, len(blocks), len(parts)))
        so_far = [Census.stacked(*so_far, *joined)]
    return so_far[0]


def _count(source: Source, rows: slice, columns: slice, good: Mask) -> Census:
    return Census.of(read_window(source, rows, columns), good)


def _alone(reader: WindowReader, threads: int, step: Callable[..., Any], *arguments: Any) -> Any:
    return _compute(reader, [(partial(_with_threads, min(threads, _MOST_PANEL_THREADS), step), *arguments)])[0]


def _with_threads(threads: int, step: Callable[..., Any], *arguments: Any) -> Any:
    with lent_threads(threads):
        return step(*arguments)


def _compute(reader: WindowReader, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    name = f"survey-{uuid.uuid4().hex}"
    layer = {
        (name, n): Task((name, n), call_single_threaded, DataNode(None, call[0]), *call[1:])
        for n, call in enumerate(calls)
    }
    graph = reader.graph_with(name, layer)
    return list(dask.compute(*(Delayed(key, graph, layer=name) for key in layer), optimize_graph=False))
