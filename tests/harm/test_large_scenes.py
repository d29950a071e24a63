"""A scene that is larger than its sample. A fault of 1 % of it can take far more of the windows that are fitted."""

from functools import cache

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, smooth_spectra, striped, surveyed

from hsiscale._survey.sample import CELL, spectral_swaths

SIDE, BANDS = 480, 24
SWATHS = spectral_swaths(np.full((SIDE // CELL,) * 2, CELL**2), SIDE, SIDE)
WINDOW = SWATHS[1].rows[1], SWATHS[1].columns


@cache
def plain():
    cube = noisy(mixture(SIDE, SIDE, BANDS))
    return cube, surveyed(cube)


FAULTS = {
    "offset in one band": (np.s_[7:8], lambda part: part + 0.5),
    "faint offset": (np.s_[7:8], lambda part: part + 8 * SIGMA),
    "two bands scaled": (np.s_[7:9], lambda part: part * 4),
    "half of the bands zero": (np.s_[5:17], lambda part: part * 0),
    "garbage": (np.s_[3:9], lambda part: noisy(part, 0.4, seed=9)),
    "wild": (np.s_[:], lambda part: part * 1e4),
}


@pytest.mark.parametrize("name", [name if "one" in name or "garb" in name else slow(name) for name in FAULTS])
def test_a_patch_that_fills_a_window_does_not_sway_the_statistics(name):
    (cube, before), (bands, fault) = plain(), FAULTS[name]
    spoilt, where = cube.copy(), (bands, *WINDOW)
    spoilt[where] = fault(cube[where])
    stats = surveyed(spoilt)
    assert stats.rank == before.rank
    np.testing.assert_allclose(stats.noise, before.noise, rtol=0.02)
    assert far_move(restored(cube, stats=before), restored(spoilt, stats=stats), where) < 3


@pytest.mark.parametrize("width", [slow(7), 12])
def test_nor_does_a_strip_of_a_wide_scene(width):
    cube = noisy(mixture(192, 1248, BANDS))
    first = spectral_swaths(np.full((4, 26), CELL**2), 192, 1248)[2].columns.start + 20
    spoilt = cube.copy()
    spoilt[7:9, :, first : first + width] -= 1
    before, stats = surveyed(cube), surveyed(spoilt)
    assert (stats.rank, stats.heading) == (before.rank, None)
    np.testing.assert_allclose(stats.noise, before.noise, rtol=0.02)


def test_a_bad_row_does_not_change_the_windows_that_the_statistics_come_from():
    cube, before = plain()
    spoilt = cube.copy()
    spoilt[3:9, WINDOW[0].start + 5] = 0
    stats = surveyed(spoilt)
    assert stats.stripes == "rows" and stats.dead[3:9, WINDOW[0].start + 5].all()
    np.testing.assert_allclose(stats.mean, before.mean, atol=SIGMA / 50)


@pytest.mark.parametrize("size", [slow(12), 5])
def test_impulses_do_not_hide_such_a_patch(size):
    cube, random = plain()[0].copy(), np.random.default_rng(2)
    hit = random.random(cube.shape) < 0.03
    cube[hit] = random.uniform(0, 1, hit.sum())
    before = surveyed(cube)
    cube[7, *WINDOW] += size * SIGMA
    stats = surveyed(cube)
    assert stats.rank == before.rank
    np.testing.assert_allclose(stats.noise, before.noise, rtol=0.03)


@pytest.mark.parametrize("shape", [(1, 200, 200), (2, 200, 200), (6, 1, 40_000), (6, 1600, 24)])
def test_few_bands_and_narrow_scenes_are_judged_without_harm(shape):
    clean = mixture(*shape[1:], 12)[: shape[0]]
    cube = noisy(clean)
    assert rms(restored(cube) - clean) < 1.02 * rms(cube - clean)


def test_a_material_that_one_window_holds_is_learnt_if_the_scene_has_more_of_it():
    cube, before = plain()
    sampled = np.zeros((SIDE, SIDE), bool)
    for swath in SWATHS:
        for rows in swath.rows:
            sampled[rows, swath.columns] = True
    covered = ~sampled & (np.arange(SIDE) < SIDE // 10)[:, None]
    covered[WINDOW] = True
    spectrum = smooth_spectra(1, BANDS, 7)[0]
    cube = cube + (0.1 * np.sin(np.arange(BANDS)) * spectrum).astype("f4")[:, None, None] * covered
    assert surveyed(cube).rank == before.rank + 1


def test_dark_water_lends_no_gains_to_bright_land():
    """Chance gives some elements a slope on the water. The land that no window holds would show it as a stripe."""
    clean = 0.1 * mixture(SIDE, 192, 40)
    clean[:, -12:] *= 60
    offsets = SIGMA * np.random.default_rng(3).standard_normal((40, 1, 192))
    stats = surveyed(noisy(clean + offsets, SIGMA / 4))
    assert stats.stripes == "columns"
    assert (np.abs(stats.gain - 1) * clean[:, -12:].max((1, 2))[:, None] / stats.noise[:, None]).max() < 3


def test_a_dead_element_stays_masked_where_a_fault_crosses_it():
    cube = striped(noisy(mixture(240, 192, 40), SIGMA / 2))
    dead = np.arange(5, 35, 3), np.arange(52, 92, 4)
    cube[dead[0], :, dead[1]] = 0
    cube[:36, 60:108, 48:96] = noisy(cube[:36, 60:108, 48:96], 0.25, seed=4)
    assert np.array_equal(np.nonzero(surveyed(cube).dead), dead)


def test_so_it_does_in_a_scene_of_few_bands():
    cube = noisy(mixture(240, 192, 40)[::10])
    cube[1, :, 30] = cube[2, :, 100] = 0
    cube[1:3, 100:102] += 0.2
    assert np.array_equal(np.nonzero(surveyed(cube).dead), [[1, 2], [30, 100]])


@pytest.mark.parametrize("rows", [SIDE, slow(160)])
def test_dead_elements_with_noise_on_them_do_not_bend_the_gains_of_their_column(rows):
    clean = mixture(rows, 240, 40)
    cube = striped(noisy(clean, SIGMA / 2))
    for column, band in zip(range(10, 240, 10), range(7, 30), strict=True):
        cube[[band, band + 2], :, column] = noisy(np.zeros((2, rows)), SIGMA / 2, seed=band)
    error = restored(cube) - clean
    assert max(rms(error[:, :, column]) for column in range(10, 240, 10)) < 2 * rms(error[:, :, 5::10])
