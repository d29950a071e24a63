"""Hybrid spatio-spectral total variation under hard constraints (Takeyama, Ono and Kumazawa, 2020).

    minimise R(u)  subject to  ||v - A (u + s)||_2 <= epsilon,  ||s||_1 <= eta,  lower <= u <= upper

R is ||(D Dz u, spatial_weight D u)||_{1,p} or one of the regularisers that the paper compares it with.
ADMM splits off the regulariser and each constraint, and solves for u and s together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._errors import HsiscaleError
from hsiscale._models.variational import Iterate, Levels, Problem, SensingModel, given, surveyed_edge_strength
from hsiscale._numerics.compiled import kernel, single
from hsiscale._numerics.fidelity import FitSplit, Observation, Samples
from hsiscale._numerics.grid import Grid
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._numerics.proximal import clip, group_scale, l1_ball_threshold, l2_ball_share
from hsiscale._numerics.splits import SpatialSplit, SpectralSplit
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.texture import edge_strength

_GAUSSIAN_EXCESS = 0.017  # the mean of max(|n| - 2, 0) for a standard normal n


class _Regularizer(NamedTuple):
    """The weights of its differences in the linear system, and its step, which adds to the right-hand side."""

    weights: dict[str, float]
    step: Callable[[Floats, Floats], None]


@dataclass(frozen=True)
class HSSTV(SensingModel):
    regularizer: Literal["hsstv", "htv", "ssahtv", "sstv", "asstv"] = "hsstv"
    p: Literal[1, 2] = 1
    spatial_weight: float | None = None
    spectral_weight: float | None = None
    noise_radius: float | None = None
    sparse_radius: float | None = None
    lower: float | None = None
    upper: float | None = None
    step: float | None = None

    working_set = 19.5
    positive = ("step",)
    signed = ("lower", "upper")
    denoising_only = ("sparse_radius",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise HsiscaleError(f"lower is {self.lower} and upper is {self.upper}; give a lower bound below the upper")

    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        # A good estimate follows the noise within the signal's subspace, and the sparse term takes some more.
        left = (0.98 - 0.6 * stats.rank / len(stats.noise)) * (1 - 1.6 * min(levels.outliers, 0.4))
        beyond_noise = max(levels.excess - _GAUSSIAN_EXCESS * levels.noise, 0)
        return {
            "spatial_weight": 0.11 * levels.noise**0.5,
            "spectral_weight": 2.0,
            "noise_radius": levels.noise * left**0.5,
            "sparse_radius": beyond_noise + 0.8 * levels.noise * levels.outliers if levels.outliers > 1e-5 else 0.0,
            "step": 0.5 * levels.noise,
            "iterations": 300,
            "tolerance": levels.tolerance,
        }

    def bounded(self, cube: Floats) -> Floats:
        return cube if self.lower is None and self.upper is None else np.clip(cube, self.lower, self.upper, out=cube)

    def sensing_defaults(self, noise: float, ratio: float) -> dict[str, Any]:
        return {
            "spatial_weight": 0.03,
            "spectral_weight": 0.5,
            "noise_radius": 0.97 * noise,
            "step": 0.02,
            "iterations": 500,
            "tolerance": 1e-4,
        }

    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        by_pixel: Floats | float = 1.0
        if self.regularizer == "ssahtv":
            strength = surveyed_edge_strength(problem, stats)
            by_pixel = _away_from_edges(strength, np.median(stats.texture["edge_strength"]))
        noise_radius = given(self.noise_radius) * _relative_noise(problem, stats)
        return self._admm(problem, noise_radius, given(self.sparse_radius), by_pixel)

    def sensing_steps(self, problem: Problem[Observation]) -> Iterator[Iterate]:
        by_pixel: Floats | float = 1.0
        if self.regularizer == "ssahtv":
            strength = edge_strength(problem.image(problem.start))
            by_pixel = _away_from_edges(strength, np.median(strength[problem.grid.footprint.ravel()]))
        return self._admm(problem, given(self.noise_radius), 0.0, by_pixel)

    def _admm(
        self, problem: Problem[Observation], noise_radius: float, sparse_radius: float, by_pixel: Floats | float
    ) -> Iterator[Iterate]:
        grid, u, count = problem.grid, problem.start, problem.observation.count
        epsilon = noise_radius * np.sqrt(count)
        regularizer, fit, rhs = self._regularizer(grid, by_pixel), FitSplit(grid, problem.observation), grid.zeros()
        sparse = _SparseTerm(problem, sparse_radius * count) if sparse_radius else None
        box = None if self.lower is None and self.upper is None else _Box(problem, self.lower, self.upper)
        system = DifferenceSystem(grid, (0.5 if sparse else 1.0) + (1.0 if box else 0.0), **regularizer.weights)
        while True:
            fit.step(sparse.added_to(u) if sparse else u, lambda distance: l2_ball_share(distance, epsilon), rhs)
            if sparse:
                sparse.step(rhs)
            if box:
                box.step(u, rhs)
            regularizer.step(u, rhs)
            system.solve(rhs, u)
            yield Iterate(box.clipped(u, rhs) if box else u)

    def _regularizer(self, grid: Grid, by_pixel: Floats | float) -> _Regularizer:
        step, omega = given(self.step), given(self.spatial_weight)
        if self.regularizer in ("htv", "ssahtv"):
            return _vector_tv(grid, step * np.sqrt(grid.shape[0]) * by_pixel)
        if self.regularizer == "asstv":
            return _anisotropic_tv(grid, step / 4, given(self.spectral_weight))
        if self.regularizer == "sstv":
            return _hybrid_tv(grid, step, 0.0, 1)
        return _hybrid_tv(grid, step, omega, self.p)


def _relative_noise(problem: Problem[Samples], stats: Statistics) -> float:
    """The tile's noise over the scene's. With photon noise, the scene's radius would flatten a dark tile."""
    grid, scaling = problem.grid, problem.scaling
    brightness = scaling.undo(problem.start @ grid.present / grid.count)
    variance = np.maximum(stats.noise**2 + stats.photon * (brightness - stats.mean), stats.noise**2 / 25)
    return float(np.linalg.norm(np.sqrt(variance) / scaling.span) / np.linalg.norm(stats.noise / scaling.span))


def _away_from_edges(strength: Floats, typical: float | np.floating[Any]) -> Floats:
    return 2 / (1 + strength / max(typical, 1e-20))


def _vector_tv(grid: Grid, thresholds: Floats | float) -> _Regularizer:
    split = SpatialSplit(grid)

    def step(u: Floats, rhs: Floats) -> None:
        split.scatter(rhs, 1.0, scale=group_scale(np.sqrt(split.gather(u, power=2).sum(0)), thresholds))

    return _Regularizer({"spatial": 1.0}, step)


def _anisotropic_tv(grid: Grid, threshold: float, spectral_weight: float) -> _Regularizer:
    spatial, spectral = SpatialSplit(grid), SpectralSplit(grid)

    def step(u: Floats, rhs: Floats) -> None:
        spatial.gather(u)
        spatial.scatter(rhs, 1.0, threshold)
        spectral.gather(u)
        spectral.scatter(rhs, 1.0, threshold * spectral_weight)

    return _Regularizer({"spatial": 1.0, "spectral": 1.0}, step)


def _hybrid_tv(grid: Grid, threshold: float, omega: float, p: int) -> _Regularizer:
    """The spatial split holds D u and not omega D u, so its penalty is omega squared."""
    mixed, direct = SpatialSplit(grid, mixed=True), SpatialSplit(grid)
    scale = grid.zeros()

    def separately(u: Floats, rhs: Floats) -> None:
        mixed.gather(u)
        mixed.scatter(rhs, 1.0, threshold)
        if omega:
            direct.gather(u)
            direct.scatter(rhs, omega**2, threshold / omega)

    def jointly(u: Floats, rhs: Floats) -> None:
        mixed.gather(u)
        direct.gather(u)
        _joint_scale(mixed.state, direct.state, grid.links, single(omega**2), single(threshold), scale)
        mixed.scatter(rhs, 1.0, scale=scale)
        direct.scatter(rhs, omega**2, scale=scale)

    return _Regularizer({"mixed": 1.0, "spatial": omega**2}, separately if p == 1 else jointly)


class _SparseTerm:
    """s and its l1 ball. Eliminating s from the linear step leaves s = centre - u / 2."""

    def __init__(self, problem: Problem[Observation], radius: float) -> None:
        self._radius, self._threshold = radius, 0.0
        self._multiplier, self._centre = problem.grid.zeros(), problem.grid.zeros()
        problem.observation.misfit(problem.start, self._centre)
        self._centre += problem.start / 2

    def added_to(self, u: Floats) -> Floats:
        """u + s, valid until `step`."""
        _add_sparse(u, self._centre, self._multiplier)
        return self._centre

    def step(self, fit_target: Floats) -> None:
        """Turn the target of u + s into the right-hand side for u."""
        self._threshold = l1_ball_threshold(self._multiplier, self._radius, self._threshold)
        _share_targets(self._multiplier, single(self._threshold), self._centre, fit_target)


class _Box:
    def __init__(self, problem: Problem[Observation], lower: float | None, upper: float | None) -> None:
        bounds = [-np.inf if lower is None else lower, np.inf if upper is None else upper]
        self._bounds = problem.scaling.apply(np.tile(np.array(bounds, np.float32), (len(problem.start), 1)))
        self._multiplier = problem.grid.zeros()

    def step(self, u: Floats, rhs: Floats) -> None:
        _reflect_in_box(u, self._bounds, self._multiplier, rhs)

    def clipped(self, u: Floats, out: Floats) -> Floats:
        return np.clip(u, self._bounds[:, :1], self._bounds[:, 1:], out=out)


@kernel
def _joint_scale(mixed: Floats, direct: Floats, links: Floats, weight: float, threshold: float, out: Floats) -> None:
    down, across = links[0], links[1]
    for b in range(len(out)):
        m0, m1, d0, d1, scale = mixed[0, b], mixed[1, b], direct[0, b], direct[1, b], out[b]
        for i in range(len(scale)):
            energy = down[i] * (m0[i] * m0[i] + weight * d0[i] * d0[i])
            energy += across[i] * (m1[i] * m1[i] + weight * d1[i] * d1[i])
            scale[i] = single(1) - threshold / clip(np.sqrt(energy), threshold, single(np.inf))


@kernel
def _add_sparse(u: Floats, centre: Floats, multiplier: Floats) -> None:
    for b in range(len(u)):
        estimate, values, argument = u[b], centre[b], multiplier[b]
        for i in range(len(values)):
            sparse = values[i] - single(0.5) * estimate[i]
            argument[i] += sparse
            values[i] = estimate[i] + sparse


@kernel
def _share_targets(multiplier: Floats, threshold: float, centre: Floats, rhs: Floats) -> None:
    for b in range(len(rhs)):
        argument, mean, fit = multiplier[b], centre[b], rhs[b]
        for i in range(len(fit)):
            kept = clip(argument[i], -threshold, threshold)
            target = argument[i] - kept - kept
            argument[i] = kept
            mean[i] = single(0.5) * (fit[i] + target)
            fit[i] = single(0.5) * (fit[i] - target)


@kernel
def _reflect_in_box(u: Floats, bounds: Floats, multiplier: Floats, rhs: Floats) -> None:
    for b in range(len(u)):
        estimate, excess, target, low, high = u[b], multiplier[b], rhs[b], bounds[b, 0], bounds[b, 1]
        for i in range(len(target)):
            argument = estimate[i] + excess[i]
            inside = clip(argument, low, high)
            excess[i] = argument - inside
            target[i] += inside - excess[i]
