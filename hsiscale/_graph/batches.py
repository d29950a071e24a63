"""One function over many windows of one or two cubes, in parallel and in bounded memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import TypeVar

import dask

from hsiscale._graph.threads import call_single_threaded
from hsiscale._graph.windows import WindowReader
from hsiscale._progress import advance
from hsiscale._tiling import Axis, Window, pixels

Result = TypeVar("Result")

BATCH = 6


def cover(shape: tuple[int, int, int], voxels: float = 12e6) -> list[Window]:
    """Windows of about so many voxels that hold every pixel once."""
    bands, rows, columns = shape
    across = Axis.even(columns, max(32, math.isqrt(int(voxels / bands))), 0)
    along = Axis.even(rows, max(32, int(voxels / bands / across.step)), 0)
    return list(product(along.chunks, across.chunks))


def map_windows(
    stage: str, function: Callable[..., Result], readers: Sequence[WindowReader], windows: Sequence[Window]
) -> Iterator[Result]:
    """`function(number of the window, data of each reader)` for each window, in order."""
    task = dask.delayed(partial(call_single_threaded, function), pure=False)
    bands = readers[0].shape[0]
    done, total = 0, bands * sum(map(pixels, windows))
    advance(stage, done, total)
    for start in range(0, len(windows), BATCH):
        batch = windows[start : start + BATCH]
        tasks = (
            task(number, *(reader.delayed(*window) for reader in readers)) for number, window in enumerate(batch, start)
        )
        yield from dask.compute(*tasks)
        done += bands * sum(map(pixels, batch))
        advance(stage, done, total)
