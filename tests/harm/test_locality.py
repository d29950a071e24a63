"""A bad sample stays local, whatever its size."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from marks import slow
from mixtures import (
    SIGMA,
    far_move,
    mixture,
    noisy,
    restored,
    rms,
    shared_by_bands,
    smooth_spectra,
    striped,
    strongly_streaked,
    surveyed,
)

import hsiscale
from hsiscale._models.registry import METHODS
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
@pytest.mark.parametrize(("where", "size"), [(np.s_[7:8, 40:50, 40:50], -6), slow(np.s_[20:, 60:61, :], 1e20)])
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


@pytest.mark.parametrize("rate", [0, 0.004])
def test_a_spike_over_three_bands_is_a_cosmic_ray_only_in_a_scene_that_has_such(rate):
    cube = CUBE + (np.random.default_rng(3).random(CUBE.shape) < rate) * np.float32(20 * SIGMA)
    cube[:, 49:52, 49:52] = CUBE[:, 49:52, 49:52]
    cube[19:22, 50, 50] += np.array([60, 120, 60]) * SIGMA
    left = (restored(cube) - CUBE)[19:22, 50, 50] / SIGMA
    np.testing.assert_allclose(left, 0 if rate else [60, 120, 60], atol=10)


@pytest.mark.parametrize("size", [9, -10, 12])
def test_a_faint_patch_in_one_band_changes_neither_its_noise_nor_the_rank(size):
    cube = CUBE.copy()
    cube[20, 40:49, 40:50] += size * SIGMA
    plain, stats = surveyed(CUBE), surveyed(cube)
    assert stats.rank == plain.rank
    np.testing.assert_allclose(stats.noise, plain.noise, rtol=0.02)


def test_a_dark_row_does_not_bend_the_gains_of_the_columns_that_it_crosses(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    spoilt, row = cube.copy(), np.s_[:, 58:59, :]
    spoilt[row] -= 2 * cube.std((1, 2), keepdims=True)
    stats = surveyed(cube)
    assert far_move(restored(cube, stats=stats), restored(spoilt), row, stats.noise[:, None, None]) < 3


@pytest.mark.parametrize("side", [4, 9])
def test_a_patch_does_not_become_a_component(side):
    cube = CUBE.copy()
    cube[10:22, 40 : 40 + side, 40 : 40 + side] += 40 * SIGMA
    assert surveyed(cube).rank == surveyed(CUBE).rank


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


def test_a_patch_that_is_clipped_in_some_bands_does_not_sway_a_real_scenes_noise(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "Reno150-150-100.mat").to_numpy()[:, :110, :110]
    spoilt = cube.copy()
    spoilt[28:73, 71:82, 18:29] = cube.max()
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.03)


def test_a_corrupt_patch_does_not_change_the_verdicts_on_a_real_scenes_odd_pixels(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "MUUFL.mat").to_numpy(), np.s_[:, 40:48, 30:38]
    spoilt = cube.copy()
    spoilt[where] += 80 * cube.std((1, 2), keepdims=True)
    assert far_move(restored(cube), restored(spoilt), where, surveyed(cube).noise[:, None, None]) < 3


@pytest.mark.parametrize(
    ("name", "bands"),
    [("jasperRidge2_R198.mat", np.s_[17:20]), ("abu-airport-1.mat", np.s_[10:20])],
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


@pytest.mark.slow
def test_noise_that_bands_share_sets_in_by_degrees():
    correlations = []
    for width in np.arange(0.47, 0.55, 0.01):
        taps = surveyed(shared_by_bands(mixture(bands=40), width)).noise_taps
        correlations.append(0 if taps is None else -np.median(taps[:, 1] / taps[:, 0]))
    assert correlations[0] == 0 and correlations[-1] > 0.25
    assert min(filter(None, correlations)) < 0.15


def test_a_lost_row_does_not_switch_off_the_removal_of_a_real_ripple(shared):
    cube = hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif")[:, :110, :110].to_numpy()
    whole = surveyed(cube).interference
    cube[:, 17] = np.nan
    assert np.linalg.norm(surveyed(cube).interference.patterns) == pytest.approx(
        np.linalg.norm(whole.patterns), rel=0.2
    )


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


@pytest.mark.parametrize(("where", "size"), [(np.s_[88:94, :, 46:47], 0.5), (np.s_[:, 44:45, :], -2)])
def test_nor_in_a_real_scene_whose_bands_nearly_repeat_each_other(shared, where, size):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-beach-1.mat")[:, :110, :110].to_numpy()
    spoilt = cube.copy()
    spoilt[where] += size * cube[where[0]].std((1, 2), keepdims=True)
    np.testing.assert_allclose(surveyed(spoilt).noise, surveyed(cube).noise, rtol=0.35)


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


def test_patches_of_new_materials_do_not_change_how_the_rest_of_their_tile_is_smoothed():
    stats, cube = surveyed(CUBE), CUBE.copy()
    for number, spectrum in enumerate(smooth_spectra(12, 40, 7)):
        cube[:, :8, 8 * number : 8 * number + 8] += 2 * (spectrum - spectrum.mean())[:, None, None]
    change = (restored(cube, stats=stats) - restored(CUBE, stats=stats)) / SIGMA
    assert rms(np.tensordot(stats.basis.T, change[:, 30:], 1)) < 0.02


def test_a_peak_does_not_fade_as_a_distant_patch_brings_its_spectrum_to_the_tile():
    stats, cube, bump = surveyed(CUBE), CUBE.copy(), np.array([3, 4, 4, 4, 4, 3], "f4") * SIGMA
    places = np.s_[14:20, 40::8, 4::8]
    cube[places] += 1.2 * bump[:, None, None]
    other = cube.copy()
    other[14:20, :8, :8] += bump[:, None, None]
    change = (restored(other, stats=stats) - restored(cube, stats=stats))[places] / SIGMA
    assert change.min() > -2
