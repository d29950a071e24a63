"""Statistics from elsewhere are checked against the scene."""

import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, striped, surveyed

import hsiscale
from hsiscale._cli import main

CLEAN = mixture(100, 120, 40, seed=9)
OTHER_LINE = striped(noisy(CLEAN, seed=5))


@pytest.fixture(scope="module")
def stats():
    return surveyed(striped(noisy(mixture(160, 120, 40))))


@pytest.mark.parametrize(("scale", "shift"), [(1e4, 0), (1e-4, 0), (10, 0), (np.pi, 0), (1, 273)])
def test_other_units_are_refused(stats, scale, shift):
    with pytest.raises(hsiscale.HsiscaleError, match="other units"):
        restored(OTHER_LINE * scale + shift, stats=stats)


def test_another_sensor_is_refused(stats):
    with pytest.raises(hsiscale.HsiscaleError, match="another sensor"):
        restored(noisy(CLEAN, SIGMA * np.geomspace(0.3, 3, 40)[:, None, None]), stats=stats)


def test_the_check_finds_a_small_footprint(stats):
    cube = np.full((40, 900, 120), np.nan, "f4")
    cube[:, 600:700] = 1000 * OTHER_LINE
    with pytest.raises(hsiscale.HsiscaleError, match="other units"):
        restored(cube, stats=stats)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube[:, ::-1]], ids=["as flown", "reversed"])
def test_another_line_of_the_sensor_is_corrected_in_silence(stats, turn):
    assert rms(restored(turn(OTHER_LINE), stats=stats) - turn(CLEAN)) < 0.4 * SIGMA


@pytest.mark.parametrize(
    "move", [lambda cube: cube[:, :, ::-1], lambda cube: np.roll(cube, 3, 2)], ids=["flip", "shift"]
)
def test_corrections_of_other_elements_are_left_out(stats, move):
    with pytest.warns(hsiscale.HsiscaleWarning, match="another window or a flipped line"):
        result = restored(move(OTHER_LINE), stats=stats)
    np.testing.assert_array_equal(result, restored(move(OTHER_LINE), stats=stats, stripes="none"))


def test_so_are_dead_elements_that_work_here():
    cube = noisy(mixture(100, 120, 40))
    cube[[3, 17, 30], :, [10, 12, 100]] = 0
    with pytest.warns(hsiscale.HsiscaleWarning, match="other detector elements"):
        restored(cube[:, :, ::-1], stats=surveyed(cube))


def test_in_a_campaign_only_that_line_fails(tmp_path, capsys):
    for name, scale in (("a", 1), ("b", 1e4), ("c", 1)):
        hsiscale.save(labelled(OTHER_LINE * scale), tmp_path / f"{name}.tif")
    (tmp_path / "recipe.toml").write_text('inputs = "*.tif"\noutput = "out/{name}.zarr"\nshared_statistics = true\n')
    assert main(["run", str(tmp_path / "recipe.toml")]) == 1
    assert "other units" in capsys.readouterr().out
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.zarr", "c.zarr"]
