import numpy as np
import pytest
from mixtures import SIGMA, detector_flaws, labelled, mixture, noisy, rms, smooth_spectra, striped, surveyed

import hsiscale
from hsiscale._survey.statistics import spectral_breaks


def test_noise_is_found_band_by_band():
    sigma = np.random.default_rng(0).uniform(0.005, 0.08, 60)
    stats = surveyed(noisy(mixture(), sigma[:, None, None]))
    np.testing.assert_allclose(stats.noise, sigma, rtol=0.08)
    assert 4 <= stats.rank <= 10
    assert stats.stripes == "none"
    assert not stats.dead.any()
    assert stats.outlier_rate.max() < 0.005


def test_photon_noise_is_found():
    clean = mixture(120, 120)
    stats = surveyed(noisy(clean, np.sqrt(1e-3 * np.maximum(clean, 0))))
    assert np.median(stats.photon) == pytest.approx(1e-3, rel=0.3)


def test_rough_bright_ground_does_not_take_the_noise_of_dark_ground_away():
    clean = mixture(120, 120)
    brightness = (clean - clean.mean((1, 2), keepdims=True)) / clean.std((1, 2), keepdims=True)
    variance = SIGMA**2 * (1 + np.exp(1.2 * brightness)) / 4
    stats = surveyed(noisy(clean, np.sqrt(variance)))
    found = stats.noise**2 + stats.photon * (clean.T - stats.mean)
    dark = brightness < np.quantile(brightness, 0.1, axis=(1, 2), keepdims=True)
    ratio = np.mean(found.T / variance, (1, 2), where=dark)
    assert 0.6 < ratio.min() < ratio.max() < 1.2


@pytest.mark.parametrize("repeated", [True, False])
def test_the_rate_of_impulses_is_found(repeated):
    cube, random = noisy(mixture(), 0.005), np.random.default_rng(3)
    hit = random.random(cube.shape) < 0.1
    cube[hit] = random.integers(0, 2, hit.sum()) if repeated else random.uniform(-1, 2, hit.sum())
    stats = surveyed(cube)
    assert stats.outlier_rate.mean() == pytest.approx(0.1, abs=0.015)
    assert np.median(stats.noise) == pytest.approx(0.005, rel=0.12)
    assert np.isfinite(stats.impulse_values).all() == repeated


@pytest.mark.parametrize("limits", [(0.35, 9), (-9, 0.55)])
def test_clipped_values_are_not_impulses(limits):
    assert np.isnan(surveyed(np.clip(noisy(mixture()), *limits)).impulse_values).all()


@pytest.mark.parametrize("rows", [96, 700])
def test_stripes_are_measured_in_every_band_also_beside_dead_elements(rows):
    clean = mixture(rows, 100, 40)
    cube = striped(noisy(clean))
    dead = np.zeros((40, 100), bool)
    dead[np.arange(0, 40, 2), np.arange(3, 100, 5)] = True
    cube.swapaxes(1, 2)[dead] = 0
    stats = surveyed(cube)
    assert stats.stripes == "columns"
    np.testing.assert_array_equal(stats.dead, dead)
    flawed = striped(clean)
    left = np.where(dead[:, None], np.nan, (flawed - stats.offset[:, None]) / stats.gain[:, None] - clean)
    assert max(rms(left[band]) / rms(flawed[band] - clean[band]) for band in range(40)) < 0.45
    gain, _ = detector_flaws(cube.shape)
    assert np.corrcoef(gain[:, 0][~dead], stats.gain[~dead])[0, 1] > 0.6


@pytest.mark.parametrize("rows", [64, 800])
def test_stripes_along_rows_are_the_same_turned(rows):
    cube = striped(noisy(mixture(rows, 56, 30)))
    cube[7, :, 20] = 0.3
    upright, turned = surveyed(cube), surveyed(cube.swapaxes(1, 2))
    assert (upright.stripes, turned.stripes) == ("columns", "rows")
    # The pixels that give the bulk are drawn anew in the turned scene, which nudges the limit of an outlier.
    np.testing.assert_allclose(turned.offset, upright.offset, atol=SIGMA / 50)
    assert np.quantile(np.abs(turned.offset - upright.offset), 0.98) < SIGMA / 400
    np.testing.assert_array_equal(turned.dead, upright.dead)


def test_the_user_can_say_which_way_stripes_run():
    cube = striped(noisy(mixture()))
    assert [surveyed(cube, stripes=way).stripes for way in ("rows", "none")] == ["rows", "none"]
    assert not surveyed(cube, stripes="none").offset.any()
    with pytest.raises(hsiscale.HsiscaleError, match="columns, rows, none"):
        surveyed(cube, stripes="diagonal")


def test_clean_columns_stay_untouched_beside_a_few_strong_stripes():
    cube = noisy(mixture())
    cube[10, :, [5, 30, 31]] += 0.5
    stats = surveyed(cube)
    level = (stats.gain - 1) * stats.mean[:, None] + stats.offset
    np.testing.assert_allclose(level[10, [5, 30, 31]], 0.5, atol=0.02)
    level[10, [5, 30, 31]] = 0
    assert rms(level) < 0.1 * SIGMA


def test_the_sample_finds_a_small_footprint():
    cube = np.full((30, 900, 300), np.nan, "f4")
    cube[:, 701:750, 205:260] = noisy(mixture(49, 55, 30))
    assert np.median(surveyed(cube).noise) == pytest.approx(SIGMA, rel=0.05)


def test_chunks_do_not_change_a_sampled_survey():
    cube = labelled(striped(noisy(mixture(300, 150, 20))))
    whole, chunked = hsiscale.survey(cube), hsiscale.survey(cube.chunk(band=7, y=77, x=41))
    for name in ("noise", "basis", "gain", "offset"):
        np.testing.assert_array_equal(getattr(whole, name), getattr(chunked, name))


def test_a_repeated_band_does_not_seem_free_of_noise():
    cube = noisy(mixture())
    cube[20], cube[40] = cube[21], (cube[39] + cube[41]) / 2
    noise = surveyed(cube).noise
    assert noise.min() > 0.05 * SIGMA
    np.testing.assert_allclose(np.delete(noise, [20, 21, 39, 40, 41]), SIGMA, rtol=0.06)


def test_a_flat_scene_has_no_dead_elements():
    cube = np.broadcast_to(smooth_spectra(2, 30, 0).T[:, None, np.arange(40) // 20], (30, 40, 40)).astype("f4")
    assert not surveyed(cube).dead.any()


@pytest.mark.parametrize(
    ("wavelength", "left_out", "expected"),
    [
        (np.arange(400, 700, 10), [], []),
        (np.arange(700, 400, -10), [], []),
        (np.r_[400:600:10, 800:900:10], [], [19]),
        (np.r_[400:600:10, 560:660:10], [], [19]),
        (np.r_[400:500:4, 500:700:20], [], []),
        (np.arange(400, 700, 10), [5, 12, 13, 14], [10]),
    ],
)
def test_breaks_lie_at_jumps_and_overlaps(wavelength, left_out, expected):
    active = ~np.isin(np.arange(len(wavelength)), left_out)
    assert np.flatnonzero(spectral_breaks(wavelength.astype(float), active)).tolist() == expected
