"""A bad sample stays local, whatever its size."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mixtures import (
    SIGMA,
    far_move,
    mixture,
    noisy,
    restored,
    rms,
    share_kept,
    shared_by_bands,
    smooth_spectra,
    striped,
    strongly_streaked,
    surveyed,
)
from scipy.ndimage import gaussian_filter

import hsiscale
from hsiscale._models.registry import METHODS
from hsiscale._numerics.subspace import Projection
from hsiscale._survey.impulses import impulse_ranges
from hsiscale._survey.robust import signal_range

CUBE = striped(noisy(mixture(100, 100, 40)))
LARGEST = float(np.finfo("f4").max)
SHAPES = {"sample": (1, 1), "glint": (3, 3), "patch": (10, 10), "column": (100, 1), "row": (1, 100)}


@cache
def undisturbed(method):
    return restored(CUBE, method=method)


@st.composite
def faults(draw):
    height, width = SHAPES[draw(st.sampled_from(sorted(SHAPES)))]
    depth = draw(st.sampled_from([1, 2, 12, 40]))
    band, row, column = (draw(st.integers(0, room)) for room in (40 - depth, 100 - height, 100 - width))
    size = draw(st.sampled_from([-1, 1])) * 10 ** draw(st.floats(-1, 2) | st.floats(2, 38.5))
    return np.s_[band : band + depth, row : row + height, column : column + width], size, draw(st.booleans())


@given(faults())
@example((np.s_[3:4, 50:51, 50:51], LARGEST, False))
@example((np.s_[7:8, 40:44, 40:44], 60_000, False))
@example((np.s_[7:8, 40:50, 40:50], 5, False))
@example((np.s_[:, 60:61, :], 3, True))
def test_no_distant_pixel_moves(fault):
    where, size, garbled = fault
    cube = CUBE.copy()
    cube[where] = size * (np.random.default_rng(0).uniform(-1, 1, cube[where].shape) if garbled else 1)
    result = restored(cube)
    assert np.isfinite(result).all()
    assert far_move(undisturbed("subspace-tv"), result, where) < 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("where", "size"), [(np.s_[7:8, 40:50, 40:50], -6), (np.s_[20:, 60:61, :], 1e20)])
def test_that_holds_for_every_method(method, where, size):
    cube = CUBE.copy()
    cube[where] *= size
    assert far_move(undisturbed(method), restored(cube, method=method), where) < 3


def test_a_bright_patch_does_not_stretch_the_range_by_which_the_published_models_scale_a_band():
    cube = CUBE.copy()
    cube[:, 40:50, 40:50] *= 1.6
    plain, stats = surveyed(CUBE), surveyed(cube)
    np.testing.assert_allclose(stats.high - stats.low, plain.high - plain.low, rtol=0.15)


@pytest.mark.parametrize("line", [np.s_[:, 60], np.s_[:, :, 60]], ids=["row", "column"])
def test_nor_does_a_corrupt_line(line):
    clean = mixture(100, 100, 12)
    spoilt = clean.copy()
    spoilt[line] -= 4 * clean.std((1, 2))[:, None]
    np.testing.assert_allclose(
        *(np.ptp(signal_range(cube, clean.mean((1, 2))), axis=0) for cube in (spoilt, clean)), rtol=0.03
    )


def test_a_percent_of_scattered_garbage_does_not_sway_the_statistics():
    cube, random = CUBE.copy(), np.random.default_rng(1)
    hit = random.random(cube.shape[1:]) < 0.01
    cube[:, hit] = random.standard_normal((40, hit.sum())) * 10 ** random.uniform(0, 12, hit.sum())
    stats, plain = surveyed(cube), surveyed(CUBE)
    assert stats.rank == plain.rank
    np.testing.assert_allclose(stats.noise, plain.noise, rtol=0.02)
    assert np.abs(restored(cube, stats=stats) - undisturbed("subspace-tv"))[:, ~hit].max() < 3 * SIGMA


def with_a_fill(cube, value):
    hit = np.random.default_rng(0).random(cube.shape) < 0.01
    return np.where(hit, value, cube).astype("f4"), hit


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


@pytest.mark.parametrize("garbled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_percent_of_fill_does_not_spoil_the_other_samples_of_a_real_scene(shared, garbled):
    plain = hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat").to_numpy()
    cube, hit = with_a_fill(plain, np.random.default_rng(1).uniform(1e4, 65535, plain.shape) if garbled else 65535)
    change = (restored(cube) - plain) / surveyed(plain).noise[:, None, None]
    assert rms(change[~hit]) < 1.1 and np.abs(change[~hit]).max() < 20


@pytest.mark.slow
@pytest.mark.parametrize(("name", "step"), [("Reno150-150-100.mat", 2), ("abu-airport-1.mat", 4)])
def test_nor_does_garbage_of_every_size_where_the_bands_are_far_apart(shared, name, step):
    plain, random = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[::step, :110, :110], np.random.default_rng(1)
    sizes = random.choice([-1, 1], plain.shape) * 10 ** random.uniform(-1, 3, plain.shape)
    cube, hit = with_a_fill(plain, plain + sizes * plain.std((1, 2), keepdims=True))
    change = (restored(cube) - plain) / surveyed(plain).noise[:, None, None]
    assert rms(change[~hit]) < 1.2


@pytest.mark.slow
def test_a_patch_that_fills_a_window_of_the_sample_does_not_sway_it():
    cube = noisy(mixture(480, 480, 20))
    plain = surveyed(cube)
    for row in range(0, 480, 96):
        spoilt = cube.copy()
        spoilt[:, row : row + 48, 48:96] *= 1e4
        np.testing.assert_allclose(surveyed(spoilt).noise, plain.noise, rtol=0.02)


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


@pytest.mark.parametrize("sigma", [0, 1e-4])
def test_many_plain_fields_without_noise_are_not_harmed(sigma):
    fields = np.random.default_rng(0).integers(0, 14, (10, 10)).repeat(8, 0).repeat(8, 1)
    clean = np.random.default_rng(1).permuted(smooth_spectra(14, 60, 2), axis=1).T[:, fields].astype("f4")
    assert rms(restored(noisy(clean, sigma)) - clean) < 1e-4


@pytest.mark.parametrize("name", ["abu-airport-1.mat", "pavia-bridge.mat", "MUUFL.mat"])
def test_a_patch_in_a_real_scene(shared, name):
    cube = hsiscale.open_cube(shared / "cubes" / name).to_numpy()
    spoilt, where, noise = cube.copy(), np.s_[30:31, 40:44, 40:44], surveyed(cube).noise[:, None, None]
    spoilt[where] = 60_000
    assert far_move(restored(cube), restored(spoilt), where, noise) < 3


def test_a_sample_does_not_jump_as_its_neighbour_turns_into_an_outlier():
    stats, results = surveyed(CUBE), []
    for size in np.arange(0, 8, 0.2):
        cube = CUBE.copy()
        cube[20:22, 50, 50] += np.array([12, size]) * SIGMA
        results.append(restored(cube, stats=stats)[20, 50, 50] / SIGMA)
    assert results[-1] - results[0] > 8
    assert np.abs(np.diff(results)).max() < 0.6 * (results[-1] - results[0])


def test_the_peak_of_an_odd_pixel_is_kept_and_a_cosmic_ray_in_it_is_not():
    cube, stats = CUBE.copy(), surveyed(CUBE)
    cube[2:30:4, 50, 50] += np.array([5, -5, 5, 10, -5, 5, -5]) * SIGMA
    cube[36, 50, 50] += 80 * SIGMA
    result = restored(cube, stats=stats)[:, 50, 50]
    assert abs(result[14] - cube[14, 50, 50]) < 2 * SIGMA
    assert abs(result[36] - CUBE[36, 50, 50]) < 6 * SIGMA


@pytest.mark.parametrize("side", [4, 9])
def test_a_patch_does_not_become_a_component(side):
    cube = CUBE.copy()
    cube[10:22, 40 : 40 + side, 40 : 40 + side] += 40 * SIGMA
    assert surveyed(cube).rank == surveyed(CUBE).rank


def test_a_fault_above_the_ceilings_does_not_hide_them():
    ceilings = np.quantile(CUBE, 0.9, axis=(1, 2)).astype("f4")
    cube = np.minimum(CUBE, ceilings[:, None, None])
    cube[:, 40:48, 40:48] += 50
    np.testing.assert_array_equal(surveyed(cube).saturation, ceilings)


@pytest.mark.slow
def test_a_patch_hardly_moves_a_real_scene_of_whole_numbers_and_stripes(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    spoilt = cube.copy()
    spoilt[:, 20:23, 15:18] = np.nan
    plain, other = surveyed(cube), surveyed(spoilt)
    assert np.sqrt(np.mean(((other.offset - plain.offset) / plain.noise[:, None]) ** 2)) < 0.3
    np.testing.assert_allclose(other.noise, plain.noise, rtol=0.07)


def test_one_bad_column_does_not_switch_on_corrections_in_other_columns():
    cube = noisy(mixture(100, 100, 40))
    cube[7, :, 30] += 12 * SIGMA
    stats = surveyed(cube)
    assert stats.offset[7, 30] + (stats.gain[7, 30] - 1) * stats.mean[7] == pytest.approx(12 * SIGMA, rel=0.1)
    assert not np.delete(stats.offset, 30, 1).any()
    assert np.abs(np.delete(stats.offset[:, 30] + (stats.gain[:, 30] - 1) * stats.mean, 7)).max() < 0.5 * SIGMA


def test_a_strong_patch_does_not_switch_off_the_smoothing_of_its_band():
    cube, where = CUBE.copy(), np.s_[7:8, 40:44, 40:44]
    cube[where] += 50 * SIGMA
    stats = surveyed(CUBE)
    change = restored(cube, stats=stats) - restored(CUBE, stats=stats)
    assert change[where].mean() == pytest.approx(50 * SIGMA, rel=0.03)
    assert rms(change[7, 60:]) < 0.25 * SIGMA


def test_a_fault_above_the_ceiling_of_one_band_does_not_hide_it():
    cube, ceiling = CUBE.copy(), np.quantile(CUBE[7], 0.9).astype("f4")
    cube[7] = np.minimum(cube[7], ceiling)
    cube[:, 40:43, 40:43] += 50
    np.testing.assert_array_equal(surveyed(cube).saturation, np.where(np.arange(40) == 7, ceiling, np.inf))


def test_nor_does_it_hide_a_converters_ceiling_where_one_sample_reaches_it():
    cube = CUBE.copy()
    cube[20:] += 1 - np.quantile(cube[20:], 0.9, axis=(1, 2), keepdims=True)
    cube[3, 10, 10] = 1
    cube = np.minimum(cube, 1)
    cube[:, 40:43, 40:43] += 50
    assert surveyed(cube).saturation[3] == 1


def test_a_flat_patch_among_the_brightest_ground_is_no_ceiling():
    cube = CUBE.copy()
    cube[:, 40:48, 40:48] = np.quantile(CUBE, 0.998, axis=(1, 2), keepdims=True)
    assert surveyed(cube).saturation is None


def test_a_patch_that_is_clipped_in_some_bands_does_not_sway_a_real_scenes_noise(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "Reno150-150-100.mat").to_numpy()[:, :110, :110]
    spoilt = cube.copy()
    spoilt[28:73, 71:82, 18:29] = cube.max()
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.03)


@pytest.mark.slow
def test_a_corrupt_patch_does_not_change_the_verdicts_on_a_real_scenes_odd_pixels(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "MUUFL.mat").to_numpy(), np.s_[:, 40:48, 30:38]
    spoilt = cube.copy()
    spoilt[where] += 80 * cube.std((1, 2), keepdims=True)
    assert far_move(restored(cube), restored(spoilt), where, surveyed(cube).noise[:, None, None]) < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bands"),
    [("jasperRidge2_R198.mat", np.s_[17:20]), pytest.param("abu-airport-1.mat", np.s_[10:20], marks=pytest.mark.slow)],
)
def test_a_column_that_is_bad_in_several_bands_is_mended_alone(shared, name, bands):
    cube, where = hsiscale.open_cube(shared / "cubes" / name).to_numpy(), np.s_[bands, :, 81:82]
    spoilt, before = cube.copy(), restored(cube)
    spoilt[where] -= 0.65 * cube[bands].std((1, 2), keepdims=True)
    after = restored(spoilt)
    assert far_move(before, after, where, surveyed(cube).noise[:, None, None]) < 3
    assert rms((after - before)[where]) < 0.15 * rms((spoilt - cube)[where])


def test_a_bad_row_does_not_switch_off_the_removal_of_streaks_that_outweigh_the_ground():
    cube, where = strongly_streaked(mixture(100, 100, 60), 20), np.s_[:, 50:51, :]
    spoilt = cube.copy()
    spoilt[where] += 25 * SIGMA * np.sin(np.arange(60) / 3 + 1)[:, None, None]
    assert far_move(restored(cube), restored(spoilt), where) < 3


def test_one_bad_row_does_not_turn_the_detector():
    cube = noisy(mixture(100, 100, 40)) + 0.5 * SIGMA * np.random.default_rng(2).standard_normal((40, 1, 100), "f4")
    cube[7, 30] += 45 * SIGMA
    assert surveyed(cube).stripes == "columns"


@pytest.mark.parametrize("where", [np.s_[:, 20, :], np.s_[:, :, 20]])
def test_a_frozen_line_is_neither_a_ceiling_nor_a_material(where):
    cube = CUBE.copy()
    cube[:, 60:63, 60:63] += 0.6
    plain = surveyed(cube)
    cube[where] = (CUBE.max((1, 2)) + 0.02 * np.random.default_rng(0).random(40))[:, None]
    stats = surveyed(cube)
    assert stats.saturation is None and stats.rank == plain.rank
    np.testing.assert_allclose(stats.eigenvalues[:4], plain.eigenvalues[:4], rtol=0.05)


def test_a_fault_between_whole_numbers_does_not_make_them_impulses():
    clean = mixture(100, 100, 40)
    clean[4:11] *= 0.02
    cube = np.round(noisy(clean) / (0.3 * SIGMA))
    cube[7, :, 30] += 0.05
    assert np.isnan(surveyed(cube).impulse_values).all()


def test_an_element_is_masked_by_degrees_as_its_noise_grows():
    plain, extra = noisy(mixture(100, 40, 30)), np.random.default_rng(3).standard_normal(100, "f4")
    shares = []
    for size in np.arange(0.6, 2.7, 0.2):
        cube = plain.copy()
        cube[7, :, 30] += size * SIGMA * extra
        stats = surveyed(cube)
        shares.append(stats.dead[7, 30] + (0 if stats.discount is None else stats.discount[7, 30]))
    assert (shares[0], shares[-1]) == (0, 1)
    assert np.abs(np.diff(shares)).max() < 0.5


@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube.swapaxes(1, 2)])
def test_a_whole_discount_is_as_good_as_a_mask(turn):
    cube = CUBE.copy()
    cube[7, :, 30] += 30 * SIGMA
    stats, element = surveyed(turn(CUBE)), np.zeros((40, 100), bool)
    element[7, 30] = True
    masked, discounted = (
        restored(turn(cube), stats=replace(stats, **change))
        for change in ({"dead": element}, {"discount": element.astype("f4")})
    )
    assert np.abs(discounted - masked).max() < 0.5 * SIGMA


def test_so_it_is_among_masked_elements_that_leave_it_more_say_in_the_fit():
    cube, stats, (dead, element) = CUBE.copy(), surveyed(CUBE), np.zeros((2, 40, 100), bool)
    cube[7, :, 30] += 3 * SIGMA
    dead[:20, 30], dead[7, 30], element[7, 30] = True, False, True
    masked, discounted = (
        restored(cube, stats=replace(stats, **change))
        for change in ({"dead": dead | element}, {"dead": dead, "discount": element.astype("f4")})
    )
    assert np.abs((discounted - masked)[7, :, 30].mean()) < 0.5 * SIGMA


@pytest.mark.parametrize("size", [40, 200])
def test_what_a_half_masked_element_keeps_of_an_error_does_not_grow_with_it(size):
    cube, stats, element = CUBE.copy(), surveyed(CUBE), np.zeros((40, 100), bool)
    cube[7, 40:43, 29:32] += size * SIGMA  # a cluster, which is spared as an object
    element[7, 30] = True
    masked, halved = (
        restored(cube, stats=replace(stats, discount=share * element.astype("f4")))[7, 41, 30] for share in (1, 0.5)
    )
    assert abs(halved - masked) < 3.5 * SIGMA


def test_a_half_masked_element_keeps_a_feature_that_the_bands_beside_it_have_too():
    cube, element = CUBE.copy(), np.zeros((40, 100), "f4")
    cube[6:9, 40:43, 29:32] += 40 * SIGMA
    element[7, 30] = 0.5
    kept = restored(cube, stats=replace(surveyed(CUBE), discount=element)) - CUBE
    assert kept[7, 41, 30] > 35 * SIGMA


def test_an_object_along_part_of_a_column_does_not_condemn_it():
    cube = noisy(mixture(100, 100, 40))
    cube[7, 5:45, 30] += np.linspace(5, 60, 40) * SIGMA
    stats = surveyed(cube)
    assert not stats.dead.any() and (stats.discount is None or stats.discount.max() < 0.5)


def test_noise_that_bands_share_sets_in_by_degrees():
    correlations = []
    for width in np.arange(0.47, 0.55, 0.01):
        taps = surveyed(shared_by_bands(mixture(bands=40), width)).noise_taps
        correlations.append(0 if taps is None else -np.median(taps[:, 1] / taps[:, 0]))
    assert correlations[0] == 0 and correlations[-1] > 0.25
    assert min(filter(None, correlations)) < 0.15


@pytest.mark.slow
def test_a_lost_row_does_not_switch_off_the_removal_of_a_real_ripple(shared):
    cube = hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif")[:, :110, :110].to_numpy()
    whole = surveyed(cube).interference
    cube[:, 17] = np.nan
    assert np.linalg.norm(surveyed(cube).interference.patterns) == pytest.approx(
        np.linalg.norm(whole.patterns), rel=0.2
    )


@pytest.mark.slow
def test_a_pattern_that_is_barely_ground_does_not_leave_a_real_scenes_stripes(shared):
    cube = hsiscale.open_cube(shared / "products" / "vims_v1787314297.img").to_numpy()
    spoilt = cube.copy()
    spoilt[:, 48:54, 39:45] += 80 * np.nanstd(cube, (1, 2), keepdims=True)
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.5)


@pytest.mark.parametrize("where", [np.s_[:, 30, :], np.s_[10:16, :, 30]], ids=["row", "column"])
def test_a_line_that_stands_out_does_not_sway_the_spectral_statistics(where):
    cube = noisy(mixture(100, 100, 40))
    plain = surveyed(cube)
    cube[where] += 25 * SIGMA * np.sin(np.arange(40) / 3 + 1)[where[0], None]
    stats = surveyed(cube)
    assert stats.rank == plain.rank
    np.testing.assert_allclose(stats.mean, plain.mean, atol=0.1 * SIGMA)
    np.testing.assert_allclose(stats.noise, plain.noise, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("where", "size"), [(np.s_[88:94, :, 46:47], 0.5), (np.s_[:, 44:45, :], -2)])
def test_nor_in_a_real_scene_whose_bands_nearly_repeat_each_other(shared, where, size):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-beach-1.mat")[:, :110, :110].to_numpy()
    spoilt = cube.copy()
    spoilt[where] += size * cube[where[0]].std((1, 2), keepdims=True)
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.35)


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


@pytest.mark.slow
def test_one_column_does_not_teach_a_real_scene_shared_stripes(shared):
    cube = hsiscale.open_cube(shared / "products" / "vims_v1787314297.img").to_numpy()
    spoilt = cube.copy()
    spoilt[166:172, :, 27] += 0.5 * np.nanstd(cube[166:172], (1, 2))[:, None]
    plain, stats = surveyed(cube), surveyed(spoilt)
    assert np.abs((stats.offset - plain.offset) / plain.noise[:, None])[150:180, 36:].max() < 1.5


@pytest.mark.parametrize(("where", "factor"), [(np.s_[:, 80], 2), (np.s_[:, :, 70], 0.5)], ids=["row", "column"])
def test_a_line_that_is_far_brighter_or_darker_does_not_raise_a_real_scenes_noise(shared, where, factor):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy()
    spoilt = cube.copy()
    spoilt[where] *= factor
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.1)


def test_a_bad_column_does_not_condemn_a_sound_one_that_leans_to_its_spectrum(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-beach-1.mat")[:, :110, :110].to_numpy()
    cube[10:72, :, 84] *= 2
    stats = surveyed(cube)
    correction = np.abs(stats.offset / stats.noise[:, None]).max(0)
    assert correction[84] > 100 and np.delete(correction, 84).max() < 1


def with_a_band_at_the_floor():
    """As in a water absorption band of a reflectance product."""
    cube = noisy(mixture(100, 100, 40))
    cube[18:23] = np.maximum(np.random.default_rng(1).normal(-2 * SIGMA, 10 * SIGMA, (5, 100, 100)), 0)
    return cube


@pytest.mark.parametrize("where", [np.s_[18:23, 50:53, 50:53], np.s_[18:23, :, 50]], ids=["patch", "column"])
def test_a_fault_below_the_floor_does_not_turn_the_floor_into_impulses(where):
    cube = with_a_band_at_the_floor()
    before = restored(cube)
    cube[where] -= 30 * SIGMA
    assert np.isnan(impulse_ranges(cube)).all()
    assert far_move(before, restored(cube), where, 10 * SIGMA) < 1


def test_a_pile_that_the_noise_only_just_passes_is_still_impulses():
    random = np.random.default_rng(0)
    cube = random.normal(2.3, 1, (20, 100, 100)).astype("f4")
    cube[7][random.random((100, 100)) < 0.1] = 0
    low, high = impulse_ranges(cube)[7, 0]
    assert low <= 0 <= high


def test_dropouts_on_two_fifths_of_one_band_are_impulses_and_the_rest_of_it_is_not_smoothed_away():
    clean = mixture(100, 100, 40)
    cube = noisy(clean)
    cube[7][np.random.default_rng(0).random((100, 100)) < 0.4] = 0
    assert rms((restored(cube) - clean)[7]) < 0.5 * SIGMA


def test_a_real_band_that_is_all_floor_and_ceiling_does_not_come_back_constant(shared):
    cube = hsiscale.open_cube(shared / "products" / "neon_sjer.h5").to_numpy()
    assert restored(cube)[297].mean() == pytest.approx(cube[297].mean(), abs=0.1)


def as_a_product():
    """With blanked bands, clipped ones, and a column that is lost in every band."""
    cube = noisy(mixture(100, 100, 40))
    cube[10:14] = np.minimum(cube[10:14], np.quantile(cube[10:14], 0.9))
    cube[20:23], cube[30], cube[:, :, 80] = 0, 0.5, 0
    return cube


@pytest.mark.parametrize("size", [10 * SIGMA, 100 * SIGMA, -1e9])
@pytest.mark.parametrize(
    "where",
    [np.s_[:, 60:61, :], np.s_[:, 50:53, 79:82], np.s_[5:6, 50:59, 75:85], np.s_[:, 50:58, 40:48]],
    ids=["row", "on the lost column", "there in one band", "patch"],
)
def test_a_fault_changes_no_verdict_on_a_blank_band_a_ceiling_or_a_lost_column(where, size):
    cube = as_a_product()
    plain, before = surveyed(cube), restored(cube)
    cube[where] += size
    stats = surveyed(cube)
    np.testing.assert_array_equal(stats.active, plain.active)
    np.testing.assert_array_equal(stats.saturation, plain.saturation)
    assert far_move(before, restored(cube, stats=stats), where) < 3


def test_the_few_pixels_at_the_tip_of_a_gap_between_swaths_are_no_lost_column():
    cube, (y, x) = noisy(mixture(100, 100, 40)), np.mgrid[:100, :100]
    cube[:, y < 92 - 4 * np.abs(x - 50)] = 0
    assert not surveyed(cube).dead.any()


def test_a_plausible_patch_does_not_hide_a_ceiling_that_clips_a_tenth_of_a_real_scene(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "Reno150-150-100.mat").to_numpy()[:, :110, :110]
    cube[10:14] = np.minimum(cube[10:14], 14192)
    cube[:, 50:58, 40:48] += 2 * cube.std()
    assert surveyed(cube).saturation[10:14].tolist() == [14192] * 4


@pytest.mark.parametrize("where", [np.s_[:, 60:61, :], np.s_[:, 50:53, 79:82]], ids=["row", "patch"])
def test_a_fault_in_a_real_scene_leaves_its_blank_bands_out_and_its_lost_column_bridged(shared, where):
    cube = hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat").to_numpy()
    cube[10:14], cube[40:46], cube[70], cube[:, :, 80] = np.minimum(cube[10:14], 811), 0, 7, 0
    plain, before = surveyed(cube), restored(cube)
    cube[where] += 2 * cube.std()
    stats = surveyed(cube)
    np.testing.assert_array_equal(stats.active, plain.active)
    after = restored(cube, stats=stats)
    assert far_move(before[plain.active], after[plain.active], where, plain.noise[:, None, None]) < 3
