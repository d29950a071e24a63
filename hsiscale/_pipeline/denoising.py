"""From the user's options to the solver of a scene's tiles: the survey, the statistics fitted to it, and the record."""

import logging
import os
import shlex
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from dask.base import tokenize

from hsiscale._arrays import Floats
from hsiscale._cube.canonical import canonical, good_bands, source_of, wavelengths
from hsiscale._engine.cluster import Cluster, current, using
from hsiscale._engine.memory import Budget, MemoryPlan, Reading
from hsiscale._engine.plans import Plan, run_plan
from hsiscale._engine.restoration import Restoration
from hsiscale._engine.windows import WindowReader, run_calls
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.location import Location
from hsiscale._io.opening import reading_of
from hsiscale._io.statistics import read_statistics
from hsiscale._models.base import CustomModel
from hsiscale._models.tile_solver import TileSolver
from hsiscale._numerics.gaps import LARGEST
from hsiscale._output.identity import digest_of
from hsiscale._pipeline.mask import checked_mask, storage_options_of
from hsiscale._pipeline.parameters import CheckedParameters, check_parameters, checked_saturation
from hsiscale._survey.borrowing import borrowed, check_bands, check_directions
from hsiscale._survey.statistics import Statistics
from hsiscale._survey.survey import Call, notes_on, survey_scene
from hsiscale._tiling import Tiling, Window, choose_sizes

_log = logging.getLogger("hsiscale.survey")


@dataclass(eq=False, repr=False)
class Denoising(Restoration):
    """Making one checks all that can be checked, and reads no sample. The survey waits for the first use."""

    source: xr.DataArray
    checked: CheckedParameters
    asked: dict[str, Any]  # the other keywords of `restore`, as they were given
    tile: int
    overlap: int
    mask: xr.DataArray | None = None
    given: Statistics | None = None
    surveyed: Statistics | None = None
    _fitted: tuple[TileSolver, list[str]] | None = field(default=None, init=False)
    _fitting: threading.Lock = field(default_factory=threading.Lock, init=False)
    diagnostics = True

    @classmethod
    def of(cls, cube: xr.DataArray, method: Any, parameters: Mapping[str, Any], **asked: Any) -> Self:
        asked = {name: asked.get(name) for name in ("tile", "overlap", "stats", "mask", "saturation")}
        checked, source, stats = check_parameters(method, parameters), canonical(cube), asked["stats"]
        sizes = choose_sizes(asked["tile"], asked["overlap"], checked.overlap, 4 * len(source) * checked.working_set)
        mask = checked_mask(asked["mask"], cube)
        checked_saturation(asked["saturation"], len(source))
        if isinstance(stats, str | os.PathLike):
            stats = read_statistics(Location.of(stats, storage_options_of(cube)))
        if stats is not None:
            if not isinstance(stats, Statistics):
                raise HsiscaleError(
                    f"stats is a {type(stats).__name__}; give the result of survey(), or its saved file"
                )
            check_bands(stats, wavelengths(source), good_bands(source))
            check_directions(stats, checked.stripes, checked.heading)
        elif not good_bands(source).any():
            raise HsiscaleError("every band is marked bad, so there is nothing to restore; check the bad band list")
        return cls(source, checked, asked, *sizes, mask, stats)

    @property
    def working_set(self) -> float:
        return self.checked.working_set

    @property
    def tiling(self) -> Tiling:
        return Tiling.even((self.source.shape[1], self.source.shape[2]), self.tile, self.overlap)

    @property
    def statistics(self) -> Statistics | None:
        return self.given or self.surveyed

    @property
    def solver(self) -> TileSolver:
        return self.fit()[0]

    @property
    def choices(self) -> dict[str, Any]:
        model, saturation = self.checked.model, self.asked["saturation"]
        defaults = {"stripes": "auto", "heading": None} | {field.name: field.default for field in fields(model)}
        return {
            "method": tokenize(model.function) if isinstance(model, CustomModel) else self.checked.method,
            "parameters": {name: value for name, value in self.checked.given.items() if value != defaults[name]},
            "tile or overlap": [self.asked[name] and int(self.asked[name]) for name in ("tile", "overlap")],
            "saturation": None if saturation is None else np.asarray(saturation).tolist(),
            "statistics": self.given and digest_of(self.given),
        }

    def __repr__(self) -> str:
        return f"<restored by {self.checked.method}>"

    def in_tiles_of(self, tile: int, overlap: int) -> Self:
        if (tile, overlap) == (self.tile, self.overlap):
            return self
        other = replace(self, tile=tile, overlap=overlap)
        other._fitted = self._fitted
        return other

    def known_provenance(self) -> dict[str, Any]:
        return self.provenance if self._fitted else {"method": self.checked.method, "parameters": self.checked.given}

    def tile_solver(self) -> Any:
        return self.solver if self._fitted else _AfterTheSurvey(self)

    def survey(self, memory: str | None = None) -> Statistics:
        executor, stripes = current(), self.checked.stripes
        executor.check_reading(source_of(self.source))
        _, threads, limit = executor.capacity()
        wish = MemoryPlan(self.source.shape, surveyors=threads, reading=Reading.of(self.source))
        budget = Budget.of(memory, limit, isinstance(executor, Cluster))
        plan = (budget if memory or budget.on_cluster else budget.stretched_for(wish)).fit(wish, shrink_tile=False)
        with using(executor.limited(plan.surveyors)):
            bands = good_bands(self.source), wavelengths(self.source)
            stats = survey_scene(_Scene(self.source, self.mask), *bands, stripes, self.checked.heading, self._ceilings)
        stats = replace(stats, notes=tuple(notes_on(stats, stripes, self.source.attrs.get("geometry") == "map")))
        if not stats.active.any():
            warnings.warn(stats.notes[0], HsiscaleWarning, stacklevel=3)
        for name, text in stats.summary().items() if stats.active.any() else ():
            _log.info("%s: %s", name, text)
        return stats

    def description(self) -> dict[str, Any]:
        (solver, misfits), saturation = self.fit(), self.asked["saturation"]
        extra = {} if self.mask is None else {"mask": self.mask.encoding.get("source", "an array")}
        if saturation is not None:
            extra["saturation"] = np.nan_to_num(np.asarray(saturation, float), posinf=float(LARGEST)).tolist()
        settings = {"method": solver.method, "tile": self.tile, "overlap": self.overlap, **self.checked.given, **extra}
        return {
            "method": solver.method,
            "parameters": solver.parameters,
            "survey": {name: text for name, text in solver.stats.summary().items() if name not in ("scene", "notes")},
            "notes": list(solver.stats.notes),
            **extra,
            **({"warnings": misfits} if misfits else {}),
            "command": f"hsiscale.restore(cube, {', '.join(f'{name}={value!r}' for name, value in settings.items())})",
            **({"input": str(path)} if (path := self.source.encoding.get("source")) else {}),
        }

    def shell_command(self, target: Location, writing: dict[str, Any]) -> str | None:
        """The command line that gives the same result on any machine, if one can."""
        reading, raw = reading_of(self.source), self.checked.raw
        files = {name: self.asked[name] for name in ("stats", "mask") if self.asked[name] is not None}
        options = {"method": self.checked.method, "tile": self.tile, "overlap": self.overlap} | files
        options |= {"saturation": self.asked["saturation"], **(reading or {}), **writing}
        plain = all(map(_is_a_word, [*options.values(), *raw.values()]))
        if reading is None or isinstance(self.checked.model, CustomModel) or not plain:
            return None
        options |= {name: Location.of(file) for name, file in files.items()}
        words = ["hsiscale", "restore", self.source.encoding["source"], str(target)]
        words += [word for name, value in raw.items() for word in ("--set", f"{name}={value}")]
        for name, value in options.items():
            if value is not None:
                words += [f"--{name.replace('_', '-')}", *([] if value is True else [str(value)])]
        return shlex.join(words)

    @property
    def _ceilings(self) -> Floats | None:
        return checked_saturation(self.asked["saturation"], len(self.source))

    def fit(self) -> tuple[TileSolver, list[str]]:
        """Runs the survey, or checks the statistics that were given, unless that is done."""
        with self._fitting:
            if self._fitted is None:
                self.surveyed = None if self.given else self.surveyed or self.survey()
                self._fitted = self._fitted_to(self.given or self.surveyed)
        return self._fitted

    def _fitted_to(self, stats: Any) -> tuple[TileSolver, list[str]]:
        """The solver has the statistics without what does not hold for this cube. The warnings say what that is."""
        misfits: list[str] = []
        if self.checked.stripes == "none":
            stats = replace(stats.without_stripes(), streaks=None, interference=None)
        if self.given:
            current().check_reading(source_of(self.source))
            stats, misfits = borrowed(stats, _Scene(self.source, self.mask))
        for misfit in misfits:
            warnings.warn(misfit, HsiscaleWarning, stacklevel=5)
        if self._ceilings is not None:
            stats = stats.with_ceilings(self._ceilings[stats.active])
        centres = wavelengths(self.source)
        stats = replace(stats, shape=self.source.shape, wavelength=stats.wavelength if centres is None else centres)
        model = self.checked.model.resolved(stats) if stats.active.any() else self.checked.model
        return TileSolver(self.checked.method, model, stats, self.working_set), misfits


def _is_a_word(value: Any) -> bool:
    numbers = isinstance(value, list) and all(isinstance(item, int | float) for item in value)
    return numbers or isinstance(value, str | int | float | os.PathLike | None)


@dataclass(frozen=True)
class _AfterTheSurvey:
    """The solver of a lazy array whose survey was deferred. The first tile starts it, and the others wait."""

    denoising: Denoising

    def __call__(self, *arguments: Any) -> Any:
        return self.denoising.solver(*arguments)

    def __reduce__(self) -> Any:
        if not self.denoising.statistics and isinstance(current(), Cluster):
            raise HsiscaleError("on a cluster, only save() can start a deferred survey; leave out defer=True")
        return next, (iter([self.denoising.solver]),)


class _Scene:
    """The survey's way to a cube's windows."""

    def __init__(self, cube: xr.DataArray, mask: xr.DataArray | None) -> None:
        self._whole = WindowReader(cube)
        self._masked = self._whole if mask is None else WindowReader(cube, mask)
        self.shape = self._whole.shape

    def each(self, stage: str, calls: Sequence[Call], receive: Callable[[Any], None] | None = None) -> list[Any]:
        reads = [(function, [(self._masked, window) for window in windows]) for function, windows in calls]
        return run_calls(stage, reads, receive)

    def alone(self, stage: str, call: Call, *, masked: bool = True) -> Any:
        function, windows = call
        reader = self._masked if masked else self._whole
        return run_plan(stage, lambda steps, data: steps.alone(function, data), reader, windows)

    def planned(self, stage: str, plan: Plan, windows: Sequence[Window]) -> Any:
        return run_plan(stage, plan, self._masked, windows)
