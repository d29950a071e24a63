"""An element or a line that is bad for a part of its length keeps the samples of the rest."""

from dataclasses import replace

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, far_move, labelled, mixture, noisy, restored, rms, striped, surveyed

import hsiscale
from hsiscale._numerics.lapses import with_lapses

FAULTS = {"offset": lambda values: values + 40 * SIGMA, "gain": lambda values: 2.5 * values}
FAILURES = {"zero": lambda values: 0 * values, "dim": lambda values: 0.3 * values, "high": lambda values: values + 3}
QUIET = SIGMA / 10


def rough(bands):
    return mixture(100, 80, 40)[:: 40 // bands] * np.random.default_rng(3).uniform(0.8, 1.2, (100, 80))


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


def test_a_lapse_sets_in_by_degrees_as_a_correction_comes_to_dwarf_those_beside_it():
    cube = noisy(mixture(64, 48, 40))
    model, offset = surveyed(cube).subspace, np.zeros((40, 48), "f4")
    offset[7] = 3 * SIGMA * (-1) ** np.arange(48)
    offset[7, 30] = 0
    cube += offset[:, None]

    def undone(size):
        offset[7, 30] = size * SIGMA
        return (with_lapses(cube, np.ones_like(offset), offset, model) - cube)[7, :, 30].mean() / offset[7, 30]

    shares = [undone(size) for size in np.arange(11, 20, 0.25)]
    assert shares[0] == 0 and shares[-1] > 0.99 and np.abs(np.diff(shares)).max() < 0.1


def test_so_it_does_on_a_scratch_of_a_dozen_elements():
    cube, where = striped(noisy(mixture(64, 80, 40))), np.s_[7:8, :, 30:42]
    stats = surveyed(spoilt(cube, where))
    assert (stats.offset[7, 30:42] > 20 * SIGMA).all()
    where = np.s_[7:8, :40, 30:42]
    assert far_move(restored(cube), restored(spoilt(cube, where), stats=stats), where) < 3


def test_so_do_corrections_in_a_run_of_bands_that_the_others_predict_well():
    cube = striped(noisy(mixture(100, 80, 120)))
    stats, where = surveyed(cube), np.s_[50:57, :60, 30:32]
    offset = stats.offset.copy()
    offset[50:57, 30:32] += 5 * SIGMA
    dead = stats.dead.copy()
    dead[45:50, 30:32] = True
    after = restored(spoilt(cube, where), stats=replace(stats, offset=offset, dead=dead))
    assert far_move(restored(cube), after, where) < 3


def test_so_does_the_jump_of_a_line_across_the_elements():
    cube, where = striped(noisy(mixture(64, 100, 40))), np.s_[7:8, 30:32, :75]
    stats = surveyed(spoilt(cube, where))
    assert (stats.line_offset[7, 30:32] > 20 * SIGMA).all()
    assert far_move(restored(cube), restored(spoilt(cube, where), stats=stats), where) < 3


@pytest.mark.parametrize("bands", [4, 40])
def test_a_steady_hot_element_is_corrected_all_along_rough_ground(bands):
    clean = rough(bands)
    cube = striped(noisy(clean))
    cube[2, :, 30] += 15 * SIGMA
    assert np.abs(restored(cube) - clean)[2, :, 30].max() < 5 * SIGMA


@pytest.mark.parametrize("line", [np.s_[7, 20:45, 30], np.s_[7, 30, 20:45]])
def test_a_stretch_of_garbage_is_no_rate_of_impulses(line):
    cube = noisy(mixture(100, 80, 40))
    cube[line] += np.random.default_rng(3).choice([-20, 20], 25) * SIGMA
    assert surveyed(cube).outlier_rate[7] * 8000 < 2


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize(
    ("bands", "where"),
    [(8, np.s_[2:4, :85, 30:31]), (40, np.s_[10:30, 15:, 30:31]), slow(40, np.s_[:, 30:31, :68])],
)
def test_a_line_that_fails_in_many_bands_keeps_its_sound_part_on_rough_ground(bands, where, failure):
    cube = noisy(rough(bands), QUIET)
    failed = cube.copy()
    failed[where] = FAILURES[failure](cube[where])
    assert far_move(restored(cube), restored(failed), where, QUIET) < 3


@pytest.mark.parametrize("method", ["subspace-tv", "l0l1htv"])
@pytest.mark.parametrize("failed", [slow(0), 40])
def test_masked_elements_are_filled_and_flagged_only_where_they_have_failed(method, failed, tmp_path):
    cube = noisy(rough(40)[:, :64, :48], QUIET)
    dead = cube.copy()
    dead[10:30, :, 30] = 0
    cube[10:30, :failed, 30] = 0
    result = hsiscale.restore(labelled(cube), method, stats=surveyed(dead))
    hsiscale.save(result, tmp_path / "out.zarr", flags=True)
    after, flags = (
        hsiscale.open_cube(tmp_path / "out.zarr", variable=name)[10:30, :, 30] for name in ("cube", "flags")
    )
    assert (flags[:, :failed] == 2).all() and not flags[:, failed + 2 :].any()
    assert np.abs(after - cube[10:30, :, 30])[:, failed + 2 :].max() < 5 * QUIET
    assert (after > 0.1).all()


def test_elements_that_are_stuck_at_the_level_of_even_ground_stay_masked(tmp_path):
    clean = mixture(64, 48, 40)
    clean[:, 30:] = clean[:, 30:31, 30:31]
    cube = noisy(clean)
    cube[5:20, :, 30] = clean[5:20, -1:, 30]
    hsiscale.save(hsiscale.restore(labelled(cube)), tmp_path / "out.zarr", flags=True)
    assert (hsiscale.open_cube(tmp_path / "out.zarr", variable="flags")[5:20, :, 30] == 2).all()


@pytest.mark.parametrize("method", ["subspace-tv", slow("l0l1htv")])
def test_a_cloud_along_a_dimmed_line_does_not_end_its_correction_elsewhere(method):
    ground = mixture(100, 80, 40) * np.random.default_rng(3).uniform(0.9, 1.1, (100, 80))
    cube, where = striped(noisy(ground, SIGMA / 2)), np.s_[:, 10:40, 30:33]
    cube[:, :, 30] *= 0.8
    stats, clouded = surveyed(cube), cube.copy()
    clouded[where] += 2
    before, after = (restored(scene, method=method, stats=stats) for scene in (cube, clouded))
    assert far_move(before, after, where, SIGMA / 2) < 3


def test_a_fault_beside_a_real_scenes_masked_elements_does_not_unmask_them(shared):
    cube, where = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy(), np.s_[114:126, 29:69, 56:58]
    stats, failed = surveyed(cube), cube.copy()
    assert stats.dead[92:97, 55].all()
    failed[where] -= 4 * cube[where[0]].std((1, 2), keepdims=True)
    assert far_move(restored(cube, stats=stats), restored(failed, stats=stats), where, stats.noise[:, None, None]) < 3


@pytest.mark.parametrize("gap", [6, 8])
def test_a_sound_correction_holds_on_a_dark_road_where_a_band_beside_it_is_clipped(gap):
    clean = mixture(64, 48, 40)
    model, offset = surveyed(noisy(clean, QUIET)).subspace, np.zeros((40, 48), "f4")
    clean[:, :, 30] -= 60 * QUIET
    offset[7, 30] = 30 * QUIET
    cube = noisy(clean, QUIET) + offset[:, None]
    cube[gap, 20:40] = np.nan
    np.testing.assert_array_equal(with_lapses(cube, np.ones_like(offset), offset, model), cube)
