"""Orthorectified scenes: stripes at any heading, and noise that pixels share."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, mixture, noisy, on_a_map, restored, rms, share_kept, smooth_spectra, surveyed
from scipy.ndimage import binary_erosion

import hsiscale

CLEAN = mixture(104, 96)
Y, X = np.indices((104, 96))


def across(heading):
    return X * np.cos(np.radians(heading)) + Y * np.sin(np.radians(heading))


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("heading", [slow(-70), -44, -13, 6, 31, 58])
def test_the_heading_is_found_and_its_stripes_go(heading, order):
    cube = on_a_map(CLEAN, heading, order)
    stats = surveyed(cube)
    assert stats.heading == pytest.approx(heading, abs=1)
    assert stats.stripes == "none" and not stats.dead.any()
    assert f"heading of {stats.heading:.1f}" in " ".join(stats.notes)
    assert stats.rank <= 14
    assert rms(restored(cube, stats=stats) - CLEAN) < 0.24 * rms(cube - CLEAN)


def test_stripes_are_followed_as_they_wander_with_the_roll():
    cube = on_a_map(CLEAN, 17, 0, roll=2.5)
    assert "wandering" in surveyed(cube).summary()["stripes"]
    assert rms(restored(cube) - CLEAN) < 0.24 * rms(cube - CLEAN)


def test_what_neighbouring_pixels_share_is_measured():
    cube = on_a_map(CLEAN, 25)
    noise = (cube - CLEAN) / rms(cube - CLEAN)
    expected = (np.mean(noise[:, 1:] * noise[:, :-1]) + np.mean(noise[:, :, 1:] * noise[:, :, :-1])) / 2
    assert float(surveyed(cube).summary()["shared noise"].split()[-1]) == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize(("given", "kept"), [slow(25, 25), (205, 25), (-155, 25), (115, -65)])
def test_a_given_heading_is_used_as_it_is(given, kept):
    cube = on_a_map(CLEAN, kept)
    assert surveyed(cube, heading=given).heading == kept
    assert rms(restored(cube, heading=given) - CLEAN) < 0.24 * rms(cube - CLEAN)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heading": "north"}, "finite number"),
        ({"heading": np.nan}, "finite number"),
        ({"heading": 20, "stripes": "none"}, "stripes=none"),
    ],
)
def test_a_bad_heading_is_refused(options, message):
    with pytest.raises(hsiscale.HsiscaleError, match=message):
        restored(noisy(CLEAN), **options)


def test_a_heading_that_the_statistics_lack_is_refused():
    with pytest.raises(hsiscale.HsiscaleError, match="survey again with heading=20"):
        restored(noisy(CLEAN), stats=surveyed(noisy(CLEAN)), heading=20)


@pytest.mark.parametrize("ground", ["road", "runway", "crop rows"])
def test_ground_along_the_heading_stays(ground):
    distance = across(22) - 60
    cover = {"road": abs(distance) < 1, "runway": abs(distance) < 5, "crop rows": 0.15 * (1 + np.sin(distance))}[ground]
    feature = cover * (smooth_spectra(1, 60, 7).T[:, None] - CLEAN)
    result = restored(on_a_map(CLEAN + feature, 22))
    assert share_kept((result - CLEAN).reshape(-1, 1), feature.ravel()) > 0.95
    assert rms(result - CLEAN - feature) < 0.33 * SIGMA


def test_an_oblique_road_is_no_heading():
    cube = noisy(np.where(abs(across(22) - 60) < 1.5, smooth_spectra(1, 60, 7).T[:, None], CLEAN))
    assert surveyed(cube).heading is None


@pytest.mark.parametrize("fill", [np.nan, slow(0), slow(-9999)])
def test_a_slanted_footprint_has_no_seam_and_no_damaged_edge(fill):
    clean = mixture(260, 220, 40)
    y, x = np.indices(clean.shape[1:])
    inside = abs((x - 110) * np.cos(np.radians(24)) + (y - 130) * np.sin(np.radians(24))) < 60
    cube = np.where(inside, on_a_map(clean, 24, 0, roll=1.5), np.float32(fill))
    stats = surveyed(cube)
    whole, tiled = (restored(cube, stats=stats, tile=tile) for tile in (260, 64))
    np.testing.assert_array_equal(tiled[:, ~inside], cube[:, ~inside])

    def by_line(result):
        squares = np.where(inside, (result - clean) ** 2, 0).mean(0)
        return np.sqrt(np.concatenate([squares.sum(axis)[inside.sum(axis) > 30] for axis in (0, 1)]))

    assert (by_line(tiled) / by_line(whole)).max() < 1.1
    edge = inside & ~binary_erosion(inside, border_value=1)
    assert rms((tiled - clean)[:, edge]) < min(
        1.5 * rms((tiled - clean)[:, inside]), 0.35 * rms((cube - clean)[:, edge])
    )


def test_stripes_that_some_bands_share_are_not_drawn_into_the_others():
    random, sigma = np.random.default_rng(4), SIGMA / 20
    levels = random.standard_normal((2, 200))[:, np.rint(across(22)).astype(int)]
    spectra = (np.arange(60) >= 40) * (smooth_spectra(2, 60, 5) - 0.3)
    rough = mixture(104, 96)[:, :, random.permutation(96)][:, random.permutation(104)]
    clean = 0.8 * CLEAN + 0.2 * rough
    cube = noisy(clean + 100 * sigma * np.einsum("kb,kyx->byx", spectra, levels), sigma)
    error = restored(cube, heading=22) - clean
    assert rms(error[40:]) < 0.5 * rms((cube - clean)[40:])
    assert rms(error[:40]) < 0.45 * sigma


def test_a_column_of_a_map_is_not_taken_for_a_somewhat_noisy_element():
    rough = np.zeros(CLEAN.shape, "f4")
    rough[20, :, 40] = 1.6 * SIGMA * np.random.default_rng(0).standard_normal(104)
    assert 0 < surveyed(noisy(CLEAN) + rough).discount[20, 40] < 1
    assert surveyed(on_a_map(CLEAN, 31, 0) + 1.3 * rough).discount is None


@pytest.mark.parametrize("side", [48, 64])
def test_faint_streaks_that_bands_share_are_removed_if_no_ground_has_their_spectrum(side):
    clean, (y, x), angle = mixture(side, side), np.indices((side, side)), np.radians(20)
    cube, spectrum = on_a_map(clean, 20, order=0), np.sin(2 * np.arange(12))
    levels = np.random.default_rng(5).standard_normal(200)[np.rint(x * np.cos(angle) + y * np.sin(angle)).astype(int)]
    cube[40:52] += SIGMA * spectrum[:, None, None] * levels
    assert rms(np.tensordot(spectrum / (spectrum @ spectrum), (restored(cube) - clean)[40:52], 1)) < 0.5 * SIGMA
