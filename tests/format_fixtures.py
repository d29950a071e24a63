"""Small files built from the formats' documented layouts. None is square, so a swapped axis shows."""

import h5netcdf
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from hsiscale import HsiscaleError, open_cube
from hsiscale._cube.georeference import georeferenced

UTM = CRS.from_epsg(32612)
NORTH_UP = Affine(30, 0, 500_000, 0, -30, 4_100_000)
ROTATED = Affine(3, 4, 500_000, 4, -3, 4_100_000)
SWATH_GRID = Affine(0.001, 0, 10, 0, -0.001, 50)
ENVI_CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
STORED_ORDER = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (1, 2, 0)}


def counts(shape=(4, 5, 7)):
    """Whole numbers on (band, y, x) that fit every type."""
    return np.random.default_rng(0).integers(1, 250, shape).astype("f4")


def centres(bands):
    return 400.125 + 10.5 * np.arange(bands)


def scene(shape=(4, 5, 7), transform=NORTH_UP, crs=UTM):
    values = counts(shape) / 251
    values[:, 0, 0] = np.nan
    lists = {"wavelength": centres(shape[0]), "fwhm": np.full(shape[0], 5.25), "good_band": np.arange(shape[0]) != 1}
    cube = xr.DataArray(values, {name: ("band", items) for name, items in lists.items()}, ("band", "y", "x"))
    return georeferenced(cube, transform and crs, transform)


def write_envi(folder, values, extra="", *, interleave="bil", dtype="<f4", offset=0, name="scene.img"):
    bands, rows, columns = values.shape
    stored = values.transpose(STORED_ORDER[interleave]).astype(dtype)
    (folder / name).write_bytes(b"\xff" * offset + stored.tobytes())
    header = (folder / name).with_suffix(".hdr")
    header.write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {ENVI_CODES[dtype[1:]]}\ninterleave = {interleave}\nbyte order = {int(dtype[0] == '>')}\n"
        f"{extra}\n",
        encoding="utf-8",
    )
    return header


def quarter_turn_lookup(rows, columns):
    """A table that turns the swath counter-clockwise, inside an empty border of one pixel."""
    return [np.pad(np.rot90(numbers + 1), 1).astype("i4") for numbers in np.indices((rows, columns))]


def write_emit(path, values):
    bands, rows, columns = values.shape
    glt_y, glt_x = quarter_turn_lookup(rows, columns)
    row, column = np.indices((rows, columns))
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"downtrack": rows, "crosstrack": columns, "bands": bands}
        file.dimensions.update({"ortho_y": glt_y.shape[0], "ortho_x": glt_y.shape[1]})
        file.attrs.update({"geotransform": SWATH_GRID.to_gdal(), "spatial_ref": CRS.from_epsg(4326).to_wkt()})
        stored = np.nan_to_num(values, nan=-9999).transpose(1, 2, 0)
        file.create_variable("reflectance", ("downtrack", "crosstrack", "bands"), "f4", stored, np.float32(-9999))
        lists = {"wavelengths": centres(bands), "fwhm": np.full(bands, 8.5), "good_wavelengths": np.arange(bands) > 0}
        for name, items in lists.items():
            file.create_variable(f"sensor_band_parameters/{name}", ("bands",), "f4", items)
        for name, plane in {"lon": 10 + row / 1000, "lat": 49 + column / 1000, "elev": 100.0 + row}.items():
            file.create_variable(f"location/{name}", ("downtrack", "crosstrack"), "f8", plane)
        for name, table in {"glt_x": glt_x, "glt_y": glt_y}.items():
            file.create_variable(f"location/{name}", ("ortho_y", "ortho_x"), "i4", table, 0, compression="gzip")
    return path


def assert_refused(path, cause, **options):
    with pytest.raises(HsiscaleError, match=cause) as refusal:
        open_cube(path, **options)
    assert "\n" not in str(refusal.value)
