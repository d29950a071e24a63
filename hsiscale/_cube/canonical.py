"""The one form in which the package handles a cube: a DataArray on (band, y, x)."""

from collections.abc import Hashable
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from hsiscale._arrays import Floats, Mask, Source
from hsiscale._cube.units import in_nanometres
from hsiscale._errors import HsiscaleError

DIMS = ("band", "y", "x")
_SIDE = 256
WAVELENGTH_NAMES = (
    *("wavelength", "wavelengths", "wl", "wvl", "wav", "wave", "waves", "lambda", "wavelength_nm"),
    *("central_wavelength", "center_wavelength", "radiation_wavelength", "band_center", "band_centers"),
)
_NAMES = (
    {
        "band",
        "bands",
        "channel",
        "channels",
        "spectral",
        "spectrum",
        "wavenumber",
        "number_of_bands",
        *WAVELENGTH_NAMES,
    },
    {"y", "row", "rows", "line", "lines", "lat", "latitude", "northing", "downtrack", "along_track", "height", "ydim"},
    {"x", "col", "cols", "column", "columns", "sample", "samples", "lon", "long", "longitude", "easting"}
    | {"crosstrack", "cross_track", "across_track", "width", "xdim"},
)

# Keyed by the dask name, which changes with any operation on the data. The dask graph keeps the source alive.
_SOURCES: WeakValueDictionary[str, Source] = WeakValueDictionary()


def axes_named(names: tuple[Hashable, ...], spectral: Hashable | None = None) -> tuple[int, int, int] | None:
    """Positions of the spectral, y and x axes among three names, or None where the spectral one cannot be told."""
    found = [next((i for i, name in enumerate(names) if str(name).lower() in known), None) for known in _NAMES]
    if found[0] is None and spectral in names and names.index(spectral) not in found:
        found[0] = names.index(spectral)
    if found[0] is None and None in found[1:]:
        return None
    others = (axis for axis in range(3) if axis not in found)
    band, y, x = (next(others) if axis is None else axis for axis in found)
    return band, y, x


def dimensions(array: xr.DataArray) -> tuple[Hashable, Hashable, Hashable]:
    """The names of the spectral, y and x dimensions."""
    if not isinstance(array, xr.DataArray):
        raise HsiscaleError(
            f"expected an xarray.DataArray, not {type(array).__name__}; use hsiscale.open_cube(path), "
            "pick a variable of a Dataset, or wrap an array as xarray.DataArray(array, dims=('y', 'x', 'band'))"
        )
    if array.ndim != 3:
        raise HsiscaleError(f"a cube has one spectral and two spatial dimensions, not {array.dims}; select one cube")
    centres = _wavelength_coordinate(array)
    axes = axes_named(array.dims, None if centres is None else centres.dims[0])
    if axes is None:
        raise HsiscaleError(f"cannot tell which of the dimensions {array.dims} is spectral; rename it to 'band'")
    return array.dims[axes[0]], array.dims[axes[1]], array.dims[axes[2]]


def canonical(array: xr.DataArray) -> xr.DataArray:
    """The same data on (band, y, x), with NaN for gaps. Nothing is computed."""
    spectral, y, x = dimensions(array)
    if array.dtype.kind not in "fiu":
        raise HsiscaleError(f"a cube holds real numbers, not {array.dtype}; convert it with astype('float32')")
    if 0 in array.shape:
        raise HsiscaleError(f"the cube is empty, with sizes {dict(array.sizes)}; check the selection that made it")
    if not array.chunks and not array.variable._in_memory:  # opened by xarray without chunks: `.data` would load it all
        array = array.chunk({spectral: -1, y: _SIDE, x: _SIDE})
    array = _without_fill(array)
    if array.dims == DIMS:
        return array
    array = array.transpose(spectral, y, x)
    renamed = {old: new for old, new in ((y, "y"), (x, "x")) if old != new}
    array = array.drop_vars(list(renamed.values()), errors="ignore").rename(renamed)
    if spectral == "band":
        return array
    if "band" in array.coords and array["band"].dims != (spectral,):
        array = array.drop_vars("band")
    return array.swap_dims({spectral: "band"})


def wavelengths(array: xr.DataArray) -> Floats | None:
    """Band centres in nm."""
    centres = _wavelength_coordinate(array)
    if centres is not None:
        return in_nanometres(centres.values, None, centres.attrs.get("units", array.attrs.get("wavelength_units")))[0]
    spectral = dimensions(array)[0]
    if spectral in array.coords and array[spectral].dtype.kind in "fiu" and "units" in array[spectral].attrs:
        return in_nanometres(array[spectral].values, None, array[spectral].attrs["units"])[0]
    return None


def band_widths(array: xr.DataArray) -> Floats | None:
    """Full widths at half maximum in nm. Without a unit of their own they share that of the wavelengths."""
    centres = _wavelength_coordinate(array)
    if centres is None or "fwhm" not in array.coords or array["fwhm"].dims != centres.dims:
        return None
    if array["fwhm"].attrs.get("units") == "nm":
        return np.asarray(array["fwhm"].values, np.float64)
    unit = centres.attrs.get("units", array.attrs.get("wavelength_units"))
    return in_nanometres(centres.values, array["fwhm"].values, unit)[1]


def good_bands(array: xr.DataArray) -> Mask:
    spectral = dimensions(array)[0]
    for name in ("good_band", "good_wavelengths", "bbl"):
        if name in array.coords and array[name].dims == (spectral,):
            return np.asarray(array[name].values, np.float64) > 0
    return np.ones(array.sizes[spectral], bool)


def source_of(array: xr.DataArray) -> Source | None:
    """The windowed reader behind a cube, as long as its data is exactly what `open_cube` returned."""
    if array.dims != DIMS or not array.chunks:
        return None
    return _SOURCES.get(array.data.name)


def remember_source(name: str, source: Source) -> Source:
    """Tie a dask array's name to its reader. The array must hold on to the reader that this returns."""
    return _SOURCES.setdefault(name, source)


def _without_fill(array: xr.DataArray) -> xr.DataArray:
    """By default rioxarray leaves a file's nodata value in the array, and only names it in an attribute."""
    fill = array.attrs.get("_FillValue")
    if fill is None or np.isnan(fill):
        return array
    masked = array.copy(deep=False, data=np.where(array.data == fill, np.float32(np.nan), array.data))
    masked.attrs = {key: value for key, value in array.attrs.items() if key != "_FillValue"}
    return masked


def _wavelength_coordinate(array: xr.DataArray) -> xr.DataArray | None:
    usable = {str(name).lower(): c for name, c in array.coords.items() if c.ndim == 1 and c.dtype.kind in "fiu"}
    return next((usable[name] for name in WAVELENGTH_NAMES if name in usable), None)
