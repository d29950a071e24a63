"""Bands that were interpolated from others, or repeat them, lose their noise like the rest."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, mixture, noisy, restored, rms, share_kept, shared_by_bands, striped, surveyed
from scipy.ndimage import gaussian_filter

import hsiscale

CLEAN = mixture(80, 80, 90)
MIXING = np.eye(90)
MIXING[10], MIXING[70] = MIXING[11], 1.1 * MIXING[72]
MIXING[29:32], MIXING[49:56] = np.linspace(MIXING[29], MIXING[31], 3), np.linspace(MIXING[49], MIXING[55], 7)
INVOLVED = [10, 11, 29, 30, 31, *range(49, 56), 70, 72]


def derived(cube):
    return np.tensordot(MIXING, cube, 1).astype("f4")


def with_impulses(cube):
    random = np.random.default_rng(0)
    return np.where(random.random(cube.shape) < 0.03, random.random(cube.shape), cube).astype("f4")


@pytest.mark.parametrize(
    "cube",
    [derived(noisy(CLEAN)), derived(striped(noisy(CLEAN))), with_impulses(derived(noisy(CLEAN)))],
    ids=["white", "striped", "impulses"],
)
def test_their_noise_is_found_and_removed(cube):
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, SIGMA * np.linalg.norm(MIXING, axis=1), rtol=0.15)
    assert rms((restored(cube, stats=stats) - derived(CLEAN))[INVOLVED]) < 0.45 * SIGMA


def test_also_where_all_bands_share_noise():
    cube = derived(shared_by_bands(CLEAN))
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, (cube - derived(CLEAN)).std((1, 2)), rtol=0.2)
    assert rms((restored(cube, stats=stats) - derived(CLEAN))[INVOLVED]) < 0.45 * SIGMA


@pytest.mark.parametrize(
    ("length", "quantum", "at_edge", "seed", "left"),
    [(18, 0, 1, 1, 0.45), (18, 0, 1, 8, 0.45), (24, 0, 1, 2, 0.55), (10, 0.5, 1, 3, 0.45), (8, 0, 4, 4, 1.3)],
)
def test_also_across_a_wide_absorption(length, quantum, at_edge, seed, left):
    """Whether or not it was rounded afterwards, and where the band at its edge is far noisier than the rest."""
    mixing, sigma, run = np.eye(90), np.full(90, SIGMA), np.s_[40 : 40 + length]
    mixing[run], sigma[40] = np.linspace(mixing[40], mixing[39 + length], length), at_edge * SIGMA
    clean, cube = (np.tensordot(mixing, part, 1) for part in (CLEAN, noisy(CLEAN, sigma[:, None, None], seed)))
    cube = (np.round(cube / (quantum * SIGMA)) * quantum * SIGMA if quantum else cube).astype("f4")
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, np.linalg.norm(mixing * sigma, axis=1), rtol=0.15)
    assert rms((restored(cube, stats=stats) - clean)[run]) < left * SIGMA


def test_a_quiet_window_between_noisy_bands_is_not_such_a_run():
    """Its own fine texture, which the noisy bands cannot predict, does not count as its noise."""
    sigma, spectrum = np.full(90, SIGMA), np.zeros(90)
    sigma[40:58], spectrum[40:58] = 0.3 * SIGMA, np.hanning(18)
    texture = SIGMA * np.random.default_rng(4).standard_normal((80, 80))
    cube = noisy(CLEAN + np.multiply.outer(spectrum, texture), sigma[:, None, None])
    np.testing.assert_allclose(surveyed(cube).noise, sigma, rtol=0.15)


def test_nor_are_the_visible_bands_of_a_real_lake_whose_waves_no_other_band_shows(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "a_hsi_img_for_VI_demo.mat").to_numpy()
    whole = surveyed(cube)
    some = np.linspace(0, len(whole.noise) - 1, 64).round().astype(int)
    assert np.median((surveyed(cube[whole.active][some]).noise / whole.noise[some])[1:13]) < 2


def test_impulses_that_were_interpolated_too_spoil_no_other_band():
    cube = derived(with_impulses(noisy(CLEAN)))
    assert rms(np.delete(restored(cube) - derived(CLEAN), INVOLVED, 0)) < 0.25 * SIGMA


def test_a_signal_that_only_two_quiet_bands_have_is_not_taken_for_their_noise():
    sigma, spectrum = np.full(90, SIGMA), np.zeros(90)
    sigma[40:42], spectrum[40:42] = 0.2 * SIGMA, 1
    field = gaussian_filter(np.random.default_rng(4).standard_normal((80, 80)), 2)
    field *= SIGMA / field.std()
    cube = noisy(CLEAN + np.multiply.outer(spectrum, field), sigma[:, None, None])
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, sigma, rtol=0.15)
    change = (restored(cube, stats=stats) - CLEAN) * field / field.var()
    assert share_kept(change.reshape(90, -1), spectrum) > 0.95


@pytest.mark.parametrize("where", [np.s_[30, 20:28, 20:28], np.s_[29, :, 30], np.s_[11, 20:28, 20:28]])
@pytest.mark.parametrize("size", [slow(0.5), 3, 100])
def test_a_fault_in_one_of_them_does_not_hide_that(where, size):
    cube = derived(noisy(CLEAN))
    cube[where] += size * SIGMA
    np.testing.assert_allclose(surveyed(cube).noise, SIGMA * np.linalg.norm(MIXING, axis=1), rtol=0.1)


def test_real_ones_are_about_as_noisy_as_the_bands_beside_them(shared):
    """Band 16 is the mean of its neighbours, and bands 30 and 32, and 93 and 95, are nearly the same."""
    noise = hsiscale.survey(hsiscale.open_cube(shared / "cubes" / "abu-airport-1.mat")).noise
    np.testing.assert_allclose(noise[15:18], np.array([1, 0.5**0.5, 1]) * noise[[14, 18]].mean(), rtol=0.15)
    assert noise[[30, 32]].min() > 0.7 * noise[[29, 33]].mean()
    assert noise[[93, 95]].min() > 0.7 * noise[[92, 94]].mean()
