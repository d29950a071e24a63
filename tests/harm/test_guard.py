"""The last check of a run."""

import json
import warnings

import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, striped

import hsiscale
from hsiscale._cli import main

CUBE = noisy(mixture(80, 72, 30))
FLATTENING = ["--method", "csswhtv", "--set", "spatial_weight=50", "--set", "normalize=false"]


def shifted(tile, stats):
    tile[[3, 4, 5, 9]] += 2 * SIGMA
    return tile


def overshooting(tile, stats):
    tile[7, 20, 20] = 5
    return tile


def flattened(tile, stats):
    tile[12] = stats.mean[12]
    return tile


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (shifted, "mean has shifted in bands 3-5, 9;"),
        (overshooting, "leaves the range of the input in band 7;"),
        (flattened, "far more was removed than noise explains in band 12;"),
    ],
)
def test_harm_is_named_in_python_and_in_the_provenance(solver, message, tmp_path):
    result = hsiscale.restore(labelled(CUBE), solver, tile=48)
    with pytest.warns(hsiscale.HsiscaleWarning, match=message):
        result.compute()
    with pytest.warns(hsiscale.HsiscaleWarning, match=message):
        hsiscale.save(result, tmp_path / "out.nc")
    assert message in json.loads(hsiscale.open_cube(tmp_path / "out.nc").attrs["provenance"])["warnings"][0]


def test_bands_keep_their_numbers_beside_bad_ones():
    with pytest.warns(hsiscale.HsiscaleWarning, match="in bands 5-7, 11;"):
        hsiscale.restore(labelled(CUBE, good_band=np.arange(30) > 1), shifted).compute()


def test_a_resumed_run_counts_the_tiles_from_before(tmp_path):
    state = {"calls": 0, "broken": True}

    class Failing:
        __module__, __dask_tokenize__ = __name__, lambda self: "the same"

        def __call__(self, tile, stats):
            state["calls"] += 1
            if state["broken"] and state["calls"] > 3:
                raise OSError("the network is down")
            return overshooting(tile, stats) if state["broken"] else tile

    result = hsiscale.restore(labelled(CUBE), Failing(), tile=28, overlap=0)
    with pytest.raises(hsiscale.HsiscaleError, match="network"):
        hsiscale.save(result, tmp_path / "out.zarr")
    state["broken"] = False
    with pytest.warns(hsiscale.HsiscaleWarning, match="range of the input in band 7"):
        hsiscale.save(result, tmp_path / "out.zarr")


def test_it_reaches_the_terminal_the_report_and_a_campaigns_table(tmp_path, capsys):
    scene, page = str(tmp_path / "a.tif"), tmp_path / "a.html"
    hsiscale.save(labelled(CUBE), scene)
    assert main(["restore", scene, str(tmp_path / "out.zarr"), "--report", str(page), *FLATTENING]) == 0
    assert "warning: far more was removed" in capsys.readouterr().err
    assert "Far more was removed" in page.read_text(encoding="utf-8")
    recipe = 'inputs = "a.tif"\noutput = "b.tif"\nmethod = "csswhtv"\n[parameters]\nspatial_weight = 50\n'
    recipe += "normalize = false\n"
    (tmp_path / "recipe.toml").write_text(recipe)
    for status in ("restored", "skipped"):
        assert main(["run", str(tmp_path / "recipe.toml")]) == 0
        [row] = [line for line in capsys.readouterr().out.splitlines() if status in line]
        assert "warning: far more was removed" in row


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("method", ["subspace-tv", "e3dtv"])
def test_it_is_silent_where_much_is_rightly_removed(method):
    cube = striped(CUBE)
    cube[np.random.default_rng(0).random(cube.shape) < 0.1] = 1.5
    cube[5:9, :, 11] = 0
    assert np.abs(restored(cube, method=method) - cube).max() > 1


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize(
    "name",
    [
        "cubes/abu-urban-1.mat",
        "cubes/pavia-bridge.mat",
        "products/vims_v1787314297.img",
        "products/neon_sjer.h5",
    ],
)
def test_it_is_silent_on_real_scenes(shared, name):
    cube = hsiscale.open_cube(shared / name)
    assert (hsiscale.restore(cube) != cube).any()


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("method", ["l0l1htv", "hsstv", "csswhtv", "e3dtv", "lrdstv"])
def test_no_model_takes_far_more_than_the_noise_from_a_quiet_band(method):
    clean, sigma = mixture(48, 48, 30), np.where(np.arange(30) < 10, SIGMA / 20, SIGMA)[:, None, None]
    cube = (clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)).astype("f4")
    error = (restored(cube, method=method) - clean) / sigma
    assert rms(error[:10]) < 1.2
    assert rms(error[10:]) < 0.6


def test_oblique_stripes_that_a_published_model_removes_are_no_outliers(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "far more was removed")
        hsiscale.restore(cube, method="l0l1htv").compute()
