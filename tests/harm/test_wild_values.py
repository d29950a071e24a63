"""A wild sample is mended without harm to those beside it, and a bright object is kept."""

from functools import cache

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, rms, share_kept, striped, surveyed
from scipy.ndimage import gaussian_filter

import hsiscale
from hsiscale._numerics.subspace import Projection

CUBE = striped(noisy(mixture(100, 100, 40)))


@cache
def undisturbed(method):
    return restored(CUBE, method=method)


def with_a_fill(cube, value):
    hit = np.random.default_rng(0).random(cube.shape) < 0.01
    return np.where(hit, value, cube).astype("f4"), hit


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [np.inf, 1e30])
@pytest.mark.parametrize("where", [np.s_[2:4, :, 5:6], np.s_[2:4, ::2, ::2]])
def test_no_arithmetic_on_them_warns(where, value):
    cube = (5 * CUBE[:8, :40, :40]).round()
    cube[where] = value
    assert np.isfinite(restored(cube)[5:]).all()


def test_gross_errors_in_neighbouring_bands_do_not_spoil_the_band_between():
    plain = noisy(mixture(100, 100, 16), 1e-3)
    cube, _ = with_a_fill(plain, np.random.default_rng(1).uniform(2, 6, plain.shape))
    cube[:, ::9, ::9] = plain[:, ::9, ::9]
    cube[[0, 2], ::9, ::9] = 5
    assert np.abs(restored(cube) - plain)[1, ::9, ::9].max() < 0.02


def test_of_two_bands_that_only_predict_each_other_the_sound_one_is_not_replaced_by_a_gross_error():
    cube, random, hit = noisy(mixture(80, 80, 40)), np.random.default_rng(0), np.s_[5::8, 5::8]
    theirs = gaussian_filter(random.standard_normal((80, 80)), 4)
    cube[[10, 30]] += 60 * SIGMA * theirs / theirs.std()
    spoilt = cube.copy()
    spoilt[10][hit] += np.linspace(40, 300, 100).reshape(10, 10) * SIGMA * random.choice([-1, 1], (10, 10))
    assert np.abs(restored(spoilt, stats=surveyed(cube)) - cube)[30][hit].max() < 40 * SIGMA


def test_a_sample_that_is_partly_replaced_is_flagged_if_that_moves_it_far():
    marks = np.array([[[0, 20, 100, 100, 200]]], np.uint8)
    values = np.array([[[900, 100, 30, 500, 5]]], "f4")
    projection = Projection(values, 0 * values, marks, values, values, values[0])
    assert projection.replaced().ravel().tolist() == [False, False, False, True, True]


def test_or_if_that_takes_it_past_its_ceiling():
    values = np.array([[[0, 0, 98, 120]], [[0, 0, 98, 120]]], "f4")
    marks = np.broadcast_to(np.array([0, 70, 70, 5], np.uint8), values.shape)
    projection = Projection(values, values + 50, marks, values, values, values[0])
    assert projection.replaced(np.array([100, np.inf]))[:, 0].tolist() == [[False, False, True, False], [False] * 4]


def test_a_fill_is_found_among_more_frequent_whole_numbers():
    cube, _ = with_a_fill(np.round(noisy(mixture(100, 100, 40)) * 100), 255)
    assert (surveyed(cube).impulse_values == 255).any(1).all()


@pytest.mark.parametrize("garbled", [False, True])
def test_a_percent_of_fill_does_not_spoil_the_other_samples_of_a_real_scene(shared, garbled):
    plain = hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat").to_numpy()
    cube, hit = with_a_fill(plain, np.random.default_rng(1).uniform(1e4, 65535, plain.shape) if garbled else 65535)
    change = (restored(cube) - plain) / surveyed(plain).noise[:, None, None]
    assert rms(change[~hit]) < 1.1 and np.abs(change[~hit]).max() < 20


@pytest.mark.parametrize(("name", "step"), [("Reno150-150-100.mat", 2), ("abu-airport-1.mat", 4)])
def test_nor_does_garbage_of_every_size_where_the_bands_are_far_apart(shared, name, step):
    plain, random = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[::step, :110, :110], np.random.default_rng(1)
    sizes = random.choice([-1, 1], plain.shape) * 10 ** random.uniform(-1, 3, plain.shape)
    cube, hit = with_a_fill(plain, plain + sizes * plain.std((1, 2), keepdims=True))
    change = (restored(cube) - plain) / surveyed(plain).noise[:, None, None]
    assert rms(change[~hit]) < 1.2


@pytest.mark.parametrize("method", ["subspace-tv", "e3dtv"])
@pytest.mark.parametrize("brightness", [3, 1e3, 1e12])
@pytest.mark.parametrize("side", [1, 4])
def test_a_fire_is_kept(side, brightness, method):
    cube, where = CUBE.copy(), np.s_[:, 30 : 30 + side, 70 : 70 + side]
    glow = brightness * np.maximum(np.linspace(-1, 1, 40), 0) ** 2
    cube[where] += glow[:, None, None]
    change = restored(cube, method=method) - undisturbed(method)
    assert share_kept(change[where].reshape(40, -1), glow) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("method", ["subspace-tv", "e3dtv"])
def test_a_bright_object_that_is_wild_in_single_bands_is_kept_whole(method):
    cube, stats = CUBE.copy(), surveyed(CUBE)
    extent = np.maximum(np.ptp(stats.bulk, axis=0), np.median(np.ptp(stats.bulk, axis=0)))
    cube[:, 30, 70] = cube[:, 60, 20] = stats.bulk[1] + extent * (20 + 15 * (np.arange(40) % 5 == 0))
    cube[:, 60, 20] = np.where(np.arange(40) == 10, 1e6, np.minimum(cube[:, 60, 20], stats.bulk[1] + 20 * extent))
    cube[::2, 80, 80] = (stats.bulk[1] + 100 * extent)[::2]
    result = restored(cube, method=method, stats=stats)
    np.testing.assert_array_equal(result[:, [30, 80], [70, 80]], cube[:, [30, 80], [70, 80]])
    assert result[10, 60, 20] < 100


def test_so_is_one_of_which_only_the_brightest_pixel_is_wild():
    cube, stats = CUBE.copy(), surveyed(CUBE)
    cube[10, 29:32, 69:72] = 0.6 * stats.bounds.highest[10]
    cube[10, [30, 60], [70, 20]] = 1.2 * stats.bounds.highest[10]
    result = restored(cube, stats=stats)
    assert result[10, 30, 70] == cube[10, 30, 70]
    assert abs(result[10, 60, 20] - CUBE[10, 60, 20]) < 4 * SIGMA


def test_a_pixel_far_out_in_the_subspace_keeps_a_peak_that_an_ordinary_one_loses():
    cube, stats = CUBE.copy(), surveyed(CUBE)
    cube[:, 50, 50] += 25 * np.sqrt(1 + stats.eigenvalues[2]) * stats.basis[:, 2] * stats.noise
    cube[14, [20, 50], 50] += 12 * SIGMA
    removed = (cube - restored(cube, stats=stats))[14, [20, 50], 50] / SIGMA
    assert removed[0] > 8 and abs(removed[1]) < 3


def test_the_misfits_of_odd_pixels_do_not_count_as_impulses():
    cube, random = noisy(mixture(100, 100, 80)), np.random.default_rng(0)
    y, x = random.integers(100, size=(2, 150))
    cube[5::14, y, x] += random.choice([-9, 9], (6, 150)) * SIGMA
    assert surveyed(cube).outlier_rate.mean() < 2e-4
