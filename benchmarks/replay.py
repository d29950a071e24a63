"""A projection to many workers, by replaying the task times and dependencies of a real run on one thread.

python benchmarks/replay.py FOLDER [--rows 10000] [--output zarr] [--cog]

The default line takes 10 GB, and as much again for its result. Whatever the run does outside its tasks is replayed on
one client, which all lines share. Moving data between workers is taken to be free, and the storage to keep up.
"""

import argparse
import heapq
import tempfile
import time
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import dask
from dask.task_spec import Task
from dask.utils import key_split
from flight_line import WIDTH, prepared_pattern, write_scene

import hsiscale

WORKERS, LINES = 100, 20
ONLY_FOR_THREADS = ("turn", "done")  # the tasks that order a sweep, which a cluster does by priority


@dataclass
class Recorded:
    name: str
    seconds: float
    needs: list = field(default_factory=list)  # numbers of earlier ones


class Recorder:
    """A scheduler for dask. The client's work between two graphs waits for the first and holds up the second."""

    def __init__(self):
        self.tasks, self._last, self._mark = [], [], time.perf_counter()

    def client_work(self):
        self.tasks.append(Recorded("client", time.perf_counter() - self._mark, self._last))
        return len(self.tasks) - 1

    def __call__(self, graph, keys, callbacks=None, **_):
        if callbacks is None:  # a small array that the client computes for itself
            return dask.get(graph, keys)
        opening, numbers, began, start = self.client_work(), {}, {}, time.perf_counter()

        def before(key, *_):
            began[key] = time.perf_counter()

        def after(key, *_):
            if isinstance(graph[key], Task) and key_split(key) not in ONLY_FOR_THREADS:
                needs = [opening, *(numbers[other] for other in graph[key].dependencies if other in numbers)]
                numbers[key] = len(self.tasks)
                self.tasks.append(Recorded(key_split(key), time.perf_counter() - began[key], needs))

        results = dask.get(graph, keys, callbacks=[(None, None, before, after, None), *callbacks])
        self._last = list(numbers.values()) or [opening]
        self._mark = start + sum(self.tasks[number].seconds for number in numbers.values())
        return results


def replayed(tasks, lines, workers):
    """Seconds until all is done. As on a cluster, tiles give way to other work, and earlier lines go first."""
    waiting = {(line, n): len(task.needs) for line in range(lines) for n, task in enumerate(tasks)}
    followers = [[] for _ in tasks]
    for number, task in enumerate(tasks):
        for need in task.needs:
            followers[need].append(number)
    free, ready, running, now = {True: 1, False: workers}, {True: [], False: []}, [], 0.0

    def release(line, number):
        name = tasks[number].name
        heapq.heappush(ready[name == "client"], (name in ("solve", "seams", "chunk"), line, number))

    for line in range(lines):
        release(line, 0)
    while True:
        for on_client, queue in ready.items():
            while queue and free[on_client]:
                _, line, number = heapq.heappop(queue)
                free[on_client] -= 1
                heapq.heappush(running, (now + tasks[number].seconds, line, number))
        if not running:
            return now
        now, line, number = heapq.heappop(running)
        free[tasks[number].name == "client"] += 1
        for follower in followers[number]:
            waiting[line, follower] -= 1
            if not waiting[line, follower]:
                release(line, follower)


def record(header, output, cog):
    with dask.config.set(scheduler=(recorder := Recorder()), num_workers=1), warnings.catch_warnings(action="ignore"):
        hsiscale.save(hsiscale.restore(hsiscale.open_cube(header), defer=True), output, cog=cog)
    recorder.client_work()
    return recorder.tasks


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--output", default="zarr", help="the result's suffix")
    parser.add_argument("--cog", action="store_true", help="with --output tif")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        header = Path(folder, "scene.hdr")
        pattern = prepared_pattern(header)
        record(header, Path(folder, f"first.{options.output}"), options.cog)  # a worker loads the kernels only once
        write_scene(header, pattern, options.rows, WIDTH, "bil")
        tasks = record(header, Path(folder, f"restored.{options.output}"), options.cog)
    seconds, counts = Counter(), Counter(task.name for task in tasks)
    for task in tasks:
        seconds[task.name] += task.seconds
    print(", ".join(f"{name} {total:.1f} s in {counts[name]}" for name, total in seconds.most_common()))
    for lines in (1, LINES):
        span = replayed(tasks, lines, WORKERS)
        gain = lines * seconds.total() / span
        print(f"projection for {lines} lines on {WORKERS} workers: {span:.1f} s, {gain:.0f} times as fast as one")


if __name__ == "__main__":
    main()
