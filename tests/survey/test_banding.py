"""Stripes that bands share, jumps between lines, drift and interference."""

import numpy as np
import pytest
import xarray as xr
from marks import slow
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, share_kept, smooth_spectra, striped, surveyed

import hsiscale

CLEAN = mixture(112, 96)
BAND, Y, X = np.ogrid[:60, :112, :96]
DUST = [11, 40, 41, 63, 82]


def jumps(rows, bands=60):
    """A pedestal for each of two read-outs."""
    levels = np.random.default_rng(6).normal(0, SIGMA, (2, rows, 1))
    return (levels - levels.mean(1, keepdims=True))[np.arange(bands) * 2 // bands]


def hum(phase_by_band):
    return SIGMA * np.sin(0.9 * X + 0.5 * Y + phase_by_band * BAND)


def test_dust_on_the_slit_is_divided_out():
    dusty = CLEAN.copy()
    dusty[:, :, DUST] *= 0.88
    stats = surveyed(striped(noisy(dusty)))
    assert "dust on the slit dims 5" in stats.summary()["stripes"]
    assert stats.gain[:, DUST].mean(0) == pytest.approx(0.88, abs=0.03)
    assert rms((restored(striped(noisy(dusty)), stats=stats) - CLEAN)[:, :, DUST]) < 0.5 * SIGMA


@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube.swapaxes(1, 2)], ids=["upright", "turned"])
@pytest.mark.parametrize("rows", [112, slow(520)])
def test_stripes_both_ways_go(rows, turn):
    clean = mixture(rows, 96, 40)
    cube = turn(striped(noisy(clean)) + jumps(rows, 40).astype("f4"))
    stats = surveyed(cube)
    assert "along" in stats.summary()["stripes"] and "jumps between" in stats.summary()["stripes"]
    assert rms(restored(cube, stats=stats) - turn(clean)) < 0.46 * SIGMA


def test_each_detector_may_have_its_own_direction():
    cube, random = noisy(CLEAN), np.random.default_rng(7)
    cube[:30] += random.normal(0, SIGMA, (30, 1, 96))
    cube[30:] += random.normal(0, SIGMA, (30, 112, 1))
    error = restored(cube) - CLEAN
    assert max(rms(error[:30]), rms(error[30:])) < 0.36 * SIGMA


def test_a_line_that_a_band_lost_is_filled():
    cube = striped(noisy(CLEAN))
    cube[20, 50] = np.random.default_rng(0).normal(0, SIGMA, 96)
    assert rms((restored(cube) - CLEAN)[20, 50]) < 0.4 * SIGMA


def test_offsets_that_drift_along_the_track_go():
    drift = 1.5 * SIGMA * np.linspace(-1, 1, 112)[:, None] * np.random.default_rng(8).standard_normal((60, 1, 96))
    cube = striped(noisy(CLEAN + drift))
    assert surveyed(cube).heading == 0
    assert rms(restored(cube) - CLEAN) < 0.36 * SIGMA


@pytest.mark.parametrize("wave", [hum(0.25), 2 * hum(0)], ids=["turning", "level"])
def test_periodic_interference_goes(wave):
    cube = noisy(CLEAN + wave)
    assert "6.1 pixels" in surveyed(cube).summary()["interference"]
    assert rms(restored(cube, tile=64) - CLEAN) < 0.3 * SIGMA


@pytest.mark.parametrize("wave", [np.sin(X + 0 * Y), np.sin(0.9 * X + 0.5 * Y)], ids=["upright", "oblique"])
@pytest.mark.parametrize("flaws", [lambda cube: cube, striped], ids=["plain", "striped"])
def test_crop_rows_stay(wave, flaws):
    soil, leaves = smooth_spectra(2, 60, 4)
    rows = 0.2 * (leaves - soil)[:, None, None] * wave
    assert share_kept((restored(flaws(noisy(CLEAN + rows))) - CLEAN).reshape(-1, 1), rows.ravel()) > 0.93


def test_a_ripple_in_the_gain_is_not_printed_on_dark_ground():
    lake = np.hypot(Y - 56, X - 48)[0] < 14
    clean = np.where(lake, 0.05 * CLEAN, CLEAN)
    error = restored(noisy(clean * (1 + 6 * hum(0.25)))) - clean
    assert max(rms(error[:, lake]), rms(error) / 2) < 0.4 * SIGMA


def test_a_hum_in_some_bands_does_not_print_the_rough_grounds_own_waves_on_the_others():
    rough = CLEAN * np.random.default_rng(0).normal(1, 0.2, (112, 96))
    clean = np.where(X < 60, rough, CLEAN.mean((1, 2), keepdims=True))
    stats = surveyed(noisy(clean + 3 * hum(0.25) * (BAND < 20), SIGMA / 10))
    assert stats.interference and stats.stripe_level[25:].max() < 0.3 * SIGMA / 10


@pytest.mark.slow
def test_nor_does_the_real_ripple_of_one_spectrometer_reach_the_other(shared):
    stats = hsiscale.survey(hsiscale.open_cube(shared / "products" / "enmap_potsdam_mosaic.tif"))
    level = stats.stripe_level / stats.noise
    assert level[:50].max() < 0.7 and level[95:125].max() > 2


def test_stripes_none_leaves_all_banding():
    cube = noisy(CLEAN + jumps(112) + hum(0.25))
    summary = surveyed(cube, stripes="none").summary()
    assert summary["stripes"] == "none" and "interference" not in summary


def test_the_jumps_are_recorded(tmp_path):
    hsiscale.save(hsiscale.restore(labelled(striped(noisy(CLEAN)) + jumps(112).astype("f4"))), tmp_path / "out.zarr")
    recorded = xr.open_zarr(tmp_path / "out.zarr" / "extras")["line_offset"]
    assert recorded.dims == ("band", "y")
    assert rms(recorded.to_numpy() - jumps(112)[:, :, 0]) < 0.4 * SIGMA


def test_another_line_does_not_get_this_ones_jumps():
    stats, other = surveyed(striped(noisy(CLEAN)) + jumps(112).astype("f4")), mixture(112, 96, seed=9)
    with pytest.warns(hsiscale.HsiscaleWarning, match="another scene"):
        assert rms(restored(striped(noisy(other, seed=5)), stats=stats) - other) < 0.36 * SIGMA


def test_interference_is_found_beside_holes():
    cube = noisy(CLEAN + hum(0.25))
    cube[:, 20::24, 20::24] = cube[:, 50:59, 50:59] = np.nan
    assert surveyed(cube).interference.frequency.ravel() == pytest.approx([0.5, 0.9], abs=0.01)
