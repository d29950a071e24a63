"""Cubes that xarray and rioxarray opened, and results that they write."""

import warnings

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from format_fixtures import ROTATED, UTM, assert_refused, centres, counts, scene, write_emit
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint

from hsiscale import HsiscaleError, HsiscaleWarning, open_cube, restore, save
from hsiscale._cube.canonical import DIMS, canonical, good_bands, wavelengths
from hsiscale._cube.georeference import apply


def unchanged(tile, stats):
    return tile


@pytest.mark.parametrize("bands", [slice(None), [3, 1]])
@pytest.mark.parametrize("name", ["scene.tif", "scene.img"])
def test_wavelengths_survive_rioxarray(tmp_path, name, bands):
    save(scene(), tmp_path / name)
    save(rioxarray.open_rasterio(tmp_path / name)[bands], tmp_path / "copy.nc")
    assert_allclose(open_cube(tmp_path / "copy.nc").wavelength, centres(4)[bands], atol=1e-3)


def test_bad_bands_survive_rioxarray(tmp_path):
    save(scene(), tmp_path / "scene.img")
    assert_array_equal(good_bands(rioxarray.open_rasterio(tmp_path / "scene.img")[1:]), [False, True, True])


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        ([400, 410, 420, 430], [400, 410, 420, 430]),
        ([0.4, 0.5, 0.6, 0.7], [400, 500, 600, 700]),
        ([400, 401, 402, 403], None),
        ([1.0, 2.0, 5.0, 9.0], None),
        ([1.5, 3.5, 5.5, 7.5], None),  # the numbers of bands that were averaged in pairs
    ],
)
def test_a_spectral_axis_without_a_unit_holds_wavelengths_only_if_it_cannot_count_bands(tmp_path, axis, expected):
    cube = xr.DataArray(counts(), {"band": axis}, DIMS)
    cube.to_netcdf(tmp_path / "scene.nc", engine="h5netcdf")
    assert_array_equal(wavelengths(cube), expected)
    assert_array_equal(wavelengths(open_cube(tmp_path / "scene.nc")), expected)


def test_wavelengths_may_be_names_or_an_attribute():
    named = xr.DataArray(counts(), {"band": [f"{centre} nm" for centre in centres(4)]}, DIMS)
    assert_array_equal(wavelengths(named), centres(4))
    assert_array_equal(wavelengths(xr.DataArray(counts(), dims=DIMS, attrs={"wavelength": centres(4)})), centres(4))


@pytest.mark.parametrize(
    "attrs",
    [{"nodata": 7}, {"missing_value": [7, 8]}, {"nodatavals": (7, None)}, {"data_ignore_value": "7", "nodata": "None"}],
)
def test_every_usual_nodata_attribute_marks_gaps(attrs):
    assert_array_equal(canonical(xr.DataArray([[[3, 7]]], dims=DIMS, attrs=attrs)), [[[3, np.nan]]])


def test_rioxarray_writes_a_restored_crop_of_a_rotated_grid_in_its_place(tmp_path):
    crop = scene((4, 9, 11), ROTATED)[:, 1:, 2:]
    restore(crop, unchanged).rio.to_raster(tmp_path / "crop.tif", recalc_transform=False)
    with rasterio.open(tmp_path / "crop.tif") as dataset:
        assert (dataset.transform.c, dataset.transform.f) == apply(ROTATED, 2, 1)
        assert np.isnan(dataset.nodata)


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
def test_a_crop_that_loses_its_place_on_a_rotated_grid_is_told(tmp_path):
    save(scene(transform=ROTATED), tmp_path / "scene.zarr")
    whole = xr.open_zarr(tmp_path / "scene.zarr")["cube"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", HsiscaleWarning)
        save(whole, tmp_path / "whole.tif")
        save(whole.rio.isel_window(rasterio.windows.Window(2, 1, 3, 3)), tmp_path / "window.tif")
    with pytest.warns(HsiscaleWarning, match="misplaced"):
        save(whole[:, 1:, 2:], tmp_path / "crop.tif")
    whole[:, 1:, 2:].drop_attrs(deep=False).to_netcdf(tmp_path / "crop.nc", engine="h5netcdf")
    with pytest.warns(HsiscaleWarning, match="misplaced"):
        open_cube(tmp_path / "crop.nc")


def test_a_tiff_with_no_place_gives_no_warning(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        save(scene(transform=None), tmp_path / "scene.tif")
        assert_array_equal(open_cube(f"file://{tmp_path}/scene.tif"), scene())


def test_the_loss_of_control_points_is_told(tmp_path):
    points = [GroundControlPoint(row, column, column, -row) for row, column in ((0, 0), (0, 7), (5, 0))]
    with rasterio.open(tmp_path / "scene.tif", "w", "GTiff", 7, 5, 4, UTM, dtype="float32", gcps=points) as dataset:
        dataset.write(counts())
    with pytest.warns(HsiscaleWarning, match="control points"):
        open_cube(tmp_path / "scene.tif")


def test_a_file_of_other_arrays_is_refused_with_their_shapes(tmp_path):
    scene(transform=None).expand_dims(time=2).to_dataset(name="series").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert_refused(tmp_path / "a.nc", r"not an image cube: it holds series \(2, 4, 5, 7\)")


def test_latitudes_and_longitudes_as_axes_place_the_output(tmp_path):
    cube = xr.DataArray(counts(), {"lat": 50 - np.arange(5) / 2, "lon": 10 + np.arange(7) / 2}, ("band", "lat", "lon"))
    save(cube, tmp_path / "scene.tif")
    with rasterio.open(tmp_path / "scene.tif") as dataset:
        assert (dataset.crs.to_epsg(), dataset.xy(4, 6)) == (4326, (13, 48))


@pytest.mark.parametrize("name", ["scene.zarr", "scene.nc"])
def test_names_that_the_output_needs_itself_do_not_stop_it(tmp_path, name):
    cube = scene().assign_coords(cube=3, removed=4).assign_attrs({"": 1})
    save(restore(cube, unchanged) if name == "scene.zarr" else cube, tmp_path / name)
    with xr.open_dataset(tmp_path / name) as written:
        assert (written["input_cube"], written["cube"].shape) == (3, cube.shape)


def test_a_resampled_swath_no_longer_fits_its_lookup_table(tmp_path):
    swath = open_cube(write_emit(tmp_path / "emit.nc", counts((4, 6, 8))))
    with pytest.raises(HsiscaleError, match="no longer fits"):
        save(swath.coarsen(x=2, y=2).mean(), tmp_path / "map.tif", ortho=True)
