"""Low rank and double-sparsity total variation (Huang, Chen, Wang and Yan, 2024).

    minimise ||y - x - s||^2 / 2 + sparse_weight ||s||_1 + tv_weight ||W D x||_1 + lambda_3 ||x||_{w,*}

W is one over the l1 norm of each difference spectrum and w one over each singular value, both renewed in every
iteration. ADMM splits x = u, D u = v and x = p. Algorithm 1 splits s too; algorithm 2 updates v before u.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._models.variational import Iterate, Levels, Problem, VariationalModel, given
from hsiscale._numerics.compiled import kernel, single
from hsiscale._numerics.fidelity import Samples, or_zero, without_outliers
from hsiscale._numerics.grid import Grid
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._numerics.proximal import clip, shrink_singular_values
from hsiscale._numerics.splits import SpatialSplit
from hsiscale._survey.statistics import Statistics


@dataclass(frozen=True)
class LRDSTV(VariationalModel):
    algorithm: Literal[1, 2] = 2
    sparse_weight: float | None = None
    tv_weight: float | None = None
    rank_weight: float | None = None
    penalty: float = 4.0

    working_set = 18.0
    settles_on_noise = True
    positive = ("sparse_weight", "penalty")

    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        return {
            "sparse_weight": 2 * levels.outlier_limit,
            "tv_weight": (0.006 + 0.3 * levels.flat**8) * len(stats.noise) * levels.noise**2,
            "rank_weight": (0.36 - 0.3 * min(levels.outliers, 0.2)) * levels.noise**2,
            "iterations": 300,
            "tolerance": levels.tolerance,
        }

    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        return self._first_algorithm(problem) if self.algorithm == 1 else self._second_algorithm(problem)

    def _first_algorithm(self, problem: Problem[Samples]) -> Iterator[Iterate]:
        grid, data, x, penalty = problem.grid, problem.observation.data, problem.start, self.penalty
        u, p, u_dual, p_dual, fit, rhs = (x.copy() for _ in range(6))
        differences, system = SpatialSplit(grid), DifferenceSystem(grid, spatial=1.0)
        threshold = single(given(self.sparse_weight) / penalty)
        without_outliers(data, x, single(given(self.sparse_weight)), fit)
        sparse_argument = np.nan_to_num(data - fit)
        while True:
            _average(fit, u, p, u_dual, p_dual, single(penalty), x, rhs, single(0))
            self._shrink_differences(differences, u, rhs, multiplier_only=False)
            system.solve(rhs, u)
            _split_sparse(data, x, threshold, single(penalty), sparse_argument, fit)
            self._shrink_rank(grid, p_dual, p)
            yield Iterate(x)

    def _second_algorithm(self, problem: Problem[Samples]) -> Iterator[Iterate]:
        """The linear step is taken for the change of u, which spares storing v."""
        grid, data, x, penalty = problem.grid, problem.observation.data, problem.start, self.penalty
        u, p, ahead, u_dual, p_dual, fit, rhs = (x.copy() for _ in range(7))
        differences, system = SpatialSplit(grid), DifferenceSystem(grid, spatial=1.0)
        while True:
            without_outliers(data, x, single(given(self.sparse_weight)), fit)
            _average(fit, u, p, u_dual, p_dual, single(penalty), x, rhs, single(1))
            self._shrink_differences(differences, ahead, rhs, multiplier_only=True)
            system.solve(rhs, ahead)
            _advance(u, ahead)
            self._shrink_rank(grid, p_dual, p)
            yield Iterate(x)

    def _shrink_differences(self, split: SpatialSplit, cube: Floats, rhs: Floats, multiplier_only: bool) -> None:
        thresholds = given(self.tv_weight) / self.penalty / (split.gather(cube, power=1) + 1e-12)
        split.scatter(rhs, 1.0, thresholds, multiplier_only=multiplier_only)

    def _shrink_rank(self, grid: Grid, argument: Floats, out: Floats) -> None:
        # Noise reaches singular values of its deviation times this root, whatever the size of the tile.
        reach = np.sqrt(grid.count) + np.sqrt(len(argument))
        shrink_singular_values(argument, grid.present, given(self.rank_weight) * reach**2 / self.penalty, out)


@kernel
def _average(
    fit: Floats,
    u: Floats,
    p: Floats,
    u_dual: Floats,
    p_dual: Floats,
    penalty: float,
    x: Floats,
    rhs: Floats,
    less_u: float,
) -> None:
    """The step for x. Both duals enter and leave as x + multiplier, the arguments of the steps for u and p."""
    share = single(1) / (penalty + penalty + single(1))
    for b in range(len(x)):
        data, smooth, low, first, second, estimate, target = fit[b], u[b], p[b], u_dual[b], p_dual[b], x[b], rhs[b]
        for i in range(len(estimate)):
            one, two = first[i] - smooth[i], second[i] - low[i]
            estimate[i] = share * (data[i] + penalty * (smooth[i] - one + low[i] - two))
            first[i], second[i] = estimate[i] + one, estimate[i] + two
        for i in range(len(estimate)):
            target[i] = first[i] - less_u * smooth[i]


@kernel
def _advance(u: Floats, change: Floats) -> None:
    """Add the change to u, and leave in its place where the same change again would lead."""
    for b in range(len(u)):
        values, ahead = u[b], change[b]
        for i in range(len(values)):
            values[i] += ahead[i]
            ahead[i] += values[i]


@kernel
def _split_sparse(data: Floats, x: Floats, threshold: float, penalty: float, argument: Floats, fit: Floats) -> None:
    """Update s and `argument`, s + its multiplier, and write y - s. In gaps s is free."""
    for b in range(len(x)):
        observed, estimate, values, target = data[b], x[b], argument[b], fit[b]
        for i in range(len(target)):
            multiplier = clip(values[i], -threshold, threshold)
            residual = or_zero(observed[i] - estimate[i])
            sparse = (residual + penalty * (values[i] - multiplier - multiplier)) / (single(1) + penalty)
            values[i] = sparse + multiplier
            target[i] = estimate[i] + residual - sparse
