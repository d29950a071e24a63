"""The one way in which tasks are run: as a sweep of steps, each ending in an output that the caller receives in order.

Left to its own ordering, dask may solve many tiles before it finishes a chunk, and all of them wait in memory. Here
the order and the bound are dependencies in the graph itself, so any of dask's schedulers keeps to them.
"""

import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import dask.threaded
from dask.callbacks import Callback
from dask.task_spec import GraphNode, Task, TaskRef

from hsiscale._arrays import Source
from hsiscale._engine.blas import single_threaded
from hsiscale._engine.memory import available_memory, tiles_in_flight
from hsiscale._errors import HsiscaleError
from hsiscale._io.location import Location

Graph = Mapping[Any, GraphNode]
Sweep = dict[Any, dict[Any, GraphNode]]  # for each output in turn, the nodes that no earlier one needed
Lanes = Mapping[Any, int]  # numbers for the keys of some tasks; those with the same number go to the same worker
Receiver = Callable[[Any, Any], None]  # of an output's key and its value


class TaskError(HsiscaleError):
    """Work that failed on the way, as opposed to a run that was refused."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


@dataclass(frozen=True, kw_only=True)
class Executor(ABC):
    stop: threading.Event = field(default_factory=threading.Event)  # set, it interrupts the work of every thread

    @abstractmethod
    def run(
        self,
        graph: Graph,
        panels: Iterable[Sequence[Any]],
        receive: Receiver,
        *,
        bulk: bool = False,
        lanes: Lanes | None = None,
    ) -> None:
        """Compute the outputs, a panel of them at a time. `bulk` work gives way to any other.

        `lanes` are for a single output whose graph has branches that should be on different workers.
        """

    @abstractmethod
    def capacity(self) -> tuple[int, int, int | None]:
        """How many processes there are, the most threads that one has, and the least memory."""

    @abstractmethod
    def limited(self, threads: int, in_flight: int | None = None) -> Self:
        """With no more tasks at once in any process."""

    def check_reading(self, source: Source | None) -> None:  # noqa: B027
        """Make sure that every process can run our tasks on this input."""

    def check_writing(self, folder: Location) -> None:  # noqa: B027
        """Make sure that every process can write there."""

    def result(self, graph: Graph, key: Any, lanes: Lanes | None = None) -> Any:
        results = []
        self.run(graph, [[key]], lambda _, result: results.append(result), lanes=lanes)
        return results[0]

    def call(self, name: str, function: Callable[[], Any]) -> Any:
        key = f"{name}-{uuid.uuid4().hex}"
        return self.result({key: Task(key, function)}, key)

    def check_stop(self) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt


@dataclass(frozen=True)
class Threads(Executor):
    """This machine, by dask's threads or by whichever scheduler the user has configured."""

    workers: int
    in_flight: int | None = None  # a step does not begin until the one this many before it is complete
    get: Callable[..., Any] = dask.threaded.get
    permits: AbstractContextManager[Any] = field(default_factory=nullcontext)  # shared by runs that go on at once

    def capacity(self) -> tuple[int, int, int | None]:
        return 1, self.workers, available_memory()

    def limited(self, threads: int, in_flight: int | None = None) -> Self:
        return replace(self, workers=min(threads, self.workers), in_flight=in_flight)

    def run(
        self,
        graph: Graph,
        panels: Iterable[Sequence[Any]],
        receive: Receiver,
        *,
        bulk: bool = False,
        lanes: Lanes | None = None,
    ) -> None:
        # Leaving the pool waits for the running tasks, so that nothing writes once the caller has moved on.
        with single_threaded(), _Pool(self.workers, self.permits) as pool:
            for outputs in panels:
                self._run_panel(steps_toward(outputs, graph), receive, pool)

    def _run_panel(self, steps: Sweep, receive: Receiver, pool: ThreadPoolExecutor) -> None:
        graph, ends = _in_order(steps, self.in_flight or tiles_in_flight(self.workers))

        def hand_over(key: Any, box: Any, *_: Any) -> None:
            self.check_stop()
            if key in ends and box:
                receive(ends[key], box.pop())

        own = {"pool": pool} if self.get is dask.threaded.get and not dask.config.get("pool", None) else {}
        # Naming the active callbacks here, unlike registering ours, is safe while other threads compute too.
        boxes = self.get(graph, list(ends), callbacks=[*Callback.active, (None, None, None, hand_over, None)], **own)
        for key, box in zip(ends, boxes, strict=True):  # from a scheduler that takes no callbacks
            hand_over(key, box)


class _Pool(ThreadPoolExecutor):
    def __init__(self, workers: int, permits: AbstractContextManager[Any]) -> None:
        super().__init__(workers)
        self._permits = permits

    def submit(self, fn: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future[Any]:
        def permitted() -> Any:
            with self._permits:
                return fn(*arguments, **options)

        return super().submit(permitted)


def steps_toward(outputs: Sequence[Any], graph: Graph) -> Sweep:
    """What is not in the graph is on a cluster already, as the chunks of a persisted array are."""
    steps: Sweep = {output: {} for output in outputs}
    seen = set()
    for output, step in steps.items():
        wanted = [output]
        while wanted:
            if (key := wanted.pop()) not in seen and key in graph:
                seen.add(key)
                step[key] = graph[key]
                wanted.extend(step[key].dependencies)
    return steps


def _in_order(steps: Sweep, in_flight: int) -> tuple[dict[Any, GraphNode], dict[Any, Any]]:
    """A graph in which the steps begin in turn and end in turn, and the output that each of its ends stands for.

    An end holds its output in a list, so that the receiver can take it from the scheduler, which keeps every end.
    """
    token = uuid.uuid4().hex
    begin, end = f"turn-{token}", f"done-{token}"
    graph: dict[Any, GraphNode] = {}
    for number, (output, step) in enumerate(steps.items()):
        earlier = [TaskRef(key) for key in ((begin, number - 1), (end, number - in_flight)) if key[1] >= 0]
        graph[begin, number] = Task((begin, number), _first, None, *earlier)
        graph |= step | dict(after(step, (begin, number)))
        graph[end, number] = Task(
            (end, number), _boxed, TaskRef(output), TaskRef((end, number - 1)) if number else None
        )
    return graph, {(end, number): output for number, output in enumerate(steps)}


def after(step: Graph, gate: Any) -> Iterator[tuple[Any, Task]]:
    """The step's first tasks, made to wait for another."""
    tasks = {key for key, node in step.items() if isinstance(node, Task)}
    for key in tasks:
        if tasks.isdisjoint(step[key].dependencies):
            yield key, Task(key, _first, step[key], TaskRef(gate))


def _first(value: Any, *_awaited: Any) -> Any:
    return value


def _boxed(value: Any, _earlier: Any) -> list[Any]:
    return [value]
