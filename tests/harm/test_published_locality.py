"""The published models learn from a whole tile. A fault in it must not change what they do elsewhere."""

import numpy as np
import pytest
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, share_kept, surveyed

import hsiscale

CLEAN = mixture(64, 64, 40)
CUBE = noisy(CLEAN)
MODELS = ["lrdstv", "l0l1htv", "hsstv", "e3dtv", "csswhtv"]


@pytest.fixture(scope="module")
def stats():
    return surveyed(CUBE)


@pytest.mark.parametrize("method", MODELS)
def test_a_patch_that_is_off_in_one_band_is_kept_and_leaves_that_band_its_smoothing(stats, method):
    cube, where = CUBE.copy(), np.s_[20:21, 30:36, 30:36]
    cube[where] += 50 * SIGMA
    before, after = (restored(part, method=method, stats=stats) for part in (CUBE, cube))
    assert far_move(before, after, where) < 1.5
    assert rms((after - CLEAN)[20, :20]) < 1.05 * rms((before - CLEAN)[20, :20])
    assert share_kept((after - before)[where].reshape(1, -1), np.array([50 * SIGMA])) > 0.9


@pytest.mark.parametrize("method", MODELS)
def test_glints_lose_no_more_than_the_default_takes_although_their_photon_noise_is_large(method):
    clean, glints = CLEAN * np.linspace(0.02, 1, 64)[:, None] ** 2, np.s_[:, np.arange(5, 65, 5), np.arange(5, 53, 4)]
    clean[glints] = CLEAN[glints] * np.geomspace(2, 14, 12)
    cube = noisy(clean, SIGMA * np.sqrt(clean))
    stats = surveyed(cube)
    removed = np.abs(restored(cube, method=method, stats=stats) - cube)[glints] / stats.noise[:, None]
    assert removed.max() < 3


@pytest.mark.filterwarnings("ignore:the result leaves the range")
@pytest.mark.parametrize("method", MODELS)
def test_the_brightest_object_is_filled_in_full_where_it_lies_on_a_dead_element(method):
    clean, mean, spectra = CLEAN.copy(), CLEAN.mean((1, 2)), CLEAN.reshape(len(CLEAN), -1)
    clean[:, 30:33, 20] = (mean + 3 * (spectra[:, CLEAN[10].argmax()] - mean))[:, None]
    cube = noisy(clean)
    cube[10, :, 20] = np.nan
    assert np.abs(restored(cube, method=method) - clean)[10, 30:33, 20].max() < 3 * SIGMA


@pytest.mark.parametrize(
    ("method", "file", "where", "size"),
    [
        ("lrdstv", "MUUFL.mat", np.s_[52:53, 92:95, 24:27], -5),
        ("e3dtv", "MUUFL.mat", np.s_[:, 2:5, 84:87], 10),
        ("e3dtv", "pavia-bridge.mat", np.s_[:, 8:16, 65:75], 2.5),
        ("csswhtv", "pavia-bridge.mat", np.s_[21:51, 50:58, 84:94], -1),
        ("csswhtv", "abu-beach-1.mat", np.s_[:, 44:45, :], -2),
        ("l0l1htv", "jasperRidge2_R198.mat", np.s_[:, 5:6, :], -2),
    ],
)
def test_a_fault_in_a_real_scene_stays_local(shared, method, file, where, size):
    cube = hsiscale.open_cube(shared / "cubes" / file).to_numpy()[:, :110, :110]
    spoilt, stats = cube.copy(), surveyed(cube)
    spoilt[where] += size * cube[where[0]].std((1, 2), keepdims=True)
    before, after = restored(cube, method=method, stats=stats), restored(spoilt, method=method)
    assert far_move(before, after, where, stats.noise[:, None, None]) < 3
