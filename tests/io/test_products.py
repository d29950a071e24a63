import warnings

import h5netcdf
import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import xarray as xr
import zarr
from format_fixtures import (
    NORTH_UP,
    UTM,
    assert_refused,
    centres,
    counts,
    quarter_turn_lookup,
    write_emit,
    write_raster,
)
from marks import slow
from numpy.testing import assert_allclose, assert_array_equal

from hsiscale import HsiscaleError, HsiscaleWarning, open_cube, save
from hsiscale._cube.georeference import crs_of, transform_of
from hsiscale._io.contents import lookup_of

VALUES = counts()
BANDS_LAST = VALUES.transpose(1, 2, 0)
CENTRES = centres(4)


def assert_on_the_map(cube):
    assert (crs_of(cube), transform_of(cube), cube.attrs["geometry"]) == (UTM, NORTH_UP, "map")


def test_emit(tmp_path):
    values = np.where(VALUES > 240, np.nan, VALUES)
    cube = open_cube(write_emit(tmp_path / "no-suffix", values))
    assert_array_equal(cube, values)
    assert_array_equal(cube.wavelength, CENTRES)
    assert cube.good_band.values.tolist() == [False, True, True, True]
    assert (cube.attrs["geometry"], crs_of(cube), cube.fwhm[0], cube.longitude[2, 0]) == ("sensor", None, 8.5, 10.002)


@pytest.mark.parametrize("dims", [("northing", "easting"), ("lines", "samples")])
def test_aviris(tmp_path, dims):
    with h5netcdf.File(tmp_path / "av3.nc", "w") as file:
        file.dimensions = dict(zip(dims, (5, 7), strict=True))
        grid = {"spatial_ref": UTM.to_wkt(), "GeoTransform": " ".join(map(str, NORTH_UP.to_gdal()))}
        file.create_variable("transverse_mercator", (), "S1").attrs.update(grid)
        group = file.create_group("radiance")
        group.dimensions = {"wavelength": 4}
        group.create_variable("wavelength", ("wavelength",), data=CENTRES / 1000).attrs["unit"] = "um"
        group.create_variable("radiance", ("wavelength", *dims), data=VALUES, chunks=(1, 5, 7), compression="gzip")
        if dims[0] == "lines":
            group = file.create_group("geolocation_lookup_table")
            group.dimensions = {"northing": 9, "easting": 7}
            for name, table in zip(("line", "sample"), quarter_turn_lookup(5, 7), strict=True):
                group.create_variable(name, ("northing", "easting"), data=-table)
    cube = open_cube(tmp_path / "av3.nc")
    assert_array_equal(cube, VALUES)
    assert_allclose(cube.wavelength, CENTRES)
    if dims[0] == "northing":
        assert_on_the_map(cube)
    else:
        table = lookup_of(cube, None)
        assert (transform_of(cube), table.crs, table.transform) == (None, UTM, NORTH_UP)
        assert_array_equal(table.rows, quarter_turn_lookup(5, 7)[0])


@pytest.mark.parametrize("kind", ["Reflectance", "Radiance"])
def test_neon(tmp_path, kind):
    stored = BANDS_LAST.astype("i2")
    stored[0, 0] = -9999
    with h5py.File(tmp_path / "neon.h5", "w") as file:
        group = file.create_group(f"SITE/{kind}")
        group.attrs["Band_Window_1_Nanometers"] = [405, 425]
        group["Metadata/Spectral_Data/Wavelength"] = CENTRES
        group["Metadata/Coordinate_System/EPSG Code"] = b"32612"
        group["Metadata/Coordinate_System/Map_Info"] = b"UTM, 1.0, 1.0, 500000, 4100000, 30, 30, 12, North, WGS-84, 0"
        if kind == "Reflectance":
            cube = group.create_dataset("Reflectance_Data", data=stored, compression="gzip")
            cube.attrs.update({"Scale_Factor": [10000.0], "Data_Ignore_Value": -9999.0, "Interleave": "BSQ"})
        else:
            group["RadianceIntegerPart"] = np.where(stored < 0, 255, stored).astype("u1")
            group["RadianceDecimalPart"] = np.full(stored.shape, 12500, "u2")
    cube = open_cube(tmp_path / "neon.h5")
    expected = VALUES / 10000 if kind == "Reflectance" else VALUES + 0.25
    expected[:, 0, 0] = np.nan
    assert_allclose(cube, expected, rtol=1e-6)
    assert cube.good_band.values.tolist() == [True, False, False, True]
    assert_on_the_map(cube)


@pytest.mark.parametrize("level", ["L1", "L2D"])
def test_prisma(tmp_path, level):
    values = VALUES.copy()
    values[:, 0, 0] = values[1, 4, 4] = 0
    with h5py.File(tmp_path / "prisma.he5", "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        for name, bands, listed in (("Vnir", values[:2], [0, 990, 400]), ("Swir", values[2:], [0, 2500, 930])):
            stored = np.stack([np.zeros((5, 7)), *bands[::-1]], axis=1).astype("u2")
            errors = np.zeros(stored.shape, "u1")
            errors[2, 1, 3], errors[4, 2, 5] = name == "Swir", 3 * (name == "Swir")
            swath[f"Data Fields/{name.upper()}_Cube"] = stored
            swath[f"Data Fields/{name.upper()}_PIXEL_{'SAT' if level == 'L1' else 'L2'}_ERR_MATRIX"] = errors
            file.attrs.update({f"List_Cw_{name}": listed, f"List_Fwhm_{name}": [0, 11, 9]})
            file.attrs.update({f"ScaleFactor_{name}": 100, f"Offset_{name}": 1})
            file.attrs.update({f"L2Scale{name}Min": -1, f"L2Scale{name}Max": 654.35})
        swath["Geolocation Fields/Latitude_VNIR"], swath["Geolocation Fields/Longitude_VNIR"] = VALUES[:2]
        file.attrs.update({"Product_ULcorner_easting": 500_015, "Product_ULcorner_northing": 4_099_985})
        file.attrs.update({"Product_LRcorner_easting": 500_195, "Epsg_Code": 32612})
    cube = open_cube(tmp_path / "prisma.he5")
    expected = values / 100 - 1
    expected[:, 0, 0] = expected[3, 2, 3] = np.nan
    if level != "L1":  # there 3 is saturation, and at level 1 only a lower accuracy
        expected[2, 4, 5] = np.nan
    assert_allclose(cube, expected, atol=1e-6)
    assert (cube.wavelength.values.tolist(), cube.fwhm.values.tolist()) == ([400, 990, 930, 2500], [9, 11, 9, 11])
    assert_allclose(open_cube(tmp_path / "prisma.he5", variable="swir"), expected[2:], atol=1e-6)
    if level == "L1":
        assert_array_equal(cube.latitude, VALUES[0])
    else:
        assert_on_the_map(cube)


@pytest.mark.parametrize("layout", ["SWATHS", "GRIDS"])
def test_tanager(tmp_path, layout):
    with h5py.File(tmp_path / "tanager.h5", "w") as file:
        group = file.create_group(f"HDFEOS/{layout}/HYP")
        cube = group.create_dataset("Data Fields/surface_reflectance", data=VALUES, compression="gzip")
        cube.attrs.update({"wavelengths": CENTRES, "fwhm": [5.0] * 4, "good_wavelengths": [1, 1, 0, 1], "Unit": "1"})
        group["Data Fields/surface_reflectance_uncertainty"] = VALUES / 2
        group["Geolocation Fields/Latitude"], group["Geolocation Fields/Longitude"] = VALUES[:2]
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            "GROUP=GRID_1\n\tXDim=7\n\tYDim=5\n\tUpperLeftPointMtrs=(500000.0,4100000.0)\n"
            "\tLowerRightMtrs=(500210.0,4099850.0)\n\tProjection=HE5_GCTP_UTM\n\tZoneCode=12\n"
        )
    cube = open_cube(tmp_path / "tanager.h5")
    assert_array_equal(cube, VALUES)
    assert_array_equal(cube.wavelength, CENTRES)
    assert (cube.good_band.sum(), cube.attrs["units"]) == (3, "1")
    assert_array_equal(open_cube(tmp_path / "tanager.h5", variable="surface_reflectance_uncertainty"), VALUES / 2)
    if layout == "GRIDS":
        assert_on_the_map(cube)
    else:
        assert_array_equal(cube.longitude, VALUES[1])


def enmap_metadata(folder, prologue=""):
    bands = "".join(
        f"<bandID number='{n + 1}'><wavelengthCenterOfBand>{nm}</wavelengthCenterOfBand><FWHMOfBand>6</FWHMOfBand>"
        f"<GainOfBand>0.5</GainOfBand><OffsetOfBand>{n}</OffsetOfBand></bandID>"
        for n, nm in enumerate([420, 990, 905, 2440])
    )
    statistics = "<bandStatistics><bandID number='3'><mean>-1000000</mean></bandID></bandStatistics>"
    path = folder / "ENMAP01-METADATA.XML"
    path.write_text(
        f"{prologue}<level_X><product>{statistics}</product>"
        f"<specific><bandCharacterisation>{bands}</bandCharacterisation></specific></level_X>"
    )
    return path


def test_enmap_opens_from_its_folder_metadata_or_image(tmp_path):
    stored = VALUES.astype("i2")
    stored[2] = -32768
    expected = np.where(stored < 0, np.nan, VALUES / 2 + np.arange(4)[:, None, None])
    for path in (write_raster(tmp_path / "ENMAP01-SPECTRAL_IMAGE_COG.TIF", stored), enmap_metadata(tmp_path), tmp_path):
        cube = open_cube(path)
        assert_array_equal(cube, expected)
        assert cube.wavelength.values.tolist() == [420, 990, 905, 2440]
        assert cube.good_band.values.tolist() == [True, True, False, True]
        assert_on_the_map(cube)
    enmap_metadata(tmp_path, '<!DOCTYPE level_X [<!ENTITY word "text">]>')
    assert_refused(tmp_path, "entities")


def test_enmap_level_1b_has_a_cube_for_each_detector(tmp_path):
    enmap_metadata(tmp_path)
    write_raster(tmp_path / "ENMAP01-SPECTRAL_IMAGE_VNIR.TIF", VALUES[:1].astype("u2"))
    write_raster(tmp_path / "ENMAP01-SPECTRAL_IMAGE_SWIR.TIF", VALUES[1:].astype("u2"))
    assert_refused(tmp_path, "VNIR, SWIR")
    assert open_cube(tmp_path, variable="swir").wavelength.values.tolist() == [990, 905, 2440]


@pytest.mark.parametrize("place", ["tags", "imagery", "descriptions", "list", "header"])
def test_geotiff_wavelengths(tmp_path, place):
    path = write_raster(tmp_path / "scene.tif", VALUES.astype("u2"), compress="deflate", nodata=VALUES[0, 0, 0])
    listed = "{" + ", ".join(map(str, CENTRES)) + "}"
    with rasterio.open(path, "r+") as dataset:
        if place != "header":
            dataset.scales, dataset.offsets = [0.5] * 4, [1] * 4
        for band, nm in enumerate(CENTRES, 1):
            if place == "tags":
                dataset.update_tags(band, wavelength=nm / 1000, wavelength_units="Micrometers")
            elif place == "imagery":
                dataset.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=nm / 1000)
            elif place == "descriptions":
                dataset.set_band_description(band, f"B{band} ({nm} nm)")
        if place == "list":
            dataset.update_tags(wavelength=listed)
    if place == "header":
        scale = "data gain values = {.5,.5,.5,.5}\ndata offset values = {1,1,1,1}"
        path.with_suffix(".hdr").write_text(f"ENVI\nfile type = TIFF\nwavelength = {listed}\n{scale}")
    cube = open_cube(path)
    assert_allclose(cube.wavelength, CENTRES)
    assert_array_equal(cube, np.where(VALUES[0, 0, 0] == VALUES, np.nan, VALUES / 2 + 1))
    assert_on_the_map(cube)


def test_a_geotiff_mask_band_marks_gaps(tmp_path):
    with rasterio.open(write_raster(tmp_path / "scene.tif", VALUES.astype("u2")), "r+") as dataset:
        dataset.write_mask(VALUES[0] > 100)
    assert_array_equal(open_cube(tmp_path / "scene.tif"), np.where(VALUES[0] > 100, VALUES, np.nan))


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=np.atleast_2d(value).T).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_mat73])
def test_matlab(tmp_path, save):
    save(tmp_path / "one.mat", {"anything": BANDS_LAST, "labels": VALUES[0], "wavelengths": CENTRES})
    assert_array_equal(open_cube(tmp_path / "one.mat"), VALUES)
    assert_array_equal(open_cube(tmp_path / "one.mat").wavelength, CENTRES)

    by_pixels = VALUES.reshape(4, -1, order="F")
    save(tmp_path / "unmixing.mat", {"Y": by_pixels, "A": by_pixels[:2], "tall": by_pixels.T, "nRow": 5, "nCol": 7})
    for variable in (None, "tall"):
        assert_array_equal(open_cube(tmp_path / "unmixing.mat", variable=variable), VALUES)

    save(tmp_path / "two.mat", {"clean": BANDS_LAST, "noisy": BANDS_LAST + 1})
    assert_refused(tmp_path / "two.mat", r"`variable`: clean \(5x7x4\), noisy")
    assert_refused(tmp_path / "two.mat", "no single cube named 'other'", variable="other")
    assert_array_equal(open_cube(tmp_path / "two.mat", variable="noisy"), VALUES + 1)

    save(tmp_path / "none.mat", {"labels": VALUES[0]})
    assert_refused(tmp_path / "none.mat", "not an image cube")


@pytest.mark.parametrize("order", "CF")
def test_npy(tmp_path, order):
    np.save(tmp_path / "cube.npy", np.array(BANDS_LAST, ">u2", order=order))
    assert_array_equal(open_cube(tmp_path / "cube.npy"), VALUES)


@pytest.mark.parametrize("name", ["cube.npy", "cube.mat", "cube.nc", "cube.tif"])
def test_truncated_files_are_refused_at_opening(tmp_path, name):
    path, values = tmp_path / name, counts((4, 50, 70))
    writers = {".npy": np.save, ".nc": write_emit, ".tif": write_raster}
    writers.get(path.suffix, lambda path, cube: scipy.io.savemat(path, {"cube": cube}))(path, values)
    path.write_bytes(path.read_bytes()[:-20])
    assert_refused(path, "truncated")


@pytest.mark.parametrize("kind", ["scipy", "h5netcdf", 2, 3])
def test_cubes_saved_by_xarray(tmp_path, kind):
    values = np.where(VALUES > 240, np.nan, VALUES / 4)
    coords = {"wl": ("wl", CENTRES / 1000, {"units": "um"}), "lat": 50 - np.arange(5) / 2, "lon": 10.0 + np.arange(7)}
    cube = xr.DataArray(values, coords, ("wl", "lat", "lon"), attrs={"units": "W"}).expand_dims("time")
    cube = cube.transpose("time", "lon", "wl", "lat")
    packed = cube.copy()
    packed.encoding = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 3, "_FillValue": -999}
    filled = cube.copy()
    filled.encoding = {"_FillValue": -7.0}
    dataset, path = xr.Dataset({"packed": packed, "filled": filled}), tmp_path / "cube"
    with warnings.catch_warnings(action="ignore"):
        dataset.to_zarr(path, zarr_format=kind) if kind in (2, 3) else dataset.to_netcdf(path, engine=kind)
    assert_refused(path, "several cubes")
    for variable in dataset:
        opened = open_cube(path, variable=variable)
        assert_array_equal(opened, values)
        assert_allclose(opened.wavelength, CENTRES)
        assert (transform_of(opened)[:6], crs_of(opened).to_epsg()) == ((1, 0, 9.5, 0, -0.5, 50.25), 4326)
        assert opened.attrs == {"geometry": "map", "units": "W"}


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_bare_zarr_array_has_bands_last_and_keeps_its_zeros(tmp_path, zarr_format):
    zarr.create_array(tmp_path / "bare", data=BANDS_LAST.astype("u2") // 100, zarr_format=zarr_format)
    with pytest.warns(HsiscaleWarning, match="axis 2 is only a guess"):
        assert_array_equal(open_cube(tmp_path / "bare"), VALUES // 100)


def test_plain_hdf5_finds_its_spectral_axis_by_the_wavelength_list(tmp_path):
    with h5py.File(tmp_path / "plain.h5", "w") as file:
        file["scan/data"], file["scan/wavelength"] = VALUES.transpose(1, 0, 2).astype(">f4"), CENTRES
    assert_array_equal(open_cube(tmp_path / "plain.h5"), VALUES)


def test_the_wavelengths_of_another_cube_in_the_file_are_not_taken(tmp_path):
    coords = {"wavelength": centres(9), "chosen": ("chosen", CENTRES, {"units": "nm"})}
    xr.Dataset({"rrs": (("a", "b", "chosen"), BANDS_LAST)}, coords).to_netcdf(tmp_path / "two.nc", engine="h5netcdf")
    assert_array_equal(open_cube(tmp_path / "two.nc").wavelength, CENTRES)


def test_a_wavelength_list_in_a_mat_file_tells_the_axes_or_is_ignored_aloud(tmp_path):
    scipy.io.savemat(tmp_path / "first.mat", {"scene": VALUES, "wavelength": CENTRES})
    assert_array_equal(open_cube(tmp_path / "first.mat"), VALUES)
    scipy.io.savemat(tmp_path / "short.mat", {"scene": BANDS_LAST, "wavelength": CENTRES[:3]})
    with pytest.warns(HsiscaleWarning, match="3 values for 4 bands"):
        assert "wavelength" not in open_cube(tmp_path / "short.mat").coords


def test_wavelengths_for_only_some_bands_of_a_tiff_are_ignored_aloud(tmp_path):
    with rasterio.open(tmp_path / "scene.tif", "w", "GTiff", 7, 5, 4, UTM, NORTH_UP, "float32") as dataset:
        dataset.update_tags(1, wavelength=400)
        dataset.write(VALUES)
    with pytest.warns(HsiscaleWarning, match="1 of 4 bands"):
        assert "wavelength" not in open_cube(tmp_path / "scene.tif").coords


@pytest.mark.filterwarnings("ignore:.*only a guess")
@pytest.mark.parametrize("name", ["scene.zarr", slow("scene.h5"), slow("scene.mat")])
def test_damage_inside_compressed_samples_is_named_with_its_file(tmp_path, name):
    path, values = tmp_path / name, np.random.default_rng(0).random((90, 80, 20))
    if name == "scene.zarr":
        zarr.save_array(path, values, zarr_format=2)
    elif name == "scene.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("scene", data=values, chunks=values.shape, compression="gzip")
    else:
        scipy.io.savemat(path, {"scene": values}, do_compression=True)
    with (path / "0.0.0" if path.is_dir() else path).open("r+b") as file:
        file.seek(0 if path.is_dir() else 500_000)
        file.write(b"\xff" * 100)
    with pytest.raises(HsiscaleError, match=f"rows 0:90, columns 0:80 of {path}: .*; it may be damaged"):
        save(open_cube(path), tmp_path / "copy.img")
    assert list(tmp_path.iterdir()) == [path]
