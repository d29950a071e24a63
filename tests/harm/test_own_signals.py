"""What only one band holds is not noise just because the others cannot predict it."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, on_a_map, restored, rms, shared_by_bands, surveyed
from scipy.ndimage import gaussian_filter, shift

import hsiscale
from hsiscale._models.registry import METHODS

CLEAN = mixture(80, 80, 70)


def smooth_field(shape, width=4):
    field = gaussian_filter(np.random.default_rng(7).standard_normal(shape), width)
    return ((field - field.mean()) / field.std()).astype("f4")


@pytest.mark.parametrize("size", [6, 20, 100])
@pytest.mark.parametrize("degrade", [noisy, shared_by_bands])
def test_a_smooth_signal_in_one_band_is_kept_and_its_noise_removed(degrade, size):
    clean = CLEAN.copy()
    clean[30] += size * SIGMA * smooth_field((80, 80), 8)
    cube = degrade(clean)
    stats = surveyed(cube)
    assert stats.noise[30] < 1.3 * SIGMA
    assert rms((restored(cube, stats=stats) - clean)[30]) < 0.95 * SIGMA


@pytest.mark.parametrize("name", ["Reno150-150-100.mat", "jasperRidge2_R198.mat"])
def test_in_a_real_scene_it_gets_no_stripes_either(shared, name):
    cube = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[:, :100, :100]
    noise, signal = surveyed(cube).noise[36], smooth_field((100, 100))
    before = restored(cube)[36]
    cube[36] += 50 * noise * signal
    assert rms(restored(cube)[36] - before - 50 * noise * signal) < noise


APART = {
    "shifted across": lambda image: shift(image, (0, 0.3), mode="nearest"),
    "shifted down by a pixel": lambda image: shift(image, (1, 0), mode="nearest"),
    "blurred": lambda image: gaussian_filter(image, 0.5),
}


@pytest.mark.parametrize("bands", [70, 35])
@pytest.mark.parametrize("change", APART)
def test_a_band_that_is_registered_or_focused_differently_keeps_its_edges(change, bands):
    clean = mixture(240, 240, bands)[:, ::3, ::3]
    clean[20] = APART[change](clean[20])
    cube = noisy(clean, SIGMA / 8)
    stats = surveyed(cube)
    error = (restored(cube, stats=stats) - clean) / (SIGMA / 8)
    assert stats.noise[20] < 1.3 * SIGMA / 8
    assert rms(error[20]) < 1.05 and rms(np.delete(error, 20, 0)) < 0.5


@pytest.mark.parametrize("degrade", [noisy, lambda clean: on_a_map(clean, 31)], ids=["white", "resampled"])
def test_smooth_ground_has_no_such_edges(degrade):
    clean = mixture(100, 100, 24)
    cube = degrade(clean)
    assert np.median(surveyed(cube).noise) > 0.85 * rms(cube - clean)


def test_its_edges_do_not_become_stripes_among_those_of_the_scene():
    clean = mixture(240, 240, 70)[:, ::3, ::3]
    clean[20] = APART["shifted across"](clean[20])
    cube = noisy(clean + np.random.default_rng(0).normal(0, SIGMA / 24, (70, 1, 80)), SIGMA / 20)
    assert rms((restored(cube) - clean)[20]) < 1.02 * rms((cube - clean)[20])


@pytest.mark.parametrize("change", APART)
def test_such_a_band_of_a_real_scene_keeps_its_edges(shared, change):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-airport-1.mat").to_numpy().astype("f4")
    noise = surveyed(cube).noise[82]
    cube[82] = APART[change](cube[82])
    assert rms(restored(cube)[82] - cube[82]) < noise


def test_a_band_of_noise_alone_is_still_cleaned():
    cube = noisy(CLEAN)
    cube[30] = noisy(0 * CLEAN[30], 30 * SIGMA, seed=5)
    assert rms(restored(cube)[30]) < 6 * SIGMA


def layer(kind):
    field = smooth_field((80, 80))
    flags = 21824 + 64 * (field > 1) + 4 * (np.random.default_rng(0).random(field.shape) < 0.02)
    return {"mask": field > 1, "classes": np.digitize(field, [-1, 0, 1]), "bits": flags}[kind].astype("f4")


@pytest.mark.parametrize(
    ("kind", "method"), [("classes", "subspace-tv"), ("bits", "subspace-tv"), *(("mask", name) for name in METHODS)]
)
def test_a_layer_of_labels_among_the_bands_comes_back_as_it_was(kind, method):
    cube = np.concatenate([(1000 * noisy(CLEAN[::3])).round(), [layer(kind)]])
    result = restored(cube, method=method)
    np.testing.assert_array_equal(result[-1], cube[-1])
    assert rms(result[:-1] / 1000 - CLEAN[::3]) < 0.8 * SIGMA


def test_a_drawing_is_no_such_layer_and_loses_its_impulses():
    clean = CLEAN[:, ::20, ::20].repeat(20, 1).repeat(20, 2)
    cube = np.where(np.random.default_rng(0).random(clean.shape) < 0.03, 1, clean).astype("f4")
    assert rms(restored(cube) - clean) < 0.1 * rms(cube - clean)


def test_a_road_along_the_columns_of_a_real_band_that_no_other_predicts_gives_it_no_gains(shared):
    clean = restored(hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat").to_numpy())[::6]
    random, sigma = np.random.default_rng(1), 0.02 * clean.std((1, 2), keepdims=True)
    errors = random.standard_normal(clean.shape) + 1.5 * random.standard_normal((len(clean), 1, 100))
    assert np.abs(surveyed((clean + sigma * errors).astype("f4")).gain[0] - 1).max() < 0.1
