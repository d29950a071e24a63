"""A fault nudges the statistics. So no result may jump at a nudge, however large the thing that is in doubt."""

from dataclasses import replace

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, on_a_map, restored, rms, surveyed

import hsiscale
from hsiscale._models.registry import METHODS
from hsiscale._numerics.subspace import project

CUBE = noisy(mixture(100, 100, 120))


@pytest.fixture(scope="module")
def stats():
    return surveyed(CUBE)


def test_a_run_of_peaks_that_is_kept_is_in_the_fit(stats):
    cube, ones = CUBE[:, :9, :9].copy(), np.ones((120, 1, 1))
    cube[50:54, 4, 4] += 15 * SIGMA
    model = stats.subspace
    found = project(cube, model, ones, 0 * ones)
    assert not found.outlier[:, 4, 4].any()
    plain = model.basis.T @ found.values[:, 4, 4] / (1 + 1 / model.eigenvalues)
    np.testing.assert_allclose(found.coefficients[:, 4, 4], plain, atol=0.05)


def test_a_narrow_feature_comes_back_by_degrees_as_the_noise_is_nudged(stats):
    cube, places = CUBE.copy(), np.s_[5::10, 5::10]
    cube[50:53, *places] += np.array([1, -1, 1])[:, None, None] * np.linspace(5, 9, 100).reshape(10, 10) * SIGMA
    one, other = (
        restored(cube, stats=replace(stats, noise=stats.noise * size, eigenvalues=stats.eigenvalues / size**2))
        for size in (1, 1.04)
    )
    assert np.abs(one - other)[50:53, *places].max() < 1.5 * SIGMA


def test_a_small_patch_comes_back_by_degrees_as_it_grows(stats):
    def kept(size):
        cube, patch = CUBE[:, :20, :20].copy(), np.s_[50, 8:11, 8:11]
        cube[patch] += size * SIGMA
        return (restored(cube, stats=stats) - CUBE[:, :20, :20])[patch].mean() / SIGMA

    sizes = [kept(size) for size in np.arange(2, 9, 0.1)]
    assert sizes[0] < 1 and sizes[-1] > 5 and np.abs(np.diff(sizes)).max() < 0.8


def test_a_group_of_outliers_goes_by_degrees_as_neighbours_share_more_noise(stats):
    cube, group = CUBE[:, :20, :20].copy(), np.s_[50, 9:11, 9:11]
    cube[group] += 20 * SIGMA

    def removed(correlation):
        shared = np.array([[0, correlation, 0], [correlation, 1, correlation], [0, correlation, 0]])
        return (cube - restored(cube, stats=replace(stats, autocorrelation=shared)))[group].mean() / SIGMA

    sizes = [removed(correlation) for correlation in np.linspace(0.03, 0.09, 16)]
    assert sizes[0] < 4 and sizes[-1] > 16 and np.abs(np.diff(sizes)).max() < 5


@pytest.mark.parametrize("method", METHODS)
def test_little_is_taken_from_a_sample_of_a_pixel_that_is_far_from_the_scenes_spectra(stats, method):
    cube = CUBE[:, :56, :56].copy()
    cube[:, 40:46, 40:46] += (22 * np.sqrt(stats.eigenvalues[2]) * stats.basis[:, 2] * stats.noise)[:, None, None]
    removed = np.abs(cube - restored(cube, method=method, stats=stats))[:, 40:46, 40:46] / SIGMA
    most = 1.6 if method == "subspace-tv" else 1.8  # the others then get their band means back
    assert np.quantile(removed, 0.99) < most and rms(removed) > 0.6


def test_little_is_taken_beside_a_pixel_that_is_set_aside(stats):
    cube = CUBE.copy()
    cube[:, 5::10, 5::10] += (60 * np.sqrt(stats.eigenvalues[2]) * stats.basis[:, 2] * stats.noise)[:, None, None]
    removed = np.abs(cube - restored(cube, stats=stats)) / SIGMA
    assert np.quantile(removed[:, 5::10, 6::10], 0.99) < 1.6 < np.quantile(removed[:, 5::10, 7::10], 0.95)


@pytest.mark.parametrize("method", METHODS)
def test_a_lone_pixel_of_another_material_is_kept(stats, method):
    cube, places = CUBE[:, :56, :56].copy(), np.s_[:, 6::12, 6::12]
    spectrum = 8 * SIGMA * np.sin(np.arange(120) / 2.5)[:, None, None]
    cube[places] += spectrum
    kept = (restored(cube, method=method, stats=stats) - CUBE[:, :56, :56])[places]
    assert (kept * spectrum).mean() / (spectrum**2).mean() > 0.9


def test_a_foreign_pixel_loses_its_streaks_as_its_neighbours_do():
    clean = mixture(100, 100, 40)
    y, x = np.indices((100, 100))
    streaks = np.random.default_rng(0).normal(0, 8 * SIGMA, 200)[np.rint(x + 0.4 * y).astype(int)]
    cube = on_a_map(clean, np.degrees(np.arctan(0.4)), order=0)
    cube[30:36] += streaks
    stats, places = surveyed(cube), np.s_[10::16, 10::16]
    for spoilt in (clean, cube):
        spoilt[:20, *places] += 2 * np.sin(np.arange(20) / 3)[:, None, None]
    left = (restored(cube, stats=stats) - clean)[30:36, *places]
    assert rms(left) < 0.6 * rms(streaks[places])


def test_noisy_elements_side_by_side_are_all_masked():
    cube = CUBE[::3].copy()
    cube[7, :, 40:49] += 4 * SIGMA * np.random.default_rng(3).standard_normal((100, 9))
    assert np.argwhere(surveyed(cube).dead).tolist() == [[7, column] for column in range(40, 49)]


def test_a_scratch_across_the_detector_is_removed_and_not_learnt(stats):
    cube = CUBE.copy()
    for step in range(1, 9):
        cube[30 + step, :, 10 * step : 10 * step + 9] -= 8 * SIGMA
    scratched = surveyed(cube)
    assert scratched.rank == stats.rank
    assert np.abs((restored(cube, stats=scratched) - CUBE).mean(1)).max() < SIGMA


def test_so_is_a_real_one(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    stats = surveyed(cube)
    removed = (cube - restored(cube, stats=stats)).mean(1) / stats.noise[:, None]
    assert removed[44, 1:4].mean() < -4 and removed[50, 42:47].mean() < -4


@pytest.mark.parametrize("name", ["abu-urban-1.mat", "abu-beach-1.mat"])
def test_small_holes_do_not_move_a_real_scene_with_strong_flaws(shared, name):
    cube = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[:, :110, :110]
    stats = surveyed(cube)
    before = restored(cube, stats=stats)
    for row, column in ((30, 5), (70, 84), (2, 18)):
        spoilt = cube.copy()
        spoilt[55, row : row + 4, column : column + 4] = 60_000
        change = np.abs(restored(spoilt) - before) / stats.noise[:, None, None]
        change[:, max(row - 8, 0) : row + 12, max(column - 8, 0) : column + 12] = 0
        assert np.nanmax(change) < 3
