"""How much memory a run will take, and the settings that keep it within a budget."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Self

import psutil
import xarray as xr
from dask.utils import parse_bytes

from hsiscale._cube.canonical import source_of
from hsiscale._cube.georeference import PLANES
from hsiscale._errors import HsiscaleError
from hsiscale._io.source import FileSource
from hsiscale._io.text import size_text
from hsiscale._survey.sample import SAMPLE_PIXELS, SWATH_PIXELS
from hsiscale._tiling import PANEL_SIDE, Tiling

PROCESS_BYTES = 500e6  # Python, the libraries, one panel's graph, and the compiler as a first run leaves it
FIT_THREADS = 4  # the rest of the survey's fit is serial
# Measured peaks, in float32 copies: of the survey's sample, and for each thread of its fit; of a swath; of a line.
_SAMPLE_COPIES, _SAMPLE_COPIES_PER_THREAD, _SWATH_COPIES, _LINE_COPIES = 8.0, 0.3, 5.6, 6
_WRITING_COPIES = 4.0  # a solved tile, its blended chunk, that chunk padded, and compressed
_BLOCK_COPIES, _HELD_COPIES = 3.5, 2.5  # as stored, decoded, and rearranged
_LEAST_DECODED_BYTES = 2**24  # small blocks are decoded several at a time
_TILES_AHEAD_PER_WORKER = 3  # enough that empty or quick tiles leave no worker idle
# Measured peaks, in bytes.
_EXPORT_BYTES_PER_THREAD, _REPORT_BYTES, _REPORT_BYTES_PER_THREAD = 200e6, 500e6, 100e6
# Counted, not measured: the pixels of a thread's tile, its compressed copies and the sums of its overview.
_COG_PIXELS = 3.5 * 128**2
_EFFICIENT_TILE = 64  # below it, the overlap is too large a part of the work
_SMALLEST_TILE = 24
_OWN_CGROUPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Reading:
    """The memory that reading a cube takes, besides the windows that are asked for."""

    held: float = 0  # by the process
    decoding: float = 0  # by each thread that reads

    @classmethod
    def of(cls, cube: xr.DataArray) -> Self:
        planes = sum(plane.nbytes for name, plane in cube.coords.items() if plane.ndim > 1 and name not in PLANES)
        source = source_of(cube)
        if not isinstance(source, FileSource):
            return cls(_HELD_COPIES * planes)
        blocks = source.array.chunks
        decoded = max(math.prod(blocks) * source.array.dtype.itemsize, _LEAST_DECODED_BYTES) if blocks else 0
        return cls(_HELD_COPIES * (planes + source.loaded_bytes), _BLOCK_COPIES * decoded)

    def by(self, threads: int) -> int:
        return int(self.held + threads * self.decoding)


@dataclass(frozen=True)
class MemoryPlan:
    """For one process: this one, or each worker of a cluster. A stage without threads does not take place."""

    shape: tuple[int, ...]
    tile: int = 1
    overlap: int = 0
    working_set: float = 0  # float32 copies of a tile while it is solved
    layers: float = 1  # and once it is
    workers: int = 0
    in_flight: int = 0
    surveyors: int = 0
    finishers: int = 0  # the threads of the export and of the report
    exports: bool = False
    cog: bool = False
    reports: bool = False
    reading: Reading = field(default_factory=Reading)

    @property
    def tiling(self) -> Tiling:
        return Tiling.even((self.shape[1], self.shape[2]), self.tile, self.overlap)

    @property
    def memory(self) -> int:
        """The projected peak. The stages come one after another."""
        return max(self.while_surveying, self.while_solving, self.while_finishing)

    @property
    def while_surveying(self) -> int:
        pixels, threads = self.shape[1] * self.shape[2], self.surveyors
        fit = min(pixels, SAMPLE_PIXELS) * (_SAMPLE_COPIES + min(threads, FIT_THREADS) * _SAMPLE_COPIES_PER_THREAD)
        swaths = threads * SWATH_PIXELS * _SWATH_COPIES if pixels > SAMPLE_PIXELS else 0
        return threads and self._in_all(4 * self.shape[0] * max(fit, swaths) + self._line_bytes, threads)

    @property
    def while_solving(self) -> int:
        return self.workers and self._in_all(self._tile_bytes, min(self.workers, self.tiling.count))

    @property
    def while_finishing(self) -> int:
        """After tiles, the export reads our own store. The report reads the input again."""
        scene, threads = 4 * math.prod(self.shape), self.finishers
        windows = self.exports * min(3 * scene, _EXPORT_BYTES_PER_THREAD * threads)
        compressing = self.cog * 4 * self.shape[0] * _COG_PIXELS * threads
        exporting = self._in_all(windows + compressing, 0 if self.workers else threads)
        reporting = self._in_all(min(4 * scene, max(_REPORT_BYTES, _REPORT_BYTES_PER_THREAD * threads)), threads)
        return max(exporting, self.reports * reporting)

    @property
    def of_a_client(self) -> float:
        """What comes back from a cluster."""
        return max(self._line_bytes, self.reports * min(16 * math.prod(self.shape), _REPORT_BYTES)) + self.reading.held

    def with_one_thread(self) -> Self:
        stages = ("workers", "in_flight", "surveyors", "finishers")
        return replace(self, **{name: min(getattr(self, name), 1) for name in stages})  # type: ignore[arg-type]

    def _in_all(self, stage: float, readers: int) -> int:
        return int(PROCESS_BYTES + stage + self.reading.by(readers))

    @property
    def _line_bytes(self) -> float:
        return 4 * self.shape[0] * _LINE_COPIES * (self.shape[1] + self.shape[2])

    @property
    def _tile_bytes(self) -> float:
        rows, columns, count = self.tiling.rows, self.tiling.columns, self.tiling.count
        running = min(self.workers, count)
        waiting = min(self.in_flight, count) - running
        copies = (
            running * max(self.working_set + self.layers - 1, _WRITING_COPIES * self.layers) + waiting * self.layers
        )
        across = min(rows.count, columns.count, PANEL_SIDE)
        seams = min(across + 1 + running + waiting, count - 1) * (rows.side + columns.side) * self.overlap
        return 4 * self.shape[0] * (copies * rows.side * columns.side + self.layers * seams)


@dataclass(frozen=True)
class Budget:
    """The memory of one process."""

    size: float
    whose: str  # for a message: what sets it
    on_cluster: bool = False

    @classmethod
    def of(cls, memory: str | int | None, limit: int | None, on_cluster: bool) -> Self:
        """`memory` is the user's, and `limit` the machine's or a worker's."""
        given = None if memory is None else _bytes_in(memory)
        if on_cluster:
            return cls(min(filter(None, (given, limit)), default=math.inf), "a worker is allowed", True)
        return cls(given, "`memory` allows") if given else cls(limit or math.inf, "this machine has free")

    def fit(self, wish: MemoryPlan, *, shrink_tile: bool, smaller: str = "choose a smaller tile") -> MemoryPlan:
        """The first plan within the budget, giving up what costs least speed first.

        `smaller` tells the user how to get a smaller tile, where that would help.
        """
        while wish.surveyors > 1 and wish.while_surveying > self.size:
            wish = replace(wish, surveyors=wish.surveyors - 1)
        while wish.finishers > 1 and wish.while_finishing > self.size:
            wish = replace(wish, finishers=wish.finishers - 1)
        least = wish.memory
        for plan in self._concessions(wish, shrink_tile):
            if plan.memory <= self.size:
                return plan
            least = min(least, plan.memory)
        tile_decides = not shrink_tile and any(plan.memory <= self.size for plan in self._concessions(wish, True))
        remedy = f"allow more memory, or {smaller}" if tile_decides else "allow more memory"
        if wish.reading.by(1) > least / 3:
            remedy += f" (the input is stored in blocks so large that reading takes {size_text(wish.reading.by(1))})"
        raise HsiscaleError(
            f"this run needs at least {size_text(least)} of memory and {self.whose} {size_text(self.size)}; {remedy}"
        )

    def stretched_for(self, wish: MemoryPlan) -> Self:
        """For work that is tried in any case, on one thread if need be."""
        return replace(self, size=max(self.size, wish.with_one_thread().memory))

    def holds(self, plans: Sequence[MemoryPlan], threads: int) -> bool:
        """Whether these runs may go on at once, in processes of so many threads."""
        needed = sum(plan.memory - PROCESS_BYTES for plan in plans)
        if self.on_cluster:  # a thread has one task at a time, and what waits between tasks can be spilled
            needed = min(needed, threads * max(plan.with_one_thread().memory - PROCESS_BYTES for plan in plans))
            if PROCESS_BYTES + sum(plan.of_a_client for plan in plans) > available_memory():
                return False
        return PROCESS_BYTES + needed <= self.size

    def _concessions(self, wish: MemoryPlan, shrink_tile: bool) -> Iterator[MemoryPlan]:
        def smaller_tiles(plan: MemoryPlan, least: int) -> Iterator[MemoryPlan]:
            largest = min(plan.tile, max(plan.shape[1:]))
            return (replace(plan, tile=tile) for tile in range(largest - 1, least - 1, -1) if shrink_tile)

        yield wish
        crews = [replace(wish, workers=n, in_flight=n + (n > 1)) for n in range(wish.workers, 0, -1)] or [wish]
        if self.on_cluster:  # with all its threads, a worker solves as far ahead as its scheduler likes
            crews[0] = wish
        else:
            yield from (replace(wish, in_flight=count) for count in range(wish.in_flight - 1, wish.workers + 1, -1))
        for crew in crews:
            yield crew
            yield from smaller_tiles(crew, max(_EFFICIENT_TILE, 4 * wish.overlap))
        yield from smaller_tiles(crews[-1], max(_SMALLEST_TILE, 2 * wish.overlap))


def tiles_in_flight(workers: int) -> int:
    return workers * (1 + _TILES_AHEAD_PER_WORKER) if workers > 1 else workers


def available_memory() -> int:
    """What this process could grow to."""
    return min([psutil.virtual_memory().available + psutil.Process().memory_info().rss, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Of the process's own group and of each above it. A container's is at the root, and a SLURM job's far below."""
    groups = {"": "/", "memory": "/"}  # by controller, of which version 2 names none
    with suppress(OSError, ValueError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()):
            groups |= dict.fromkeys(groups.keys() & controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = PurePosixPath(groups[controller].lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # no such group, or "max"
                yield int((_CGROUPS / controller / group / name).read_text())


def _bytes_in(memory: str | int) -> int:
    with suppress(ValueError, OverflowError, TypeError):
        if any(letter.isdigit() for letter in str(memory)) and (size := parse_bytes(memory)) > 0:
            return size
    raise HsiscaleError(f"{memory!r} is not an amount of memory; give one such as 4GB or 1500MB")
