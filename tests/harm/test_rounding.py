"""Whole numbers tie where the noise is less than a count. That is no sign of a fault."""

from dataclasses import replace

import numpy as np
import pytest
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, smooth_spectra, surveyed

import hsiscale
from hsiscale._survey.rounding import ROUNDING, quanta


def coast():
    """In counts, with calm water on the right third."""
    clean = mixture(100, 100, 40) * np.linspace(150, 250, 100, dtype="f4")[:, None]
    clean[:, :, 65:] = np.linspace(20, 1, 40)[:, None, None]
    return clean


COAST = noisy(coast(), 0.1).round()


def test_the_quantum_survives_a_gain_for_each_band_and_a_fault():
    gains = np.linspace(1e-4, 3, 40, dtype="f4")
    pixels = COAST.reshape(40, -1) * gains[:, None] + gains[::-1, None] * 1e-3
    pixels[:, :100] *= np.random.default_rng(0).uniform(-9, 9, 100).astype("f4")
    np.testing.assert_allclose(quanta(pixels), gains, rtol=0.01)


def test_a_dark_band_has_the_quantum_of_the_bright_ones_but_a_mask_has_none():
    pixels = COAST.reshape(40, -1).copy()
    pixels[3], pixels[4] = pixels[3] > 50, 255 * (pixels[4] > 50)
    assert quanta(pixels)[2:5].tolist() == [1, 1, 0]


@pytest.mark.parametrize("kind", ["fractions", "repeated pixels", "drawing"])
def test_other_values_have_none(kind):
    pixels = noisy(mixture(100, 100, 40)).reshape(40, -1)
    if kind == "repeated pixels":
        pixels = pixels[:, :1000].repeat(4, 1)
    elif kind == "drawing":
        pixels = (1e4 * smooth_spectra(30, 40, 0)).round().T.repeat(100, 1)
    assert not quanta(pixels).any()


@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube.swapaxes(1, 2)], ids=["columns", "rows"])
def test_calm_water_has_no_dead_elements_and_at_least_the_noise_of_its_rounding(turn):
    stats = surveyed(turn(COAST))
    assert stats.active.all() and not stats.dead.any() and stats.stripes == "none"
    assert stats.noise.min() > 0.95 * ROUNDING
    assert rms(restored(turn(COAST), stats=stats) - turn(coast())) < 0.8 * rms(COAST - coast())


def test_calm_water_is_not_the_lowest_of_the_lines_ceilings():
    ceilings = np.random.default_rng(0).integers(1150, 1250, 100)
    cube = np.minimum(noisy(15 * coast(), 10).round(), ceilings, dtype="f4")
    cube[:20, :, 65:] = 13
    assert surveyed(cube).saturation.min() > 1100


def test_a_dead_element_in_such_a_scene_is_still_found():
    cube = COAST.copy()
    cube[7, :, [30, 50]] = 0
    assert np.argwhere(surveyed(cube).dead).tolist() == [[7, 30], [7, 50]]


def test_older_statistics_with_less_noise_than_the_rounding_still_serve_another_line():
    stats = surveyed(COAST)
    older = replace(stats, noise=stats.noise * np.resize([1, 0.5, 0.25], 40))
    assert np.isfinite(restored(COAST[:, ::-1], stats=older)).all()


def test_bands_that_were_each_scaled_to_one_maximum_are_not_clipped_there():
    cube = noisy(mixture(100, 100, 40), SIGMA / 10)
    assert surveyed(cube / cube.max((1, 2), keepdims=True)).saturation is None


def test_one_of_them_that_was_clipped_before_keeps_its_ceiling():
    cube = noisy(mixture(100, 100, 40), SIGMA / 10)
    cube[10:12] = np.minimum(cube[10:12], np.quantile(cube[10:12], 0.9, axis=(1, 2), keepdims=True))
    ceilings = surveyed(cube / cube.max((1, 2), keepdims=True)).saturation
    assert np.flatnonzero(ceilings == 1).tolist() == [10, 11]


def in_eight_bits(path):
    cube = hsiscale.open_cube(path)[:, :110, :110].to_numpy()
    return (cube / np.nanmax(cube) * 255).round()


@pytest.mark.parametrize("name", ["abu-airport-1.mat", "jasperRidge2_R198.mat"])
def test_the_peaks_of_a_real_scene_in_eight_bits_tie_without_a_ceiling(shared, name):
    stats = surveyed(in_eight_bits(shared / "cubes" / name))
    assert stats.saturation is None and not stats.dead.any()


def test_a_fault_stays_local_on_real_water_in_eight_bits(shared):
    cube, where = in_eight_bits(shared / "cubes" / "abu-beach-1.mat"), np.s_[:, 60:66, 50:56]
    stats, spoilt = surveyed(cube), cube.copy()
    spoilt[where] += 500
    before, after = (restored(values)[stats.active] for values in (cube, spoilt))
    assert far_move(before, after, where, stats.noise[:, None, None]) < 3
