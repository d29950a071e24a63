"""An opened cube in words, without reading its samples."""

import json
import math

import numpy as np
import xarray as xr

from hsiscale._arrays import Mask
from hsiscale._cube.canonical import band_widths, good_bands, wavelengths
from hsiscale._cube.georeference import apply, crs_of, is_rotated, transform_of
from hsiscale._io.contents import as_text
from hsiscale._io.opening import LOOKUP_COORDINATE
from hsiscale._io.text import size_text


def summarise(cube: xr.DataArray) -> dict[str, str]:
    bands, rows, columns = cube.shape
    return {
        "format": cube.encoding["source_format"],
        "size": f"{rows} rows x {columns} columns x {bands} bands ({size_text(cube.nbytes)} as float32)",
        **_spectral(cube),
        **_place(cube),
        **{key: as_text(cube.attrs[key]) for key in ("units", "description") if isinstance(cube.attrs.get(key), str)},
        **_history(cube),
    }


def _spectral(cube: xr.DataArray) -> dict[str, str]:
    centres, widths, bad = wavelengths(cube), band_widths(cube), ~good_bands(cube)
    facts = {"wavelengths": "unknown" if centres is None else f"{centres.min():g} to {centres.max():g} nm"}
    if centres is not None and (np.diff(centres) < 0).any():
        facts["wavelengths"] += ", not in rising order"
    if widths is not None:
        facts["fwhm"] = " to ".join(dict.fromkeys(f"{end:.4g}" for end in (widths.min(), widths.max()))) + " nm"
    return facts | {"bad bands": f"{_ranges(bad)} ({bad.sum()} of {bad.size})" if bad.any() else "none marked"}


def _ranges(flags: Mask) -> str:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
    return ",".join(str(start) if stop - start == 1 else f"{start}-{stop - 1}" for start, stop in edges)


def _place(cube: xr.DataArray) -> dict[str, str]:
    crs, grid = crs_of(cube), transform_of(cube)
    if grid is None:
        extras = {"latitude": "latitudes and longitudes", LOOKUP_COORDINATE: "a lookup table for `ortho`"}
        held = " and ".join(words for name, words in extras.items() if name in cube.coords)
        return {"place": f"a swath in sensor geometry, with {held}" if held else "not georeferenced"}
    x, y = apply(grid, np.array([0, cube.sizes["x"]] * 2), np.repeat([0, cube.sizes["y"]], 2))
    turn = f", rotated by {math.degrees(math.atan2(grid.d, grid.a)):g} degrees" if is_rotated(grid) else ""
    return {
        "crs": "unknown" if crs is None else crs.to_string(),
        "pixel": f"{math.hypot(grid.a, grid.d):g} x {math.hypot(grid.b, grid.e):g}{turn}",
        "bounds": ",".join(f"{edge:.10g}" for edge in (x.min(), y.min(), x.max(), y.max())),
    }


def _history(cube: xr.DataArray) -> dict[str, str]:
    try:
        record = dict(json.loads(cube.attrs["provenance"]))
    except (KeyError, TypeError, ValueError):  # another program's attribute of the same name
        return {}
    labels = {"version": "hsiscale", "method": "method", "parameters": "parameters", "command": "command"}
    return {label: as_text(record[key]) for key, label in labels.items() if record.get(key)}
