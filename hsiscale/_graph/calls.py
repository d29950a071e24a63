"""Runs functions of a cube's windows as dask tasks, and waits for them."""

import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
from dask.delayed import Delayed
from dask.task_spec import DataNode, Task

from hsiscale._graph.threads import call_single_threaded
from hsiscale._graph.windows import WindowReader
from hsiscale._numerics.parallel import lent_threads

MOST_THREADS = 4  # the rest of the fit is serial


def compute_alone(reader: WindowReader, threads: int, step: Callable[..., Any], *arguments: Any) -> Any:
    return compute_all(reader, [(partial(_with_threads, min(threads, MOST_THREADS), step), *arguments)])[0]


def _with_threads(threads: int, step: Callable[..., Any], *arguments: Any) -> Any:
    with lent_threads(threads):
        return step(*arguments)


def compute_all(reader: WindowReader, calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    name = f"survey-{uuid.uuid4().hex}"
    layer = {
        (name, n): Task((name, n), call_single_threaded, DataNode(None, call[0]), *call[1:])
        for n, call in enumerate(calls)
    }
    graph = reader.graph_with(name, layer)
    return list(dask.compute(*(Delayed(key, graph, layer=name) for key in layer), optimize_graph=False))
