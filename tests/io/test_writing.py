import json
import pickle

import dask.array as da
import numpy as np
import pytest
import rasterio
import spectral
import xarray as xr
from affine import Affine
from format_fixtures import (
    NORTH_UP,
    ROTATED,
    SWATH_GRID,
    UTM,
    assert_refused,
    centres,
    counts,
    quarter_turn_lookup,
    scene,
    write_emit,
    write_envi,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS

from hsiscale import HsiscaleError, HsiscaleWarning, open_cube
from hsiscale._cube import ortho
from hsiscale._cube.georeference import apply, crs_of, transform_of
from hsiscale._io import source
from hsiscale._io.contents import lookup_of
from hsiscale._io.location import Location
from hsiscale._io.options import WriteOptions
from hsiscale._io.zarr.writing import create_output, is_our_output, open_output
from hsiscale._output.export import export, output_files

SUFFIXES = [".zarr", ".img", ".tif", ".nc"]
pytestmark = pytest.mark.filterwarnings("ignore:Image data contains NaN", "ignore:Dataset has no geotransform")


def written(cube, path, **options):
    export(cube, Location.of(path), WriteOptions(**options), {"method": "a {test}"})
    return path


def by_xarray(path):
    return xr.open_zarr(path) if path.suffix == ".zarr" else xr.load_dataset(path, engine="h5netcdf")


@pytest.fixture
def small_windows(monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_VOXELS", 40)


@pytest.mark.parametrize("grid", [NORTH_UP, ROTATED, None], ids=["north-up", "rotated", "none"])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_other_tools_read_a_crop_with_its_values_place_and_wavelengths(tmp_path, small_windows, suffix, grid):
    cube = scene((4, 9, 12), grid).isel(y=slice(0, 7), x=slice(2, None))
    path = written(cube, tmp_path / f"out{suffix}")
    place = grid and (grid.a, grid.b, apply(grid, 2, 0)[0], grid.d, grid.e, apply(grid, 2, 0)[1])
    with rasterio.open(path) as dataset:
        assert_array_equal(dataset.read(), cube)
        assert dataset.crs == (grid and UTM)
        if grid and (suffix, grid) != (".zarr", ROTATED):  # GDAL 3.10 takes a Zarr grid only from x and y
            assert_allclose(dataset.transform[:6], place)
        if suffix == ".tif":
            assert [float(dataset.tags(band)["wavelength"]) for band in dataset.indexes] == centres(4).tolist()
            assert dataset.tags(1, ns="IMAGERY") == {"CENTRAL_WAVELENGTH_UM": "0.400125", "FWHM_UM": "0.00525"}
    if suffix in (".zarr", ".nc"):
        plain = by_xarray(path)["cube"]
        assert_array_equal(plain, cube)
        assert_array_equal(plain.wavelength, centres(4))
        assert plain.rio.crs == (grid and UTM)
        assert grid is None or plain.rio.transform()[:6] == place


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("dtype", [None, "int16"])
def test_spectral_python_reads_envi(tmp_path, small_windows, interleave, dtype):
    cube = scene()[:, 1:]
    image = spectral.open_image(str(written(cube, tmp_path / "out.hdr", interleave=interleave, dtype=dtype)))
    assert_allclose(np.asarray(image.load()), cube.transpose("y", "x", "band"), atol=5.1e-5 if dtype else 0)
    assert (image.metadata["interleave"], image.metadata["bbl"]) == (interleave, [1, 0, 1, 1])
    assert (image.bands.centers, image.bands.bandwidths) == (centres(4).tolist(), [5.25] * 4)


@given(
    shape=st.tuples(st.integers(1, 5), st.integers(1, 20), st.integers(1, 20)),
    output=st.sampled_from(
        [(suffix, {}) for suffix in (*SUFFIXES, ".bsq", ".bip")]
        + [(".zarr", {"zarr_format": 3}), (".tif", {"cog": True})]
    ),
    grid=st.sampled_from([NORTH_UP, ROTATED, Affine(-2, 0, 10, 0, 3, 20), Affine(0, 2, 10, 2, 0, 20), None]),
    code=st.sampled_from([32612, 32733, 4326, 3035, 2227]),
    order=st.permutations(["band", "y", "x"]),
    chunk=st.integers(3, 20),
)
def test_what_is_written_is_read_back(tmp_path_factory, shape, output, grid, code, order, chunk):
    cube = scene(shape, grid, CRS.from_epsg(code))
    path = tmp_path_factory.mktemp("round") / f"out{output[0]}"
    back = open_cube(written(cube.transpose(*order).chunk(chunk), path, **output[1]))
    assert_array_equal(back, cube)
    for name in ("wavelength", "fwhm", "good_band"):
        assert_array_equal(back[name], cube[name])
    assert crs_of(back) == crs_of(cube)
    assert transform_of(back) is None if grid is None else transform_of(back).almost_equals(grid, 1e-9)
    assert json.loads(back.attrs["provenance"])["method"] == "a {test}"
    assert set(path.parent.iterdir()) <= {file.local for file in output_files(Location.of(path))}


@pytest.mark.parametrize("suffix", [".bsq", ".bil", ".bip"])
@pytest.mark.parametrize("voxels", [20, 100], ids=["narrow", "whole-rows"])
def test_envi_is_written_in_windows_of_any_width(tmp_path, monkeypatch, suffix, voxels):
    monkeypatch.setattr(source, "_CHUNK_VOXELS", voxels)
    cube = scene((4, 9, 12)).assign_attrs(geometry="sensor")
    with rasterio.open(written(cube, tmp_path / f"out{suffix}")) as dataset:
        assert_array_equal(dataset.read(), cube)
    assert open_cube(tmp_path / "out.hdr").attrs["geometry"] == "sensor"


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(("dtype", "step"), [("int16", 1e-4), ("uint8", 1 / 254)])
def test_scaled_integers(tmp_path, suffix, dtype, step):
    cube = scene()
    path = written(cube, tmp_path / f"out{suffix}", dtype=dtype)
    assert_allclose(open_cube(path), cube, atol=step * 0.51)
    with rasterio.open(path) as dataset:
        assert dataset.dtypes[0] == dtype
        assert_array_equal(dataset.read(masked=True).mask, cube.isnull())
    if suffix in (".zarr", ".nc"):
        assert_allclose(by_xarray(path)["cube"], cube, atol=step * 0.51)


def test_whole_numbers_are_stored_as_they_are(tmp_path):
    cube = xr.DataArray(counts(), dims=("band", "y", "x"))
    assert_array_equal(np.fromfile(written(cube, tmp_path / "out.bsq", dtype=np.uint16), "<u2"), counts().ravel())


@pytest.mark.parametrize(("dtype", "wild", "kept"), [("uint16:0.001", -1, 0), ("int16", 1e9, 32.767)])
def test_clipping_is_counted_and_never_becomes_nodata(tmp_path, dtype, wild, kept):
    cube = scene((4, 20, 30))
    cube[0, 1, :2] = wild
    with pytest.warns(HsiscaleWarning, match="^2 samples were clipped"):
        back = open_cube(written(cube, tmp_path / "out.zarr", dtype=dtype, zarr_format=3))
    assert_allclose(back[0, 1, :2], kept)
    assert_allclose(back[1:], cube[1:], atol=0.00051)


def test_other_envi_fields_are_kept_while_they_are_true(tmp_path):
    fields = "sensor type = Pika\nband names = {a, b,\n c, d}\nx start = 5\ndescription = {two\nlines}"
    cube = open_cube(write_envi(tmp_path, counts(), fields))
    by_way_of_zarr = open_cube(written(cube, tmp_path / "staged.zarr"))
    kept = spectral.envi.read_envi_header(written(by_way_of_zarr, tmp_path / "whole.hdr"))
    assert [kept[key] for key in ("sensor type", "band names", "x start")] == ["Pika", list("abcd"), "5"]
    assert kept["description"] == "two lines"
    kept = spectral.envi.read_envi_header(written(cube[1:, :, 1:], tmp_path / "part.hdr"))
    assert {"sensor type", "band names", "x start"} & set(kept) == {"sensor type"}


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_awkward_metadata_harms_no_format(tmp_path, suffix):
    text = "} \nbands = 1\n{ <é> &"
    attrs = {"description": text, "units": text, "a/b=c": {"n": np.arange(2)}, "ns": None}
    cube = scene((1500, 2, 3)).assign_attrs(attrs)
    path = written(cube, tmp_path / f"out{suffix}")
    assert_array_equal(open_cube(path), cube)
    with rasterio.open(path) as dataset:
        assert (dataset.count, dataset.crs) == (1500, UTM)
        assert suffix != ".img" or float(dataset.tags(1500)["wavelength"]) == centres(1500)[-1]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_cropped_swath_keeps_its_lookup_table_and_locations(tmp_path, suffix):
    swath = open_cube(write_emit(tmp_path / "emit.nc", counts()), window="1:,:").isel(x=slice(2, 6))
    back = open_cube(written(swath, tmp_path / f"out{suffix}"))
    assert back.attrs["geometry"] == "sensor"
    for name in ("latitude", "longitude", "elevation"):
        assert_array_equal(back[name], swath[name])
    table = lookup_of(back, None)
    assert_array_equal([table.rows, table.columns], np.array(quarter_turn_lookup(4, 4))[:, 1:-1, 1:-1])
    assert table.crs.to_epsg() == 4326
    assert_allclose((table.transform.c, table.transform.f), apply(SWATH_GRID, 2, 2))


@pytest.mark.parametrize("change", [lambda cube: cube, lambda cube: cube + 0], ids=["from-file", "computed"])
def test_ortho_puts_the_swath_on_the_map(tmp_path, small_windows, monkeypatch, change):
    monkeypatch.setattr(ortho, "_LARGEST_READ", 12)
    swath = change(open_cube(write_emit(tmp_path / "emit.nc", counts())))
    mapped = open_cube(written(swath, tmp_path / "out.zarr", ortho=True))
    assert_array_equal(
        mapped, np.pad(np.rot90(counts(), axes=(1, 2)), [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    )
    assert (transform_of(mapped), crs_of(mapped).to_epsg(), mapped.attrs["geometry"]) == (SWATH_GRID, 4326, "map")
    assert_array_equal(mapped.wavelength, centres(4))


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.png", {}, "cannot tell the format"),
        ("out.nc", {"cog": True}, "for GeoTIFF"),
        ("out.tif", {"interleave": "bil"}, "for ENVI"),
        ("out.bsq", {"interleave": "bil"}, "contradicts"),
        ("out.img", {"interleave": "lib"}, "unknown interleave"),
        ("out.tif", {"ortho": True}, "no geometric lookup table"),
        ("out.tif", {"dtype": "int12"}, "unknown dtype"),
        ("out.tif", {"dtype": "int16:0"}, "and a step"),
        ("out.zarr", {"zarr_format": 4}, "choose 2 or 3"),
        ("scene.dat", {}, "would also describe scene.img"),
        ("out.img", {}, "sheared"),
    ],
)
def test_impossible_outputs_are_refused_before_any_writing(tmp_path, name, options, cause):
    write_envi(tmp_path, counts())
    with pytest.raises(HsiscaleError, match=cause):
        written(scene(transform=Affine(1, 0.5, 0, 0, -1, 0)), tmp_path / name, **options)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_store_is_written_in_parts_and_its_extras_disturb_nobody(tmp_path, zarr_format):
    cube, path, options = scene(), tmp_path / "out.zarr", WriteOptions(zarr_format)
    extras = {"noise": ("band", np.arange(4.0)), "dead": (("band", "x"), np.eye(4, 7, dtype=bool))}
    extras = xr.Dataset(extras | {"replaced": (("y", "x"), da.empty((5, 7), dtype="u2"))})
    output = create_output(Location.of(path), cube, extras, (3, 4), options, {"method": "m"})
    output.write("cube", slice(0, 3), slice(0, 7), cube.values[:, :3])
    assert is_our_output(Location.of(path)) and not is_our_output(Location.of(tmp_path))
    assert_refused(path, "unfinished")

    output = pickle.loads(pickle.dumps(open_output(Location.of(path))))
    output.write("cube", slice(3, 5), slice(0, 7), cube.values[:, 3:])
    output.write("replaced", slice(0, 5), slice(0, 7), np.eye(5, 7))
    output.finish({"tiles": 2})
    top, below = xr.open_zarr(path), xr.open_zarr(path / "extras")
    assert_array_equal(top["cube"], cube)
    assert top.attrs["provenance"].items() >= {"method": "m", "tiles": 2}.items()
    assert_array_equal(top["noise"], extras["noise"])
    assert_array_equal(below["dead"], extras["dead"])
    assert_array_equal(below["replaced"], np.eye(5, 7))
    assert (below["replaced"].dtype, below["replaced"].rio.crs) == (np.uint16, UTM)
    if zarr_format == 2:
        with rasterio.open(path) as dataset:
            assert (dataset.count, dataset.crs, dataset.transform) == (4, UTM, NORTH_UP)


def test_an_undecoded_scale_is_not_dropped_in_silence(tmp_path):
    with pytest.warns(HsiscaleWarning, match="scale_factor"):
        path = written(scene().assign_attrs(scale_factor=7), tmp_path / "out.zarr")
    assert_array_equal(by_xarray(path)["cube"], scene())


def test_a_rotated_crop_saved_by_xarray_opens_in_its_place(tmp_path):
    scene(transform=ROTATED)[:, 1:, 2:].to_netcdf(tmp_path / "crop.nc", engine="h5netcdf")
    assert transform_of(open_cube(tmp_path / "crop.nc")).to_gdal()[::3] == apply(ROTATED, 2, 1)


def test_a_newer_store_is_refused(tmp_path):
    attrs = written(scene(), tmp_path / "out.zarr") / ".zattrs"
    attrs.write_text(json.dumps(json.loads(attrs.read_text()) | {"hsiscale_format": 2}))
    assert_refused(attrs.parent, "upgrade hsiscale")
