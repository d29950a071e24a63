"""Cloud Optimized GeoTIFF, as GDAL and tifffile read it."""

import numpy as np
import pytest
import rasterio
import tifffile
from format_fixtures import ROTATED, scene
from numpy.testing import assert_allclose, assert_array_equal

from hsiscale import open_cube, save
from hsiscale._io import source
from hsiscale._io.geotiff import cog, writing
from hsiscale._io.geotiff.reading import open_raster


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(source, "_CHUNK_VOXELS", 40_000)


@pytest.fixture(params=["no", "yes"], ids=["TIFF", "BigTIFF"])
def either_kind(request, monkeypatch):
    def opened(*arguments, **profile):
        return open_raster(*arguments, **profile | ({"bigtiff": request.param} if profile else {}))

    monkeypatch.setattr(writing, "open_raster", opened)
    return request.param == "yes"


def with_gaps(shape):
    cube = scene(shape, ROTATED).copy()
    cube.values[:, : shape[1] // 3, : shape[2] // 2] = np.nan
    cube.values[np.random.default_rng(0).random(shape) < 0.1] = np.nan
    return cube


@pytest.mark.parametrize("dtype", [None, "int16", "uint8"])
@pytest.mark.parametrize("shape", [(1, 2, 3), (3, 128, 256), (5, 129, 257), (2, 530, 7)])
def test_it_holds_the_same_as_a_plain_geotiff(tmp_path, shape, dtype):
    cube = with_gaps(shape)
    for name in ("cog", "plain"):
        save(cube, tmp_path / f"{name}.tif", dtype=dtype, cog=name == "cog")
    with rasterio.open(tmp_path / "cog.tif") as made, rasterio.open(tmp_path / "plain.tif") as plain:
        assert_array_equal(made.read(), plain.read())
        assert (made.crs, made.transform, made.scales) == (plain.crs, plain.transform, plain.scales)
        assert (made.descriptions, made.tags(1), made.tags().keys()) == (
            plain.descriptions,
            plain.tags(1),
            plain.tags().keys(),
        )
        assert made.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    assert_array_equal(open_cube(tmp_path / "cog.tif"), open_cube(tmp_path / "plain.tif"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cog.tif", "plain.tif"]


@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("dtype", [None, "int16:0.0001"])
def test_an_overview_is_the_mean_of_the_samples_that_have_a_value(tmp_path, dtype):
    cube = with_gaps((2, 141, 301))
    save(cube, tmp_path / "out.tif", dtype=dtype, cog=True)
    expected = cube.values
    for level in range(2):
        even = np.pad(expected, [(0, 0), *((0, side % 2) for side in expected.shape[1:])], constant_values=np.nan)
        expected = np.nanmean(even.reshape(2, even.shape[1] // 2, 2, -1, 2), (2, 4))
        with rasterio.open(tmp_path / "out.tif", overview_level=level) as overview:
            values = overview.read(masked=True).astype("f4").filled(np.nan) * (1e-4 if dtype else 1)
        assert_allclose(values, expected, atol=2e-4 if dtype else 1e-6)
    with rasterio.open(tmp_path / "out.tif") as image:
        assert image.overviews(1) == [2, 4]


def test_the_directories_come_first_and_the_tiles_follow_from_the_smallest_overview(tmp_path, either_kind):
    cube = scene((3, 300, 280), ROTATED)
    save(cube, tmp_path / "out.tif", dtype="int16:0.0001", cog=True)
    content = (tmp_path / "out.tif").read_bytes()
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.is_bigtiff == either_kind and file.gdal_structural_metadata["BLOCK_ORDER"] == "ROW_MAJOR"
        assert [(page.shape, page.is_reduced) for page in file.pages] == [
            ((300, 280, 3), False),
            ((150, 140, 3), True),
            ((75, 70, 3), True),
        ]
        assert_allclose(file.pages[0].asarray().transpose(2, 0, 1) * 1e-4, cube.fillna(-3.2768), atol=6e-5)
        pages = list(file.pages)
        tiles = [tile for page in pages[::-1] for tile in zip(page.dataoffsets, page.databytecounts, strict=True)]
        assert max(tag.valueoffset for page in pages for tag in page.tags) < tiles[0][0]
    following = [start - 4 for start, _ in tiles[1:]] + [len(content)]
    for (start, size), end in zip(tiles, following, strict=True):
        assert start + size + 4 == end and int.from_bytes(content[start - 4 : start], "little") == size
        assert content[end - 4 : end] == content[end - 8 : end - 4]


def test_a_task_that_a_cluster_runs_twice_changes_nothing(tmp_path, monkeypatch):
    cube, put = scene((2, 140, 300), ROTATED), cog._put
    monkeypatch.setattr(cog, "_put", lambda *arguments: [put(*arguments), put(*arguments)])
    save(cube, tmp_path / "out.tif", cog=True)
    assert_array_equal(open_cube(tmp_path / "out.tif"), cube)


def test_its_tasks_do_without_the_parser_that_threads_cannot_share(tmp_path, monkeypatch):
    def broken(*arguments, **options):
        raise SystemError("AST constructor recursion depth mismatch")

    cube = with_gaps((2, 301, 141))
    with monkeypatch.context() as patch:
        patch.setattr("ast.literal_eval", broken)
        save(cube, tmp_path / "out.tif", cog=True)
    assert_array_equal(open_cube(tmp_path / "out.tif"), cube)
