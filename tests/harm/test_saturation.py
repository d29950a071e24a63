import warnings

import numpy as np
import pytest
from mixtures import SIGMA, labelled, mixture, noisy, restored, rms, surveyed

import hsiscale
from hsiscale._cli import main
from hsiscale._models.registry import METHODS
from hsiscale._survey.imputation import imputed

CLEAN = 4000 * mixture(96, 80, 40)
NOISE = 16


def counts(clean, ceiling=4095):
    return np.minimum(noisy(clean, NOISE).round(), ceiling).astype("f4")


def with_panel():
    clean = CLEAN.copy()
    clean[:, :, 66:] = (3000 + 2500 * np.exp(-(((np.arange(40) - 18) / 9) ** 2)))[:, None, None]
    return clean


def flags_of(cube, tmp_path, **options):
    hsiscale.save(hsiscale.restore(labelled(cube), **options), tmp_path / "out.zarr", flags=True)
    return hsiscale.open_cube(tmp_path / "out.zarr", variable="flags").to_numpy()


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_panel_comes_back_clipped_and_its_other_bands_right(method):
    clean, cube = with_panel(), counts(with_panel())
    stats = surveyed(cube)
    result = restored(cube, method=method, stats=stats, tile=56)
    assert not stats.dead.any()
    np.testing.assert_array_equal(result[cube == 4095], 4095)
    assert rms((result - clean)[cube < 4095]) < 1.1 * NOISE


@pytest.mark.filterwarnings("error::hsiscale.HsiscaleWarning")
@pytest.mark.parametrize("method", ["subspace-tv", "csswhtv"])
@pytest.mark.parametrize(
    ("gap", "value"),
    [(np.s_[:, :, 72], 0), (np.s_[18, :, 72], 0), (np.s_[16:21, 40:43, 70:73], np.nan)],
    ids=["lost column", "dead element", "missing samples"],
)
def test_a_gap_in_a_clipped_panel_is_filled_level_with_it(gap, value, method):
    cube = counts(with_panel())
    cube[gap] = value
    np.testing.assert_array_equal(restored(cube, method=method)[16:21, :, 68:], 4095)


@pytest.mark.parametrize(("side", "bands"), [(3, np.s_[12:13]), (3, np.s_[4:]), (1, np.s_[5:25])])
def test_a_small_glint_is_found_in_a_large_scene(side, bands, tmp_path):
    cube = counts(4000 * mixture(400, 300, 40))
    cube[bands, 200 : 200 + side, 143 : 143 + side] = 4095
    np.testing.assert_array_equal(flags_of(cube, tmp_path) == 8, cube == 4095)
    np.testing.assert_array_equal(hsiscale.open_cube(tmp_path / "out.zarr").to_numpy()[cube == 4095], 4095)


def test_each_band_may_have_its_own_ceiling():
    ceilings = np.quantile(CLEAN, 0.9, axis=(1, 2), keepdims=True).astype("f4")
    cube = np.minimum(noisy(CLEAN, NOISE), ceilings)
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, NOISE, rtol=0.08)
    assert "in 40 of the bands" in " ".join(stats.notes)
    assert (restored(cube, stats=stats) == cube)[cube == ceilings].all()


def mostly_clipped(cube):
    ceilings = np.where(np.arange(40) % 20 > 8, np.quantile(CLEAN, 0.2, axis=(1, 2)), np.inf).astype("f4")
    return np.minimum(cube, ceilings[:, None, None]), cube < ceilings[:, None, None]


def test_bands_that_are_clipped_on_most_of_the_ground_keep_the_rest():
    cube, below = mostly_clipped(noisy(CLEAN, 1))
    stats = surveyed(cube)
    np.testing.assert_allclose(stats.noise, 1, rtol=0.3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the result leaves")
        error = np.where(below, restored(cube, stats=stats) - CLEAN, np.nan)
    assert max(map(rms, error)) < 0.9


def test_photon_noise_is_told_from_the_dark_ground_that_clipping_leaves():
    clean = CLEAN * np.linspace(0.03, 1, 96, dtype="f4")[:, None]
    ceilings = np.where(np.arange(40) % 20 > 12, np.quantile(clean, 0.3, axis=(1, 2)), np.inf)[:, None, None]
    variance = 4 + clean / 8
    stats = surveyed(np.minimum(noisy(clean, np.sqrt(variance)), ceilings.astype("f4")))
    noise, photon, mean = (part[:, None, None] for part in (stats.noise, stats.photon, stats.mean))
    assert rms(((noise**2 + photon * (clean - mean)) / variance - 1)[(clean < ceilings) & (ceilings < np.inf)]) < 0.3
    assert stats.outlier_rate.max() < 1e-3


@pytest.mark.parametrize("line", [np.s_[:, 40], np.s_[:, 70, 20:60], np.s_[:, :, 30]], ids=["row", "part", "column"])
def test_a_dimmed_line_across_clipped_ground_does_not_raise_any_noise(line):
    cube, _ = mostly_clipped(noisy(CLEAN, 1))
    cube[line] *= 0.5
    np.testing.assert_allclose(surveyed(cube).noise, 1, rtol=0.3)


def test_stripes_side_by_side_in_a_clipped_band_are_removed():
    cube = noisy(CLEAN, NOISE)
    cube[20, :, 30:32] -= 30 * NOISE
    cube[20] = np.minimum(cube[20], ceiling := np.quantile(CLEAN[20], 0.8).astype("f4"))
    error = np.where(cube < ceiling, restored(cube) - CLEAN, np.nan)
    assert rms(error[20, :, 30:32]) < NOISE


@pytest.mark.slow
def test_impulses_in_many_clipped_bands_do_not_pass_for_corrupt_pixels():
    cube, random = noisy(4000 * mixture(64, 64, 200), NOISE), np.random.default_rng(0)
    cube[20:][cube[20:] > np.quantile(cube[20:], 0.9, axis=(1, 2), keepdims=True)] = np.nan
    cube[20:][random.random(cube[20:].shape) < 0.02] -= 1000
    guess = imputed(cube, np.zeros((200, 64), bool))
    assert np.isnan(guess).all(0).mean() < 0.01


@pytest.fixture(scope="module")
def vims(shared):
    """The cube and its noise."""
    cube = hsiscale.open_cube(shared / "products" / "vims_v1787314297.img").to_numpy()
    return cube, surveyed(cube).noise


@pytest.mark.parametrize("line", [np.s_[:, 46, 32:], np.s_[:, 10:45, 20]], ids=["row", "column"])
def test_a_dark_line_across_real_clipped_ground_does_not_raise_any_noise(vims, line):
    cube, plain = vims[0].copy(), vims[1]
    cube[line] -= 2 * np.nanstd(cube, (1, 2))[:, None]
    assert (surveyed(cube).noise / plain).max() < 1.5


def test_a_dark_patch_amid_the_clipped_ground_of_a_real_band_does_not_raise_any_noise(vims):
    cube, plain = vims[0].copy(), vims[1]
    assert (cube[26, :5, 9:14] == 4095).all()
    cube[26, 1:4, 10:13] = -1700
    assert (surveyed(cube).noise / plain).max() < 1.2


def test_real_bands_that_are_mostly_clipped_have_a_low_noise_that_a_fault_does_not_sway(vims):
    cube, plain = vims[0].copy(), vims[1]
    assert np.median(plain[20:80]) < 20
    cube[61, 5:8, 53:56] -= 5 * cube[61].std()
    assert (surveyed(cube).noise / plain).max() < 3


def test_a_real_scene_whose_vegetation_is_clipped_keeps_its_noise(shared):
    cube = hsiscale.open_cube(shared / "cubes" / "a_hsi_img_for_VI_demo.mat").to_numpy()
    ratio = surveyed(np.minimum(cube, np.quantile(cube, 0.88).astype("f4"))).noise / surveyed(cube).noise
    assert ratio.max() < 1.8


def test_a_sample_among_clipped_ones_is_not_replaced_by_a_wild_guess(shared):
    cube = np.minimum(hsiscale.open_cube(shared / "cubes" / "abu-beach-1.mat").to_numpy()[:, :110, :110], 604)
    result = restored(cube)
    assert result.max() < 700
    assert result[cube > 500].min() > 400


def test_a_bright_sample_between_clipped_bands_is_not_lowered_but_a_lone_one_is(tmp_path):
    cube = counts(with_panel())
    cube[20:22, 40, 20], cube[23:25, 40, 20] = 4095, 4095
    cube[22, [40, 60], 20] = 4000
    flags = flags_of(cube, tmp_path)
    result = hsiscale.open_cube(tmp_path / "out.zarr").to_numpy()
    assert flags[22, [40, 60], 20].tolist() == [0, 4]
    np.testing.assert_allclose(result[22, [40, 60], 20], [4000, CLEAN[22, 60, 20]], atol=3 * NOISE)


def test_that_does_not_depend_on_whether_its_own_band_is_clipped_elsewhere():
    cube = counts(CLEAN)
    cube[20:22, 40, 20], cube[22, 40, 20], cube[23:25, 40, 20] = 4095, 4000, 4095
    assert restored(cube, saturation=4095)[22, 40, 20] == pytest.approx(4000, abs=3 * NOISE)


def test_nor_on_whether_it_is_just_flagged():
    cube, places = counts(CLEAN), np.s_[4::8, 4::8]
    cube[22][places] += np.linspace(2, 8, cube[22][places].size).reshape(cube[22][places].shape) * NOISE
    cube[21][places] = cube[23][places] = 4095
    assert (cube - restored(cube, saturation=4095))[22][places].max() < 2.3 * NOISE


def test_a_sample_that_is_spared_between_clipped_bands_still_loses_its_stripe():
    cube = counts(with_panel())
    cube[22, :, 20] += 12 * NOISE
    cube[20:22, 40, 20], cube[22, 40, 20], cube[23:25, 40, 20] = 4095, 4000, 4095
    assert restored(cube)[22, 40, 20] == pytest.approx(4000 - 12 * NOISE, abs=3 * NOISE)


@pytest.mark.parametrize("kind", ["whole numbers", "repeated pixels", "salt", "rare salt", "stuck column"])
def test_other_piles_are_no_ceiling(kind):
    cube, random = counts(CLEAN), np.random.default_rng(0)
    if kind == "repeated pixels":
        cube = cube[:, :32, :32].repeat(3, 1).repeat(3, 2)
    elif "salt" in kind:
        cube[random.random(cube.shape) < (0.002 if "rare" in kind else 0.1)] = 4095
    elif kind == "stuck column":
        cube[10:14, :, 20:22] = 4095
    assert "saturation" not in surveyed(cube).summary()


def test_a_given_ceiling_holds_with_or_without_statistics(tmp_path):
    cube = noisy(CLEAN / 4000)
    for options in ({}, {"stats": surveyed(cube)}):
        result = restored(cube, saturation=0.6, **options)
        np.testing.assert_array_equal(result[cube >= 0.6], cube[cube >= 0.6])
        assert rms((result - CLEAN / 4000)[cube < 0.6]) < 0.35 * SIGMA
    np.testing.assert_array_equal(flags_of(cube, tmp_path, saturation=np.full(40, 0.6)) == 8, cube >= 0.6)


def test_infinity_says_that_there_is_none():
    assert "saturation" not in surveyed(counts(with_panel()), saturation=np.inf).summary()


def test_the_command_takes_it(tmp_path):
    cube = counts(CLEAN)
    hsiscale.save(labelled(cube), tmp_path / "in.tif")
    assert main(["restore", str(tmp_path / "in.tif"), str(tmp_path / "out.tif"), "--saturation", "2500"]) == 0
    result = hsiscale.open_cube(tmp_path / "out.tif")
    np.testing.assert_array_equal(result.to_numpy()[cube >= 2500], cube[cube >= 2500])
    assert "--saturation 2500" in result.attrs["provenance"]


@pytest.mark.parametrize("saturation", ["high", np.nan, True, [1, 2]])
def test_a_bad_ceiling_is_refused(saturation):
    with pytest.raises(hsiscale.HsiscaleError, match="saturation cannot be"):
        restored(CLEAN, saturation=saturation)


def test_the_real_white_frame_keeps_its_clipped_samples(shared):
    frame = hsiscale.open_cube(shared / "products" / "WHITEREF_CORE_XYZ.tif")
    np.testing.assert_array_equal(hsiscale.restore(frame).to_numpy()[frame.to_numpy() == 4095], 4095)


def test_a_band_whose_few_unclipped_samples_are_all_garbage_passes_through():
    cube, random = noisy(mixture(80, 80, 40)), np.random.default_rng(0)
    cube[10] = 2
    cube[:, 30:35, 30:35] = random.uniform(0, 1, (40, 5, 5))
    stats = surveyed(cube, saturation=2)
    assert list(np.flatnonzero(~stats.active)) == [10]
    np.testing.assert_array_equal(restored(cube, stats=stats)[10], cube[10])


def flat_field(seed=5):
    return (1 + 0.02 * np.random.default_rng(seed).standard_normal((40, 1, 80))).astype("f4")


def calibrated(clean, ceiling):
    """Clipped in counts and then divided by each element's gain, and where that was."""
    raw = counts(clean * flat_field(), ceiling)
    return raw / flat_field(), raw == ceiling


@pytest.mark.parametrize("turn", [lambda cube: cube, lambda cube: cube.swapaxes(1, 2)], ids=["columns", "rows"])
def test_a_ceiling_that_a_flat_field_has_spread_is_found(turn, tmp_path):
    cube, clipped = map(turn, calibrated(CLEAN, 2400))
    often = clipped.mean((1, 2)) > 0.05
    assert 5 < often.sum() < 30
    assert (flags_of(cube, tmp_path)[often][clipped[often]] == 8).all()
    result = hsiscale.open_cube(tmp_path / "out.zarr").to_numpy()
    np.testing.assert_array_equal(result[often][clipped[often]], cube[often][clipped[often]])
    assert rms((result - turn(CLEAN))[~clipped]) < 0.6 * NOISE


@pytest.mark.parametrize("shift", [2400, 9000])
def test_such_ceilings_are_found_around_zero_and_below_it(shift):
    cube, _ = calibrated(CLEAN, 2400)
    np.testing.assert_allclose(surveyed(cube - shift).saturation + shift, surveyed(cube).saturation, atol=0.01)


def test_a_glint_on_the_line_with_the_lowest_ceiling_does_not_hide_it():
    ceilings = 2400 + np.random.default_rng(0).uniform(0, 20, 80).astype("f4")
    ceilings[38:41] = 2385
    cube = np.minimum(noisy(CLEAN + 1000, NOISE), ceilings)
    found = surveyed(cube).saturation
    cube[:, 10:15, 38:41] += 3000
    assert np.isfinite(found).sum() > 20
    np.testing.assert_allclose(surveyed(cube).saturation, found, atol=3)


def test_columns_that_a_calibrated_panel_clips_from_end_to_end_are_not_dead():
    cube, clipped = calibrated(with_panel(), 4095)
    stats = surveyed(cube)
    assert not stats.dead.any()
    clipped[clipped.mean((1, 2)) < 0.05] = False
    np.testing.assert_array_equal(restored(cube, stats=stats)[clipped], cube[clipped])


def test_such_ceilings_hold_for_another_line_of_the_sensor():
    (cube, _), (other, clipped) = calibrated(CLEAN, 2400), calibrated(CLEAN[:, ::-1], 2400)
    clipped[clipped.mean((1, 2)) < 0.05] = False
    np.testing.assert_array_equal(restored(other, stats=surveyed(cube))[clipped], other[clipped])


def test_faults_above_them_do_not_hide_them():
    cube, clipped = calibrated(CLEAN, 2400)
    cube[:, 30], cube[:, 60:68, 20:28] = 9000, 2 * cube[:, 60:68, 20:28]
    clipped[clipped.mean((1, 2)) < 0.05] = False
    assert (cube >= surveyed(cube).saturation[:, None, None])[clipped].all()


@pytest.mark.parametrize("kind", ["salt", "stuck columns", "repeated pixels", "quiet panel", "drawing"])
def test_other_piles_along_lines_are_no_ceiling(kind):
    cube, random = counts(CLEAN), np.random.default_rng(0)
    if kind == "salt":
        cube[random.random(cube.shape) < 0.15] = 4095
    elif kind == "stuck columns":
        cube[10:14, :, np.arange(80) % 10 < 2] = 4095
    elif kind == "repeated pixels":
        cube = cube[:, :16].repeat(6, 1)
    elif kind == "quiet panel":
        cube[:, 20:70, 10:70] = (3900 + random.standard_normal((40, 50, 60))).round()
    else:
        cube = CLEAN[:, ::8, ::8].repeat(8, 1).repeat(8, 2)
    assert "saturation" not in surveyed(cube / flat_field()).summary()


def test_real_rows_that_have_a_ceiling_each_come_back_clipped(shared):
    cube = hsiscale.open_cube(shared / "products" / "vims_v1787314297.img").to_numpy()
    bands = [98, 99, 100, 105, 106, 107, 108]
    clipped = cube[bands] == cube[bands].max(2, keepdims=True)
    clipped &= (clipped.sum(2, keepdims=True) > 2) & (cube[bands] > 3000)
    assert clipped.mean() > 0.4
    np.testing.assert_array_equal(restored(cube)[bands][clipped], cube[bands][clipped])


def test_a_column_that_clipping_leaves_few_samples_loses_its_stripe_and_raises_no_noise():
    random, clean = np.random.default_rng(0), CLEAN.copy()
    clean[:, :91] += 3000 * np.exp(-(((np.arange(40) - 20) / 4) ** 2))[:, None, None]
    cube = noisy(clean, NOISE) + 8 * NOISE * random.standard_normal((40, 1, 80)).astype("f4")
    ceiling = np.float32(cube[20, 91:].max() + 1)
    cube[20] = np.minimum(cube[20], ceiling)
    assert np.median((cube[20] < ceiling).sum(0)) == 5
    stats = surveyed(cube)
    error = (restored(cube, stats=stats) - clean)[20, 91:]
    assert stats.noise[20] < 1.5 * NOISE
    assert error.std() < 3 * NOISE


@pytest.mark.parametrize("sign", [-1, 1])
def test_beside_clipped_bands_a_slight_misfit_stays_unflagged_and_a_gross_one_is_replaced(sign, tmp_path):
    cube, slight, gross = counts(CLEAN), np.s_[4::16, 4::16], np.s_[12::16, 12::16]
    cube[22][slight] += sign * 6 * NOISE
    cube[22][gross] += sign * 30 * NOISE
    for places in (slight, gross):
        cube[23][places] = cube[24][places] = 4095
    flags = flags_of(cube, tmp_path, saturation=4095)[22]
    result = hsiscale.open_cube(tmp_path / "out.zarr").to_numpy()[22]
    assert np.median(np.abs(result - cube[22])[slight]) == pytest.approx(2 * NOISE, rel=0.1)
    assert (flags[slight] == 0).mean() > 0.8
    assert (flags[gross] == 4).all()
    assert rms((result - CLEAN[22])[gross]) < NOISE


def test_stripes_do_not_become_components_through_the_guess_at_clipped_bands():
    clean = 4000 * mixture(96, 80, 100)
    cube = noisy(clean, NOISE) + NOISE * np.random.default_rng(0).standard_normal((100, 1, 80)).astype("f4")
    cube[16:50] = np.minimum(cube[16:50], np.quantile(cube[16:50], 0.4, axis=(1, 2), keepdims=True))
    stats = surveyed(cube)
    assert stats.rank < 9
    assert rms((restored(cube, stats=stats) - clean)[50:]) < 0.33 * NOISE
