"""Reads the windows on which statistics from elsewhere are checked."""

import numpy as np
from dask.task_spec import List, Task

from hsiscale._arrays import Mask, Source
from hsiscale._graph.calls import compute_all, compute_alone
from hsiscale._graph.windows import WindowReader, read_window
from hsiscale._numerics.gaps import live_pixels
from hsiscale._survey.borrowing import Verdict, examine
from hsiscale._survey.census import CELL
from hsiscale._survey.sample import (
    SwathWindows,
)
from hsiscale._survey.statistics import Statistics

_CHECKED_WINDOWS, _MOST_TRIED = 4, 256  # for borrowed statistics; so many tries find a footprint of 2 %


def check_borrowed(reader: WindowReader, stats: Statistics, elements: bool) -> Verdict:
    """On a few windows with data, where the statistics correct the most. `elements` asks to check those too."""
    turned = stats.element_axis == 1
    length, width = reader.shape[:0:-1] if turned else reader.shape[1:]
    starts = np.minimum(np.arange(0, width, CELL), max(width - CELL, 0))
    if elements:
        harm = (stats.dead + (stats.offset / stats.noise[:, None]) ** 2).sum(0)
        starts = starts[np.argsort([-harm[start : start + CELL].sum() for start in starts], kind="stable")]
    tops = np.random.default_rng(0).permutation(np.minimum(np.arange(0, length, CELL), max(length - CELL, 0)))
    places = [
        (int(tops[(number // len(starts) + number % len(starts)) % len(tops)]), int(starts[number % len(starts)]))
        for number in range(min(len(starts) * len(tops), _MOST_TRIED))
    ]

    def box(top: int, start: int) -> tuple[slice, slice]:
        along, across = slice(top, min(top + CELL, length)), slice(start, min(start + CELL, width))
        return (across, along) if turned else (along, across)

    counts: list[int] = []
    while len(counts) < len(places) and sum(counts) < (_CHECKED_WINDOWS - 1) * CELL**2:
        boxes = [box(*place) for place in places[len(counts) :][: max(len(counts), _CHECKED_WINDOWS)]]
        counts += compute_all(reader, [(_live_count, reader.source(*at), *at, stats.active) for at in boxes])
    chosen = [places[n] for n in np.argsort(np.negative(counts), kind="stable")[:_CHECKED_WINDOWS]]
    none = np.zeros((reader.shape[0], min(width, CELL)), bool)
    windows = (Task(None, read_window, reader.source(*box(*place)), *box(*place)) for place in chosen)
    swaths = List(*(Task(None, SwathWindows, List(window), none, turned) for window in windows))
    firsts = np.array([start for _, start in chosen]) if elements else None
    return compute_alone(reader, 1, examine, swaths, firsts, stats)


def _live_count(source: Source, rows: slice, columns: slice, active: Mask) -> int:
    return int(live_pixels(read_window(source, rows, columns), np.flatnonzero(active)).sum())
