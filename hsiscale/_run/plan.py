"""How much memory and disk a run will take, and the settings that keep it within a budget."""

import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from hsiscale._errors import HsiscaleError
from hsiscale._formats.text import size_text
from hsiscale._graph.survey import survey_bytes
from hsiscale._tiling import PANEL_SIDE, Tiling

_PROCESS_BYTES = 400e6  # Python, the libraries, the compiler and one panel's graph
_WRITING_COPIES = 4.0  # a solved tile, its blended chunk, that chunk padded, and compressed
_TILES_AHEAD_PER_WORKER = 3  # enough that empty or quick tiles leave no worker idle
_EXPORT_THREADS, _EXPORT_BYTES_PER_THREAD, _COG_BYTES, _REPORT_BYTES = 4, 200e6, 500e6, 500e6
_EFFICIENT_TILE = 64
_SMALLEST_TILE = 24
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Plan:
    """For one process: this one, or each worker of a cluster."""

    shape: tuple[int, int, int]
    tile: int
    overlap: int
    working_set: float  # float32 copies of a tile while it is solved
    layers: float  # and once it is
    workers: int
    in_flight: int
    surveyors: int = 0  # how many of the workers take part in the survey, if there is one
    exports: bool = False
    cog: bool = False
    reports: bool = False

    @property
    def tiling(self) -> Tiling:
        return Tiling.even(self.shape[1:], self.tile, self.overlap)

    @property
    def memory(self) -> int:
        """The projected peak. The stages come one after another."""
        scene = 4 * math.prod(self.shape)
        exporting = min(3 * scene, _EXPORT_BYTES_PER_THREAD * min(self.workers, _EXPORT_THREADS))
        stages = (
            self._solving,
            self.surveying,
            self.exports * exporting + self.cog * min(3 * scene, _COG_BYTES),
            self.reports * min(4 * scene, _REPORT_BYTES),
        )
        return int(_PROCESS_BYTES + max(stages))

    @property
    def surveying(self) -> int:
        return survey_bytes(self.shape, self.surveyors) if self.surveyors else 0

    @property
    def _solving(self) -> float:
        rows, columns, count = self.tiling.rows, self.tiling.columns, self.tiling.count
        running = min(self.workers, count)
        waiting = min(self.in_flight, count) - running
        copies = (
            running * max(self.working_set + self.layers - 1, _WRITING_COPIES * self.layers) + waiting * self.layers
        )
        across = min(rows.count, columns.count, PANEL_SIDE)
        seams = min(across + 1 + running + waiting, count - 1) * (rows.side + columns.side) * self.overlap
        return 4 * self.shape[0] * (copies * rows.side * columns.side + self.layers * seams)


def tiles_in_flight(workers: int) -> int:
    return workers * (1 + _TILES_AHEAD_PER_WORKER) if workers > 1 else 1


def fit(wish: Plan, budget: int, whose: str, *, shrink_tile: bool, shed_workers: bool) -> Plan:
    """The first plan within the budget, giving up what costs least speed first."""
    while shed_workers and wish.surveyors > 1 and _PROCESS_BYTES + wish.surveying > budget:
        wish = replace(wish, surveyors=wish.surveyors - 1)
    plans = list(_concessions(wish, shrink_tile, shed_workers))
    for plan in plans:
        if plan.memory <= budget:
            return plan
    least = min(plan.memory for plan in plans)
    remedy = "allow more memory" if shrink_tile else "allow more memory, or choose a smaller tile"
    raise HsiscaleError(
        f"this run needs at least {size_text(least)} of memory and {whose} {size_text(budget)}; {remedy}"
    )


def fit_here(wish: Plan, budget: int | None, *, shrink_tile: bool) -> Plan:
    if budget is None:
        return fit(wish, available_memory(), "this machine has free", shrink_tile=shrink_tile, shed_workers=True)
    return fit(wish, budget, "--memory allows", shrink_tile=shrink_tile, shed_workers=True)


def _concessions(plan: Plan, shrink_tile: bool, shed_workers: bool) -> Iterator[Plan]:
    def smaller_tiles(plan: Plan, least: int) -> Iterator[Plan]:
        largest = min(plan.tile, max(plan.shape[1:]))
        return (replace(plan, tile=tile) for tile in range(largest - 1, least - 1, -1) if shrink_tile)

    yield plan
    if shed_workers:
        for in_flight in range(plan.in_flight - 1, plan.workers, -1):
            yield (plan := replace(plan, in_flight=in_flight))
    for plan in smaller_tiles(plan, max(_EFFICIENT_TILE, 4 * plan.overlap)):  # noqa: B020
        yield plan
    if shed_workers:
        for workers in range(plan.workers - 1, 0, -1):
            yield (plan := replace(plan, workers=workers, in_flight=workers + (workers > 1)))
    yield from smaller_tiles(plan, max(_SMALLEST_TILE, 2 * plan.overlap))


def local_workers() -> int:
    """As dask is configured, or else one for each core."""
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or CPU_COUNT


def available_memory() -> int:
    """What this process could grow to, inside its container's limit if it has one."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for file in map(Path, _CGROUP_LIMITS):
        if file.is_file() and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def memory_budget(text: str) -> int:
    try:
        if any(letter.isdigit() for letter in text) and (budget := parse_bytes(text)) > 0:
            return budget
    except (ValueError, OverflowError):
        pass
    raise HsiscaleError(f"{text!r} is not an amount of memory; give one such as 4GB or 1500MB")


def free_disk(path: Path) -> int:
    return shutil.disk_usage(next(folder for folder in path.parents if folder.exists())).free


def check_disk(path: Path, needed: int) -> None:
    if needed > (free := free_disk(path)):
        raise HsiscaleError(
            f"writing {path} needs up to {size_text(needed)} of disk and {size_text(free)} are free; "
            "make room, or write elsewhere"
        )
