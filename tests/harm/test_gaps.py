"""A few pixels that lack most of their bands, as a clipped cloud does, sway nothing else."""

import numpy as np
import pytest
from mixtures import SIGMA, far_move, mixture, noisy, restored, striped, strongly_streaked, surveyed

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


@pytest.mark.slow
def test_a_patch_that_has_one_band_left_does_not_move_a_real_scenes_streaks(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy(), np.s_[:, 76:85, 57:67]
    spoilt = cube.copy()
    spoilt[where] = np.nan
    spoilt[102] = cube[102]
    assert far_move(restored(cube), restored(spoilt), where, surveyed(cube).noise[:, None, None]) < 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the result leaves the range")
def test_nor_does_a_bright_one_with_an_eighth_of_them_become_a_real_scenes_component(shared):
    cube = hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif")[:, :110, :110].to_numpy()
    spoilt, where, stats = cube.copy(), np.s_[:, 94:104, 62:73], surveyed(cube)
    spoilt[where] = np.nan
    spoilt[::8][where] = 2 * cube[::8][where]
    before, after = (restored(values)[stats.active] for values in (cube, spoilt))
    assert far_move(before, after, where, stats.noise[:, None, None]) < 3
