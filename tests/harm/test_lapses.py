"""An element or a line that is bad for a part of its length keeps the samples of the rest."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, far_move, mixture, noisy, restored, rms, striped, surveyed

FAULTS = {"offset": lambda values: values + 40 * SIGMA, "gain": lambda values: 2.5 * values}


def spoilt(cube, where, fault="offset"):
    cube = cube.copy()
    cube[where] = FAULTS[fault](cube[where])
    return cube


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("bands", "where"),
    [(8, np.s_[3:4, :70, 30:31]), (40, np.s_[7:8, 25:, 30:32])],
)
def test_the_correction_of_the_bad_part_stays_out_of_the_sound_one(bands, where, fault):
    clean = mixture(100, 80, 40)[:: 40 // bands]
    cube = striped(noisy(clean))
    after = restored(spoilt(cube, where, fault))
    assert far_move(restored(cube), after, where) < 3
    assert rms((after - clean)[where]) < 0.2 * rms((spoilt(cube, where, fault) - clean)[where])


@pytest.mark.parametrize("method", ["subspace-tv", "l0l1htv"])
@pytest.mark.parametrize("turn", [lambda cube: cube, slow(lambda cube: cube.swapaxes(1, 2))])
def test_so_it_does_where_the_survey_saw_only_the_bad_part(method, turn):
    cube, where = striped(noisy(mixture(64, 48, 24))), np.s_[7:8, :, 30:32]
    stats = surveyed(turn(spoilt(cube, where)))
    assert (stats.offset[7, 30:32] > 20 * SIGMA).all()
    where = np.s_[7:8, :40, 30:32]
    before, after = restored(turn(cube), method=method), restored(turn(spoilt(cube, where)), method=method, stats=stats)
    assert far_move(turn(before), turn(after), where) < 3


def test_so_does_the_jump_of_a_line_across_the_elements():
    cube, where = striped(noisy(mixture(64, 100, 40))), np.s_[7:8, 30:32, :75]
    stats = surveyed(spoilt(cube, where))
    assert (stats.line_offset[7, 30:32] > 20 * SIGMA).all()
    assert far_move(restored(cube), restored(spoilt(cube, where), stats=stats), where) < 3


@pytest.mark.parametrize("bands", [4, 40])
def test_a_steady_hot_element_is_corrected_all_along_rough_ground(bands):
    clean = mixture(100, 80, 40)[:: 40 // bands] * np.random.default_rng(3).uniform(0.8, 1.2, (100, 80))
    cube = striped(noisy(clean))
    cube[2, :, 30] += 15 * SIGMA
    assert np.abs(restored(cube) - clean)[2, :, 30].max() < 5 * SIGMA


@pytest.mark.parametrize("line", [np.s_[7, 20:45, 30], np.s_[7, 30, 20:45]])
def test_a_stretch_of_garbage_is_no_rate_of_impulses(line):
    cube = noisy(mixture(100, 80, 40))
    cube[line] += np.random.default_rng(3).choice([-20, 20], 25) * SIGMA
    assert surveyed(cube).outlier_rate[7] * 8000 < 2
