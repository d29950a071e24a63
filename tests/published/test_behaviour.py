"""The five models as a user meets them, through `restore`."""

import json
import tracemalloc
from dataclasses import replace

import mixtures
import numpy as np
import pytest
import runs
import xarray as xr

import hsiscale
from hsiscale import HsiscaleError, HsiscaleWarning
from hsiscale._models.base import Tile
from hsiscale._models.registry import model_class

METHODS = ["l0l1htv", "hsstv", "csswhtv", "e3dtv", "lrdstv"]
NOISE = 0.04
pytestmark = pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning", "error::RuntimeWarning")


def labelled(values):
    return xr.DataArray(values.astype("f4"), dims=("band", "y", "x"))


def error(estimate, truth):
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


@pytest.fixture(scope="module")
def scene():
    rng = np.random.default_rng(0)
    spectra = 0.5 + 0.4 * np.sin(np.linspace(0, 3, 36)[:, None] * [1, 1.5, 2] + [0, 2, 4])
    fields = rng.dirichlet([0.6] * 3, (6, 5)).repeat(7, 0).repeat(7, 1)
    clean = np.einsum("bm,yxm->byx", spectra, fields) * rng.normal(1, 0.03, fields.shape[:2])
    noisy = labelled(clean + rng.normal(0, NOISE, clean.shape))
    return clean, noisy, hsiscale.survey(noisy, stripes="none")


@pytest.mark.parametrize("method", METHODS)
def test_defaults_remove_noise_at_any_tile_size_and_in_any_units(scene, method):
    clean, noisy, stats = scene
    whole = hsiscale.restore(noisy, method, stats=stats).values
    assert error(whole, clean) < 0.55 * NOISE
    assert error(hsiscale.restore(noisy, method, tile=24, stats=stats), clean) < 1.05 * error(whole, clean)
    counts = hsiscale.restore(noisy * 4096, method, stripes="none")
    assert error(counts / 4096, whole) < 0.02 * NOISE


@pytest.mark.parametrize("method", METHODS)
def test_impulses_are_removed_and_flagged(scene, method):
    clean, noisy, _ = scene
    hit = np.random.default_rng(1).random(clean.shape) < 0.05
    spoilt = labelled(np.where(hit, 1.5, noisy))
    stats = hsiscale.survey(spoilt, stripes="none")
    solution = model_class(method)().resolved(stats).solve(Tile(spoilt.values), stats)
    assert error(solution.data, clean) < 0.65 * NOISE
    assert ((solution.flags > 0) == hit).mean() > 0.995


@pytest.mark.parametrize("method", [name for name in METHODS if name != "csswhtv"])
def test_as_published_the_sparse_term_removes_them(scene, method):
    clean, noisy, _ = scene
    spoilt = labelled(np.where(np.random.default_rng(1).random(clean.shape) < 0.05, 1.5, noisy))
    assert error(hsiscale.restore(spoilt, method, stripes="none", normalize=False), clean) < 0.75 * NOISE


@pytest.mark.parametrize("method", METHODS)
def test_a_percent_of_impulses_does_not_change_what_happens_to_the_other_samples(scene, method):
    _, noisy, stats = scene
    random = np.random.default_rng(1)
    hit = random.random(noisy.shape) < 0.01
    spoilt = noisy + hit * random.choice([-1, 1], hit.shape) * 10 ** random.uniform(-0.3, 2, hit.shape)
    plain, result = hsiscale.restore(noisy, method, stats=stats), hsiscale.restore(spoilt, method, stripes="none")
    assert error(result.values[~hit], plain.values[~hit]) < 0.15 * NOISE


@pytest.mark.parametrize("method", METHODS)
def test_clipped_samples_do_not_pull_the_bands_beside_them_down(scene, method):
    _, noisy, stats = scene
    top = np.float32(np.quantile(noisy, 0.9))
    beside = ((noisy >= top).sum("band") > 5) & (noisy < top)
    result = hsiscale.restore(noisy.clip(max=top), method, stats=stats, saturation=float(top))
    change = (result - hsiscale.restore(noisy, method, stats=stats)).where(beside)
    assert abs(float(change.mean())) < 0.1 * NOISE


def test_an_impulse_in_a_pixel_that_is_set_aside_is_flagged(scene):
    _, noisy, stats = scene
    data = noisy.values.copy()
    data[:, 20, 20] += 3
    data[9, 20, 20] = 300
    solution = model_class("hsstv")().resolved(stats).solve(Tile(data), stats)
    assert solution.data[9, 20, 20] < 10 and solution.flags[9, 20, 20]


@pytest.mark.parametrize("method", METHODS)
def test_gaps_are_filled_and_holes_leave_their_neighbours_alone(scene, method):
    clean, noisy, stats = scene
    gaps = np.random.default_rng(2).random(clean.shape) < 0.05
    gaps[10:13, :, 5] = True
    hole = np.hypot(*np.mgrid[-20:22, -20:15]) < 8
    result = hsiscale.restore(noisy.where(~(gaps | hole)), method, stats=stats).values
    assert (np.isnan(result) == hole).all()
    assert error(result[gaps & ~hole], clean[gaps & ~hole]) < 0.7 * NOISE
    rim = (np.hypot(*np.mgrid[-20:22, -20:15]) < 9.5) & ~hole
    assert error(result[:, rim], clean[:, rim]) < 0.6 * NOISE


@pytest.mark.parametrize("method", METHODS)
def test_a_margin_of_missing_pixels_changes_nothing(scene, method):
    _, noisy, stats = scene
    model, window = model_class(method)().resolved(stats), noisy.values[:, :15, :12]
    framed = np.pad(window, [(0, 0), (3, 1), (0, 4)], constant_values=np.nan)
    alone, within = (model.solve(Tile(data), stats).data for data in (window, framed))
    np.testing.assert_array_equal(within[:, 3:-1, :-4], alone)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 1)])
def test_slivers_stay_near_their_data(scene, method, shape):
    _, noisy, stats = scene
    data = noisy.values[:, : shape[0], : shape[1]]
    assert error(model_class(method)().resolved(stats).solve(Tile(data), stats).data, data) < 2 * NOISE


@pytest.mark.parametrize("method", METHODS)
def test_working_set_is_a_true_bound(scene, method):
    _, noisy, stats = scene
    hungriest = {"hsstv": {"p": 2, "lower": 0.0, "sparse_radius": 0.01}}.get(method, {})
    model = model_class(method)(iterations=2, **hungriest).resolved(stats)
    data = np.tile(noisy.values, (1, 3, 4))
    data[3, 5] = np.nan
    stats = replace(stats, outlier_rate=stats.outlier_rate + 0.01)
    model.solve(Tile(data[:, :8, :8]), stats)
    tracemalloc.start()
    model.solve(Tile(data), stats)
    copies = tracemalloc.get_traced_memory()[1] / data.nbytes
    tracemalloc.stop()
    assert 0.7 * model.working_set < copies <= model.working_set


def test_unconverged_tiles_are_counted_in_one_warning(scene, tmp_path):
    _, noisy, stats = scene
    with pytest.warns(HsiscaleWarning, match=r"(\d+) of \1 tiles") as caught:
        hsiscale.save(hsiscale.restore(noisy, "hsstv", tile=24, stats=stats, iterations=2), tmp_path / "out.zarr")
    assert len(caught) == 1
    provenance = xr.open_zarr(tmp_path / "out.zarr").attrs["provenance"]
    assert provenance["iterations"] == 2
    assert provenance["parameters"]["noise_radius"] > 0


def test_bounds_are_in_the_units_of_the_cube(scene):
    _, noisy, stats = scene
    result = hsiscale.restore(noisy, "hsstv", stats=stats, lower=0.15, upper=0.85).values
    assert (result.min(), result.max()) == pytest.approx((0.15, 0.85), abs=1e-5)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("l0l1htv", "edge_share", 1.2),
        ("l0l1htv", "penalty", 0),
        ("hsstv", "p", 3),
        ("hsstv", "noise_radius", -1),
        ("hsstv", "regularizer", "tv"),
        ("csswhtv", "exponent", 5),
        ("e3dtv", "rank", 0),
        ("e3dtv", "growth", 0.5),
        ("lrdstv", "iterations", 0),
    ],
)
def test_parameters_out_of_range_are_named(scene, method, name, value):
    with pytest.raises(HsiscaleError, match=f"{name} cannot be"):
        hsiscale.restore(scene[1], method, **{name: value})


@pytest.mark.parametrize("method", ["l0l1htv", "hsstv", "csswhtv", "e3dtv", "lrdstv"])
def test_band_means_do_not_depend_on_the_tiles(method):
    cube = mixtures.noisy(mixtures.mixture(72, 64, 30), 0.1)
    whole, tiled = (mixtures.restored(cube, method=method, tile=tile).mean((1, 2)) for tile in (72, 32))
    assert np.abs(whole - tiled).max() < 2e-4


def test_a_large_weight_of_ones_own_smooths_beyond_the_noise_and_is_warned_of():
    cube = runs.noisy_cube((24, 40, 40))
    stats = hsiscale.survey(cube)
    usual = hsiscale.restore(cube, "csswhtv", stats=stats).compute()
    with pytest.warns(hsiscale.HsiscaleWarning) as warned:
        heavy = hsiscale.restore(cube, "csswhtv", stats=stats, spatial_weight=30).compute()
    assert any("far more was removed" in str(warning.message) for warning in warned)
    assert (cube - usual).std() < 0.03 and (cube - heavy).std() > 0.06
    recorded = json.loads(usual.attrs["provenance"])["parameters"]
    np.testing.assert_array_equal(hsiscale.restore(cube, "csswhtv", stats=stats, **recorded), usual)
