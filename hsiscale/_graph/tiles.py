"""The graph that solves tiles and blends them into chunks. It serves lazy arrays, threads and clusters alike."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.highlevelgraph import MaterializedLayer
from dask.task_spec import DataNode, GraphNode, Task, TaskRef
from numpy.typing import NDArray

from hsiscale._arrays import Floats, Source
from hsiscale._errors import HsiscaleError
from hsiscale._graph.threads import single_threaded
from hsiscale._graph.windows import WindowReader, read_window
from hsiscale._tiling import Index, Tiling, Window, blend, within

Layers = dict[str, NDArray[Any]]  # by name, arrays whose last two axes are y and x


class Outcome(NamedTuple):
    iterations: int = 0
    converged: bool = True


class TileError(HsiscaleError):
    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


@dataclass(frozen=True, eq=False)
class Job:
    """What all tasks share. It is one node of the graph, so a cluster receives it once."""

    tiling: Tiling
    solve: Callable[[Floats, int, int], tuple[Layers, Outcome]]  # given a tile and its first row and column
    deliver: Callable[[Index, Layers, Outcome], Any]  # given each finished chunk; returns the task's result


class TileGraph(Mapping[Any, GraphNode]):
    """Tasks are made when they are asked for, so the size of the scene costs nothing here."""

    def __init__(self, reader: WindowReader, job: Job) -> None:
        self.reader, self.job = reader, job
        token = uuid.uuid4().hex
        self.name = f"chunk-{token}"
        self._job_key = f"job-{token}"
        self._solve, self._below, self._right = (f"{kind}-{token}" for kind in ("solve", "below", "right"))
        rows, columns = job.tiling.rows, job.tiling.columns
        self._grids = {
            self.name: (rows.count, columns.count),
            self._solve: (rows.count, columns.count),
            self._below: (rows.count - 1 if rows.overlap else 0, columns.count),
            self._right: (rows.count, columns.count - 1 if columns.overlap else 0),
        }

    def chunk_key(self, index: Index) -> tuple[str, int, int, int]:
        return (self.name, 0, *index)

    def array(self) -> da.Array:
        """For a job that delivers float32 blocks of full depth."""
        spatial = [
            tuple(part.stop - part.start for part in map(axis.chunk, range(axis.count)))
            for axis in (self.job.tiling.rows, self.job.tiling.columns)
        ]
        graph = self.reader.graph_with(self.name, _TileLayer(self))
        return da.Array(graph, self.name, ((self.reader.shape[0],), *spatial), meta=np.empty((0, 0, 0), np.float32))

    def __len__(self) -> int:
        return 1 + sum(rows * columns for rows, columns in self._grids.values())

    def __iter__(self) -> Iterator[Any]:
        yield self._job_key
        for name, (rows, columns) in self._grids.items():
            yield from product([name], [0], range(rows), range(columns))

    def __contains__(self, key: object) -> bool:
        if not (isinstance(key, tuple) and len(key) == 4 and key[0] in self._grids):
            return key == self._job_key
        rows, columns = self._grids[key[0]]
        return key[1] == 0 and 0 <= key[2] < rows and 0 <= key[3] < columns

    def __getitem__(self, key: Any) -> GraphNode:
        if key not in self:
            raise KeyError(key)
        if key == self._job_key:
            return DataNode(key, self.job)
        name, _, i, j = key
        job, solved = TaskRef(self._job_key), TaskRef((self._solve, 0, i, j))
        if name == self._solve:
            return Task(key, _solve, job, i, j, self.reader.source(*self.job.tiling.tile((i, j))))
        if name == self.name:
            seams = [(self._below, 0, i - 1, j), (self._right, 0, i, j - 1), (self._below, 0, i - 1, j - 1)]
            return Task(key, _gather, job, i, j, solved, *(TaskRef(seam) if seam in self else None for seam in seams))
        return Task(key, _cut_below if name == self._below else _cut_right, job, i, j, solved)


class _TileLayer(MaterializedLayer):
    """A look at a small part of a large array makes only that part's tasks."""

    has_legacy_tasks = False

    def cull(self, keys: Any, all_hlg_keys: Any) -> tuple[MaterializedLayer, dict[Any, set[Any]]]:
        kept, wanted = {}, list(keys)
        while wanted:
            if (key := wanted.pop()) not in kept and key in self:
                kept[key] = self[key]
                wanted.extend(kept[key].dependencies)
        return MaterializedLayer(kept), {key: set(node.dependencies) for key, node in kept.items()}


def tile_cut_by(node: GraphNode) -> Any:
    """The key of the solved tile, if this node cuts a seam from one."""
    return node.args[-1].key if isinstance(node, Task) and node.func in (_cut_below, _cut_right) else None


def tile_failure(window: Window, what: str, error: BaseException) -> TileError:
    rows, columns = window
    cause = str(error) if isinstance(error, HsiscaleError | OSError) else f"{type(error).__name__}: {error}"
    return TileError(f"{what} rows {rows.start}:{rows.stop}, columns {columns.start}:{columns.stop} failed ({cause})")


_Solved = tuple[Layers, Outcome]
_Below = tuple[Layers, Layers]  # the seam under a chunk, and the corner beside it


def _solve(job: Job, i: int, j: int, source: Source) -> _Solved:
    rows, columns = job.tiling.tile((i, j))
    try:
        with single_threaded():
            return job.solve(read_window(source, rows, columns), rows.start, columns.start)
    except Exception as error:
        raise tile_failure((rows, columns), "the tile of", error) from error


def _part(job: Job, i: int, j: int, solved: _Solved, part: Window) -> Layers:
    rows, columns = map(within, part, job.tiling.tile((i, j)))
    return {name: layer[..., rows, columns] for name, layer in solved[0].items()}


def _detached(layers: Layers) -> Layers:
    """Copies, since a view would keep its whole tile in memory."""
    return {name: layer.copy() for name, layer in layers.items()}


def _cut_right(job: Job, i: int, j: int, solved: _Solved) -> Layers:
    return _detached(_part(job, i, j, solved, (job.tiling.rows.chunk(i), job.tiling.columns.seam(j))))


def _cut_below(job: Job, i: int, j: int, solved: _Solved) -> _Below:
    rows, columns = job.tiling.rows.seam(i), job.tiling.columns
    seam, corner = (_detached(_part(job, i, j, solved, (rows, part))) for part in (columns.chunk(j), columns.seam(j)))
    return seam, corner


def _gather(
    job: Job, i: int, j: int, solved: _Solved, above: _Below | None, left: Layers | None, diagonal: _Below | None
) -> Any:
    seams = (above[0] if above else {}, left or {}, diagonal[1] if diagonal else {})
    layers = {
        name: blend(own, *(seam.get(name) for seam in seams))
        for name, own in _part(job, i, j, solved, job.tiling.chunk((i, j))).items()
    }
    return job.deliver((i, j), layers, solved[1])
