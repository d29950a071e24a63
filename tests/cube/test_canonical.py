import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from format_fixtures import NORTH_UP, ROTATED, UTM, counts, scene
from numpy.testing import assert_allclose, assert_array_equal

from hsiscale import HsiscaleError
from hsiscale._cube.canonical import band_widths, canonical, good_bands, wavelengths
from hsiscale._cube.georeference import apply, transform_of


@pytest.mark.parametrize(
    "dims",
    [("x", "band", "y"), ("lon", "wavelength", "lat"), ("Samples", "k", "Lines"), ("crosstrack", "bands", "along")],
)
def test_axes_are_found_by_name_in_any_order(dims):
    cube = canonical(xr.DataArray(counts().transpose(2, 0, 1), dims=dims))
    assert cube.dims == ("band", "y", "x")
    assert_array_equal(cube, counts())


def test_band_lists_are_found_and_put_in_nanometres():
    lists = {"wl": ("a", [0.4, 0.5], {"units": "µm"}), "fwhm": ("a", [0.01, 0.02]), "bbl": ("a", [1, 0])}
    cube = canonical(xr.DataArray(np.zeros((3, 2, 4)), lists, ("b", "a", "c")))
    assert cube.shape == (2, 3, 4)
    assert_allclose([wavelengths(cube), band_widths(cube), good_bands(cube)], [[400, 500], [10, 20], [1, 0]])


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (counts(), "not ndarray"),
        (xr.DataArray(counts()), "rename it to 'band'"),
        (scene()[0], "two spatial"),
        (scene()[:0], "empty"),
        (scene().astype(complex), "real numbers"),
    ],
)
def test_what_is_no_cube_is_refused(array, cause):
    with pytest.raises(HsiscaleError, match=cause):
        canonical(array)


@pytest.mark.parametrize("grid", [NORTH_UP, ROTATED])
@pytest.mark.parametrize("opened_by", ["us", "rioxarray"])
def test_every_pixel_of_a_selection_stays_where_it_was(tmp_path, grid, opened_by):
    cube = scene(transform=grid)
    if opened_by == "rioxarray":
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 7, 5, 4, UTM, grid, "float32") as dataset:
            dataset.write(cube.values)
        cube = rioxarray.open_rasterio(tmp_path / "a.tif")
    for rows, columns in (np.s_[1:, 2:5], np.s_[::-1, 1::2], np.s_[3:4, 6:]):
        row, column = np.indices((5, 7))[:, rows, columns] + 0.5
        new_row, new_column = np.indices(row.shape) + 0.5
        moved = transform_of(cube[:, rows, columns] * 2)
        assert_allclose(apply(moved, new_column, new_row), apply(grid, column, row), rtol=1e-12)


def test_a_window_cut_by_rioxarray_is_not_shifted_twice():
    crop = scene(transform=ROTATED).rio.isel_window(rasterio.windows.Window(2, 1, 3, 3))
    assert (transform_of(crop).c, transform_of(crop).f) == apply(ROTATED, 2, 1)


def test_unevenly_spaced_pixels_have_no_transform():
    assert transform_of(scene()[:, :, [0, 1, 5]]) is None


@pytest.mark.filterwarnings("ignore:Transform that is non-rectilinear")
def test_rioxarray_reprojects_a_rotated_cube_to_where_it_lies():
    upright = scene(transform=ROTATED).rio.reproject(UTM)
    assert upright.notnull().any()
    assert abs(upright.x.mean() - ROTATED.c) < 50


@pytest.mark.parametrize("prepare", [lambda cube: cube, lambda cube: cube.chunk()])
def test_a_fill_that_rioxarray_left_in_the_array_is_missing(prepare):
    stored = xr.DataArray(np.array([[[3, -99]]], "i2"), dims=("band", "y", "x"), attrs={"_FillValue": np.int16(-99)})
    assert_array_equal(canonical(prepare(stored)), [[[3, np.nan]]])
    assert stored.attrs == {"_FillValue": -99}


def test_a_file_opened_without_chunks_stays_on_disk(tmp_path):
    scene(transform=None).to_netcdf(tmp_path / "scene.nc", engine="h5netcdf")
    with xr.open_dataarray(tmp_path / "scene.nc", engine="h5netcdf", mask_and_scale=False) as opened:
        assert canonical(opened).chunks
        assert_array_equal(canonical(opened), scene())
