"""Which windows the robust fits read. A lane is a range of columns, with strips of rows spread along it.

The choice follows from the scene's shape and footprint alone.
"""

from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Integers
from hsiscale._survey.census import CELL

PANEL_PIXELS = 35 * CELL * CELL
LANE_PIXELS = 32 * CELL * CELL
_PANEL_LANES = 5
_LANE_CELLS = 2


@dataclass(frozen=True)
class Lane:
    columns: slice
    strips: tuple[slice, ...]


def panel_lanes(cells: Integers, rows: int, columns: int) -> list[Lane]:
    """Narrow lanes that, side by side, make one image on which the spectral model is fitted."""
    if rows * columns <= PANEL_PIXELS:
        return [Lane(slice(0, columns), (slice(0, rows),))]
    random = np.random.default_rng(0)
    height, width = min(rows, CELL), min(columns, CELL)
    tallest = np.count_nonzero(cells, 0).max() * height
    lanes = []
    chosen = _spread(cells.sum(0), max(_PANEL_LANES, PANEL_PIXELS // (width * max(tallest, 1))), random)
    for index in chosen:
        strips = _spread(cells[:, index], PANEL_PIXELS // (len(chosen) * height * width), random)
        lanes.append(Lane(_span(index, 1, columns), tuple(_span(strip, 1, rows) for strip in strips)))
    return lanes


def detector_lanes(cells: Integers, rows: int, columns: int) -> list[Lane]:
    """Lanes that cover every column, on which each detector element's gain and offset are fitted."""
    if rows * columns <= PANEL_PIXELS:
        return panel_lanes(cells, rows, columns)
    random = np.random.default_rng(0)
    lanes = []
    for group in np.array_split(np.arange(cells.shape[1]), -(-cells.shape[1] // _LANE_CELLS)):
        pairs = np.add.reduceat(cells[:, group].sum(1), np.arange(0, len(cells), 2))
        strips = _spread(pairs, LANE_PIXELS // (2 * _LANE_CELLS * CELL * CELL), random)
        lanes.append(Lane(_span(group[0], len(group), columns), tuple(_span(2 * pair, 2, rows) for pair in strips)))
    return lanes


def _span(cell: int, count: int, size: int) -> slice:
    return slice(int(cell) * CELL, min((int(cell) + count) * CELL, size))


def _spread(live: Integers, count: int, random: np.random.Generator) -> list[int]:
    """One position from each of `count` equal stretches of those with data, favouring the full ones."""
    candidates = np.flatnonzero(live) if live.any() else np.arange(1)
    stretches = np.array_split(candidates, max(1, min(count, len(candidates))))
    return [int(part[np.argmax(live[part] * random.uniform(0.7, 1, len(part)))]) for part in stretches]
