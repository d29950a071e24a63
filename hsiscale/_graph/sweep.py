"""Runs a graph in the order of a sweep over the scene.

Left to its own ordering, dask may solve many tiles before it finishes a chunk, and all of them wait in memory.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import dask.threaded
from dask.task_spec import GraphNode, Task, TaskRef

from hsiscale._graph.tiles import TileGraph
from hsiscale._progress import advance
from hsiscale._tiling import Index, pixels

Step = dict[Any, GraphNode]


class Runner(Protocol):
    def run(self, steps: dict[Any, Step], finished: Callable[[Any], None]) -> None: ...


def sweep(graph: TileGraph, done: set[Index], runner: Runner, stage: str) -> None:
    """Compute every chunk that is not done, a panel at a time."""
    bands, rows, columns = graph.reader.shape
    tiling, nodes = graph.job.tiling, ChainMap(graph, graph.reader.graph)  # type: ignore[arg-type]
    voxels = bands * sum(pixels(tiling.chunk(index)) for index in done)

    def finished(key: Any) -> None:
        nonlocal voxels
        voxels += bands * pixels(tiling.chunk(key[2:]))
        advance(stage, voxels, bands * rows * columns)

    advance(stage, voxels, bands * rows * columns)
    for panel in tiling.panels():
        if outputs := [graph.chunk_key(index) for index in panel if index not in done]:
            runner.run(steps_toward(outputs, nodes), finished)


def steps_toward(outputs: Sequence[Any], graph: Mapping[Any, GraphNode]) -> dict[Any, Step]:
    """For each output in turn, the nodes that it needs and no earlier output did, itself included.

    What is not in the graph is on a cluster already, as the chunks of a persisted array are.
    """
    steps: dict[Any, Step] = {output: {} for output in outputs}
    seen = set()
    for output, step in steps.items():
        wanted = [output]
        while wanted:
            if (key := wanted.pop()) not in seen and key in graph:
                seen.add(key)
                step[key] = graph[key]
                wanted.extend(step[key].dependencies)
    return steps


def ranks(steps: dict[Any, Step]) -> dict[Any, int]:
    """The earlier its step, the higher the rank of a key."""
    return {key: -number for number, step in enumerate(steps.values()) for key in step}


@dataclass(frozen=True)
class Threads:
    workers: int
    in_flight: int  # a step does not begin until the one this many before it is complete

    def run(self, steps: dict[Any, Step], finished: Callable[[Any], None]) -> None:
        """Compute every step, and tell `finished` the key of each output."""
        rank = ranks(steps)

        def earliest_next(graph: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(key=rank.__getitem__)

        def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], thread: int) -> None:
            earliest_next(graph, state)
            if key in steps:
                finished(key)

        # Leaving the block waits for the running tasks, so that nothing writes once the caller has moved on.
        with ThreadPoolExecutor(self.workers) as pool:
            callbacks = [(None, earliest_next, None, after_task, None)]
            dask.threaded.get(self._held_back(steps), list(steps), pool=pool, callbacks=callbacks)

    def _held_back(self, steps: dict[Any, Step]) -> Step:
        outputs = list(steps)
        graph: Step = {}
        for number, step in enumerate(steps.values()):
            graph |= step
            if number >= self.in_flight:
                gate = TaskRef(outputs[number - self.in_flight])
                tasks = {key for key, node in step.items() if isinstance(node, Task)}
                for key in tasks:
                    if tasks.isdisjoint(step[key].dependencies):
                        graph[key] = Task(key, _first, step[key], gate)
        return graph


def _first(value: Any, _gate: Any) -> Any:
    return value
