import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, smooth_spectra, striped

import hsiscale

CLEAN = mixture()


def test_gaussian_noise_goes_and_band_means_stay():
    cube = noisy(CLEAN)
    result = restored(cube)
    assert rms(result - CLEAN) < 0.22 * SIGMA
    assert (np.abs((result - cube).mean((1, 2))) < 1e-3 * np.ptp(CLEAN, axis=(1, 2))).all()


@pytest.mark.parametrize("values", [(0, 1), None])
def test_every_kind_of_noise_goes_together(values):
    random = np.random.default_rng(4)
    cube = striped(noisy(CLEAN, np.sqrt(1e-4 + 7e-4 * CLEAN)))
    hit = random.random(cube.shape) < 0.08
    cube[hit] = random.choice(values, hit.sum()) if values else random.uniform(-0.5, 1.5, hit.sum())
    cube[5:9, :, 11] = 0
    assert rms(restored(cube) - CLEAN) < 0.42 * SIGMA


def test_stripes_that_all_bands_share_are_halved_at_least():
    offsets = SIGMA * np.random.default_rng(5).standard_normal(56)
    assert rms(restored(noisy(CLEAN + offsets - offsets.mean())) - CLEAN) < 0.5 * rms(offsets)


@pytest.mark.parametrize("size", [1, 1e3, 1e30])
def test_a_few_hot_samples_go_without_a_trace(size):
    cube = noisy(CLEAN, 0.002)
    cube[[3, 20, 59], [5, 30, 63], [7, 0, 40]] += size
    assert np.abs(restored(cube) - CLEAN).max() < 0.006


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e4, 0), (1e12, 0), (1000, -5000)])
def test_the_units_do_not_matter(scale, shift):
    cube = striped(noisy(CLEAN))
    assert rms((restored(cube * scale + shift) - shift) / scale - restored(cube)) < 0.01 * SIGMA


def test_strength_sets_how_much_is_removed():
    cube = noisy(CLEAN)
    removed = [rms(restored(cube, strength=strength) - cube) for strength in (0, 0.5, 1, 3)]
    assert (restored(cube, strength=0) - cube)[np.abs(cube - CLEAN) < 4 * SIGMA] == pytest.approx(0, abs=1e-6)
    assert removed[0] < removed[1] < removed[2] < removed[3]


def test_a_given_noise_replaces_the_estimate():
    cube, noise = noisy(CLEAN), np.where(np.arange(60) < 30, SIGMA, 0)
    change = restored(cube, noise=noise) - cube
    assert np.abs(change[30:][np.abs(cube - CLEAN)[30:] < 4 * SIGMA]).max() < 1e-6  # the rest may pass for impulses
    assert rms(change[:30]) == pytest.approx(SIGMA, rel=0.06)


def test_gaps_stay_and_scattered_samples_are_filled():
    cube = noisy(CLEAN)
    cube[np.random.default_rng(0).random(cube.shape) < 0.2] = np.nan
    cube[10:40, 50, 50], cube[3, 4, 5] = np.nan, np.inf
    cube[:, 20:30, 10:25] = cube[17] = np.nan
    result = restored(cube)
    gaps = np.zeros(cube.shape, bool)
    gaps[:, 20:30, 10:25] = gaps[17] = True
    np.testing.assert_array_equal(np.isnan(result), gaps)
    assert rms(result - CLEAN) < 0.27 * SIGMA
    assert rms((result - CLEAN)[:, 19:31, 9:26]) < 0.35 * SIGMA


def test_a_hole_in_one_band_is_filled_even_if_larger_than_a_tile():
    cube = noisy(CLEAN)
    cube[7, :40, :40] = np.nan
    assert rms((restored(cube, tile=24) - CLEAN)[7, :40, :40]) < 0.3 * SIGMA


@pytest.mark.parametrize("stripes", ["auto", "columns"])
@pytest.mark.parametrize("footprint", [np.eye(64, 56), np.indices((64, 56))[0] == 9], ids=["diagonal", "row"])
def test_elements_that_saw_one_pixel_are_not_corrected(footprint, stripes):
    assert rms(restored(np.where(footprint, noisy(CLEAN), np.nan), stripes=stripes) - CLEAN) < 0.8 * SIGMA


@pytest.mark.parametrize("fill", [0, -9999])
def test_an_undeclared_fill_passes_through_and_affects_nothing(fill):
    cube = noisy(CLEAN)
    cube[:, :, :12] = np.nan
    result = restored(np.nan_to_num(cube, nan=fill))
    np.testing.assert_array_equal(result, np.nan_to_num(restored(cube), nan=fill))


def test_bad_and_constant_bands_pass_through():
    cube = noisy(CLEAN)
    cube[4], cube[9] = 0.25, 100 * noisy(CLEAN[9], 1)
    result = hsiscale.restore(labelled(cube, good_band=np.arange(60) != 9), tile=32).to_numpy()
    np.testing.assert_array_equal(result[[4, 9]], cube[[4, 9]])
    assert rms(np.delete(result - CLEAN, [4, 9], 0)) < 0.23 * SIGMA


def test_a_column_dead_in_every_band_is_bridged():
    cube = noisy(CLEAN)
    cube[:, :, 30] = 0
    assert rms((restored(cube) - CLEAN)[:, :, 30]) < SIGMA


@pytest.mark.parametrize("bands", [5, 8, 16])
def test_few_bands(bands):
    clean = CLEAN[:: 60 // bands][:bands]
    assert rms(restored(noisy(clean, 0.05)) - clean) < 0.6 * 0.05


@pytest.mark.parametrize("bands", [1, 2, 3])
def test_fewer_still_are_no_worse_and_are_cleaned_once_the_noise_is_given(bands):
    clean = CLEAN[:: 60 // bands][:bands]
    cube = noisy(clean, 0.05)
    assert rms(restored(cube) - clean) <= rms(cube - clean)
    assert rms(restored(cube, noise=0.05) - clean) < 0.6 * 0.05


@pytest.mark.parametrize(("rows", "columns"), [(1, 56), (64, 1), (2, 20), (5, 5), (10, 10)])
def test_fewer_pixels_than_bands(rows, columns):
    clean = CLEAN[:, :rows, :columns]
    assert rms(restored(noisy(clean)) - clean) < 0.8 * SIGMA


@pytest.mark.parametrize("cube", [CLEAN[:, :1, :1], CLEAN[:, :3, :3], 0 * CLEAN, np.nan * CLEAN])
def test_a_scene_without_statistics_passes_through(cube):
    with pytest.warns(hsiscale.HsiscaleWarning, match="pass through unchanged") as caught:
        np.testing.assert_array_equal(restored(cube), cube)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", ["mixed", "two fields", "random"])
def test_a_scene_without_noise_is_not_harmed(kind):
    spectra = smooth_spectra(4, 60, 1).T
    clean = {
        "mixed": CLEAN,
        "two fields": np.broadcast_to(spectra[:, None, np.arange(56) // 28], CLEAN.shape),
        "random": (spectra @ np.random.default_rng(0).random((4, 64 * 56))).reshape(CLEAN.shape),
    }[kind].astype("f4")
    assert np.abs(restored(clean) - clean).max() < 2e-3


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"strenght": 2}, "did you mean 'strength'"),
        ({"strength": "hard"}, "give a finite number"),
        ({"strength": float("nan")}, "give a finite number"),
        ({"strength": -1}, "0 or more"),
        ({"iterations": 2.5}, "whole number"),
        ({"noise": [1, 2, 3]}, "3 values and the cube 60 bands"),
        ({"noise": -1}, "negative"),
        ({"protect": np.zeros(60)}, "not zero"),
        ({"protect": "missing.csv"}, "missing.csv"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(hsiscale.HsiscaleError, match=message):
        restored(noisy(CLEAN), **parameters)


def test_a_solver_of_ones_own_gets_the_tile_and_the_statistics():
    cube = noisy(CLEAN)
    result = restored(cube, method=lambda tile, stats: tile - stats.mean[:, None, None], tile=32)
    np.testing.assert_allclose(result, cube - cube.mean((1, 2), keepdims=True), atol=1e-3)


def test_the_accessor_does_the_same():
    cube = labelled(noisy(CLEAN))
    np.testing.assert_array_equal(cube.hsi.restore(stats=cube.hsi.survey()), hsiscale.restore(cube))
    assert cube.hsi.plot_rgb().images[0].get_array().shape[:2] == (64, 56)
