"""A fault stays local also where the detector's stripes are several times its noise."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, detector_flaws, far_move, mixture, noisy, restored, rms, strongly_streaked, surveyed

import hsiscale

QUIET = 0.003  # a seventh of the stripes
FAULTS = {
    "patch": (np.s_[:, 30:39, 30:39], 1e3),
    "row": (np.s_[:, 60:61], -0.2),
    "element": (np.s_[20:21, :, 40:41], -0.8),
    "column": (np.s_[:, :, 50:51], 0.3),
}


def strongly_striped(clean, seed):
    gain, offset = detector_flaws(clean.shape, seed)
    return (noisy(clean, QUIET) * gain + offset).astype("f4")


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("bands", [40, 120])
def test_no_distant_pixel_moves(bands, seed):
    cube = strongly_striped(mixture(100, 80, bands), seed)
    before, moves = restored(cube), {}
    for name, (where, size) in FAULTS.items():
        spoilt = cube.copy()
        spoilt[where] += size
        moves[name] = far_move(before, restored(spoilt), where, QUIET)
    assert max(moves.values()) < 3, moves


def test_a_bright_column_does_not_switch_off_the_corrections_of_a_band():
    cube = strongly_striped(mixture(100, 80, 40), 4)
    plain = surveyed(cube)
    cube[:, :, 50] += 0.3
    np.testing.assert_allclose(surveyed(cube).gain[:, :40].std(1), plain.gain[:, :40].std(1), rtol=0.2)


def test_dust_is_corrected_as_well_as_the_columns_beside_it_and_is_no_noise():
    clean = mixture(100, 80, 40)
    cube = strongly_striped(clean, 2)
    plain = surveyed(cube)
    cube[:, :, 30] *= 0.8
    stats = surveyed(cube)
    error = restored(cube, stats=stats) - clean
    assert rms(error[:, :, 30]) < 2 * rms(error[:, :, 40:])
    assert stats.noise.mean() == pytest.approx(plain.noise.mean(), rel=0.1)


def with_shared_stripes(clean, seed):
    """Of 20 noise deviations and with long tails, in three runs of bands."""
    random, spectra = np.random.default_rng(seed), np.zeros((len(clean), 3))
    for number in range(3):
        spectra[18 * number + 4 : 18 * number + 16, number] = np.sin(np.arange(12) / 2 + random.uniform(0, 6))
    levels = spectra @ random.standard_t(3, (3, clean.shape[2]))
    return (noisy(clean, QUIET) + 20 * QUIET * levels[:, None]).astype("f4")


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("factor", [0, np.nan, 0.05, slow(1e4)])
def test_a_failed_column_does_not_shift_the_columns_on_one_side_of_it(factor, seed):
    cube, where = with_shared_stripes(mixture(100, 110), seed), np.s_[:, :, 20:21]
    before = restored(cube)
    cube[where] *= factor
    assert far_move(before, restored(cube), where, QUIET) < 3


def test_a_dim_column_among_shared_stripes_is_neither_noise_nor_a_streak():
    cube = with_shared_stripes(mixture(100, 110), 0)
    cube[:, :, 20] *= 0.05
    stats = surveyed(cube)
    assert stats.noise.mean() == pytest.approx(QUIET, rel=0.1)
    assert stats.heading is None


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_the_strongest_shared_stripes_leave_no_steps_between_them(seed):
    clean = mixture(100, 110)
    cube = with_shared_stripes(clean, seed)
    cube[4:16, :, [15, 40, 70]] += 400 * QUIET * np.sin(np.arange(12) / 3)[:, None, None]
    left = (restored(cube) - clean).mean(1) / QUIET
    assert np.ptp([np.median(left[:, part], 1) for part in np.s_[5:15, 16:26, 30:40, 41:51]], axis=0).max() < 2


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
def test_what_stays_of_strong_stripes_makes_few_components(seed):
    clean = mixture(100, 110)
    assert surveyed(strongly_striped(clean, seed)).rank <= surveyed(noisy(clean, QUIET)).rank + 2


@pytest.fixture(scope="module")
def streaked():
    clean = mixture(100, 100, 60)
    cube = strongly_streaked(clean, 10)
    return clean, cube, surveyed(cube)


def test_an_oblique_line_that_is_far_stronger_than_the_others_goes_with_its_staircase(streaked):
    (clean, cube, stats), (y, x), angle = streaked, np.indices((100, 100)), np.radians(20)
    line = np.rint(x * np.cos(angle) + y * np.sin(angle)) == 70
    added = (60 * SIGMA * np.sin(np.arange(16) / 2))[:, None, None] * line
    after = restored(cube + np.pad(added, ((40, 4), (0, 0), (0, 0))), stats=stats)
    assert rms((after - clean)[40:56, line]) < 0.2 * rms(added[:, line])


def test_a_gap_on_a_real_roof_does_not_let_the_streaks_take_its_other_bands(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy()
    stats, roofs = surveyed(cube), np.s_[[31, 28, 42, 8], [36, 48, 43, 24]]
    before = restored(cube, stats=stats)
    cube[202, *roofs] = cube[203, *roofs] = np.nan
    assert np.abs((restored(cube, stats=stats) - before)[:200, *roofs] / stats.noise[:200, None]).max() < 3
