"""Functions of a cube's windows as dask tasks. Each window is read by the shortest way there is."""

import math
import uuid
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from hsiscale._arrays import Floats, Mask, Source
from hsiscale._cube.canonical import source_of
from hsiscale._engine.blas import single_threaded
from hsiscale._engine.cluster import current
from hsiscale._engine.memory import PROCESS_BYTES
from hsiscale._io.location import retried
from hsiscale._progress import advance
from hsiscale._tiling import PANEL_CHUNKS, Axis, Window, pixels, within

# A function of a list of windows, and where each is read.
Call = tuple[Callable[[list[Floats]], Any], Sequence[tuple["WindowReader", Window]]]

_COPIES_IN_A_CALL = 3  # of its windows: as read, and a result or two of their size
_Box = tuple[slice, ...]


class WindowReader:
    """Reads a (band, y, x) cube straight from its file or its memory, or failing that from its dask chunks.

    `mask` is a cube of one band on the same grid.
    """

    def __init__(self, cube: xr.DataArray, mask: xr.DataArray | None = None, dtype: Any = np.float32) -> None:
        self.mask = None if mask is None else WindowReader(mask)
        bands, rows, columns = cube.shape
        self.shape = (bands, rows, columns)
        self.token = uuid.uuid4().hex
        self._key = f"source-{self.token}"
        self._source: Source | None = _Indexed(cube.variable, dtype) if cube.chunks is None else source_of(cube)
        self._array: Any = cube.data if self._source is None else None
        self._dtype = dtype

    @cached_property
    def graph(self) -> dict[Any, GraphNode]:
        """Everything that the nodes from `source` refer to."""
        of_mask = self.mask.graph if self.mask else {}
        if self._source is not None:
            return {self._key: DataNode(self._key, self._source), **of_mask}
        fused = dask.config.get("optimization.fuse.active", None) is not False
        with nullcontext() if fused else dask.config.set({"optimization.fuse.active": None}):  # or tasks stay tuples
            return dict(da.optimize(self._array.dask, self._array.__dask_keys__())) | of_mask

    def source(self, rows: slice, columns: slice) -> Task | TaskRef:
        """An argument for a task, which arrives as a Source that can give this window. Masked pixels are NaN."""
        whole = self.unmasked(rows, columns)
        return Task(None, _Masked, whole, self.mask.source(rows, columns)) if self.mask else whole

    def unmasked(self, rows: slice, columns: slice) -> Task | TaskRef:
        if self._source is not None:
            return TaskRef(self._key)
        window = (slice(0, self.shape[0]), rows, columns)
        numbers, boxes = [], []
        for touched in product(*map(_touched, self._edges, window)):
            number, box = zip(*touched, strict=True)
            numbers.append(number)
            boxes.append(box)
        blocks = List(*(TaskRef((self._array.name, *number)) for number in numbers))
        return Task(None, _Blocks, self.shape, DataNode(None, boxes), blocks, self._dtype)

    @cached_property
    def _edges(self) -> list[Any]:
        return [np.cumsum((0, *sizes)) for sizes in self._array.chunks]


def cover(shape: tuple[int, int, int], voxels: float = 12e6) -> list[Window]:
    """Windows of about so many voxels that hold every pixel once."""
    bands, rows, columns = shape
    across = Axis.even(columns, max(32, math.isqrt(int(voxels / bands))), 0)
    along = Axis.even(rows, max(32, int(voxels / bands / across.step)), 0)
    return list(product(along.chunks, across.chunks))


def map_windows(
    stage: str,
    function: Callable[..., Any],
    readers: Sequence[WindowReader],
    windows: Sequence[Window],
    receive: Callable[[Any], None] | None = None,
) -> list[Any]:
    """`function(window, data of each reader)` for each window. The results go to `receive` in order, or are listed."""
    calls = [(partial(_spread, function, window), [(reader, window) for reader in readers]) for window in windows]
    return run_calls(stage, calls, receive)


def run_calls(stage: str, calls: Sequence[Call], receive: Callable[[Any], None] | None = None) -> list[Any]:
    """On as many threads as the memory allows. A stage without a name is too short to be shown."""
    name, results = f"{stage.replace(' ', '-') or 'window'}-{uuid.uuid4().hex}", list[Any]()
    graph: dict[Any, GraphNode] = {}
    for reader in {reader for _, reads in calls for reader, _ in reads}:
        graph |= reader.graph
    for number, (function, reads) in enumerate(calls):
        windows = List(*(Task(None, read_window, reader.source(*window), *window) for reader, window in reads))
        graph[name, number] = Task((name, number), _call, DataNode(None, function), windows)
    sizes = [sum(reader.shape[0] * pixels(window) for reader, window in reads) for _, reads in calls]
    done, total = 0, sum(sizes)

    def finished(key: tuple[str, int], result: Any) -> None:
        nonlocal done
        (receive or results.append)(result)
        done += sizes[key[1]]
        advance(stage, done, total)

    executor = current()
    if len(calls) > 1 and total and (memory := executor.capacity()[2]):
        executor = executor.limited(max(1, int((memory - PROCESS_BYTES) / (4 * _COPIES_IN_A_CALL * max(sizes)))))
    advance(stage, done, total)
    keys = [(name, number) for number in range(len(calls))]
    executor.run(graph, (keys[first : first + PANEL_CHUNKS] for first in range(0, len(keys), PANEL_CHUNKS)), finished)
    return results


def run_all(functions: Sequence[Callable[[], None]]) -> None:
    """For short tasks that need no window."""
    run_calls("", [(partial(_without_windows, function), []) for function in functions])


def _without_windows(function: Callable[[], None], _: list[Floats]) -> None:
    retried(function)


def _call(function: Callable[[list[Floats]], Any], windows: list[Floats]) -> Any:
    with single_threaded():
        return function(windows)


def _spread(function: Callable[..., Any], window: Window, data: list[Floats]) -> Any:
    return function(window, *data)


def read_window(source: Source, rows: slice, columns: slice) -> Floats:
    return retried(lambda: source.read(rows, columns))


def read_mask(source: Source, rows: slice, columns: slice) -> Mask:
    return np.abs(read_window(source, rows, columns)[0]) > 0


@dataclass(frozen=True, eq=False)
class _Masked:
    cube: Source
    mask: Source

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.shape

    def read(self, rows: slice, columns: slice) -> Floats:
        window = self.cube.read(rows, columns)
        np.copyto(window, np.nan, where=read_mask(self.mask, rows, columns))
        return window


def _touched(edges: Any, part: slice) -> list[tuple[int, slice]]:
    first, last = np.searchsorted(edges, [part.start, part.stop - 1], side="right") - 1
    return [(number, slice(int(edges[number]), int(edges[number + 1]))) for number in range(first, last + 1)]


@dataclass(frozen=True, eq=False)
class _Indexed:
    """A NumPy array, or a file that xarray indexes lazily."""

    variable: xr.Variable
    dtype: Any

    @property
    def shape(self) -> Any:
        return self.variable.shape

    def read(self, rows: slice, columns: slice) -> Floats:
        return np.array(self.variable[:, rows, columns].to_numpy(), self.dtype, order="C")


@dataclass(frozen=True, eq=False)
class _Blocks:
    """Some chunks of a dask array, each with its place in the whole."""

    shape: tuple[int, int, int]
    boxes: list[_Box]
    blocks: list[Any]
    dtype: Any

    def read(self, rows: slice, columns: slice) -> Floats:
        wanted = (slice(0, self.shape[0]), rows, columns)
        window = np.empty([part.stop - part.start for part in wanted], self.dtype)
        for box, block in zip(self.boxes, self.blocks, strict=True):
            common = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, wanted, strict=True)]
            window[tuple(map(within, common, wanted))] = block[tuple(map(within, common, box))]
        return window
