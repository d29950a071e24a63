"""Combined spatial and spectral weighted hyperspectral total variation (Jiang, Zhang, Zhang, Shen and Yuan, 2016).

    minimise ||u - f||^2 / 2 + spatial_weight sum_pixels W ||D u|| + spectral_weight sqrt(pixels) sum_bands W' ||Dz u||

W and W' are large where the gradient looks like noise. Both have a mean of one over the scene.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._models.variational import Iterate, Levels, Problem, Scaling, VariationalModel, given, out_of_range
from hsiscale._numerics.compiled import single
from hsiscale._numerics.fidelity import Samples, without_outliers
from hsiscale._numerics.linear_system import DifferenceSystem
from hsiscale._numerics.proximal import group_scale
from hsiscale._numerics.splits import SpatialSplit, SpectralSplit
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.texture import EXPONENTS, noise_weight, pixel_roughness


@dataclass(frozen=True)
class CSSWHTV(VariationalModel):
    spatial_weight: float | None = None
    spectral_weight: float | None = None
    exponent: float = 2.0
    penalty: float = 1.0

    working_set = 13.5
    has_sparse_term = False
    positive = ("penalty",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exponent > EXPONENTS[-1]:
            raise out_of_range("exponent", self.exponent, f"from 0 to {EXPONENTS[-1]:g}")

    def defaults(self, levels: Levels, stats: Statistics) -> dict[str, Any]:
        return {
            "spatial_weight": 0.11 * len(stats.noise) ** 0.5 * levels.noise,
            "spectral_weight": 1.25 * levels.noise,
            "iterations": 200,
            "tolerance": levels.tolerance,
        }

    def steps(self, problem: Problem[Samples], stats: Statistics) -> Iterator[Iterate]:
        grid, u, penalty = problem.grid, problem.start, self.penalty
        by_pixel, by_band = self.adaptive_weights(problem, stats)
        pixel_thresholds = given(self.spatial_weight) / penalty * by_pixel
        band_thresholds = given(self.spectral_weight) * np.sqrt(grid.count) / penalty * by_band
        spatial, spectral = SpatialSplit(grid), SpectralSplit(grid)
        system, rhs = DifferenceSystem(grid, spatial=penalty, spectral=penalty), grid.zeros()
        while True:
            without_outliers(problem.observation.data, u, single(np.inf), rhs)
            spatial.scatter(rhs, penalty, scale=group_scale(np.sqrt(spatial.gather(u, 2).sum(0)), pixel_thresholds))
            spectral.scatter(rhs, penalty, scale=group_scale(np.sqrt(spectral.gather(u)), band_thresholds))
            system.solve(rhs, u)
            yield Iterate(u)

    def adaptive_weights(self, problem: Problem[Samples], stats: Statistics) -> tuple[Floats, Floats]:
        """W for each pixel, and W' for the step from each band to the next."""
        as_surveyed = Scaling.of(stats).apply(problem.scaling.undo(problem.image(problem.start)))
        logarithms = np.log(np.maximum(stats.texture["mean_pixel_weight"], 1e-20))
        scene_mean = np.exp(np.interp(self.exponent, EXPONENTS, logarithms))
        by_pixel = noise_weight(pixel_roughness(as_surveyed, problem.grid), self.exponent) / scene_mean
        by_band = np.append(noise_weight(stats.texture["band_roughness"], self.exponent), 0) * problem.grid.joined
        return by_pixel, by_band * problem.grid.joined.sum() / max(by_band.sum(), 1e-20)
