"""What every model shares: gaps, dead elements, bands that pass through, and the account of what changed."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._models.base import Flag, Model, Tile
from hsiscale._models.guard import Balance
from hsiscale._models.near_clipping import limit_fills, limit_guesses
from hsiscale._models.spectra import Spectra
from hsiscale._numerics.extremes import Screened, screened
from hsiscale._numerics.gaps import account, live_pixels
from hsiscale._survey.statistics import Statistics

_GLANCE = 64  # pixels


@dataclass(frozen=True)
class SolvedTile:
    cube: Floats
    flags: Integers
    removed: Floats  # RMS change of the samples that were not replaced, in noise deviations
    replaced: Integers
    iterations: int = 0
    converged: bool = True
    balance: Balance | None = None


@dataclass(frozen=True, eq=False)
class TileSolver:
    method: str
    model: Model
    stats: Statistics
    working_set: float

    @property
    def overlap(self) -> int:
        return self.model.overlap

    @property
    def parameters(self) -> dict[str, Any]:
        values = {field.name: getattr(self.model, field.name) for field in fields(self.model)}
        return {name: plain(value) for name, value in values.items() if not callable(value)} | {
            "stripes": self.stats.stripes
        }

    def records(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        stats = self.stats
        elements = ("band", "y" if stats.stripes == "rows" else "x")
        corrected = self.model.corrects_stripes
        records: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
            "noise": (("band",), self._on_all_bands(self.model.assumed_noise(stats), np.float32(np.nan))),
            "gain": (elements, self._on_all_bands(np.where(corrected, stats.gain, 1), np.float32(1))),
            "offset": (elements, self._on_all_bands(np.where(corrected, stats.offset, 0), np.float32(0))),
            "dead": (elements, self._on_all_bands(stats.dead, np.False_)),
        }
        if stats.line_offset is not None and corrected:
            lines = ("band", "x" if stats.stripes == "rows" else "y")
            records["line_offset"] = (lines, self._on_all_bands(stats.line_offset, np.float32(0)))
        return records

    def warm_up(self) -> None:
        """Compile the kernels once, before several workers race to cache them."""
        _, rows, columns = self.stats.shape
        window = np.zeros((len(self.stats.active), min(rows, 8), min(columns, 8)), np.float32)
        jitter = np.random.default_rng(0).standard_normal(window[self.stats.active].shape)
        window[self.stats.active] = self.stats.mean[:, None, None] + jitter * self.stats.noise[:, None, None]
        window[np.flatnonzero(self.stats.active)[1:], 0, 0] = np.nan  # so that gaps are filled too
        if self.model.compiled:
            self(window, 0, 0)

    def __call__(
        self, data: Floats, row: int, column: int, weights: Floats | None = None, mask: Mask | None = None
    ) -> SolvedTile:
        """`mask` marks the pixels to leave out and as they are."""
        data = np.ascontiguousarray(data, np.float32)
        bands = np.flatnonzero(self.stats.active)
        wanted = np.ones(data.shape[1:], bool) if mask is None else ~mask
        screen = screened(data, bands, live_pixels(data, bands) & wanted, self.stats.bounds)
        if screen.live.any():
            solved = self._solved(data, Tile(screen.values, row, column, weights), screen, wanted)
        else:
            removed = np.where(np.isfinite(data).any(0), np.float32(0), np.float32(np.nan))
            solved = SolvedTile(data.copy(), np.zeros(data.shape, np.uint8), removed, np.zeros(wanted.shape, np.uint16))
        for band, kept, clipped in zip(bands[screen.bands], screen.kept, screen.clipped, strict=True):
            np.copyto(solved.cube[band], data[band], where=kept)
            solved.flags[band][clipped & wanted] = Flag.SATURATED
        return solved

    def _solved(self, data: Floats, tile: Tile, screen: Screened, wanted: Mask) -> SolvedTile:
        bands, seen, live = np.flatnonzero(self.stats.active), screen.values, screen.live
        bounds = self.stats.bounds
        for band, clipped in () if self.model.predicts_clipped else zip(screen.bands, screen.clipped, strict=True):
            if bounds.ceiling[band] < bounds.highest[band]:
                seen[band][clipped & live] = bounds.ceiling[band]
        absent = self._absent_bands(seen, live)
        seen[absent] = np.nan
        axis, tile = self.stats.element_axis, tile.with_sound_stretches(self.stats)
        failed = {along: np.isnan(offset) for along, (_, offset) in tile.tables(self.stats).items()}
        dead, sound = failed[axis], {along: tile.sound[along].of(lines) for along, lines in failed.items()}
        for along, lines in failed.items():
            samples = by_element(seen, along)
            samples[lines] = np.where(sound[along], samples[lines], np.nan)
        for band, kept in zip(screen.bands, screen.kept, strict=True):  # dead elements may hold the value of a fill
            if dead[band].any():
                kept &= ~(np.expand_dims(dead[band], 2 - axis) & (data[bands[band]] <= bounds.fill[band]))
        solution = self.model.solve(tile, self.stats)

        solved = np.require(solution.data, np.float32, ["C", "W"])
        flags = np.zeros(seen.shape, np.uint8) if solution.flags is None else solution.flags
        noise = self.stats.noise.astype(np.float32)
        lost = np.asarray(dead.all(0))
        solvable = live.copy()
        by_element(solvable[None], axis)[0, lost] = np.isfinite(by_element(seen, axis)[:, lost]).any(0)
        removed, replaced = account(data, bands, seen, solved, solvable, noise, flags, int(Flag.FILLED))
        for along, lines in failed.items():
            marks = by_element(flags, along)
            marks[lines] = np.where((marks[lines] != 0) & ~sound[along], np.uint8(Flag.DEAD), marks[lines])
        if lost.any():
            pixels = by_element(np.array([live, wanted & ~solvable]), axis)
            _bridge(by_element(solved, axis), by_element(flags, axis), pixels, lost)
        for band, kept in zip(screen.bands, screen.kept, strict=True):  # what was filled there is not the result
            replaced -= kept & (flags[band] != 0)
            seen[band][kept], flags[band][kept] = np.nan, 0
        if self.stats.saturation is not None:
            replaced -= limit_guesses(solved, flags, tile, screen, self.stats, self.model.corrects_stripes)
            limit_fills(solved, flags, bounds.ceiling)
        solved[absent], flags[absent] = data[bands[absent]], 0
        balance = Balance.of(seen, solved, flags, screen.bands[screen.clipped.any((1, 2))], self.stats, self.model)
        if lost.any() or absent.any():
            replaced = np.count_nonzero(flags, 0).astype(np.uint16)
        if len(bands) < len(data):
            cube = data.copy()
            cube[bands] = solved
            solved, flags = cube, self._on_all_bands(flags, np.uint8(0))
        return SolvedTile(solved, flags, removed, replaced, solution.iterations, solution.converged, balance)

    def _absent_bands(self, seen: Floats, live: Mask) -> Mask:
        """With statistics from another line, a band may be missing or constant here. It must not be invented."""
        rows, columns = np.nonzero(live)
        absent = np.zeros(len(seen), bool)
        step = max(len(rows) // _GLANCE, 1)
        glance = seen[:, rows[::step], columns[::step]]
        for band in np.flatnonzero(~(np.fmin.reduce(glance, 1) < np.fmax.reduce(glance, 1))):
            values = seen[band][live]
            missing = np.isnan(values).all() and not self.stats.gaps[band]
            absent[band] = missing or (len(values) >= _GLANCE and (values == values[0]).all())
        return absent

    def _on_all_bands(self, values: np.ndarray, elsewhere: np.generic) -> np.ndarray:
        result = np.full((len(self.stats.active), *values.shape[1:]), elsewhere)
        result[self.stats.active] = values
        return result


def by_element(cube: np.ndarray, axis: int) -> np.ndarray:
    """A view (band, element, position along it)."""
    return cube if axis == 1 else cube.swapaxes(1, 2)


def _bridge(cube: Floats, flags: Integers, pixels: Mask, lost: Mask) -> None:
    """Elements that are dead in every band have no spectrum to solve from: interpolate across them."""
    working, (live, wanted) = np.flatnonzero(~lost), pixels
    for element in np.flatnonzero(lost) if len(working) else ():
        after = int(np.searchsorted(working, element))
        left, right = working[max(after - 1, 0)], working[min(after, len(working) - 1)]
        share = (element - left) / (right - left) if right > left else 0.0
        where = live[left] & live[right] & wanted[element] & np.isfinite(cube[:, element]).any(0)
        cube[:, element, where] = (1 - share) * cube[:, left, where] + share * cube[:, right, where]
        flags[:, element, where] = Flag.DEAD


def plain(value: Any) -> Any:
    """A parameter's value as JSON can hold it."""
    if isinstance(value, Spectra):
        return {"values": plain(value.values), "wavelength": plain(value.wavelength)}
    if isinstance(value, np.ndarray | np.generic):
        return np.ma.masked_invalid(value).tolist()
    return value
