"""Products that were clipped at zero, so that their dark ground has one value."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, surveyed

import hsiscale
from hsiscale._models.registry import METHODS
from hsiscale._survey.hot_elements import hot_offsets


def with_a_river(bands, width=20):
    """It runs along the columns, with a ragged bank, and is black in the last band alone."""
    cube = noisy(mixture(80, 100, bands))
    cube[-1, :, 40 : 40 + width] = 0
    cube[-1, 5:, 39] = cube[-1, :-5, 40 + width] = 0
    return cube


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("bands", [2, 6, 40])
def test_a_black_river_along_the_lines_is_no_run_of_dead_elements(bands, turned):
    cube = with_a_river(bands)
    river = cube == 0
    cube, river = (part.swapaxes(1, 2) if turned else part for part in (cube, river))
    assert not surveyed(cube).dead.any()
    assert np.abs(restored(cube)[river]).mean() < SIGMA


def test_nor_is_one_that_is_wider_than_a_block_of_the_census():
    cube = noisy(mixture(40, 1200, 3))
    cube[-1, :, 200:720] = cube[-1, 5:, 199] = cube[-1, 5:, 720] = 0
    assert not surveyed(cube).dead.any()


def test_a_dead_element_that_crosses_black_ground_is_still_found():
    cube = noisy(mixture(80, 100, 6))
    cube[-1, :30, 20:80] = cube[-1, :, 50] = 0
    assert np.argwhere(surveyed(cube).dead).tolist() == [[5, 50]]


def test_a_gap_between_ragged_islands_is_no_lost_line():
    cube = noisy(mixture(80, 40, 6))
    for column, land in enumerate([30, 21, 8, 2, 4, 11, 22], 17):
        cube[:, land:, column] = 0
    assert not surveyed(cube).dead.any()


@pytest.mark.parametrize("method", ["subspace-tv", "hsstv"])
def test_a_pixel_on_a_lost_line_comes_back_as_it_was_where_nothing_lies_beside_it(method):
    cube = noisy(mixture(80, 40, 20))
    spectrum = cube[:, 5, 20].copy()
    cube[:, :10] = cube[:, :, 20] = 0
    cube[:, 5, 20] = spectrum
    result = restored(cube, method=method)
    assert result[:, 10:, 20].all()
    np.testing.assert_array_equal(result[:, :10], cube[:, :10])


def test_a_straight_bank_beside_black_water_is_no_hot_element():
    cube = noisy(mixture(80, 60, 6), 0.002)
    cube[:, :, 30:] = np.nan  # as the survey sees pixels that are black in every band
    cube[:2, :, 29] -= 0.4
    assert not hot_offsets(cube).any()


def with_dark_water(level):
    clean = mixture(60, 60, 30)
    clean[15:, :, 30:] = level * SIGMA
    return noisy(clean)


@pytest.mark.parametrize("method", METHODS)
def test_a_cube_that_was_clipped_at_zero_gains_no_negative_values(method):
    assert restored(np.maximum(with_dark_water(-2), 0), method=method).min() == 0


def test_ground_that_is_below_zero_stays_there():
    water = restored(with_dark_water(-1))[15:, :, 34:]
    assert water.mean() == pytest.approx(-SIGMA, rel=0.05)
    assert (water != 0).all()


def test_a_real_reflectance_that_was_clipped_at_zero_gains_no_negative_values(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat").to_numpy()
    assert (cube.min(), restored(cube).min()) == (0, 0)


def with_absorbed_bands(at_zero, at_top=0.0):
    """Where the air absorbs all light, a reflectance is amplified noise that was cut off at both ends."""
    cube = noisy(mixture(40, 40, 60))
    garbage = np.random.default_rng(4).standard_normal(cube[28:34].shape)
    low, high = np.quantile(garbage, [at_zero, 1 - at_top])
    cube[28:34] = 1.5 * np.clip((garbage - low) / (high - low), 0, 1)
    return cube


@pytest.mark.parametrize(("at_zero", "at_top", "saturation"), [(0.62, 0, None), (0.38, 0.5, 1.5)])
def test_noise_is_not_taken_for_impulses_where_most_of_it_was_cut_off_at_zero(at_zero, at_top, saturation):
    stats = surveyed(with_absorbed_bands(at_zero, at_top), saturation=saturation)
    assert stats.noise[28:34].min() > 0.08
    np.testing.assert_allclose(np.delete(stats.noise, np.s_[28:34]), SIGMA, rtol=0.2)
