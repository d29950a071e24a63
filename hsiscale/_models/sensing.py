"""From a window of the scene to its measurements, and back by way of a model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._models.base import Solution
from hsiscale._models.scaling import Scaling
from hsiscale._models.variational import Problem, SensingModel
from hsiscale._numerics.fidelity import Samples
from hsiscale._numerics.filling import filled
from hsiscale._numerics.grid import Grid, footprint_of
from hsiscale._numerics.sampling import Measurements, Sampling, Sensor

_DEVIATIONS_IN_RANGE = 6


def measure(data: Floats, sampling: Sampling, breaks: Mask, row: int, column: int) -> tuple[Mask, Floats]:
    """The footprint and the measurements of a window (band, y, x) of whole blocks, with NaN where missing."""
    footprint = footprint_of(data)
    if sampling.kind == "hadamard" and np.isnan(data[:, footprint]).any():
        data = filled(data, breaks, np.nan)  # one gap would spoil every measurement of its block and band
    sensor = Sensor(sampling, footprint, len(data), row, column)
    return footprint, sensor.pack(sensor.analyse(data.reshape(len(data), -1)))


@dataclass(frozen=True, eq=False)
class Rebuilder:
    model: SensingModel
    sampling: Sampling
    mean: Floats  # of every band. Those that are constant or missing take this value.
    active: Mask
    breaks: Mask
    scaling: Scaling

    @classmethod
    def of(
        cls, model: SensingModel, sampling: Sampling, mean: Floats, deviation: Floats, breaks: Mask, noise: float
    ) -> Self:
        active = deviation > 0
        scaling = Scaling(mean[active], _DEVIATIONS_IN_RANGE * deviation[active])
        if not model.normalize:
            scaling = Scaling(mean[active], np.ones(active.sum()))
        level = float(np.median(noise / scaling.span)) if active.any() else 0.0
        return cls(
            model.completed(model.sensing_defaults(level, sampling.ratio)), sampling, mean, active, breaks, scaling
        )

    def __call__(self, footprint: Mask, packed: Floats, row: int, column: int) -> Solution:
        """All blocks of a window are solved as one problem, so no edge shows between them."""
        cube = np.where(footprint, self.mean[:, None, None], np.float32(np.nan))
        if not (footprint.any() and self.active.any()):
            return Solution(cube)
        problem = self._pose(Sensor(self.sampling, footprint, len(cube), row, column), footprint, packed)
        solution = self.model.run(self.model.sensing_steps(problem), problem)
        cube[self.active] = np.where(footprint, solution.data, np.float32(np.nan))
        return Solution(cube, solution.iterations, solution.converged)

    def _pose(self, sensor: Sensor, footprint: Mask, packed: Floats) -> Problem[Measurements]:
        grid = Grid(footprint, self.breaks)
        of_one = sensor.analyse(np.ones((1, footprint.size), np.float32))
        coefficients = np.ascontiguousarray(sensor.unpack(packed)[:, self.active])
        coefficients -= of_one * self.scaling.low
        coefficients /= self.scaling.span
        # Bands are alike, so the first guess takes each missing coefficient from the nearest bands that have it.
        unknown = 0.0 if self.sampling.kind == "hadamard" else np.nan
        guess = filled(coefficients.T[:, None], self.breaks, unknown, axes=(0,))[:, 0]
        start = grid.zeros()
        sensor.synthesise(np.ascontiguousarray(guess.T), start)
        start = filled(np.where(footprint, start.reshape(-1, *footprint.shape), np.float32(np.nan)), self.breaks, 0.0)
        return Problem(grid, Measurements(sensor, Samples(coefficients)), start.reshape(grid.shape), self.scaling)
