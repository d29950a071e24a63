"""What lies around a sample, in its band and in its pixel, tells whether it is an impulse or the scene's own."""

from dataclasses import replace

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, surveyed

from hsiscale._numerics.subspace import project

CLEAN = mixture(64, 64, 120)
CUBE = noisy(CLEAN)


@pytest.fixture(scope="module")
def stats():
    return surveyed(CUBE)


def left(cube, stats, where, **fields):
    """Of the error, in noise deviations."""
    return (restored(cube, stats=replace(stats, **fields)) - CLEAN)[where] / SIGMA


def masked_by(share, element):
    table = np.zeros((120, 64), "f4")
    table[element] = share
    return {"dead": table > 0} if share == 1 else {"discount": table}


def test_a_misfit_is_an_impulse_on_calm_ground_but_not_where_its_band_misfits_all_around(stats):
    cube, (y, x) = CUBE.copy(), np.indices((9, 9))
    cube[50, 16:25, 16:25] = CLEAN[50, 16:25, 16:25] + 3 * SIGMA * (-1.0) ** (y + x // 2)
    cube[50, [20, 44], 20] = CLEAN[50, [20, 44], 20] + 9 * SIGMA
    ones = np.ones((120, 1, 1))
    assert project(cube, stats.subspace, ones, 0 * ones).replaced()[50, [20, 44], 20].tolist() == [False, True]


def test_an_impulse_among_many_others_is_still_replaced():
    cube, hit = CUBE.copy(), np.random.default_rng(0).random(CUBE.shape) < 0.1
    cube[hit] += 8 * SIGMA * np.random.default_rng(1).choice([-1, 1], hit.sum())
    assert np.abs(restored(cube) - CLEAN)[hit].mean() < 0.4 * SIGMA


@pytest.mark.parametrize("rate", [0.003, 0.004, 0.005])
def test_a_pixel_that_misfits_far_more_often_than_impulses_strike_keeps_its_peaks(stats, rate):
    cube, where = CUBE.copy(), np.s_[8:116:4, 30, 30]
    cube[where] += 25 * SIGMA
    assert left(cube, stats, where, outlier_rate=np.full(120, rate)).min() > 22


@pytest.mark.parametrize("size", [60, 200])
def test_so_it_does_however_tall_they_are(stats, size):
    cube, where = CUBE.copy(), np.s_[8:116:8, 30, 30]
    cube[where] += size * SIGMA
    assert left(cube, stats, where).min() > size - 3


def test_but_not_one_that_dwarfs_the_others(stats):
    cube = CUBE.copy()
    cube[8:116:8, 30, 30] += 10 * SIGMA
    cube[60, 30, 30] += 400 * SIGMA
    assert abs(left(cube, stats, (60, 30, 30))) < 3


def test_an_element_that_is_all_but_masked_speaks_for_a_sample_as_little_as_a_masked_one(stats):
    cube = CUBE.copy()
    cube[50, 29:32, 31] += 15 * SIGMA
    cube[50, 30, 30] += 15 * SIGMA
    nearly, wholly = (left(cube, stats, (50, 30, 30), **masked_by(share, (50, 31))) for share in (0.98, 1))
    assert abs(nearly - wholly) < 1


def test_and_beside_a_clipped_band_it_is_filled_as_one(stats):
    cube = CUBE.copy()
    cube[49, 30, 30] = 2
    cube[50, 30, 30] += 8 * SIGMA
    clipped = replace(stats, saturation=np.full(120, 2, "f4"))
    nearly, wholly = (left(cube, clipped, (50, 30, 30), **masked_by(share, (50, 30))) for share in (0.98, 1))
    assert abs(nearly - wholly) < 1
