"""l0-l1 hybrid total variation (Wang, Wang, Chanussot and Hong, 2021).

    minimise ||t - x - s||^2 + sparse_weight ||s||_1 + tv_weight ||D Dz x||_1
    subject to: at most a given number of pixels have a spatial gradient D x in any band

ADMM splits off both differences. For sensing the data term is ||y - A x||^2, and it is split off too.
The choice of edges never comes to rest by itself, so it ends after `edge_iterations`. What remains is convex.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._models.variational import (
    Iterate,
    Levels,
    Problem,
    SensingModel,
    given,
    out_of_range,
    surveyed_edge_strength,
)
from hsiscale._numerics.compiled import single
from hsiscale._numerics.fidelity import FitSplit, Observation, Samples, without_outliers
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._numerics.proximal import largest_groups
from hsiscale._numerics.splits import SpatialSplit
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.texture import SHARES, edge_density

# Where few samples are measured, a stiff split of the spatial differences holds the estimate at its first guess.
_SENSING_EDGE_PENALTY = 0.05


@dataclass(frozen=True)
class L0L1HTV(SensingModel):
    sparse_weight: float | None = None
    tv_weight: float | None = None
    edge_share: float | None = None
    edge_iterations: int = 40
    penalty: float | None = None

    working_set = 15.0
    settles_on_noise = True
    positive = ("sparse_weight", "edge_iterations", "penalty")
    denoising_only = ("sparse_weight",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.edge_share is not None and self.edge_share > 1:
            raise out_of_range("edge_share", self.edge_share, "from 0 to 1")

    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        return {
            "sparse_weight": 2 * levels.outlier_limit,
            "tv_weight": 1.8 * levels.noise + 0.7 * levels.outlier_limit,
            "edge_share": max(1 - 1.15 * levels.flat**2, 0.1),
            "penalty": 0.7,
            "iterations": 200,
            "tolerance": levels.tolerance,
        }

    def sensing_defaults(self, noise: float, ratio: float) -> dict[str, Any]:
        tv_weight = 4e-4 + 1.5 * noise
        return {
            "tv_weight": tv_weight,
            "edge_share": max(0.9 + 0.1 * ratio - noise, 0.7),
            "penalty": min(12 * tv_weight, 0.3),
            "iterations": 500,
            "tolerance": 1.5e-4,
        }

    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        data, threshold = problem.observation.data, single(given(self.sparse_weight) / 2)

        def target(x: Floats, out: Floats) -> None:
            without_outliers(data, x, threshold, out)

        return self._admm(problem, self.edge_budget(problem, stats), target, given(self.penalty), given(self.penalty))

    def sensing_steps(self, problem: Problem[Observation]) -> Iterator[Iterate]:
        fit, share = FitSplit(problem.grid, problem.observation), 1 / (1 + given(self.penalty))

        def target(x: Floats, out: Floats) -> None:
            fit.step(x, lambda _: share, out)

        budget = round(given(self.edge_share) * problem.grid.count)
        return self._admm(problem, budget, target, 1.0, _SENSING_EDGE_PENALTY)

    def edge_budget(self, problem: Problem[Samples], stats: Statistics) -> int:
        """The scene's edges are shared out by content: a tile gets as many as it has of the strongest gradients."""
        share = given(self.edge_share)
        if share in (0, 1):
            return round(share * problem.grid.count)
        strength, quantiles = surveyed_edge_strength(problem, stats), stats.texture["edge_strength"]
        if "edge_density" in stats.texture:  # version 1 of the statistics lacks it
            strength, quantiles = edge_density(strength, problem.grid.footprint), stats.texture["edge_density"]
        weakest = np.interp(1 - share, SHARES, quantiles)
        return int(np.count_nonzero(problem.grid.present * (strength >= weakest)))

    def _admm(
        self,
        problem: Problem[Observation],
        budget: int,
        data_target: Callable[[Floats, Floats], None],
        slope_penalty: float,
        edge_penalty: float,
    ) -> Iterator[Iterate]:
        """The penalties are relative to the weight of the data's target."""
        grid, x = problem.grid, problem.start
        threshold = given(self.tv_weight) / (2 * given(self.penalty))
        edges, slopes = SpatialSplit(grid), SpatialSplit(grid, mixed=True)
        system, rhs = DifferenceSystem(grid, spatial=edge_penalty, mixed=slope_penalty), grid.zeros()
        for iteration in count():
            data_target(x, rhs)
            slopes.gather(x)
            slopes.scatter(rhs, slope_penalty, threshold)
            energy = edges.gather(x, power=2).sum(0)
            if iteration < self.edge_iterations:
                kept = largest_groups(energy, budget)
            edges.scatter(rhs, edge_penalty, scale=kept)
            system.solve(rhs, x)
            yield Iterate(x)
