"""A fault along a line of any direction or length does not sway the survey."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, surveyed

import hsiscale

CLEAN = mixture(100, 100, 60)
CUBE = noisy(CLEAN)


def oblique(bands, column, slope, rows=100):
    y = np.arange(rows)
    x = np.rint(column + slope * y).astype(int)
    inside = (x >= 0) & (x < rows)
    return bands, y[inside], x[inside]


def some_bands(shared, file, count=None):
    cube = hsiscale.open_cube(shared / file)[:, :110, :110].to_numpy()
    cube = cube[np.isfinite(cube).any((1, 2))]
    return cube if count is None else cube[np.linspace(0, len(cube) - 1, count).round().astype(int)]


@pytest.mark.parametrize("slope", [0.36, -1])
@pytest.mark.parametrize("bands", [np.s_[20:22], np.s_[10:40]], ids=["two", "half"])
def test_an_oblique_line_becomes_no_component(bands, slope):
    cube, where = CUBE.copy(), oblique(bands, 55 - 50 * slope, slope)
    cube[where] *= 2.5
    plain, stats = surveyed(CUBE), surveyed(cube)
    assert (stats.rank, stats.heading) == (plain.rank, None)
    np.testing.assert_allclose(stats.noise, plain.noise, rtol=0.02)


@pytest.mark.parametrize("slope", [0.36, -1])
def test_one_in_a_single_band_is_mended_and_is_no_rate_of_impulses(slope):
    cube, where = CUBE.copy(), oblique(np.s_[20:21], 55 - 50 * slope, slope)
    cube[where] += 40 * SIGMA
    stats = surveyed(cube)
    assert stats.outlier_rate[20] * 100**2 < 5
    assert rms((restored(cube, stats=stats) - CLEAN)[where]) < SIGMA


@pytest.mark.parametrize(
    ("file", "bands", "factor"),
    [
        ("products/enmap_potsdam_mosaic.tif", np.s_[142:144], 2.2),
        slow("cubes/abu-beach-1.mat", np.s_[33:127], 0),
    ],
)
def test_an_oblique_line_stays_local_in_a_real_scene(shared, file, bands, factor):
    cube, where = some_bands(shared, file), oblique(bands, 40, 0.4, 110)
    spoilt = cube.copy()
    spoilt[where] *= factor
    plain, stats = surveyed(cube), surveyed(spoilt)
    assert stats.heading == pytest.approx(plain.heading, abs=0.3)
    before, after = restored(cube, stats=plain), restored(spoilt, stats=stats)
    assert far_move(before, after, where, plain.noise[:, None, None]) < 3


def test_no_part_of_a_line_in_two_bands_becomes_a_component(shared):
    cube = some_bands(shared, "products/enmap_potsdam_mosaic.tif")
    cube[oblique(np.s_[142:144], 40, 0.4, 110)] *= 2.2
    assert (surveyed(cube).basis[142:144] ** 2).sum() < 0.5


def test_one_bad_column_does_not_make_noisy_elements_of_a_maps_rough_ones(shared):
    cube = some_bands(shared, "products/enmap_potsdam_mosaic.tif")
    cube[18, :, 32] += 0.5 * np.nanstd(cube[18])
    stats = surveyed(cube)
    assert stats.stripes == "columns" and stats.discount is None


def test_one_dim_line_gives_a_real_scene_no_heading(shared):
    cube = some_bands(shared, "cubes/abu-beach-1.mat", 16)
    cube[oblique(np.s_[:], 100, -0.2, 110)] *= 0.4
    assert surveyed(cube).heading is None


def test_a_stretch_of_garbage_does_not_pass_for_the_noise_of_a_few_bands(shared):
    cube = some_bands(shared, "cubes/MUUFL.mat", 8)
    plain = surveyed(cube)
    cube[6, 32:74, 72] += 2 * cube[6].std() * np.random.default_rng(0).standard_normal(42)
    np.testing.assert_allclose(surveyed(cube).noise, plain.noise, rtol=0.2)


def test_nor_do_a_few_wild_samples_pass_for_a_signal_of_its_own_and_raise_it(shared):
    cube = some_bands(shared, "products/enmap_potsdam_mosaic.tif", 32)
    plain = surveyed(cube)
    cube[10, [5, 20, 37, 50, 60, 100], [80, 12, 100, 30, 66, 45]] -= 8 * np.nanstd(cube[10])
    assert surveyed(cube).noise[10] < 2 * plain.noise[10]


def test_a_stuck_stretch_does_not_make_an_impulse_of_ground_that_has_its_value():
    cube = noisy(CLEAN[::8])
    cube[3, 10:75, 60] = np.sort(cube[3], None)[-100]
    assert np.isnan(surveyed(cube).impulse_values).all()
