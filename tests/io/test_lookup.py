import pickle

import numpy as np
import pytest
from format_fixtures import assert_refused, counts, quarter_turn_lookup, write_envi, write_raster
from numpy.testing import assert_array_equal

from hsiscale import HsiscaleWarning, open_cube, restore, save
from hsiscale._cube import ortho
from hsiscale._cube.canonical import source_of
from hsiscale._cube.georeference import apply, crs_of, transform_of
from hsiscale._io import lookup
from hsiscale._io.opening import reading_of
from hsiscale._io.stored import RawArray

pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
SWATH = counts((6, 60, 24))
PLACE = "map info = {UTM, 1, 1, 500000, 4100000, 3, 3, 12, North, WGS-84, units=Meters, rotation=53}"


def oblique_table():
    """Lines and samples of a swath flown at 30 degrees. Each pixel's later copies are negative, and some have none."""
    y, x = np.indices((80, 70)) - np.array([38, 33])[:, None, None]
    cos, sin = np.cos(np.pi / 6) * 0.95, np.sin(np.pi / 6) * 0.95
    table = np.rint([y * cos + x * sin + 30.5, x * cos - y * sin + 12.5]).astype("i4")
    table *= (table > 0).all(0) & (table[0] <= 60) & (table[1] <= 24)
    sign = np.full(table[0].size, -1)
    sign[np.unique(table[0] * 100 + table[1], return_index=True)[1]] = 1
    return table * sign.reshape(y.shape)


def write_line(folder, table, swath=SWATH, place=PLACE):
    mapped = np.where(table[0] == 0, -9999, swath[:, abs(table[0]) - 1, abs(table[1]) - 1])
    fields = f"{place}\ndata ignore value = -9999"
    glt = write_envi(folder, table[::-1], fields, dtype="<i4", interleave="bip", name="glt.img")
    return write_envi(folder, mapped, fields, dtype=">i2", name="line.img"), glt


def shown(table):
    swath = np.full_like(SWATH, np.nan)
    rows, columns = abs(table[:, table[0] != 0]) - 1
    swath[:, rows, columns] = SWATH[:, rows, columns]
    return swath


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(lookup, "_LEAST_SIDE", 16)
    monkeypatch.setattr(lookup, "_READ_VOXELS", 600)
    monkeypatch.setattr(ortho, "_STRIP_PIXELS", 1500)


def test_a_map_goes_back_to_its_swath(tmp_path):
    table = oblique_table()
    line, glt = write_line(tmp_path, table)
    cube = open_cube(line, lookup=glt)
    assert (table < 0).any() and np.isnan(shown(table)).any()
    assert_array_equal(pickle.loads(pickle.dumps(cube)), shown(table))
    assert_array_equal(open_cube(line, lookup=glt, window="7:31,5:20"), shown(table)[:, 7:31, 5:20])
    assert (cube.attrs["geometry"], transform_of(cube), reading_of(cube)) == ("sensor", None, {"lookup": str(glt)})
    assert {str(glt), str(tmp_path / "glt.img")} < set(cube.encoding["files"])


def test_a_true_copy_is_preferred_to_one_that_fills_a_hole(tmp_path):
    table = oblique_table()[:, ::-1, ::-1]
    line, glt = write_line(tmp_path, table)
    values = np.nan_to_num(open_cube(line).values, nan=-9999)
    write_envi(tmp_path, np.where(table[0] < 0, 7777, values), PLACE, name="line.img")
    assert_array_equal(open_cube(line, lookup=glt), shown(table))


def test_a_window_reads_only_its_part_of_the_map(tmp_path, monkeypatch):
    line, glt = write_line(tmp_path, oblique_table())
    source, pixels, read_into = source_of(open_cube(line, lookup=glt)), {"line": 0, "glt": 0}, RawArray.read_into

    def counting(self, index, out):
        pixels[self.path.stem] += out.size // (len(SWATH) if self.path.stem == "line" else 2)
        read_into(self, index, out)

    monkeypatch.setattr(RawArray, "read_into", counting)
    source.read(slice(20, 26), slice(8, 14))
    assert 36 <= pixels["line"] < 100 and pixels["glt"] < 80 * 70 / 4


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_a_restored_swath_returns_to_the_very_grid_of_its_map(tmp_path):
    table = oblique_table()
    line, glt = write_line(tmp_path, table)
    mapped = open_cube(line)
    restored = restore(open_cube(line, lookup=glt), method=lambda tile, context: tile + 1)
    with pytest.warns(HsiscaleWarning, match="bands 0-5"):  # the guard notices what was added
        save(restored, tmp_path / "out.img", ortho=True)
    back = open_cube(tmp_path / "out.img")
    np.testing.assert_allclose(back, mapped + 1, rtol=1e-6)
    assert transform_of(back).almost_equals(transform_of(mapped), 1e-9) and crs_of(back) == crs_of(mapped)


def test_a_box_is_on_the_map(tmp_path):
    place = "map info = {UTM, 1, 1, 1000, 2000, 10, 10, 12, North, WGS-84}"
    line, glt = write_line(tmp_path, np.array(quarter_turn_lookup(60, 24)), place=place)
    cube = open_cube(line, lookup=glt, bbox=(1010, 1960, 1060, 1990))
    assert_array_equal(cube, SWATH[:, :5, -3:])
    save(cube, tmp_path / "out.tif", ortho=True)
    assert apply(transform_of(open_cube(tmp_path / "out.tif")), 0, 0) == (1010, 1990)


def test_a_swath_gains_a_table_whose_bands_say_their_order(tmp_path):
    glt = write_raster(tmp_path / "glt.tif", np.array(quarter_turn_lookup(60, 24)), names=["GLT Line", "GLT Sample"])
    save(open_cube(write_envi(tmp_path, SWATH), lookup=glt), tmp_path / "out.tif", ortho=True)
    assert_array_equal(open_cube(tmp_path / "out.tif")[:, 1:-1, 1:-1], np.rot90(SWATH, axes=(1, 2)))


def test_line_9999_may_fill_a_hole(tmp_path):
    table = np.array([[[-9999, 9998, -9999]], [[-1, 1, -9999]]])
    glt = write_envi(tmp_path, table[::-1], f"{PLACE}\ndata ignore value = -9999", dtype="<i4", name="glt.img")
    cube = open_cube(write_envi(tmp_path, np.array([[[5, 6, 7]]]), PLACE), lookup=glt)
    assert cube[0, -2:].values.tolist() == [[6], [5]]


@pytest.mark.parametrize(
    ("change", "place", "cause"),
    [
        (lambda table: table[:, 1:], PLACE, "has 79x70 pixels and the map 80x70"),
        (lambda table: table, PLACE.replace("500000", "500030"), "lies elsewhere"),
        (lambda table: table + 0.5, PLACE, "not the IGM"),
        (lambda table: table[:1], PLACE, "1 bands"),
        (lambda table: table * 0, PLACE, "is empty"),
    ],
)
def test_the_wrong_table_is_refused(tmp_path, change, place, cause):
    line, _ = write_line(tmp_path, oblique_table())
    assert_refused(line, cause, lookup=write_envi(tmp_path, change(oblique_table()), place))
