"""A crop has few pixels for its bands and short lines, so chance and a fault both weigh more in it."""

import numpy as np
import pytest
from mixtures import SIGMA, far_move, mixture, noisy, restored, smooth_spectra, surveyed

CROP = noisy(mixture(26, 26, 200))


@pytest.mark.parametrize("band", [3, 99, 100, 199])
def test_a_patch_is_screened_out_although_the_pixels_are_few_for_the_bands(band):
    cube, where = CROP.copy(), np.s_[band : band + 1, 2:4, 2:4]
    cube[where] += 6
    assert surveyed(cube).noise[band] == pytest.approx(surveyed(CROP).noise[band], rel=0.05)
    assert far_move(restored(CROP), restored(cube), where) < 1


@pytest.mark.parametrize("turned", [False, True])
def test_a_wild_line_does_not_set_the_bulk_of_a_narrow_scene(turned):
    cube = noisy(mixture(60, 26, 40))
    cube = cube.swapaxes(1, 2).copy() if turned else cube
    spoilt, where = cube.copy(), np.s_[:, 4:5, :] if turned else np.s_[:, :, 4:5]
    spoilt[where] -= 1e4
    np.testing.assert_allclose(surveyed(spoilt).bulk, surveyed(cube).bulk, atol=0.1)
    assert far_move(restored(cube), restored(spoilt), where) < 1


@pytest.mark.parametrize("where", [np.s_[:, :, 4], np.s_[:, 4]])
def test_nor_does_a_bright_one_hide_its_ceilings(where):
    cube = noisy(mixture(40, 40, 40))
    ceiling = np.quantile(cube, 0.9).astype("f4")
    cube = np.minimum(cube, ceiling)
    clipped = (cube == ceiling).mean((1, 2)) > 0.05
    cube[where] += 50
    assert clipped.any()
    assert (surveyed(cube).saturation[clipped] == ceiling).all()


def test_chance_does_not_make_short_columns_noisy_elements():
    discount = surveyed(noisy(mixture(24, 60, 200))).discount
    assert discount is None or discount.sum() < 0.5


def test_but_one_that_is_noisy_is_still_masked():
    cube = noisy(mixture(30, 60, 60))
    cube[20, :, 31] += 5 * SIGMA * np.random.default_rng(3).standard_normal(30)
    assert np.argwhere(surveyed(cube).dead).tolist() == [[20, 31]]


def test_whole_numbers_that_tie_by_chance_make_no_stuck_element():
    cube = np.rint(noisy(0.1 * mixture(20, 60, 200)) / SIGMA * 1.5)
    assert not surveyed(cube).dead.any()


def test_but_one_that_is_stuck_on_most_of_its_length_is_found():
    cube = np.rint(noisy(mixture(30, 60, 60)) / SIGMA * 2)
    cube[20, 4:, 31] = cube[20, 4, 31]
    assert np.argwhere(surveyed(cube).dead).tolist() == [[20, 31]]


def test_a_band_that_sees_a_shore_a_little_aside_has_no_dead_element_there():
    x, (land, water) = np.arange(40) - 0.005 * np.arange(48)[:, None], smooth_spectra(2, 60, 3)
    shore = np.clip(x - 9.8 + (np.arange(60) == 30)[:, None, None] * 0.5, 0, 1)
    ground = (3 * land[:, None, None] + mixture(48, 40, 60)) * (1 - shore) + 0.1 * water[:, None, None] * shore
    assert not surveyed(noisy(ground, SIGMA / 2)).dead.any()
