"""A fault changes no verdict on a ceiling, a floor, a blank band or a lost column."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, striped, surveyed
from scipy.ndimage import binary_dilation

import hsiscale
from hsiscale._survey.impulses import impulse_ranges

CUBE = striped(noisy(mixture(100, 100, 40)))


def test_a_fault_above_the_ceilings_does_not_hide_them():
    ceilings = np.quantile(CUBE, 0.9, axis=(1, 2)).astype("f4")
    cube = np.minimum(CUBE, ceilings[:, None, None])
    cube[:, 40:48, 40:48] += 50
    np.testing.assert_array_equal(surveyed(cube).saturation, ceilings)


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


@pytest.mark.parametrize("seed", range(3))
def test_a_floor_that_the_ground_slopes_down_to_is_no_pile_of_impulses(seed):
    cube, hollows = noisy(mixture(100, 100, 6), 0.002), np.random.default_rng(seed).random((100, 100)) < 0.02
    cube[2] = np.maximum(cube[2] - 0.3 * binary_dilation(hollows) - hollows, 0)
    assert np.isnan(impulse_ranges(cube)).all()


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


@pytest.mark.parametrize("size", [slow(10 * SIGMA), 100 * SIGMA, slow(-1e9)])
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
