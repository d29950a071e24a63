"""A dask.distributed cluster as an executor, and the choice between it and threads.

Importing `distributed` is slow, so it waits until there is a cluster.
"""

import itertools
import logging
import sys
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from numbers import Integral
from types import NoneType
from typing import Any, Self

import dask
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, GraphNode, Task

from hsiscale._arrays import Source
from hsiscale._engine.executor import (
    Executor,
    Graph,
    Lanes,
    Receiver,
    Sweep,
    TaskError,
    Threads,
    after,
    steps_toward,
)
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.location import Location
from hsiscale._version import VERSION

_SECONDS_TO_CONNECT = 10
_SECONDS_BETWEEN_LOOKS = 1.0  # which is how long an interruption may take
_LOOKS_UNTIL_A_WARNING, _LOOKS_FOR_A_WORKER = 15, 600  # a local worker starts in seconds, and a queued job in minutes
_QUEUED_FROM = 2  # tasks for each thread; of a smaller group, dask sends all to the worker that has their shared data
_RANKS_OF_A_RUN = 2**20  # more than a panel has steps

_chosen: ContextVar[Executor | None] = ContextVar("executor", default=None)
_bulk_runs = itertools.count(1)
# Steps are dealt to the lanes in turn, each run going on where the last one ended. Bulk work has turns of its own.
# Dask would mend an uneven deal only slowly, by stealing about one task a second.
_turns = {False: itertools.count(), True: itertools.count()}


def current() -> Executor:
    """The one in use, or else what dask is configured for."""
    if chosen := _chosen.get():
        return chosen
    configured = dask.config.get("scheduler", None)
    if distributed := sys.modules.get("distributed"):
        if isinstance(configured, distributed.Client):
            return Cluster(configured)
        if configured in (None, "distributed", "dask.distributed"):
            try:
                return Cluster(distributed.default_client())
            except ValueError:
                pass
    get = get_scheduler() if configured else dask.threaded.get
    return Threads(1 if get is dask.get else _local_workers(), get=get)


def here() -> Executor:
    """The one in use, unless that is a cluster."""
    executor = current()
    return Threads(_local_workers(), stop=executor.stop) if isinstance(executor, Cluster) else executor


def _local_workers() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


@contextmanager
def using(executor: Executor) -> Iterator[Executor]:
    token = _chosen.set(executor)
    try:
        yield executor
    finally:
        _chosen.reset(token)


@contextmanager
def executing(workers: int | None, scheduler: str | None) -> Iterator[Executor]:
    """Within it, tasks run where these two keywords say."""
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise HsiscaleError(f"there cannot be {workers!r} workers; give a whole number, at least 1")
    if scheduler and workers:
        raise HsiscaleError("`workers` counts local threads, and a cluster brings its own; leave one of them out")
    with ExitStack() as stack:
        executor = Cluster(stack.enter_context(_connected(scheduler))) if scheduler else current()
        if workers:
            executor = replace(executor, workers=workers) if isinstance(executor, Threads) else Threads(workers)
        yield stack.enter_context(using(executor))


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise HsiscaleError(f"no dask scheduler answers at {address}; check the address, as tcp://HOST:8786") from error
    # It logs tracebacks while it tries to reconnect, and then raises what matters.
    logger, quiet = logging.getLogger("distributed.client"), logging.Filter("nothing")
    logger.addFilter(quiet)
    try:
        with closing(client):
            yield client
    finally:
        logger.removeFilter(quiet)


class WorkersDied(TaskError):
    def __init__(self, message: str, key: Any = None) -> None:
        super().__init__(message)
        self.key = key


@dataclass(frozen=True)
class Cluster(Executor):
    client: Any
    limit: int | None = None  # of a worker's tasks at once, where its memory does not allow one for each thread
    _checked: set[str] = field(default_factory=set)  # the workers that have this version

    def capacity(self) -> tuple[int, int, int | None]:
        workers = self._workers().values()
        limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
        return len(workers), max(worker["nthreads"] for worker in workers), min(limits, default=None)

    def limited(self, threads: int, in_flight: int | None = None) -> Self:
        return replace(self, limit=min(threads, self.limit or threads)) if threads < self.capacity()[1] else self

    def check_reading(self, source: Source | None) -> None:
        def version() -> str | None:  # nested, so that it travels whole to a process that cannot import it
            try:
                return __import__("hsiscale").__version__
            except (ImportError, AttributeError):
                return None

        if not self._checked.issuperset(self._workers()):
            found = self.client.run(version)
            versions = {f"worker {address}": number for address, number in found.items()}
            for who, number in (versions | {"the scheduler": self.client.run_on_scheduler(version)}).items():
                if number != VERSION:
                    has = f"has hsiscale {number}" if number else "cannot import hsiscale"
                    raise HsiscaleError(f"{who} {has}; install hsiscale {VERSION} there and restart it")
            self._checked.update(found)
        if source is not None:
            self._on_every_worker("read the input", _try_reading, source)

    def check_writing(self, folder: Location) -> None:
        probe = folder / "probe"
        probe.write(b"")
        self._on_every_worker("write beside the output", _try_writing, probe)

    def run(
        self,
        graph: Graph,
        panels: Iterable[Sequence[Any]],
        receive: Receiver,
        *,
        bulk: bool = False,
        lanes: Lanes | None = None,
    ) -> None:
        """Bulk work is done first come, first served, so that lines finish one after another."""
        top = -_RANKS_OF_A_RUN * next(_bulk_runs) if bulk else 0
        sent: dict[Any, Any] = {}
        for outputs in panels:
            steps = steps_toward(outputs, graph)
            shared = {key: node for step in steps.values() for key, node in step.items() if isinstance(node, DataNode)}
            with self._explained():
                sent = self._send(shared, sent)
                futures = deque(self._submit(steps, shared, top, _turns[bulk], lanes or {}))
            try:
                for output, value in zip(outputs, self._values(futures), strict=True):
                    receive(output, value)
            finally:
                for future in futures:
                    future.release()

    def _send(self, shared: dict[Any, DataNode], sent: dict[Any, Any]) -> dict[Any, Any]:
        """Data is sent once and kept while steps need it. The scheduler can give it out again if a worker dies."""
        new = {key: Task(key, _warmed, node) for key, node in shared.items() if key not in sent}
        futures = dict(zip(new, self.client.get(new, list(new), sync=False), strict=True)) if new else {}
        return {key: futures.get(key) or sent[key] for key in shared}

    def _submit(
        self, steps: Sweep, shared: dict[Any, DataNode], top: int, turns: Iterator[int], given: Lanes
    ) -> list[Any]:
        tasks: dict[Any, GraphNode] = {key: node for step in steps.values() for key, node in step.items()}
        threads, outputs = self.client.nthreads(), list(steps)
        numbers = {key: number for number, step in enumerate(steps.values()) for key in step}
        hints: dict[str, Any] = {"priority": lambda key: top - numbers[key] if key in numbers else 0}
        deals = self.limit or 1 < len(steps) <= _QUEUED_FROM * sum(threads.values())
        if threads and (lane_of := numbers if deals else given):
            lanes, count = _lanes(threads, self.limit), max(lane_of.values()) + 1
            dealt = [[lanes[turn % len(lanes)]] for turn in list(itertools.islice(turns, count))]
            hints |= {
                "workers": lambda key: dealt[lane_of[key]] if key in lane_of else None,
                "allow_other_workers": True,
            }
            for output, earlier in zip(outputs[len(lanes) :] if self.limit else (), outputs, strict=False):
                tasks |= dict(after(steps[output], earlier))  # a step waits for the one before it in its lane
        layer = MaterializedLayer({key: node for key, node in tasks.items() if key not in shared}, annotations=hints)
        return self.client.get(HighLevelGraph({"sweep": layer}, {"sweep": set()}), outputs, sync=False)

    def _values(self, futures: deque[Any]) -> Iterator[Any]:
        """In order. Each future is released at once, or else losing its worker would have it computed again."""
        while futures:
            with self._explained():
                self._wait_for(futures[0])
                ready = [futures[0], *itertools.takewhile(_is_finished, itertools.islice(futures, 1, None))]
                fetched = iter(self.client.gather([future for future in ready if not _is_nothing(future)]))
            values = [None if _is_nothing(future) else next(fetched) for future in ready]
            for _ in ready:
                futures.popleft().release()
            yield from values

    def _wait_for(self, future: Any) -> None:
        """A client without a worker would wait for ever, without a word."""
        deserted = 0
        while True:
            self.check_stop()
            try:
                future.exception(_SECONDS_BETWEEN_LOOKS)
                return
            except TimeoutError:
                deserted = 0 if self.client.nthreads() else deserted + 1
            if deserted == _LOOKS_UNTIL_A_WARNING:
                warnings.warn("the cluster has no worker; waiting for one", HsiscaleWarning, stacklevel=1)
            if deserted == _LOOKS_FOR_A_WORKER:
                raise TaskError("the cluster has no worker, and none came; start some with 'dask worker ADDRESS'")

    def _workers(self) -> dict[str, Any]:
        """An adaptive cluster has none until it is given a task."""
        with self._explained():
            while not (workers := self.client.scheduler_info(n_workers=-1)["workers"]):
                self._wait_for(self.client.submit(time.sleep, _SECONDS_BETWEEN_LOOKS / 10, pure=False))
        return workers

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            cause = "every worker that ran it died, probably out of memory"
            raise WorkersDied(f"the task {error.task} failed ({cause})", error.task) from error
        except Exception as error:
            if isinstance(error, CancelledError) or self.client.status != "running":
                raise TaskError(
                    f"the cluster dropped the work ({type(error).__name__}); check its scheduler"
                ) from error
            raise

    def _on_every_worker(self, what: str, attempt: Callable[[Any], None], argument: Any) -> None:
        for address, result in self.client.run(attempt, argument, on_error="return").items():
            if isinstance(result, Exception):
                raise HsiscaleError(
                    f"worker {address} cannot {what} ({' '.join(str(result).split())}); "
                    "use a path or URL that is the same on every machine"
                )


def _lanes(threads: dict[str, int], limit: int | None) -> list[str]:
    """A worker's address for each task that it may run at once, with the workers taking turns."""
    ranks = range(limit or max(threads.values()))
    return [worker for rank in ranks for worker in sorted(threads) if rank < threads[worker]]


def _is_finished(future: Any) -> bool:
    return future.status == "finished"


def _is_nothing(future: Any) -> bool:
    return future.type is NoneType


def _warmed(shared: Any) -> Any:
    """One worker fills the compiler's disk cache; several doing so at once can corrupt it."""
    getattr(shared, "warm_up", lambda: None)()
    return shared


def _try_reading(source: Source) -> None:
    source.read(slice(0, 1), slice(0, 1))


def _try_writing(probe: Location) -> None:
    probe.read()
    probe.write(b"")
