import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from made_scenes import clean_scene
from scipy.io import loadmat

import hsiscale
from hsiscale._cube.canonical import source_of
from hsiscale._quality.cases import CASES
from hsiscale._quality.noise import degrade
from hsiscale._quality.simulate import flight_line, with_noise

GREY = np.full((224, 40, 100), 0.5, "f4")


@pytest.fixture(scope="module")
def line():
    noisy = with_noise(flight_line(30, 300, 8, seed=3), CASES["hsstv-i"], seed=3)
    return noisy, noisy.to_numpy()


def stretches(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@given(rows=stretches(30), columns=stretches(300))
def test_any_window_has_the_values_of_the_whole(line, rows, columns):
    noisy, whole = line
    np.testing.assert_array_equal(source_of(noisy).read(rows, columns), whole[:, rows, columns])


def test_the_seed_decides_and_a_longer_line_begins_with_the_shorter():
    short, long, other = (
        with_noise(flight_line(rows, 20, 4, seed), CASES["airborne"], seed).to_numpy()
        for rows, seed in ((10, 1), (25, 1), (10, 2))
    )
    np.testing.assert_array_equal(short, long[:, :10])
    assert (short != other).mean() > 0.9


def test_the_landscape_is_reflectance_with_plants_and_bare_ground():
    cube = clean_scene(200, 200, 43).swap_dims(band="wavelength")
    assert cube.min() > 0 and cube.max() < 1
    red, infrared = cube.sel(wavelength=650), cube.sel(wavelength=850)
    greenness = (infrared - red) / (infrared + red)
    assert (greenness > 0.7).mean() > 0.1 and (greenness < 0.3).mean() > 0.05


@pytest.mark.parametrize("case", [name for name in CASES if name != "none"])
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 3, 4)])
def test_every_case_fits_a_tiny_cube(case, shape):
    clean = np.full(shape, 0.5, "f4")
    noisy = degrade(clean, case)
    assert np.isfinite(noisy).all() and (noisy != clean).any()


def test_no_noise_changes_nothing():
    clean = flight_line(9, 9, 5, seed=0)
    np.testing.assert_array_equal(with_noise(clean, CASES["none"], seed=0), clean)


def test_gaussian_noise_and_impulses_have_their_stated_levels():
    noisy = degrade(GREY, "e3dtv-c")
    assert ((noisy == 0).mean(), (noisy == 1).mean()) == pytest.approx((0.075, 0.075), abs=0.002)
    assert noisy[(noisy != 0) & (noisy != 1)].std() == pytest.approx(0.075, rel=0.01)


def test_dead_lines_and_stripes_lie_in_their_stated_bands():
    noisy = degrade(GREY[:, :1].repeat(200, axis=1), "e3dtv-f")
    assert np.flatnonzero((noisy == 0).all(axis=1).any(axis=1)).tolist() == list(range(90, 130))
    striped = (np.abs(np.median(noisy, axis=1) - 0.5) > 0.12).sum(axis=1) > 2
    assert set(np.flatnonzero(striped)) - set(range(90, 130)) == set(range(160, 190))


def test_dead_rows_and_columns():
    dead = degrade(GREY, "l0l1htv-3") == 0
    rows, columns = dead.all(axis=2).sum(axis=1), dead.all(axis=1).sum(axis=1)
    assert rows[rows > 0].tolist() == [4] * 4 and (rows == columns).all()


def test_noise_set_by_a_bell_or_by_its_ratio_to_the_signal():
    variance = degrade(GREY, "csswhtv-0.4").var(axis=(1, 2))
    assert variance.sum() == pytest.approx(0.4**2, rel=0.02) and abs(variance.argmax() - 111) < 10
    by_band, belled = (10 * np.log10(0.25 / degrade(GREY, f"l0l1htv-{n}").var(axis=(1, 2))) for n in (1, 4))
    assert (by_band.min(), by_band.max()) == pytest.approx((10, 20), abs=0.5)
    assert belled.mean() == pytest.approx(12.12, abs=0.05)


def test_pushbroom_noise_grows_with_the_signal_and_keeps_to_its_columns():
    dark, bright = (degrade(np.full((20, 400, 200), level, "f4"), "pushbroom") for level in (0.05, 0.9))
    assert np.median(bright.std(axis=1)) > 3 * np.median(dark.std(axis=1))
    assert np.corrcoef(bright[:, :200].mean(axis=1).ravel(), bright[:, 200:].mean(axis=1).ravel())[0, 1] > 0.95
    assert 0 < (bright == 0).all(axis=1).mean() < 0.01


def test_a_given_cube_keeps_its_units_gaps_and_bad_bands(tmp_path):
    cube = 1000 * clean_scene(60, 60, 6) + 500
    cube[:, :5], cube[1], cube[2] = np.nan, 7, np.nan
    hsiscale.save(cube, tmp_path / "cube.img")
    noisy = with_noise(hsiscale.open_cube(tmp_path / "cube.img", bad_bands="0"), CASES["e3dtv-a"], seed=0).compute()
    np.testing.assert_array_equal(noisy[:3], cube[:3])
    np.testing.assert_array_equal(noisy.isnull(), cube.isnull())
    added = (noisy - cube)[3:].std(("y", "x")) / (cube[3:].max(("y", "x")) - cube[3:].min(("y", "x")))
    np.testing.assert_allclose(added, 0.1, rtol=0.05)


@pytest.mark.parametrize(("case", "printed"), [("e3dtv-a", 19.99), ("e3dtv-c", 13.07), ("e3dtv-d", 12.92)])
def test_the_noisy_scores_are_the_papers(shared, case, printed):
    clean = loadmat(shared / "cubes" / "simu_indian.mat")["simu_indian"].transpose(2, 0, 1)
    error = np.square(degrade(clean, case) - clean).mean(axis=(1, 2))
    assert -10 * np.log10(error).mean() == pytest.approx(printed, abs=0.25)
