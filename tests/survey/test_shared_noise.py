"""Noise that neighbouring bands share."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, rms, share_kept, shared_by_bands, surveyed
from scipy.ndimage import gaussian_filter

import hsiscale

CLEAN = mixture(96, 88, 90)


@pytest.mark.parametrize(("width", "correlation"), [(0.55, 0.36), (0.8, 0.66), (1.1, 0.8)])
def test_it_is_measured_and_removed(width, correlation):
    cube = shared_by_bands(CLEAN, width)
    stats = surveyed(cube)
    assert np.median(stats.noise) == pytest.approx(SIGMA, rel=0.1)
    assert float(stats.summary()["shared noise"].split()[-1]) == pytest.approx(correlation, abs=0.06)
    assert stats.rank <= 12
    assert rms(restored(cube, stats=stats) - CLEAN) < 0.33 * SIGMA


@pytest.mark.parametrize("sigma", [1e-4, 2e-3, SIGMA, 0.2])
def test_white_noise_is_not_taken_for_it(sigma):
    assert surveyed(noisy(CLEAN, sigma)).summary()["shared noise"] == "none"


def test_whitening_does_not_spread_impulses_or_gaps():
    cube, random = shared_by_bands(CLEAN), np.random.default_rng(2)
    cube[random.random(cube.shape) < 0.02] = np.nan
    hit = random.random(cube.shape) < 0.02
    cube[hit] += random.uniform(0.2, 1, hit.sum())
    assert rms(restored(cube) - CLEAN) < 1.15 * rms(restored(shared_by_bands(CLEAN)) - CLEAN)


def test_single_foreign_pixels_survive_it():
    cube, where = shared_by_bands(CLEAN), np.s_[:, 5 + 7 * np.arange(12), 3 + 7 * np.arange(12)]
    paint, marked = 6 * SIGMA * np.sin(0.4 * np.arange(90)), cube.copy()
    marked[where] += paint[:, None]
    assert share_kept((restored(marked) - restored(cube))[where], paint) > 0.85


def test_the_basis_stays_in_units_of_each_bands_noise():
    stats = surveyed(shared_by_bands(CLEAN))
    signal = np.cov(CLEAN.reshape(90, -1) / stats.noise[:, None])
    np.testing.assert_allclose(stats.basis.T @ stats.basis, np.eye(stats.rank), atol=1e-6)
    assert rms(stats.basis * stats.eigenvalues @ stats.basis.T - signal) < 0.02 * rms(signal)


def test_stripes_too_faint_for_white_noise_are_corrected_where_whitening_amplifies_them():
    offsets = 0.13 * SIGMA * np.random.default_rng(5).standard_normal((60, 1, 100))
    stats = surveyed(shared_by_bands(mixture(100, 100) + offsets))
    assert stats.stripes == "columns" and stats.heading is None


def test_it_is_measured_in_full_where_pixels_share_it_too():
    noise = gaussian_filter(shared_by_bands(0 * CLEAN), (0, 0.5, 0.5))
    stats = surveyed(CLEAN + noise * (SIGMA / noise.std()))
    assert stats.noise_taps is not None and np.median(stats.noise) == pytest.approx(SIGMA, rel=0.1)


def test_it_is_measured_in_full_on_a_map_that_repeats_pixels():
    nearest = (np.arange(91) / 1.3).astype(int)
    stats = surveyed(shared_by_bands(CLEAN, 1.1)[:, nearest][:, :, nearest])
    assert np.median(stats.noise) == pytest.approx(SIGMA, rel=0.1)


def test_it_is_measured_among_scattered_missing_pixels():
    cube = shared_by_bands(CLEAN)
    cube[:, np.random.default_rng(0).random(cube.shape[1:]) < 0.2] = np.nan
    stats = surveyed(cube)
    assert stats.noise_taps is not None and np.median(stats.noise) == pytest.approx(SIGMA, rel=0.1)


@pytest.mark.slow
def test_in_a_real_scene_it_is_the_grain_of_the_river_with_or_without_a_patch(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat").to_numpy()
    grain = np.diff(np.diff(cube[:, 40:100, 75:105], axis=1), axis=2).std((1, 2)) / 2  # with its ripples
    np.testing.assert_allclose(surveyed(cube).noise, grain, rtol=0.25)
    cube[70:100, 64:72, 50:60] -= cube[70:100].std((1, 2), keepdims=True)
    np.testing.assert_allclose(surveyed(cube).noise, grain, rtol=0.25)


@pytest.mark.parametrize("step", [6, 9])
def test_real_waves_are_not_taken_for_it(shared, step):
    sea = hsiscale.open_cube(shared / "cubes" / "abu-beach-1.mat").to_numpy()[::step, 60:100, 60:100]
    assert surveyed(sea).noise_taps is None
