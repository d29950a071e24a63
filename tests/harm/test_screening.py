"""The survey leaves out a fault, and no more than the fault."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, smooth_spectra, surveyed
from scipy.ndimage import gaussian_filter

import hsiscale
from hsiscale._survey.impulses import impulse_ranges, without_gross_outliers
from hsiscale._survey.screening import drop_foreign


def crop(shared, name, where=np.s_[:, :100, :100]):
    return hsiscale.open_cube(shared / "cubes" / name)[where].to_numpy().astype("f4")


def dropped(cube):
    image = cube.copy()
    drop_foreign(image, np.zeros((len(cube), cube.shape[2]), bool))
    return np.isnan(image).all(0)


@pytest.mark.parametrize(
    ("name", "window", "where", "factor"),
    [
        ("abu-urban-1.mat", np.s_[:, :100, :100], np.s_[19:24, 17:27, 35:45], 0),
        ("Reno150-150-100.mat", np.s_[:, 50:, 50:], np.s_[4:29, 46:56, 41:51], 2),
    ],
)
def test_a_patch_that_scales_some_bands_is_left_out(shared, name, window, where, factor):
    cube = crop(shared, name, window)
    cube[where] *= factor
    assert dropped(cube)[where[1:]].all()


@pytest.mark.parametrize("side", [6, 8])
def test_a_patch_of_garbage_in_one_band_does_not_raise_its_noise(side):
    cube = noisy(mixture(100, 100, 40))
    plain = surveyed(cube)
    cube[7, 40 : 40 + side, 40 : 40 + side] += np.random.default_rng(0).uniform(-80, 80, (side, side)) * SIGMA
    np.testing.assert_allclose(surveyed(cube).noise, plain.noise, rtol=0.02)


def test_nor_in_a_real_scene(shared):
    cube = crop(shared, "jasperRidge2_R198.mat")
    plain = surveyed(cube)
    cube[40, 79:87, 66:74] = np.random.default_rng(0).uniform(0, cube.max(), (8, 8))
    np.testing.assert_allclose(surveyed(cube).noise, plain.noise, rtol=0.1)


def test_a_corrupt_frame_takes_no_real_material_with_it(shared):
    cube = crop(shared, "Reno150-150-100.mat", np.s_[:, 50:, 50:])
    before = dropped(cube)
    cube[:, 14] = np.random.default_rng(0).uniform(0, cube.max(), cube[:, 14].shape)
    after = dropped(cube)
    assert after[14].all()
    assert np.delete(after & ~before, 14, 0).sum() < 20


def test_a_shore_that_halves_a_column_does_not_make_it_dead(shared):
    cube = crop(shared, "pavia-bridge.mat")
    cube[64:89, 48] = -3e38
    assert not surveyed(cube).dead.any()


@pytest.mark.parametrize("line", [np.s_[7, :, 40], np.s_[7, 40]])
def test_a_swinging_line_in_one_band_has_no_weight_where_it_passes_for_a_stripe(line):
    clean = mixture(100, 100, 120)
    cube = noisy(clean)
    cube[line] += 200 * SIGMA * np.sin(np.arange(100) / 2)
    weights = drop_foreign(cube, np.zeros((120, 100), bool))
    error = without_gross_outliers(cube)[7] - clean[7]
    assert np.sqrt(np.nanmean(weights * error**2)) < 3 * SIGMA


def test_so_it_raises_no_noise_in_a_real_scene(shared):
    cube = crop(shared, "abu-urban-1.mat")
    plain = surveyed(cube)
    cube[147, :, 18] *= -3600
    np.testing.assert_allclose(surveyed(cube).noise, plain.noise, rtol=0.05)


@pytest.mark.parametrize("size", [3, 5])
def test_a_few_very_dark_pixels_do_not_flatten_the_photon_noise(size):
    clean = mixture(100, 100, 40)
    cube = noisy(clean, 0.01 * np.sqrt(clean), seed=2)
    plain = surveyed(cube)
    cube[:, 5::30, 5::30] -= size * cube.std((1, 2), keepdims=True)
    assert np.median(surveyed(cube).photon / plain.photon) > 0.95


def test_the_sharp_peak_of_a_band_without_signal_is_no_pile_of_impulses():
    cube, random = 1000 * noisy(mixture(100, 100, 40)), np.random.default_rng(0)
    cube[20] = random.standard_normal((100, 100)) * random.choice([2, 30], (100, 100))
    assert np.isnan(impulse_ranges(np.trunc(cube))).all()


@pytest.mark.parametrize(("blur", "gone"), [(0, True), (0.7, False)])
def test_a_plausible_patch_goes_if_it_has_no_rim_and_stays_if_optics_have_blurred_it(blur, gone):
    cube, patch = noisy(mixture(100, 100, 40)), np.zeros((100, 100))
    patch[40:48, 40:50] = 1
    spectrum = smooth_spectra(1, 40, 7)[0] - 0.45
    cube += (26 * SIGMA * spectrum / np.linalg.norm(spectrum))[:, None, None] * gaussian_filter(patch, blur)
    assert dropped(cube)[patch > 0].mean() == gone


def test_so_one_that_shifts_many_bands_of_a_real_scene_raises_no_noise(shared):
    cube = crop(shared, "HYDICE-urban.mat")
    plain = surveyed(cube)
    cube[35:65, 34:42, 17:27] -= cube[35:65].std((1, 2), keepdims=True)
    np.testing.assert_allclose(surveyed(cube).noise, plain.noise, rtol=0.1)
