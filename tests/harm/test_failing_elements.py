"""An element that fails is masked by degrees, and alone."""

from dataclasses import replace

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, striped, surveyed

import hsiscale

CUBE = striped(noisy(mixture(100, 100, 40)))


@pytest.mark.slow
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
    cube[7, 40:43, 28:33] += size * SIGMA  # a cluster, which is spared as an object even without that element
    element[7, 30] = True
    masked, halved = (
        restored(cube, stats=replace(stats, discount=share * element.astype("f4")))[7, 41, 30] for share in (1, 0.5)
    )
    assert abs(halved - masked) < 12.5 * SIGMA


def test_a_nudge_of_a_slight_discount_moves_an_error_little():
    cube, stats, element = CUBE.copy(), surveyed(CUBE), np.zeros((40, 100), "f4")
    cube[7, 40:43, 29:32] += 25 * SIGMA
    element[7, 30] = 1
    left = [restored(cube, stats=replace(stats, discount=share * element))[7, 41, 30] for share in (0.1, 0.15, 0.2)]
    assert np.abs(np.diff(left)).max() < 2 * SIGMA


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


@pytest.fixture(scope="module")
def farmland():
    """With its statistics, and the band on the red edge, which the others predict poorly."""
    cube = hsiscale.simulate(noise="pushbroom", lines=150, columns=160, bands=80, seed=1).to_numpy()
    stats = surveyed(cube)
    assert stats.subspace.leverage.max() > 0.6
    return cube, stats, stats.subspace.leverage.argmax()


@pytest.mark.parametrize("size", [25, -25])
def test_a_hot_element_is_not_blamed_on_the_bands_that_predict_it(farmland, size):
    (cube, stats, band), columns = farmland, [30, 77, 120]
    hot = cube.copy()
    hot[band][:, columns] += size * stats.noise[band]
    left = (restored(hot) - restored(cube, stats=stats))[:, :, columns].mean(1) / stats.noise[:, None]
    assert np.abs(left).max() < 1.5
