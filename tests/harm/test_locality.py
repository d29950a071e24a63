"""A bad sample stays local, whatever its size."""

from functools import cache

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mixtures import SIGMA, mixture, noisy, restored, rms, share_kept, smooth_spectra, striped, surveyed
from scipy.ndimage import binary_dilation

import hsiscale
from hsiscale._models.registry import METHODS

CUBE = striped(noisy(mixture(100, 100, 40)))
LARGEST = float(np.finfo("f4").max)
SHAPES = {"sample": (1, 1), "glint": (3, 3), "patch": (10, 10), "column": (100, 1), "row": (1, 100)}


@cache
def undisturbed(method):
    return restored(CUBE, method=method)


def far_move(before, after, where, noise=SIGMA):
    """The largest change more than 8 pixels from a place, in noise deviations."""
    near = np.zeros(before.shape[1:], bool)
    near[where[1:]] = True
    return np.nanmax((np.abs(after - before) / noise)[:, ~binary_dilation(near, np.ones((17, 17)))])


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


def test_a_percent_of_scattered_garbage_does_not_sway_the_statistics():
    cube, random = CUBE.copy(), np.random.default_rng(1)
    hit = random.random(cube.shape[1:]) < 0.01
    cube[:, hit] = random.standard_normal((40, hit.sum())) * 10 ** random.uniform(0, 12, hit.sum())
    stats, plain = surveyed(cube), surveyed(CUBE)
    assert stats.rank == plain.rank
    np.testing.assert_allclose(stats.noise, plain.noise, rtol=0.02)
    assert np.abs(restored(cube, stats=stats) - undisturbed("subspace-tv"))[:, ~hit].max() < 3 * SIGMA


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


def test_a_patch_hardly_moves_a_real_scene_of_whole_numbers_and_stripes(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    spoilt = cube.copy()
    spoilt[:, 20:23, 15:18] = np.nan
    plain, other = surveyed(cube), surveyed(spoilt)
    assert np.sqrt(np.mean(((other.offset - plain.offset) / plain.noise[:, None]) ** 2)) < 0.3
    np.testing.assert_allclose(other.noise, plain.noise, rtol=0.07)


def test_one_bad_column_does_not_switch_on_corrections_in_other_bands():
    cube = noisy(mixture(100, 100, 40))
    cube[7, :, 30] += 12 * SIGMA
    stats = surveyed(cube)
    assert stats.offset[7, 30] + (stats.gain[7, 30] - 1) * stats.mean[7] == pytest.approx(12 * SIGMA, rel=0.1)
    assert not np.delete(stats.offset, 7, 0).any()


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


def test_a_corrupt_patch_does_not_change_the_verdicts_on_a_real_scenes_odd_pixels(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "MUUFL.mat").to_numpy(), np.s_[:, 40:48, 30:38]
    spoilt = cube.copy()
    spoilt[where] += 80 * cube.std((1, 2), keepdims=True)
    assert far_move(restored(cube), restored(spoilt), where, surveyed(cube).noise[:, None, None]) < 3
