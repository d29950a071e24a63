import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from hsiscale._api.mask import checked_mask
from hsiscale._api.parameters import CheckedParameters, check_parameters, checked_saturation
from hsiscale._api.solver import fitted_to, make_solver
from hsiscale._api.survey import load_statistics, survey
from hsiscale._arrays import Floats
from hsiscale._cube.canonical import canonical, dimensions, source_of
from hsiscale._cube.georeference import current_grid_mapping
from hsiscale._errors import HsiscaleError
from hsiscale._graph.restoration import Restoration
from hsiscale._models.custom import CustomModel
from hsiscale._models.registry import DEFAULT_METHOD
from hsiscale._numerics.gaps import LARGEST
from hsiscale._run.cluster import active_cluster
from hsiscale._survey.statistics import Statistics
from hsiscale._tiling import Tiling, choose_sizes


def restore(
    cube: xr.DataArray,
    method: str | Callable[[Floats, Statistics], Floats] = DEFAULT_METHOD,
    tile: int | None = None,
    overlap: int | None = None,
    stats: Statistics | str | os.PathLike[str] | None = None,
    *,
    mask: Any = None,
    saturation: Any = None,
    **parameters: Any,
) -> xr.DataArray:
    """Restore a cube lazily. The result is float32, with the cube's dimensions, coordinates and attributes.

    `method` is a name or a function of a (band, y, x) tile and the statistics, and `parameters` are the method's.
    `tile` is the largest side of a tile and `overlap` what neighbours share, in pixels; None suits them to the method.
    `stats` is a survey, or the path of a saved one. Without it the cube is surveyed now; with it, a few windows
    are read to check that it fits. Nothing else is computed.
    `mask` is true for the pixels to leave out and as they are: an array or a DataArray (y, x), or a raster's path.
    `saturation` is the value, or each band's, from which samples are clipped. None finds it; inf means none.
    """
    checked = check_parameters(method, parameters)
    source = canonical(cube)
    tile, overlap = sizes_for(checked, source.shape[0], tile, overlap)
    mask = checked_mask(mask, cube)
    checked_saturation(saturation, len(source))
    if cluster := active_cluster():
        cluster.check(source_of(source))
    surveyed = stats is None
    if stats is None:
        stats = survey(cube, mask=mask, saturation=saturation, **checked.for_survey)
    elif isinstance(stats, str | os.PathLike):
        stats = load_statistics(stats)
    elif not isinstance(stats, Statistics):
        raise HsiscaleError(f"stats is a {type(stats).__name__}; give the result of survey(), or its saved file")
    placed = cube.assign_coords(current_grid_mapping(source))
    restored = prepare(source, checked, stats, tile, overlap, mask, saturation, surveyed).like(placed, dimensions(cube))
    if "_FillValue" not in restored.attrs:  # so that rioxarray knows the gaps when it reprojects or writes
        restored.encoding["_FillValue"] = math.nan
    return restored


def sizes_for(checked: CheckedParameters, bands: int, tile: int | None, overlap: int | None) -> tuple[int, int]:
    return choose_sizes(tile, overlap, checked.overlap, 4 * bands * checked.working_set)


def prepare(
    source: xr.DataArray,
    checked: CheckedParameters,
    stats: Statistics,
    tile: int,
    overlap: int,
    mask: xr.DataArray | None,
    saturation: Any,
    surveyed: bool,
) -> Restoration:
    """`surveyed` says that the statistics are known to be this cube's own."""
    bands, rows, columns = source.shape
    stats, misfits = fitted_to(source, stats, checked, mask, checked_saturation(saturation, bands), surveyed)
    solver = make_solver(checked, stats)
    tiling = Tiling.even((rows, columns), tile, overlap)
    settings = {"method": solver.method, "tile": tile, "overlap": overlap, **checked.given}
    extra = {} if mask is None else {"mask": mask.encoding.get("source", "an array")}
    if saturation is not None:
        extra["saturation"] = np.nan_to_num(np.asarray(saturation, float), posinf=float(LARGEST)).tolist()
    settings |= extra
    provenance = {
        "method": solver.method,
        "parameters": solver.parameters,
        "tile": tile,
        "overlap": overlap,
        "step": [tiling.rows.step, tiling.columns.step],
        "survey": {name: text for name, text in solver.stats.summary().items() if name not in ("scene", "notes")},
        "notes": list(stats.notes),
        **extra,
        **({"warnings": misfits} if misfits else {}),
        "command": f"hsiscale.restore(cube, {', '.join(f'{name}={value!r}' for name, value in settings.items())})",
    }
    if path := source.encoding.get("source"):
        provenance["input"] = str(path)
    method = checked.model.function if isinstance(checked.model, CustomModel) else checked.method
    return Restoration(source, solver, tiling, provenance, method, checked.given, mask=mask)
