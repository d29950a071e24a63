import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marks import slow
from scipy import ndimage, stats

import hsiscale
from hsiscale._cli import main
from hsiscale._quality.cases import CASES, NoiseCase
from hsiscale._quality.flaws import Draws
from hsiscale._quality.noise import Noise, Scale, degrade
from hsiscale._quality.simulate import flight_line, with_noise

MAPS = ["map-bilinear", "map-nearest"]
NAMES = ["spikes", "worn", "resampled", "banded", *MAPS]


def noise_of(case, shape, seed=0, low=0.0):
    ones = np.ones(shape[0])
    return Noise(case, shape, Scale(low * ones, ones, ones), seed)


def flat(case, shape, level=0.5, seed=0):
    return noise_of(case, shape, seed).added_to(np.full(shape, level, "f4"))


def correlation(first, second):
    return np.corrcoef(first.ravel(), second.ravel())[0, 1]


def stretches(length):
    return st.lists(st.integers(0, length), min_size=2, max_size=2, unique=True).map(lambda ends: slice(*sorted(ends)))


@pytest.fixture(scope="module", params=NAMES)
def scene(request):
    clean = np.random.default_rng(0).random((24, 30, 300), np.float32)
    noise = noise_of(CASES[request.param], clean.shape, seed=3)
    return clean, pickle.loads(pickle.dumps(noise)), noise.added_to(clean)


@given(rows=stretches(30), columns=stretches(300))
def test_any_window_has_the_values_of_the_whole(scene, rows, columns):
    clean, noise, whole = scene
    window = noise.added_to(clean[:, rows, columns], rows.start, columns.start)
    np.testing.assert_array_equal(window, whole[:, rows, columns])


@pytest.mark.parametrize("name", NAMES)
def test_the_seed_decides_and_a_longer_line_begins_with_the_shorter(name):
    short, long, other = (flat(CASES[name], (9, rows, 50), seed=seed) for rows, seed in ((10, 1), (25, 1), (10, 2)))
    np.testing.assert_array_equal(short, long[:, :10])
    assert (short != other).mean() > 0.99


@pytest.mark.parametrize("name", NAMES)
def test_gaps_bad_bands_and_constant_bands_stay(name, tmp_path):
    cube = 1000 * flight_line(20, 30, 6, seed=0).compute() + 500
    cube[:, :5], cube[1], cube[2], cube[4, 9, 9] = np.nan, 7, np.nan, np.nan
    hsiscale.save(cube, tmp_path / "cube.img")
    noisy = with_noise(hsiscale.open_cube(tmp_path / "cube.img", bad_bands="0"), CASES[name], seed=0).compute()
    np.testing.assert_array_equal(noisy[:3], cube[:3])
    np.testing.assert_array_equal(noisy.isnull(), cube.isnull())
    assert (noisy != cube)[3:, 5:].mean() > 0.99


@pytest.mark.parametrize("name", [*NAMES[:2], *map(slow, NAMES[2:])])
def test_the_command_combines_a_case_with_gaussian_noise_and_impulses(name, tmp_path):
    def simulated(*options):
        sizes = ["--lines", "40", "--columns", "50", "--bands", "8"]
        assert main(["simulate", str(tmp_path / "a.img"), "--overwrite", "--noise", name, *sizes, *options]) == 0
        cube = hsiscale.open_cube(tmp_path / "a.img")
        assert cube.attrs["geometry"] == ("map" if name in MAPS else "sensor")
        return cube.to_numpy()

    plain = simulated("--impulses", "0")
    assert (simulated("--impulses", "0.2") != plain).mean() == pytest.approx(0.2, abs=0.015)
    assert np.diff(simulated("--gaussian", "0.5"), axis=1).std() > 2 * np.diff(plain, axis=1).std()


def test_draws_are_normal_and_independent_of_their_neighbours():
    values = Draws(np.random.default_rng(0)).normal(np.arange(-200, 200)[:, None], np.arange(-200, 200))
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.01
    for other in (np.roll(values, 1, 0), np.roll(values, 1, 1), values.T, values[::-1]):
        assert abs(correlation(values, other)) < 0.012


def test_spikes_take_any_value_or_lie_near_the_ends_under_the_noise():
    shape = (50, 100, 200)
    noisy, bare = flat(CASES["spikes"], shape), flat(replace(CASES["spikes"], deviation=(0, 0)), shape)
    hit = bare != 0.5
    assert hit.mean() == pytest.approx(0.02, rel=0.03)
    shares = np.histogram(bare[hit], [0, 0.05, 0.35, 0.65, 0.95, 1])[0] / hit.sum()
    np.testing.assert_allclose(shares, [0.275, 0.15, 0.15, 0.15, 0.275], atol=0.01)
    assert [(noisy - bare)[part].std() for part in (hit, ~hit)] == pytest.approx([0.02, 0.02], rel=0.03)
    assert not np.isin(noisy, (0, 1)).any()


@pytest.fixture(scope="module")
def worn():
    """Each element's samples along the track: in the dark, in the light, and in the light with read noise."""
    shape, bare = (100, 600, 128), NoiseCase(wear=True)
    cubes = flat(bare, shape, 0), flat(bare, shape), flat(replace(bare, deviation=(0.005, 0.005)), shape)
    return [cube.transpose(0, 2, 1) for cube in cubes]


def assert_defect(levels, low, high, elements=12_800):
    assert 0.001 < levels.size / elements < 0.003
    assert low <= levels.min() < (low + high) / 2 < levels.max() <= high


def test_dead_weak_and_noisy_elements(worn):
    dark, lit, noisy = worn
    response, excess = np.median(lit - dark, axis=2).round(5) / 0.5, (noisy - lit).std(axis=2) / 0.005
    assert 0.001 < (response == 0).mean() < 0.003
    assert excess[response == 0].mean() == pytest.approx(1, rel=0.03)
    assert_defect(response[(response > 0) & (response < 1)], 0.3, 0.8)
    assert_defect(excess[excess > 1.5], 2.7, 8.8)


def test_hot_and_flickering_elements(worn):
    dark = ndimage.median_filter(worn[0][(worn[0] > 0).mean(axis=2) > 0.03], (1, 3), mode="mirror")  # without hits
    hot = dark.min(axis=1) > 0
    assert_defect(np.median(dark[hot], axis=1), 0.1, 0.5)
    assert all(len(np.unique(track)) == 2 for track in dark[~hot])
    assert_defect(dark[~hot].max(axis=1), 0.05, 0.2)
    high = dark[~hot] > 0
    assert high.mean() == pytest.approx(0.5, abs=0.1)
    assert 50 < 1 / np.diff(high).mean() < 130
    dwells = np.diff(np.flatnonzero(np.diff(max(high, key=lambda track: np.diff(track).sum()))))
    assert dwells.std() > 0.4 * dwells.mean()


def test_particles_leave_short_tracks_within_one_line(worn):
    charge = worn[0] * ((worn[0] > 0).mean(axis=2, keepdims=True) < 0.01)
    hit = charge > 0
    within_a_line = np.pad(np.ones((3, 3, 1)), ((0, 0), (0, 0), (1, 1)))
    tracks, count = ndimage.label(hit, within_a_line)
    assert count / hit.size == pytest.approx(1e-4, rel=0.12)
    assert 2.5 < np.bincount(tracks[hit])[1:].mean() < 3.5
    assert (charge[hit].min(), charge.max()) == pytest.approx((0.1, 1), abs=0.01)
    assert (hit[..., 1:] & hit[..., :-1]).sum() < 0.01 * hit.sum()


def test_no_defect_takes_an_exact_value():
    noisy = degrade(np.full((60, 50, 128), 0.5, "f4"), "worn")
    assert (np.median(noisy, axis=1) < 0.05).any()
    assert noisy.std(axis=1).min() > 0.003 and not np.isin(noisy, (0, 1)).any()


def test_resampled_noise_is_shared_by_neighbouring_bands_only():
    noisy = flat(CASES["resampled"], (12, 100, 200))
    np.testing.assert_allclose(noisy.std(axis=(1, 2)), 0.03, rtol=0.02)
    by_lag = [correlation(noisy[lag:], noisy[:-lag]) for lag in (1, 2, 3, 11)]
    assert by_lag == pytest.approx([2 / 3, 1 / 6, 0, 0], abs=0.02)
    assert [correlation(noisy, np.roll(noisy, 1, axis)) for axis in (1, 2)] == pytest.approx([0, 0], abs=0.01)


def test_dust_dims_a_few_columns_alike_in_all_bands():
    shape, low = (6, 2, 400), np.linspace(0, 0.5, 6)
    noise = noise_of(NoiseCase(banding=True), shape, low=low)
    passed = noise.added_to(np.ones(shape, "f4")) - noise.added_to(np.zeros(shape, "f4"))
    assert np.ptp(passed, axis=(0, 1)).max() < 1e-5
    dimmed = passed[0, 0][passed[0, 0] < 0.999]
    assert 4 <= dimmed.size <= 12 and dimmed.min() >= 0.8 and dimmed.max() <= 0.95


@pytest.fixture(scope="module")
def read_out():
    """What `banded` adds to `pushbroom` in the dark, where dust does not show, in elements that are not dead."""
    banded, plain = (flat(replace(CASES[name], dead_columns=0), (8, 800, 256), 0) for name in ("banded", "pushbroom"))
    return banded - plain


def test_the_pedestal_jumps_from_line_to_line_in_two_panels(read_out):
    pedestal = read_out.mean(axis=2)
    np.testing.assert_allclose(pedestal.std(axis=1), 0.01, rtol=0.1)
    np.testing.assert_allclose(np.corrcoef(pedestal), np.kron(np.eye(2), np.ones((4, 4))), atol=0.1)
    assert abs(correlation(pedestal[:, 1:], pedestal[:, :-1])) < 0.1


def test_offsets_drift_along_the_track(read_out):
    drift = ndimage.gaussian_filter1d(read_out - read_out.mean(axis=2, keepdims=True), 12, axis=1)[:, 40:-40]
    np.testing.assert_allclose(drift.std(axis=(0, 2)), 0.01, rtol=0.1)
    assert correlation(drift[:, 20:], drift[:, :-20]) > 0.95
    for first, second in (
        (drift[:, 400:], drift[:, :-400]),
        (drift[1:], drift[:-1]),
        (drift[..., 1:], drift[..., :-1]),
    ):
        assert abs(correlation(first, second)) < 0.06


def test_interference_is_a_plane_wave_whose_phase_advances_with_the_band(read_out):
    spectrum = np.fft.rfft2(read_out - read_out.mean(axis=2, keepdims=True) - read_out.mean(axis=1, keepdims=True))
    spectrum[:, np.abs(np.fft.fftfreq(800)) < 0.02] = 0  # the drift
    power = np.square(np.abs(spectrum)).mean(axis=0)
    y, x = np.unravel_index(power.argmax(), power.shape)
    assert 0.039 < abs(np.fft.fftfreq(800)[y]) < 0.201 and 0.038 < x / 256 < 0.202
    amplitude = 2 * np.sqrt(power[y - 4 : y + 5, x - 4 : x + 5].sum()) / (800 * 256)
    assert amplitude == pytest.approx(0.01, rel=0.06)
    steps = np.angle(spectrum[1:, y, x] / spectrum[:-1, y, x])
    assert 0.2 < abs(steps.mean()) < 1 and np.ptp(steps) < 0.05


def test_the_heading_is_oblique_and_follows_from_the_seed_alone():
    headings = np.array([noise_of(CASES["map-nearest"], (1, 1, 1), seed).heading for seed in range(100)])
    assert 10 <= np.abs(headings).min() < 15 and 75 < np.abs(headings).max() <= 80
    assert 0.35 < (headings > 0).mean() < 0.65
    assert noise_of(CASES["map-bilinear"], (7, 30, 20), seed=5).heading == headings[5]
    assert noise_of(CASES["pushbroom"], (1, 1, 1)).heading == 0


def likeness_along(image, heading, distance):
    step = distance * np.array([-np.cos(np.radians(heading)), np.sin(np.radians(heading))])
    moved = ndimage.shift(image, (0, *step), order=1, cval=np.nan)
    return correlation(image[np.isfinite(moved)], moved[np.isfinite(moved)])


@pytest.mark.parametrize("seed", range(4))
def test_stripes_run_at_the_heading_and_wander_only_with_the_roll(seed):
    shape = (4, 150, 128)
    cases = [replace(CASES[name], deviation=(0, 0), photon=0) for name in MAPS]
    straight, rolling = (flat(case, shape, seed=seed) for case in cases)
    steady, heading = flat(replace(cases[1], roll=False), shape, seed=seed), noise_of(cases[0], shape, seed).heading
    assert likeness_along(straight, heading, 40) > 0.95
    assert max(abs(likeness_along(straight, other, 40)) for other in (heading - 4, heading + 4, -heading, 0)) < 0.2
    assert likeness_along(rolling, heading, 3) > 0.65
    assert likeness_along(rolling, heading, 40) < likeness_along(steady, heading, 40) - 0.15


@pytest.mark.parametrize(("name", "kept"), [("map-bilinear", 2 / 3), ("map-nearest", 1)])
@pytest.mark.parametrize("level", [0.1, 0.9])
def test_map_noise_has_the_sensors_levels_less_what_interpolation_averages(name, kept, level):
    shape = (30, 60, 128)
    noisy, stripes = (
        flat(case, shape, level) for case in (CASES[name], replace(CASES[name], deviation=(0, 0), photon=0))
    )
    assert (noisy - stripes).std() == pytest.approx(kept * np.sqrt(0.005**2 + 0.03**2 * level), rel=0.02)
    assert stripes.std() == pytest.approx(np.sqrt(kept) * np.hypot(0.01, 0.02 * level), rel=0.05)


def test_pixels_share_noise_by_interpolation_or_repeat_it():
    blended, repeated = (flat(replace(CASES[name], gain=0, offset=0), (6, 100, 128)) for name in MAPS)
    for axis in (1, 2):
        assert 0.25 < correlation(blended, np.roll(blended, 1, axis)) < 0.4
        assert abs(correlation(blended, np.roll(blended, 4, axis))) < 0.02
    assert abs(correlation(blended[1:], blended[:-1])) < 0.02
    distinct = [np.unique(cube.reshape(6, -1), axis=1).shape[1] / cube[0].size for cube in (blended, repeated)]
    assert distinct == pytest.approx([1, 0.79], abs=0.04)


@pytest.mark.parametrize("name", MAPS)
def test_a_map_case_leaves_the_scene_and_the_truth_as_they_are(name):
    clean = flight_line(20, 20, 4, seed=0)
    noisy = with_noise(clean, replace(CASES[name], deviation=(0, 0), photon=0, gain=0, offset=0), seed=0)
    np.testing.assert_array_equal(noisy, clean)
    assert (noisy.attrs["geometry"], clean.attrs["geometry"]) == ("map", "sensor")
