"""A plan of steps on some windows of a cube (`_numerics/parallel.py`) as one dask graph.

No step's result comes back to the client but the last, and each step waits only for those whose results it takes.
"""

import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from operator import attrgetter
from typing import Any

import numpy as np
from dask.task_spec import DataNode, GraphNode, List, Task, TaskRef

from hsiscale._arrays import Floats
from hsiscale._engine.blas import single_threaded
from hsiscale._engine.cluster import Cluster, current
from hsiscale._engine.memory import FIT_THREADS
from hsiscale._engine.windows import WindowReader, read_window
from hsiscale._numerics.parallel import IN_ORDER, Arguments, Ended, Item, Steps, lent_threads
from hsiscale._progress import advance
from hsiscale._tiling import Window, pixels

Plan = Callable[[Steps, list[Floats]], Any]

# Voxels. With fewer, a plan is a tenth quicker on one thread. One without windows brings its own data, of any size.
_WORTH_THREADS = 1_000_000


def run_plan(stage: str, plan: Plan, reader: WindowReader, windows: Sequence[Window]) -> Any:
    """A stage without a name is too short to be shown."""
    executor, voxels = current(), reader.shape[0] * sum(map(pixels, windows))
    threads = 1 if 0 < voxels < _WORTH_THREADS else min(executor.capacity()[1], FIT_THREADS)
    tasks = _Tasks(stage or "window", dict(reader.graph), threads)
    reads: list[Any] = [Task(None, read_window, reader.source(*window), *window) for window in windows]
    # A worker whose memory does not allow a task for each thread cannot be kept from running the steps at once.
    if isinstance(executor, Cluster) and executor.limit:
        last = tasks.alone(plan, IN_ORDER, reads)
    else:
        last = plan(tasks, tasks.apart(reads) if len(reads) > 1 else reads)
    advance(stage, 0, voxels)
    result = executor.result(tasks.graph, last.key, tasks.lanes).value
    advance(stage, voxels, voxels)
    if isinstance(result, Ended):
        raise result
    return result


class _Tasks(Steps):
    def __init__(self, stage: str, graph: dict[Any, GraphNode], threads: int) -> None:
        self.graph, self._stage, self._threads, self._token = graph, stage, threads, uuid.uuid4().hex
        self.lanes: dict[Any, int] = {}

    def run(self, function: Callable[[*Arguments], Any], *arguments: *Arguments) -> Any:
        return self._add(function, arguments, 1)

    def alone(self, function: Callable[[*Arguments], Any], *arguments: *Arguments) -> Any:
        return self._add(function, arguments, self._threads)

    def parts(self, function: Callable[[Item, int], Any], whole: Item, count: int) -> list[Any]:
        """Left to itself, dask keeps every step on the worker that has the whole."""
        return [_Later(self, part.key, lane) for lane, part in enumerate(super().parts(function, whole, count))]

    def apart(self, reads: list[Task]) -> list[Any]:
        return [self._add(_read, [read], 1, lane) for lane, read in enumerate(reads)]

    def _add(
        self, function: Callable[..., Any], arguments: Sequence[Any], threads: int, lane: int | None = None
    ) -> Any:
        """A step stays in the lane of its arguments. One that gathers a list of results belongs to none."""
        # Dask learns how long tasks take, and shows them, by the words that their keys begin with.
        words = [self._stage, *getattr(function, "__name__", "").lower().split("_"), self._token]
        key = ("-".join(filter(None, words)), len(self.graph))
        self.graph[key] = Task(key, _step, DataNode(None, function), threads, *map(_node, arguments))
        lane = next((part.lane for part in arguments if isinstance(part, _Later) and part.lane is not None), lane)
        self.lanes |= {} if lane is None else {key: lane}
        return _Later(self, key, lane)


class _Later:
    """Stands for the result of a step. An attribute is a step of its own, so that it travels without the rest."""

    def __init__(self, tasks: _Tasks, key: tuple[str, int], lane: int | None) -> None:
        self._tasks, self.key, self.lane = tasks, key, lane

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, part := self._tasks.run(attrgetter(name), self))
        return part

    def __bool__(self) -> bool:
        raise TypeError("a plan cannot choose by the result of a step")


def _node(argument: Any) -> Any:
    if isinstance(argument, list):
        return List(*map(_node, argument))
    if isinstance(argument, _Later):
        return TaskRef(argument.key)
    return argument if isinstance(argument, Task) else DataNode(None, argument)


@dataclass(frozen=True, eq=False)
class _Result:
    value: Any

    def __sizeof__(self) -> int:
        """Dask places tasks and spills memory by it, and does not look into dataclasses by itself."""
        return _bytes_of(self.value)


def _bytes_of(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes
    parts = [getattr(value, field.name) for field in fields(value)] if is_dataclass(value) else value
    return sum(map(_bytes_of, parts)) if isinstance(parts, list | tuple) else sys.getsizeof(value)


def _step(function: Callable[..., Any], threads: int, *arguments: Any) -> _Result:
    """`Ended` is handed on as a result, since a worker would log an exception as a failure."""
    try:
        with single_threaded(), lent_threads(threads):
            return _Result(function(*map(_value, arguments)))
    except Ended as ended:
        return _Result(Ended(*ended.args))


def _value(argument: Any) -> Any:
    if isinstance(argument, list):
        return list(map(_value, argument))
    if isinstance(argument, _Result) and isinstance(argument.value, Ended):
        raise Ended(*argument.value.args)
    return argument.value if isinstance(argument, _Result) else argument


def _read(values: Floats) -> Floats:
    return values
