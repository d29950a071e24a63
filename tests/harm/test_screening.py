"""The survey leaves out a fault, and no more than the fault."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, surveyed

import hsiscale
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
