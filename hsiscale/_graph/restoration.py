"""What a restored array remembers of its making, and the layers that its tiles yield."""

import threading
import warnings
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

import numpy as np
import xarray as xr

from hsiscale._arrays import Floats, Mask
from hsiscale._errors import HsiscaleWarning
from hsiscale._graph.tiles import Job, Layers, Outcome, TileGraph
from hsiscale._graph.windows import WindowReader
from hsiscale._models.guard import Balance
from hsiscale._models.tile_solver import SolvedTile
from hsiscale._tiling import Index, Tiling

# Beside the cube, by name: dimensions, type and meaning.
DIAGNOSTICS = {
    "removed": (("y", "x"), np.float32, "RMS change of the samples that were not replaced, in noise deviations"),
    "replaced": (("y", "x"), np.uint16, "number of samples that were replaced"),
    "flags": (("band", "y", "x"), np.uint8, "why a sample was replaced, or that it is clipped"),
    "residual": (("band", "y", "x"), np.float32, "input minus restored cube"),
}
_ENCODING_KEY = "restoration"
_TALLYING = threading.Lock()  # not on the instance, which a cluster pickles


class Solver(Protocol):
    @property
    def method(self) -> str: ...

    @property
    def working_set(self) -> float: ...

    def records(self) -> dict[str, Any]: ...

    def warm_up(self) -> None: ...

    def __call__(
        self, data: Floats, row: int, column: int, weights: Floats | None = None, mask: Mask | None = None
    ) -> SolvedTile: ...


@dataclass(frozen=True, eq=False)
class SolveLayers:
    solver: Solver
    names: tuple[str, ...]

    def __call__(
        self, data: Floats, row: int, column: int, weights: Floats, mask: Mask | None = None
    ) -> tuple[Layers, Outcome]:
        solved = self.solver(data, row, column, weights, mask)
        layers = {name: data - solved.cube if name == "residual" else getattr(solved, name) for name in self.names}
        return layers, Outcome(int(solved.iterations), bool(solved.converged), solved.balance)

    def warm_up(self) -> None:
        self.solver.warm_up()


@dataclass(eq=False)
class Restoration:
    """It travels in the array's `encoding`, so that the attributes stay exactly the input's."""

    source: xr.DataArray  # canonical
    solver: Solver
    tiling: Tiling
    provenance: dict[str, Any]
    method: Any  # as given: a name or a function
    given: dict[str, Any]  # the parameters
    diagnostics: bool = True  # whether there is an input to compare the result with
    mask: xr.DataArray | None = None
    _result_name: str = field(default="", init=False)

    def __post_init__(self) -> None:
        # A crop inherits the provenance, and only this tells that its tiles lay elsewhere.
        self.provenance["shape"] = list(self.source.shape)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> Any:
        """A pickled result must not drag its whole input along."""
        return type(None), ()

    def __repr__(self) -> str:
        return f"<restored by {self.solver.method}>"

    def like(self, original: xr.DataArray, dimensions: tuple[Any, ...]) -> xr.DataArray:
        """The lazy result, laid out as the original, whose spectral, y and x dimensions are given."""
        job = Job(self.tiling, SolveLayers(self.solver, ("cube",)), _CubeOnly(self.tiling.count))
        data = TileGraph(WindowReader(self.source, self.mask), job).array()
        result = original.copy(deep=False, data=data.transpose([dimensions.index(name) for name in original.dims]))
        # How the input was packed or chunked on disk does not suit the result.
        result.encoding = {key: value for key, value in original.encoding.items() if key == "grid_mapping"}
        result.encoding[_ENCODING_KEY] = self
        self._result_name = result.data.name
        return result

    def yields(self, array: xr.DataArray) -> bool:
        """Whether the array is still the result itself, rather than something computed from it."""
        return array.chunks is not None and array.data.name == self._result_name


def restoration_of(array: xr.DataArray) -> Restoration | None:
    return array.encoding.get(_ENCODING_KEY)


def warn_of_unconverged(tiles: str) -> None:
    warnings.warn(
        f"{tiles} reached the limit of iterations before converging; raise the method's limit for a closer solution",
        HsiscaleWarning,
        stacklevel=3,
    )


def sound_alarms(balance: Balance | None) -> list[str]:
    alarms = list(balance.alarms()) if balance else []
    for alarm in alarms:
        warnings.warn(alarm, HsiscaleWarning, stacklevel=3)
    return alarms


class _CubeOnly:
    """No task of a lazy array sees all tiles.

    So the first one that did not converge speaks for them all, and the last one to arrive checks their balance.
    """

    def __init__(self, tiles: int) -> None:
        self._warned, self._tiles = False, tiles
        self._arrived: set[Index] = set()
        self._balance: Balance | None = None

    def __call__(self, index: Index, layers: Layers, outcome: Outcome) -> Floats:
        if not outcome.converged and not self._warned:
            self._warned = True
            warn_of_unconverged("at least one tile")
        with _TALLYING:
            if index not in self._arrived:
                self._arrived.add(index)
                self._balance = Balance.merged([self._balance, outcome.balance])
                if len(self._arrived) == self._tiles:
                    sound_alarms(self._balance)
        return layers["cube"]
