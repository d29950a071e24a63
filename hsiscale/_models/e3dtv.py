"""Enhanced 3D total variation (Peng, Xie, Zhao, Wang, Meng and Leung, 2020).

    minimise tv_weight sum_n ||U_n||_1 + ||y - x||_1  subject to  D_n x = V_n U_n,  V_n' V_n = I

for the differences D_n down, across and between bands, each with a learned basis V_n of `rank` spectra.
For sensing the data term is ||y - A x||^2 / 2. The problem is not convex, and the penalty's growth steers it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._models.variational import Iterate, Levels, Problem, SensingModel, given, out_of_range
from hsiscale._numerics.compiled import kernel, single
from hsiscale._numerics.fidelity import FitSplit, Observation, Samples, or_zero
from hsiscale._numerics.grid import add_band_difference_adjoint, add_difference_adjoint
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._numerics.proximal import clip, left_singular_pairs, nearest_orthonormal
from hsiscale._numerics.splits import SpatialSplit, SpectralSplit
from hsiscale._survey.statistics import Statistics

_GREATEST_GROWTH = 1e9


@dataclass(frozen=True)
class E3DTV(SensingModel):
    rank: int | None = None
    tv_weight: float | None = None
    penalty: float | None = None
    growth: float | None = None

    working_set = 15.5
    positive = ("rank", "penalty")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.growth is not None and not 1 <= self.growth <= 10:
            raise out_of_range("growth", self.growth, "from 1 to 10")

    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        return {
            "rank": max(stats.rank, 1),
            "tv_weight": 0.32 + 0.4 * levels.flat**3 + 0.8 * levels.outliers,
            "penalty": 0.1,
            "growth": 1.5,
            "iterations": 100,
            "tolerance": levels.tolerance,
        }

    def sensing_defaults(self, noise: float, ratio: float) -> dict[str, Any]:
        tv_weight = 1e-4 + 0.12 * noise
        return {
            "rank": 10 + round(20 * ratio),
            "tv_weight": tv_weight,
            "penalty": 7 * tv_weight,
            "growth": 1.05,
            "iterations": 300,
            "tolerance": 3e-5,
        }

    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        data, multiplier, samples = problem.observation.data, problem.grid.zeros(), problem.observation.count

        def sparse_error(x: Floats, penalty: float, growth: float, out: Floats) -> float:
            violation = _absorb_error(data, x, single(1 / penalty), single(1 / growth), multiplier, out)
            return np.sqrt(violation / samples)

        return self._admm(problem, sparse_error, self._scene_bases(problem, stats))

    def sensing_steps(self, problem: Problem[Observation]) -> Iterator[Iterate]:
        fit = FitSplit(problem.grid, problem.observation)

        def gaussian_error(x: Floats, penalty: float, growth: float, out: Floats) -> float:
            fit.step(x, lambda _: 1 / (1 + penalty), out, growth)
            return 0.0

        return self._admm(problem, gaussian_error, [])

    def _scene_bases(self, problem: Problem[Samples], stats: Statistics) -> list[Floats]:
        """To start from, at the scene's rank. A tile's own noisy differences would miss its faintest spectra."""
        if self.rank != stats.rank:
            return []
        spectra = stats.basis * (stats.noise / problem.scaling.span)[:, None]
        slopes = np.diff(spectra, axis=0, append=0) * problem.grid.joined[:, None]
        return [np.linalg.qr(part)[0].astype(np.float32) for part in (spectra, spectra, slopes)]

    def _admm(
        self,
        problem: Problem[Observation],
        data_step: Callable[[Floats, float, float, Floats], float],
        bases: list[Floats],
    ) -> Iterator[Iterate]:
        grid, x, penalty = problem.grid, problem.start, given(self.penalty)
        spatial, spectral = SpatialSplit(grid), SpectralSplit(grid)
        directions = list(
            zip((*spatial.state, spectral.state), (*grid.links, grid.present), (*grid.strides, 0), strict=True)
        )
        system, rhs, fitted = DifferenceSystem(grid, spatial=1.0, spectral=1.0), grid.zeros(), grid.zeros()
        while True:
            growth = given(self.growth) if penalty < _GREATEST_GROWTH * given(self.penalty) else 1.0
            gap = data_step(x, penalty, growth, rhs)
            spatial.gather(x)
            spectral.gather(x)
            if not bases:
                bases = [left_singular_pairs(state, link)[1][:, : self.rank] for state, link, _ in directions]
            threshold = single(given(self.tv_weight) / penalty)
            for n, (state, link, stride) in enumerate(directions):
                coefficients = bases[n].T @ state
                coefficients -= np.clip(coefficients, -threshold, threshold)
                coefficients *= link
                bases[n] = _turned(bases[n], state @ coefficients.T)
                np.matmul(bases[n], coefficients, out=fitted)
                _scatter(state, fitted, link, stride, grid.joined, single(1 / growth), rhs)
            system.solve(rhs, x)
            penalty *= growth
            yield Iterate(x, gap)


def _turned(basis: Floats, correlation: Floats) -> Floats:
    """The best basis for the coefficients. A spectrum that none of them uses stays as it was, not arbitrary."""
    return nearest_orthonormal(correlation + (1e-9 * np.abs(correlation).max() + 1e-30) * basis.astype(np.float64))


@kernel
def _absorb_error(data: Floats, x: Floats, threshold: float, decay: float, multiplier: Floats, out: Floats) -> float:
    """Update e and its multiplier, write the target of x, and return ||y - x - e||^2."""
    violation = 0.0
    for b in range(len(x)):
        observed, estimate, dual, target, total = data[b], x[b], multiplier[b], out[b], single(0)
        for i in range(len(target)):
            kept = clip(or_zero(observed[i] - estimate[i] + dual[i]), -threshold, threshold)
            residual = kept - dual[i]
            total += residual * residual
            dual[i] = decay * kept
            target[i] = estimate[i] + residual + dual[i]
        violation += total
    return violation


@kernel
def _scatter(
    state: Floats, fitted: Floats, link: Floats, stride: int, joined: Floats, decay: float, rhs: Floats
) -> None:
    """As a split's `scatter`, with z given. A stride of 0 stands for the difference between bands."""
    pull = np.empty(rhs.shape[1], np.float32)
    for b in range(len(rhs)):
        if stride or joined[b]:
            values, fit = state[b], fitted[b]
            for i in range(len(pull)):
                excess = link[i] * (values[i] - fit[i])
                pull[i] = values[i] - excess - decay * excess
                values[i] = decay * excess
            if stride:
                add_difference_adjoint(pull, stride, rhs[b])
            else:
                add_band_difference_adjoint(pull, b, rhs)
