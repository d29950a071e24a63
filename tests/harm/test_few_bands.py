from dataclasses import replace

import numpy as np
import pytest
from made_scenes import clean_scene
from mixtures import mixture, noisy, restored, rms, surveyed
from scipy.ndimage import gaussian_filter

import hsiscale
from hsiscale._models.registry import METHODS
from hsiscale._survey.blame import unfounded
from hsiscale._survey.hot_elements import hot_offsets
from hsiscale._survey.stripes import Stripes

TEXTURED = clean_scene(120, 110, 45).to_numpy()


def some(cube, count):
    return cube[np.linspace(8, len(cube) - 5, count).astype(int)]


@pytest.mark.parametrize("sigma", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("count", [1, 2, 3, 6, 15])
def test_they_gain_or_lose_under_a_fifth_of_a_decibel(count, sigma):
    clean = some(TEXTURED, count)
    cube = noisy(clean, sigma)
    assert "fewer than 16 bands" in " ".join(surveyed(cube).notes)
    assert rms(restored(cube) - clean) <= (0.8 if sigma == 0.05 else 1.02) * rms(cube - clean)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("count", "sigma"), [(2, 0.01), (3, 0.001)])
def test_so_with_any_method(method, count, sigma):
    clean = some(TEXTURED, count)[:, :80, :80]
    cube = noisy(clean, sigma)
    assert rms(restored(cube, method=method) - clean) <= 1.003 * rms(cube - clean)


@pytest.mark.parametrize("count", [1, 2, 6])
@pytest.mark.parametrize("part", [np.s_[:, 30:31], np.s_[:, :, 40:46], np.s_[:, 40:47, 40:47]], ids=str)
def test_nor_is_a_scene_made_worse_that_is_too_narrow_to_have_flat_ground(part, count):
    clean = some(TEXTURED, count)[part]
    cube = noisy(clean, 0.002)
    assert rms(restored(cube) - clean) <= 1.02 * rms(cube - clean)


@pytest.mark.parametrize("count", [8, 12])
def test_a_wide_gap_in_some_bands_is_not_taken_for_ground_without_noise(count):
    cube = noisy(mixture(100, 100, count), 0.02)
    cube[count // 2 :, :35] = np.nan
    np.testing.assert_allclose(surveyed(cube).noise, 0.02, rtol=0.2)


@pytest.mark.parametrize("fill", [0, -9999, "one for each band"])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_a_swath_in_an_undeclared_border_of_twenty_times_its_size_is_not_taken_for_outliers(count, fill):
    clean, (y, x) = some(TEXTURED, count), np.indices(TEXTURED.shape[1:])
    swath = np.abs(x - 0.6 * y - 20) < 2.3
    border = 0.001 * np.arange(1, count + 1)[:, None, None] if isinstance(fill, str) else fill
    cube = np.where(swath, noisy(clean, 0.01), border).astype("f4")
    result = restored(cube)
    assert rms((result - clean)[:, swath]) <= 1.02 * rms((cube - clean)[:, swath])
    np.testing.assert_array_equal(result[:, ~swath], cube[:, ~swath])


def test_a_black_border_is_not_the_flattest_ground():
    clean = some(TEXTURED, 6)
    cube = noisy(clean, 0.05)
    cube[:, :, :40] = 0
    assert rms((restored(cube) - clean)[:, :, 40:]) < 0.8 * 0.05


def test_an_object_is_no_hot_element_where_its_band_lacks_the_rest_of_the_column():
    cube = noisy(some(TEXTURED, 4), 0.005)
    cube[:, 100:, 30] += 0.5
    cube[2, :100] = np.nan
    assert not hot_offsets(cube).any()


def test_one_band_keeps_its_bright_columns_and_small_objects():
    clean = np.zeros((1, 80, 80), "f4")
    clean[0, ::2, 30], clean[0, 50, 60] = 0.2, 1
    cube = noisy(clean + some(TEXTURED, 1)[:, :80, :80] / 20, 0.02)
    assert not surveyed(cube).dead.any()
    assert restored(cube)[0, 50, 60] > 0.9


@pytest.mark.parametrize("count", [4, 8, 40])
@pytest.mark.parametrize("deviations", [6, 13, 34, 300])
def test_a_hot_element_does_not_flicker(count, deviations):
    clean, random = 1000 * mixture(160, 128, 40)[:: 40 // count], np.random.default_rng(0)
    offsets, hot = random.normal(0, 7, (count, 1, 128)), np.s_[[1, 2, 3], :, [20, 60, 100]]
    offsets[hot] = 3.7 * deviations
    cube = noisy(clean + offsets, 3.7).round()
    left = (restored(cube) - clean)[hot]
    assert (left.std(1) < 1.02 * (cube - clean)[hot].std(1)).all()
    assert deviations < 20 or count < 8 or np.abs(left.mean(1)).max() < 3.7 * deviations / 3


def test_no_element_of_the_real_dark_frame_varies_more(shared):
    frame = hsiscale.open_cube(shared / "products" / "DARKREF_CORE_XYZ.tif")
    assert (hsiscale.restore(frame).std("y") <= frame.std("y")).all()


@pytest.mark.parametrize("bands", [1, 3, 40])
@pytest.mark.parametrize("line", [np.s_[:, :1], np.s_[:, :, :1]], ids=["row", "column"])
def test_a_single_line_is_not_made_worse(bands, line):
    clean = np.linspace(0.5, 1, bands, dtype="f4")[:, None, None] * mixture(64, 64, 1)[line]
    given = noisy(clean)
    assert rms(restored(given) - clean) < 1.02 * rms(given - clean)


def finely_textured(bands):
    """Twice as many materials as the bands could tell apart, all with detail down to the pixel, and a flat lake."""
    random = np.random.default_rng(0)
    fields = random.standard_normal((2 * bands, 96, 96))
    fields = gaussian_filter(fields, (0, 0.6, 0.6)) + 4 * gaussian_filter(fields[::-1], (0, 3, 3))
    fields[:, :40, :48] = 0
    spectra = gaussian_filter(random.standard_normal((bands, 2 * bands)), (0.7, 0)) * 0.88 ** np.arange(2 * bands)
    return (0.5 + 0.1 * np.tensordot(spectra, fields, 1)).astype("f4")


@pytest.mark.parametrize("bands", [16, 20, 30])
def test_fine_texture_does_not_pass_for_the_noise_of_some_bands(bands):
    clean, sigma = finely_textured(bands), 2e-4
    stats = surveyed(cube := noisy(clean, sigma))
    assert stats.noise_taps is None and np.median(stats.noise) < 1.2 * sigma
    assert stats.stripes == "none" and stats.heading is None
    assert rms(restored(cube, stats=stats) - clean) < sigma


@pytest.mark.parametrize(("bands", "side"), [(20, 24), (30, 24), (30, 32)])
def test_nor_in_a_small_crop(bands, side):
    clean, sigma = finely_textured(bands)[:, -side:, -side:], 2e-4
    stats = surveyed(cube := noisy(clean, sigma))
    assert stats.noise_taps is None
    assert rms(restored(cube, stats=stats) - clean) < 1.1 * sigma


def speckled(spectra, lake=0):
    """Smooth ground with detail that is as rough from pixel to pixel as noise, which a lake lacks."""
    random = np.random.default_rng(0)
    speckle = 0.02 * random.standard_normal((spectra.shape[1], 100, 100))
    speckle[:, :lake, :lake] = 0
    ground = 0.2 * gaussian_filter(random.standard_normal((len(spectra), 100, 100)), (0, 6, 6))
    return (0.5 + ground + np.tensordot(spectra, speckle, 1)).astype("f4")


def sharpened():
    """One band has a finer grain than pixels, as where two spectrometers' images are merged."""
    clean = speckled(np.zeros((4, 1)))
    grain = np.diff(np.random.default_rng(2).standard_normal((102, 102)), 2, 0)
    clean[1] += 0.004 * np.diff(grain, 2, 1)
    return clean


def glittering():
    """A fifth of the ground is rougher than the rest, but no ground is calm."""
    random = np.random.default_rng(3)
    sizes = np.where(random.random((3, 50, 50)) < 0.2, 0.025, 0.01).repeat(2, 1).repeat(2, 2)
    return speckled(np.zeros((3, 1))) + (sizes * random.standard_normal(sizes.shape)).astype("f4")


@pytest.mark.parametrize(
    "clean",
    [
        speckled(1 + 0.3 * np.random.default_rng(1).standard_normal((5, 5))),
        speckled(np.eye(3), lake=18),
        sharpened(),
        glittering(),
    ],
    ids=["shared", "uneven", "shrinking", "peaked"],
)
def test_speckle_with_a_sign_of_being_ground_is_kept(clean):
    cube = noisy(clean, 1e-3)
    assert rms(restored(cube) - clean) < 1.02 * rms(cube - clean)


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("bands", [1, 2, 4])
def test_waves_that_one_band_alone_shows_are_kept_unless_the_noise_is_given(bands):
    clean = speckled(np.eye(bands, 1))
    cube = noisy(clean, 1e-3)
    assert rms(restored(cube) - clean) < 1.01 * rms(cube - clean)
    assert rms((restored(cube, noise=0.02) - speckled(np.zeros((bands, 1))))[0]) < 0.01


def smooth_ground():
    shading = gaussian_filter(np.random.default_rng(4).standard_normal((100, 100)), 1.2)
    return 1 + np.multiply.outer([1, 0.9, 0.8], shading), 0.02


def many_bands():
    return speckled(0.2 * np.ones((8, 1))) + 1, 0.02


def dark_ground():
    return np.maximum(speckled(np.zeros((1, 1))) - 0.5, 0), 0.02


@pytest.mark.parametrize("scene", [smooth_ground, many_bands, dark_ground])
def test_each_sign_of_noise_is_enough_to_remove_it(scene):
    clean, sigma = scene()
    cube = noisy(clean, sigma)
    assert rms(restored(cube) - clean) < 0.7 * rms(cube - clean)


def test_a_whole_number_that_is_merely_common_is_no_pile_of_impulses():
    cube = (1000 * speckled(np.eye(3))).round()
    cube[1][np.abs(cube[1] - 500) <= 4] = 500
    assert np.isnan(surveyed(cube).impulse_values).all()
    cube[1, ::7, ::5] = 560
    assert 560 in surveyed(cube).impulse_values[1]


def test_nor_is_a_shadow_whose_noise_was_cut_off_at_zero(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat").to_numpy()[[28, 89], 14:62, 24:72]
    assert np.isnan(surveyed(cube).impulse_values).all()


def test_a_bridge_is_not_taken_for_oblique_stripes(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "pavia-bridge.mat").to_numpy()[::8]
    assert surveyed(cube).heading is None
    assert surveyed(cube, heading=20).heading == 20


def test_nor_a_grey_road_for_dust_on_the_slit():
    clean = speckled(0.1 * np.ones((4, 1)))
    clean[:, :, 40] *= 0.9
    assert np.abs(restored(noisy(clean, 1e-3)) - clean)[:, :, 40].mean() < 2e-3


def test_a_boat_that_is_wild_in_one_of_few_bands_is_kept_and_a_lone_wild_sample_is_not():
    cube = noisy(speckled(np.zeros((3, 1))), 1e-3)
    stats = surveyed(cube)
    extent = stats.bounds.highest - stats.mean
    cube[:, 30, 30] += extent * [0.15, 1.2, 0.1]
    cube[1, 70, 70] += extent[1] * 1.2
    result = restored(cube, stats=stats)
    np.testing.assert_array_equal(result[:, 30, 30], cube[:, 30, 30])
    assert result[1, 70, 70] < 1


@pytest.mark.parametrize(("bands", "size"), [(3, 1.2), (8, 0.3), (14, 0.1)])
def test_the_thin_tip_of_an_object_that_one_band_shows_is_kept_and_a_lone_impulse_is_not(bands, size):
    """Its size is in the least wild values."""
    cube = noisy(mixture(100, 100, bands))
    plain = cube.copy()
    tip = size * (surveyed(cube).bounds.highest[1] - cube[1].mean())
    cube[1, 30:33, 30] += tip * np.array([1, 0.65, 0.8])
    cube[1, 70, 70] += tip
    result = restored(cube)
    assert np.abs(result - cube)[1, 30:33, 30].max() < 0.1 * tip
    assert abs(result - plain)[1, 70, 70] < 0.1 * tip


def test_a_field_that_only_one_band_shows_is_no_pile_of_impulses():
    clean = np.zeros((3, 100, 100), "f4")
    clean[[0, 2]], clean[1, 60:] = np.sin(np.arange(100) / 3), -3
    cube = noisy(clean, 0.3)
    assert np.isnan(surveyed(cube).impulse_values).all()
    assert rms(restored(cube) - clean) < rms(cube - clean)


def test_a_shore_along_the_columns_is_no_hot_element():
    clean = np.zeros((4, 60, 40), "f4")
    clean[0] = np.interp(np.arange(40), [19, 20, 21], [0, 0.1, 1])
    cube = noisy(clean, 0.01)
    assert not hot_offsets(cube).any()
    cube[2, :, 9] += 0.4
    assert np.argwhere(hot_offsets(cube)).tolist() == [[2, 9]]


def test_smooth_ground_is_not_taken_for_interference():
    assert surveyed(noisy(speckled(np.zeros((4, 1))), 1e-3)).interference is None


@pytest.mark.parametrize(("name", "count"), [("a_hsi_img_for_VI_demo.mat", 5), ("abu-beach-1.mat", 13)])
def test_real_tree_crowns_and_waves_are_kept(shared, name, count):
    cube = hsiscale.open_cube(shared / "cubes" / name).to_numpy()[:, :110, :110]
    stats = surveyed(cube)
    chosen = np.linspace(0, stats.active.sum() - 1, count).round().astype(int)
    best, few = (whole[stats.active][chosen] for whole in (restored(cube, stats=stats), cube))
    noise = stats.noise[chosen, None, None]
    assert rms((restored(few) - best) / noise) < rms((few - best) / noise)


def test_rounding_does_not_decide_the_stripes_of_a_few_real_bands(shared):
    whole = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    cube, noise = whole[::20], surveyed(whole).noise[::20]  # a band that passes through is given next to none
    spoilt = cube.copy()
    spoilt[3, 69, 96] = -1
    assert np.abs((surveyed(spoilt).offset - surveyed(cube).offset) / noise[:, None]).max() < 0.3


@pytest.mark.parametrize("step", [4, 8])
def test_a_real_scene_is_not_made_worse_by_dropping_most_of_its_bands(shared, step):
    cube = hsiscale.open_cube(shared / "cubes" / "jasperRidge2_R198.mat").to_numpy()
    stats = surveyed(cube)
    best, noise = restored(cube, stats=stats)[::step], stats.noise[::step, None, None]
    assert rms((restored(cube[::step]) - best) / noise) < 0.85 * rms((cube[::step] - best) / noise)


def test_of_sixteen_bands_one_whose_noise_is_hidden_still_loses_its_streaks(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "abu-urban-1.mat").to_numpy()
    stats = surveyed(cube)
    some = np.flatnonzero(stats.active)[np.linspace(0, stats.active.sum() - 1, 16).round().astype(int)]
    best, noise = restored(cube, stats=stats)[some], stats.noise[some, None, None]
    assert rms((restored(cube[some]) - best) / noise) < 0.6 * rms((cube[some] - best) / noise)


def test_stored_statistics_that_took_texture_for_noise_still_serve_another_line():
    cube = noisy(finely_textured(24), 2e-4)
    stats = surveyed(cube)
    inflated = replace(stats, noise=stats.noise * np.geomspace(1, 30, 24), basis=stats.basis[:, :8])
    inflated = replace(inflated, eigenvalues=stats.eigenvalues[:8], roughness=stats.roughness[:8])
    assert np.isfinite(restored(cube[:, ::-1], stats=inflated)).all()
    glinted = replace(stats, noise=3 * stats.noise, eigenvalues=stats.eigenvalues / 9, high=2.5 * stats.high)
    assert np.isfinite(restored(cube[:, ::-1], stats=glinted)).all()
    with pytest.raises(hsiscale.HsiscaleError, match="other units"):
        restored(1000 * cube[:, ::-1], stats=inflated)


def test_the_texture_of_bright_ground_in_one_band_is_not_taken_for_photon_noise():
    clean, land = mixture(100, 100, 14), np.arange(100) >= 50
    clean[:, :, ~land] = 0.05
    clean[6] += land * gaussian_filter(np.random.default_rng(3).normal(0, 0.1, (100, 100)), 0.7)
    cube = noisy(clean, 0.005)
    assert rms((restored(cube) - clean)[6]) < rms((cube - clean)[6])


def with_a_noisy_element_in_a_pair(seed):
    """Bands 3 and 4 have a material of their own, so they predict only each other."""
    random, clean = np.random.default_rng(seed), mixture(64, 64, 8, seed)
    clean[3:5] += 0.3 * gaussian_filter(random.standard_normal((64, 64)), 1.5)
    cube = noisy(clean, 0.002, seed)
    cube[3 + seed % 2, :, 20] += random.normal(0, 0.04, 64)
    return clean, cube


@pytest.mark.parametrize("seed", range(8))
def test_a_noisy_element_is_not_copied_into_the_one_band_that_predicts_it(seed):
    clean, cube = with_a_noisy_element_in_a_pair(seed)
    after, before = ((values - clean)[4 - seed % 2] for values in (restored(cube), cube))
    assert rms(after) < rms(before) and rms(after[:, 20]) < 0.15 * 0.04


def test_nor_is_a_real_one(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "HYDICE-urban.mat").to_numpy()
    crop = np.s_[[2, 7, 23, 60, 120, 139, 140, 144, 153], 14:62, 42:90]
    truth = restored(cube)[crop]
    assert rms((restored(cube[crop]) - truth)[6]) < 1.02 * rms((cube[crop] - truth)[6])


def test_corrections_that_make_the_columns_no_more_even_are_found():
    cube, random = noisy(mixture(64, 64, 4)), np.random.default_rng(0)
    gain, offset = random.normal(1, 0.05, (4, 64)), random.normal(0, 0.03, (4, 64))
    present = np.array([1, 0, 0.5, 1])[:, None, None]
    cube = cube * (1 + present * (gain[:, None] - 1)) + present * offset[:, None]
    columns = replace(Stripes.none(np.zeros((4, 64), bool)), gain=gain, offset=offset)
    np.testing.assert_allclose(unfounded(cube, columns), [0, 1, 0.5, 0], atol=0.1)


@pytest.mark.parametrize(("count", "most"), [(8, 1.03), (20, 4)])
def test_the_uneven_gains_of_one_band_mostly_stay_out_of_the_one_that_predicts_it(count, most):
    """They are about 45 noise deviations."""
    random, clean = np.random.default_rng(3), mixture(64, 64, count, 3)
    clean[3:5] += 0.3 * gaussian_filter(random.standard_normal((64, 64)), 1.5)
    cube = noisy(clean, 0.002)
    cube[3] *= random.normal(1, 0.2, 64)
    after, before = ((values - clean)[4] for values in (restored(cube), cube))
    assert rms(after) < most * rms(before)
