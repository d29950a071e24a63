"""What the five published models share: their units, their first guess, and the loop that stops them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._errors import HsiscaleError
from hsiscale._models.base import Flag, Model, Solution, Tile
from hsiscale._models.safeguards import (
    Repaired,
    keep_band_means,
    keep_in_range,
    keep_rare_pixels,
    keep_spectra,
    keep_texture,
    repaired,
    take_rare_spectra,
)
from hsiscale._numerics.compiled import kernel, single
from hsiscale._numerics.fidelity import Observation, Samples
from hsiscale._numerics.filling import filled, remove_spikes
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.grid import Grid, footprint_of
from hsiscale._numerics.limits import keep_non_negative
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.texture import damping, edge_strength

Observed = TypeVar("Observed", bound=Observation, covariant=True)

_OUTLIER_DEVIATIONS = 4
_PROBE = 0.3  # deviations: it adds a tenth to the noise's variance, and is far above the solvers' rounding


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from the cube's units to those of the published models, in which each band spans about 0 to 1."""

    low: Floats
    span: Floats

    @classmethod
    def of(cls, stats: Statistics) -> Self:
        span = stats.high - stats.low
        return cls(stats.low, span / damping(stats.noise / span))

    @classmethod
    def identity(cls, bands: int) -> Self:
        return cls(np.zeros(bands), np.ones(bands))

    def apply(self, cube: Floats) -> Floats:
        scaled = np.subtract(cube, _by_band(self.low, cube), order="C")
        scaled /= _by_band(self.span, cube)
        return scaled

    def undo(self, scaled: Floats) -> Floats:
        cube = scaled * _by_band(self.span, scaled)
        cube += _by_band(self.low, scaled)
        return cube


@dataclass(frozen=True, eq=False)
class Problem(Generic[Observed]):
    """One tile in the model's units."""

    grid: Grid
    observation: Observed
    start: Floats  # a first guess without gaps, which the model may overwrite
    scaling: Scaling
    unmended: Floats = field(default_factory=lambda: np.zeros(0))  # in the cube's units; measurements have no such tile

    def image(self, matrix: Floats) -> Floats:
        return matrix.reshape(-1, *self.grid.footprint.shape)


class Iterate(NamedTuple):
    cube: Floats
    gap: float = 0.0  # RMS violation of a constraint, for a model whose estimate may rest before it has arrived


class Levels(NamedTuple):
    """The survey in the model's units."""

    noise: float  # RMS over the bands
    outliers: float  # share of the samples that the model is given
    excess: float  # mean over the samples of what lies more than two deviations from the signal
    flat: float  # share of the pixels whose gradient cannot be told from noise

    @property
    def tolerance(self) -> float:
        return 0.004 * self.noise

    @property
    def outlier_limit(self) -> float:
        """The residual beyond which the sparse term should take over. The more outliers, the sooner."""
        return 2.2 * self.noise / (1 + 12 * self.outliers**0.5)


@dataclass(frozen=True)
class VariationalModel(Model):
    normalize: bool = True
    iterations: int | None = None
    tolerance: float | None = None

    corrects_stripes = True
    has_sparse_term = True
    settles_on_noise: ClassVar[bool] = False  # whether noise in the first guess would be taken for edges and kept
    positive: ClassVar[tuple[str, ...]] = ()  # other numbers may be zero
    signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name in (part.name for part in fields(self)):
            value, strict = getattr(self, name), name in ("iterations", *self.positive)
            if isinstance(value, int | float) and name not in self.signed and (value <= 0 if strict else value < 0):
                raise out_of_range(name, value, "above 0" if strict else "of at least 0")

    @abstractmethod
    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        """A value for every parameter that may be None."""

    @abstractmethod
    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        """The estimate after each iteration, without end."""

    def resolved(self, stats: Statistics) -> Self:
        span, surveyed_span = self._scaling(stats).span, Scaling.of(stats).span
        levels = Levels(
            noise=float(np.sqrt(np.mean((stats.noise / span) ** 2))),
            outliers=0.0 if self.normalize else float(stats.outlier_rate.mean()),
            excess=float(stats.texture["excess"][0] * np.mean(surveyed_span / span)),
            flat=float(stats.texture["flat"][0]),
        )
        return self.completed(self.defaults(levels, stats))

    def completed(self, defaults: dict[str, Any]) -> Self:
        missing = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        rounded: dict[str, Any] = {name: float(f"{v:.4g}") for name, v in missing.items() if not isinstance(v, int)}
        return replace(self, **(missing | rounded))

    def solve(self, tile: Tile, stats: Statistics) -> Solution:
        cube = _destriped(tile, stats)
        # Without `normalize` the model is as published.
        clipped = tile.data >= stats.bounds.ceiling[:, None, None]
        whole = repaired(tile, cube, clipped, stats) if self.normalize else None
        mended, foreign = (whole.cube, whole.strangeness > 1) if whole else (cube, np.zeros(cube.shape[1:], bool))
        limit = _OUTLIER_DEVIATIONS * stats.noise.astype(np.float32)[:, None, None]
        flags, set_aside = np.zeros(cube.shape, np.uint8), mended[:, foreign]
        flags[:, foreign] = Flag.OUTLIER * ((np.abs(cube[:, foreign] - set_aside) > limit[:, 0]) & ~clipped[:, foreign])
        cube[:, foreign] = np.nan
        present = footprint_of(cube)
        if not present.any():
            cube[:, foreign] = set_aside
            return Solution(cube, flags=flags)
        rows, columns = (np.flatnonzero(present.any(axis)) for axis in (1, 0))
        window = np.s_[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if whole is None:
            solution = self._solved(cube[window], cube[window], stats)
            if stats.streaks:  # the model removes these too, and they are no outliers
                limit = np.hypot(limit, _OUTLIER_DEVIATIONS * stats.streaks.level.astype(np.float32)[:, None, None])
        else:
            part = Repaired(*(image[..., *window[1:]] for image in whole))
            solution = self._within_noise(cube[window], part, present[window[1:]], stats)
            weights = (present * (np.float32(1) if tile.weights is None else tile.weights))[window[1:]]
            keep_band_means(solution.data, part.cube, weights, stats)
            keep_in_range(solution.data, part.cube, present[window[1:]], limit)
        replaced = (np.abs(cube[window] - solution.data) > limit) & ~clipped[window]
        if not self.has_sparse_term:  # then only the mending takes impulses
            replaced &= np.abs(cube[window] - mended[window]) > limit
        flags[window][replaced] = Flag.OUTLIER
        cube[window] = solution.data
        cube[:, foreign] = set_aside
        if self.normalize:
            keep_non_negative(cube, tile.data)
        return replace(solution, data=self.bounded(cube), flags=flags)

    def _within_noise(self, cube: Floats, part: Repaired, present: Mask, stats: Statistics) -> Solution:
        """The solve, kept from taking more than noise explains unless the user may have asked for that."""
        (mended, outside, strangeness), few = part, len(cube) < FEW_BANDS
        if not few and self._has_own_weights(stats):
            return self._solved(cube, mended, stats)
        where, rare = take_rare_spectra(mended, outside, stats)
        solution = self._solved(cube, mended, stats)
        taken = self._noise_taken(cube, mended, solution, stats) if few else None
        keep_texture(solution.data, mended, present, stats, taken)
        keep_rare_pixels(solution.data, mended, present, strangeness, stats)
        keep_spectra(solution.data, mended, outside, present, stats)
        solution.data[:, where] += rare
        mended[:, where] += rare
        return solution

    def _has_own_weights(self, stats: Statistics) -> bool:
        """Whether the user has overruled the survey, perhaps to smooth more than the noise asks for."""
        derived = {part.name for part in fields(self) if part.default is None} - {"iterations", "tolerance"}
        unset: dict[str, Any] = dict.fromkeys(derived - {*self.signed})
        return self != replace(self, **unset).resolved(stats)

    def _solved(self, cube: Floats, mended: Floats, stats: Statistics) -> Solution:
        problem = self.pose(cube, stats, mended if self.normalize else None)
        return self.run(self.steps(problem, stats), problem)

    def _noise_taken(self, cube: Floats, mended: Floats, solution: Solution, stats: Statistics) -> Floats:
        """Samples whose mean is the share of the noise that the model removes, from a second solve with a little more.

        It is 1 less the divergence of Monte Carlo SURE (Ramani, Blu and Unser, 2008).
        """
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), cube.shape)
        probe = signs * (_PROBE * stats.noise).astype(np.float32)[:, None, None]
        as_long = replace(self, iterations=solution.iterations, tolerance=0.0)
        return 1 - (as_long._solved(cube + probe, mended + probe, stats).data - solution.data) / probe

    def bounded(self, cube: Floats) -> Floats:
        """Within the model's own bounds, if it has any."""
        return cube

    def pose(self, cube: Floats, stats: Statistics, mended: Floats | None = None) -> Problem[Samples]:
        """The model is given the `mended` cube, if there is one, but with the gaps of `cube`."""
        scaling, grid = self._scaling(stats), Grid(footprint_of(cube), stats.breaks)
        first = scaling.apply(cube if mended is None else np.where(grid.footprint, mended, np.float32(np.nan)))
        data = first if mended is None else np.where(np.isnan(cube), np.float32(np.nan), first)
        start = filled(first, stats.breaks).reshape(grid.shape)
        if mended is None and self.has_sparse_term and stats.outlier_rate.mean() > 1e-3:
            remove_spikes(start, stats.breaks, 3 * stats.noise / scaling.span)
        if self.settles_on_noise:
            _soften(start, grid, stats.noise / scaling.span)
        return Problem(grid, Samples(data.reshape(grid.shape)), start, scaling, cube)

    def run(self, steps: Iterator[Iterate], problem: Problem[Observation]) -> Solution:
        """Iterate until the RMS change of a sample falls below the tolerance. The result is in the cube's units."""
        grid, latest = problem.grid, problem.start.copy()
        count, converged = 0, False
        while count < given(self.iterations) and not converged:
            cube, gap = next(steps)
            change = np.sqrt(_follow(cube, grid.present, latest) / (grid.count * len(cube)))
            count += 1
            converged = count > 1 and max(change, gap) <= given(self.tolerance)
        return Solution(problem.image(problem.scaling.undo(latest)), count, bool(converged))

    def _scaling(self, stats: Statistics) -> Scaling:
        return Scaling.of(stats) if self.normalize else Scaling.identity(len(stats.noise))


@dataclass(frozen=True)
class SensingModel(VariationalModel):
    """A model that also rebuilds a cube from fewer measurements than it has samples."""

    denoising_only: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def sensing_defaults(self, noise: float, ratio: float) -> dict[str, Any]:
        """`noise` is that of the measurements, in the model's units."""

    @abstractmethod
    def sensing_steps(self, problem: Problem[Observation]) -> Iterator[Iterate]:
        """The estimate after each iteration, without end."""


def _destriped(tile: Tile, stats: Statistics) -> Floats:
    """A stripe is known best over the whole line, and a tile's own guess at it would differ from the next one's."""
    data = tile.correctable(stats)
    if stats.stripes == "none":
        return data.copy()
    gain, offset = tile.corrections(stats)
    return ((data - offset) / gain).astype(np.float32, copy=False)


def _soften(start: Floats, grid: Grid, noise: Floats) -> None:
    """Smooth a first guess, mostly where neighbouring bands disagree, and by no more than the noise explains."""
    change, limit = grid.zeros(), _OUTLIER_DEVIATIONS * noise.astype(np.float32)[:, None]
    DifferenceSystem(grid, spatial=0.2, mixed=10.0).solve(start, change)
    change -= start
    start += np.clip(change, -limit, limit, out=change)


def surveyed_edge_strength(problem: Problem[Samples], stats: Statistics) -> Floats:
    """The strength of each pixel's edge, on the scale of the survey's quantiles, which saw the impulses."""
    return edge_strength(Scaling(stats.low, stats.high - stats.low).apply(problem.unmended))


Number = TypeVar("Number", int, float)


def given(parameter: Number | None) -> Number:
    if parameter is None:
        raise TypeError("the model has not been resolved")
    return parameter


def out_of_range(name: str, value: float, allowed: str) -> HsiscaleError:
    return HsiscaleError(f"{name} cannot be {value}; give a number {allowed}")


@kernel
def _follow(cube: Floats, present: Floats, latest: Floats) -> float:
    """Copy the cube to `latest`, and return the squared distance between them."""
    distance = 0.0
    for b in range(len(cube)):
        new, old, total = cube[b], latest[b], single(0)
        for i in range(len(new)):
            total += present[i] * (new[i] - old[i]) * (new[i] - old[i])
            old[i] = new[i]
        distance += total
    return distance


def _by_band(values: Floats, cube: Floats) -> Floats:
    return values.astype(np.float32).reshape(-1, *[1] * (cube.ndim - 1))
