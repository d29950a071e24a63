import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, share_kept, smooth_spectra, striped, surveyed

import hsiscale

CLEAN = mixture(80, 72)
BAND = np.arange(60)
GAS = -np.exp(-0.5 * ((BAND - 42) / 2.5) ** 2) * (1 + np.cos(2 * BAND))
PLUME = np.s_[:, 21:35, 30:44]


def sized(spectrum, deviations):
    return (spectrum * deviations * SIGMA / np.linalg.norm(spectrum)).astype("f4")


def change_from(implant, where, cube, **options):
    marked = cube.copy()
    marked[where] += implant.reshape(-1, *[1] * (marked[where].ndim - 1))
    return (restored(marked, **options) - restored(cube, **options))[where].reshape(60, -1)


@pytest.mark.parametrize("seen_by_survey", [True, False])
def test_a_faint_plume_survives(seen_by_survey):
    cube, gas = noisy(CLEAN), sized(GAS, 3)
    stats = None if seen_by_survey else surveyed(cube)
    assert share_kept(change_from(gas, PLUME, cube, stats=stats), gas) > 0.8


@pytest.mark.parametrize(
    "spectrum", [np.sin(0.5 * BAND), np.exp(-0.5 * ((BAND - 42) / 1.5) ** 2)], ids=["broad", "narrow"]
)
@pytest.mark.parametrize("count", [1, 12])
def test_single_foreign_pixels_survive(spectrum, count):
    paint, where = sized(spectrum, 25), np.s_[:, 5 + 6 * np.arange(count), 3 + 5 * np.arange(count)]
    assert share_kept(change_from(paint, where, noisy(CLEAN)), paint) > 0.85


def test_a_patch_that_glows_in_one_band_is_not_a_run_of_impulses():
    line = sized(1.0 * (BAND == 25), 30)
    assert share_kept(change_from(line, np.s_[:, 10:14, 10:14], noisy(CLEAN)), line) > 0.9


@pytest.mark.parametrize("deviations", [0.5, 3])
@pytest.mark.parametrize("flaws", [lambda cube: cube, striped], ids=["plain", "striped"])
def test_a_protected_plume_passes_whole(deviations, flaws):
    gas = sized(GAS, deviations)
    assert share_kept(change_from(gas, PLUME, flaws(noisy(CLEAN)), protect=GAS), gas) > 0.97


@pytest.mark.parametrize("sigma", [1e-3, SIGMA])
def test_two_plain_fields_side_by_side_keep_their_edge(sigma):
    clean = np.broadcast_to(smooth_spectra(2, 60, 1).T[:, None, np.arange(56) // 28], (60, 64, 56))
    assert rms(restored(noisy(clean, sigma)) - clean) < 0.3 * sigma
    assert rms(restored(striped(noisy(clean, sigma))) - clean) < 0.25 * SIGMA


def test_protection_costs_only_the_noise_along_its_spectra():
    assert rms(restored(noisy(CLEAN), protect=[GAS, 2 * GAS]) - CLEAN) < 0.26 * SIGMA


def test_a_csv_is_resampled_to_the_cube(tmp_path):
    cube, fine = labelled(noisy(CLEAN), wavelength=400 + 10.0 * BAND), np.arange(600, 900, 0.5)

    def dip(nm):
        return -np.exp(-0.5 * ((nm - 750) / 30) ** 2)

    lines = dip(fine) * (1 + np.cos(np.pi * fine))  # finer than the bands, which see only their mean
    (tmp_path / "gas.csv").write_text("nm,gas\n" + "".join(f"{a},{b}\n" for a, b in zip(fine, lines, strict=True)))
    from_file = hsiscale.restore(cube, protect=tmp_path / "gas.csv")
    np.testing.assert_allclose(from_file, hsiscale.restore(cube, protect=dip(cube.wavelength.values)), atol=5e-4)
    with pytest.raises(hsiscale.HsiscaleError, match="the cube has none"):
        restored(cube.values, protect=tmp_path / "gas.csv")
    with pytest.raises(hsiscale.HsiscaleError, match="no value within"):
        hsiscale.restore(cube.assign_coords(wavelength=cube.wavelength + 1000), protect=tmp_path / "gas.csv")


@pytest.mark.parametrize("flaws", [lambda cube: cube, striped], ids=["plain", "striped"])
@pytest.mark.parametrize("columns", [np.s_[40:41], np.s_[40:43], np.s_[40:]], ids=["path", "road", "edge"])
@pytest.mark.parametrize("material", ["foreign", "brighter"])
def test_a_road_or_an_edge_along_a_column_is_not_a_stripe(flaws, columns, material):
    clean = CLEAN.copy()
    clean[:, :, columns] = smooth_spectra(1, 60, 7).T[:, None] if material == "foreign" else 1.25 * clean[:, :, columns]
    result = restored(flaws(noisy(clean)))
    step, kept = (clean - CLEAN)[:, :, columns].mean((1, 2)), (result - CLEAN)[:, :, columns].reshape(60, -1)
    assert share_kept(kept, step) == pytest.approx(1, abs=0.06)
    assert rms(result - clean) < 0.5 * SIGMA
