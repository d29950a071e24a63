"""Ground that runs along the columns of a striped scene is no stripe."""

import numpy as np
import pytest
from mixtures import SIGMA, mixture, noisy, restored, rms, surveyed

import hsiscale

ACROSS = np.arange(160) - 70
PROFILES = {"ridge": np.exp(-0.5 * (ACROSS / 2) ** 2), "shore": 0.5 + 0.5 * np.tanh(ACROSS)}


def even_ground(bands):
    ground = mixture(80, 160, 60)[:: 60 // bands]
    return 0.7 * ground.mean((1, 2), keepdims=True) + 0.3 * ground


@pytest.mark.parametrize("shape", PROFILES)
@pytest.mark.parametrize(("bands", "shared"), [(4, 0), (4, 1), (10, 1), (30, 1)])
def test_a_ridge_or_a_shore_stays_while_the_stripes_go(shape, bands, shared):
    clean, random = even_ground(bands) * (1 + 0.5 * PROFILES[shape]), np.random.default_rng(4)
    stripes = (1 - 0.7 * shared) * random.standard_normal((bands, 1, 160)) + shared * random.standard_normal(160)
    cube = noisy(clean + 0.5 * SIGMA * stripes, SIGMA / 4)
    before, after = ((values - clean).mean(1) for values in (cube, restored(cube)))
    assert rms(after[:, 65:76]) < 1.1 * rms(before[:, 65:76])
    assert rms(after) < 0.8 * rms(before)


def test_the_floor_of_a_wide_dark_strip_is_no_dust():
    clean = even_ground(30) * (1 - 0.3 * PROFILES["ridge"])
    stats = surveyed(noisy(clean + 0.2 * SIGMA * np.random.default_rng(4).standard_normal((30, 1, 160)), SIGMA / 4))
    assert stats.stripes == "columns"
    assert stats.slit is None


def test_the_rims_of_a_real_sediment_core_keep_their_brightness(shared):
    core = hsiscale.open_cube(shared / "products" / "CORE_XYZ.tif").to_numpy()
    stats = surveyed(core)
    removed = (core - restored(core, stats=stats)).mean(1) / stats.noise[:, None]
    assert np.abs(np.median(removed, 0)[np.r_[10:30, 1000:1015, 1030:1060]]).max() < 3
    assert removed.std() > 0.8


def with_a_shore(wander):
    """Band 20 sees it a little to one side, and by another amount in each row."""
    land, random = mixture(100, 80, 40), np.random.default_rng(4)
    shore = np.broadcast_to(40.5, (40, 100, 1)) + wander * (np.arange(40) == 20)[:, None, None] * random.normal(
        size=(100, 1)
    )
    return noisy(land * (0.1 + 0.9 * np.clip(np.arange(80) - shore + 1, 0, 1)), SIGMA / 10)


def test_a_straight_shore_that_one_band_misplaces_is_no_noisy_element():
    stats = surveyed(with_a_shore(0.015))
    assert not stats.dead.any() and (stats.discount is None or stats.discount.max() < 0.1)


def test_an_element_that_is_far_noisier_is_masked_on_a_shore_too():
    cube = with_a_shore(0)
    cube[20, :, 40] += np.random.default_rng(5).normal(0, 5 * SIGMA, 100)
    assert surveyed(cube).dead[20, 40]


def test_no_element_on_the_shores_of_jasper_ridge_is_masked(shared):
    stats = hsiscale.survey(hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat"))
    assert not stats.dead.any() and (stats.discount is None or stats.discount.max() < 0.1)
