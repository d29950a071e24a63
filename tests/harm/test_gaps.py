"""Pixels that lack many of their bands, as a clipped cloud or a swath's edge does, sway nothing else."""

import numpy as np
import pytest
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, striped, strongly_streaked, surveyed

import hsiscale


def test_pixels_that_lack_the_streaked_bands_do_not_dilute_the_streaks_of_their_lines():
    cube, where = strongly_streaked(mixture(100, 100, 60), 10), np.s_[30:, 40:52, 40:48]
    stats, spoilt = surveyed(cube), cube.copy()
    spoilt[where] = np.nan
    assert far_move(restored(cube, stats=stats), restored(spoilt, stats=stats), where) < 3


def test_a_column_that_lacks_half_of_its_bands_still_loses_its_stripe_in_the_rest():
    cube = striped(noisy(mixture(100, 100, 40)))
    cube[:20, :, 30] = np.nan
    cube[30, :, 30] += 5 * SIGMA
    error = restored(cube) - mixture(100, 100, 40)
    assert abs(error[30, :, 30].mean()) < SIGMA


@pytest.mark.parametrize(
    ("name", "where"),
    [
        ("jasperRidge2_R198.mat", np.s_[66:67, :, :45]),
        ("jasperRidge2_R198.mat", np.s_[99:148, :, :45]),
        ("Reno150-150-100.mat", np.s_[50:75, :, ::3]),
    ],
)
def test_a_read_out_that_has_failed_on_much_of_a_real_swath_is_filled_well(shared, name, where):
    plain = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[:, :110, :110]
    cube, noise = plain.copy(), surveyed(plain).noise
    cube[where] = 0
    stats, own_edges = surveyed(cube), [103, 104] if len(cube) > 104 else []  # the gap hides Jasper Ridge's shore
    np.testing.assert_allclose(np.delete(stats.noise, own_edges), np.delete(noise, own_edges), rtol=0.3)
    assert (stats.noise[own_edges] < 2 * noise[own_edges]).all()
    assert rms(((restored(cube, stats=stats) - plain) / noise[:, None, None])[where]) < 8


@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube.swapaxes(1, 2)], ids=["rows", "columns"])
def test_bands_that_lack_most_of_the_lines_get_no_stripes_on_the_rest(turn):
    clean = mixture(100, 100, 20)
    cube = noisy(clean, SIGMA / 4)
    cube[10:, :60] = np.nan
    assert rms(turn(restored(turn(cube)))[:, 60:] - clean[:, 60:]) < 0.7 * SIGMA / 4


def test_nor_in_a_real_scene(shared):
    plain = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat").to_numpy()[5::5]
    cube = noisy(plain, plain.std() / 10)
    cube[10:, :60] = np.nan
    stats = surveyed(cube)
    assert (stats.stripe_level < 0.3 * stats.noise).all()


def with_a_fill(bands, value, reach):
    """In the upper left corner, of which `reach` is the side."""
    cube = 2000 * noisy(mixture(100, 100, 40))
    cube[bands, np.add(*np.indices((100, 100))) < reach] = value
    return cube


@pytest.mark.parametrize(
    ("bands", "value", "reach"), [(np.s_[20:], -9999, 40), (np.s_[7:8], -9999, 40), (np.s_[20:], -32768, 90)]
)
def test_a_large_undeclared_fill_in_some_bands_does_not_spoil_the_other_pixels(bands, value, reach):
    cube, rest = with_a_fill(bands, value, reach), np.add(*np.indices((100, 100))) > reach + 8
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, 2000 * SIGMA, rtol=0.1)
    assert rms((restored(cube, stats=stats) / 2000 - mixture(100, 100, 40))[:, rest]) < 0.4 * SIGMA


def test_nor_does_it_turn_away_the_statistics_of_a_line_without_one():
    cube, stats = with_a_fill(np.s_[15:], -9999, 40), surveyed(2000 * noisy(mixture(100, 100, 40), seed=2))
    assert rms((restored(cube, stats=stats) / 2000 - mixture(100, 100, 40))[:, 50:]) < 0.4 * SIGMA


def test_scattered_it_is_still_learnt_as_impulses():
    cube = 2000 * noisy(mixture(100, 100, 40))
    cube[np.random.default_rng(0).random(cube.shape) < 0.06] = -9999
    assert rms(restored(cube) / 2000 - mixture(100, 100, 40)) < 0.4 * SIGMA


def test_a_patch_that_has_one_band_left_does_not_move_a_real_scenes_streaks(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy(), np.s_[:, 76:85, 57:67]
    spoilt = cube.copy()
    spoilt[where] = np.nan
    spoilt[102] = cube[102]
    assert far_move(restored(cube), restored(spoilt), where, surveyed(cube).noise[:, None, None]) < 3


@pytest.mark.filterwarnings("ignore:the result leaves the range")
def test_nor_does_a_bright_one_with_an_eighth_of_them_become_a_real_scenes_component(shared):
    cube = hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif")[:, :110, :110].to_numpy()
    spoilt, where, stats = cube.copy(), np.s_[:, 94:104, 62:73], surveyed(cube)
    spoilt[where] = np.nan
    spoilt[::8][where] = 2 * cube[::8][where]
    before, after = (restored(values)[stats.active] for values in (cube, spoilt))
    assert far_move(before, after, where, stats.noise[:, None, None]) < 3


def error_beside_interpolation(cube, clean, band, column, **options):
    """The error of a filled column, over that of the mean of the two beside it."""
    between = (cube[band, :, column - 1] + cube[band, :, column + 1]) / 2
    return rms((restored(cube, **options) - clean)[band, :, column]) / rms(between - clean[band, :, column])


@pytest.mark.parametrize("gap", [np.nan, 0])
@pytest.mark.parametrize("sigma", [1e-5, 0.002])
@pytest.mark.parametrize("count", [2, 3, 4, 8])
def test_a_dead_element_of_few_bands_is_filled_about_as_well_as_by_its_neighbours_or_better(count, sigma, gap):
    clean = mixture(80, 80, 60)[:: 60 // count][:count]
    cube = noisy(clean, sigma)
    cube[1, :, 30] = gap
    assert error_beside_interpolation(cube, clean, 1, 30) < 2


def test_so_is_one_in_a_band_that_has_a_signal_of_its_own():
    clean = mixture(80, 80, 40)
    clean[20] = mixture(80, 80, 40, seed=5)[3]
    cube = noisy(clean, 0.001)
    cube[20, :, 30] = np.nan
    assert error_beside_interpolation(cube, clean, 20, 30) < 1.5


def test_a_wide_gap_in_a_quiet_band_follows_the_other_bands():
    clean = mixture(80, 80, 6)
    cube = noisy(clean, 1e-5)
    cube[2, 20:40, 20:40] = np.nan
    assert rms((restored(cube) - clean)[2, 20:40, 20:40]) < 0.05 * clean[2].std()


@pytest.mark.parametrize("method", ["subspace-tv", "e3dtv"])
@pytest.mark.parametrize("bands", [np.s_[7:8], np.s_[20:]], ids=["one", "half"])
def test_an_undeclared_fill_comes_back_as_it_was_and_the_rest_as_if_it_had_been_declared(bands, method):
    cube = with_a_fill(bands, -9999, 40)[:, :60, :60]
    result, fill = restored(cube, method=method), cube == -9999
    assert (result[fill] == -9999).all()
    declared = restored(np.where(fill, np.nan, cube), method=method)
    assert np.abs(result - declared)[~fill].max() < 2000 * SIGMA


def test_a_column_that_one_spectrometer_lacks_is_filled_from_the_columns_beside_it_too():
    clean = mixture(80, 80, 60)
    clean[30:] = mixture(80, 80, 60, seed=5)[30:]
    cube = noisy(clean, 0.001)
    cube[30:, :, 30] = np.nan
    assert error_beside_interpolation(cube, clean, 45, 30) < 1.5


def test_a_wide_gap_in_most_bands_is_filled_with_their_regression_on_the_rest(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "Reno150-150-100.mat").to_numpy()[:, :100, :100]
    stats, spoilt = surveyed(cube), cube.copy()
    spoilt[20:, 20:50, 30:70] = np.nan
    known = np.vstack([cube[:20].reshape(20, -1), np.ones(100 * 100)]).astype("f8")
    predicted = (known.T @ np.linalg.lstsq(known.T, cube[70].ravel(), rcond=None)[0]).reshape(100, 100)
    errors = np.array([restored(spoilt, stats=stats)[70], predicted]) - cube[70]
    assert rms(errors[0, 24:46, 34:66]) < 1.3 * rms(errors[1, 24:46, 34:66])


def test_dead_elements_side_by_side_are_filled_although_their_value_could_be_a_fill():
    clean = 2000 * mixture(60, 60, 40)
    cube = noisy(clean, 40)
    cube[7, :, 30:33] = -9999
    assert rms((restored(cube) - clean)[7, :, 30:33]) < 40
