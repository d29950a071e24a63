"""Failed elements and impulses, none of which takes an exact value."""

import numpy as np
import pytest
from marks import slow
from mixtures import SIGMA, detector_flaws, mixture, noisy, restored, rms, striped, surveyed

CLEAN = mixture(128, 64)
BANDS, COLUMNS = np.arange(2, 60, 7), np.arange(3, 64, 7)
FAILED = np.s_[BANDS, :, COLUMNS]
SWITCHED = np.arange(128) // 19 % 2


def with_failed_elements(kind, flaws=lambda cube: cube):
    cube = noisy(CLEAN)
    signal, noise = CLEAN[FAILED], (cube - CLEAN)[FAILED]
    cube[FAILED] = {
        "dead": noise,
        "stuck": 0.9 + noise / 10,
        "noisy": signal + 5 * noise,
        "flickering": signal + noise + 8 * SIGMA * SWITCHED,
        "weak": 0.55 * signal + noise,
        "hot": signal + noise + 25 * SIGMA,
    }[kind]
    return flaws(cube)


@pytest.mark.parametrize("flaws", [lambda cube: cube, striped], ids=["plain", "striped"])
@pytest.mark.parametrize("kind", ["dead", "stuck", "noisy", "flickering"])
def test_a_failed_element_is_masked_and_no_other(kind, flaws):
    cube = with_failed_elements(kind, flaws)
    stats = surveyed(cube)
    assert np.argwhere(stats.dead).tolist() == np.column_stack([BANDS, COLUMNS]).tolist()
    assert rms((restored(cube, stats=stats) - CLEAN)[FAILED]) < 0.4 * SIGMA


@pytest.mark.parametrize("flaws", [lambda cube: cube, striped], ids=["plain", "striped"])
@pytest.mark.parametrize("kind", ["weak", "hot"])
def test_a_weak_or_hot_element_is_mended(kind, flaws):
    assert rms((restored(with_failed_elements(kind, flaws)) - CLEAN)[FAILED]) < 0.4 * SIGMA


def test_the_published_models_get_the_mask():
    cube = with_failed_elements("flickering")
    assert rms((restored(cube, method="csswhtv") - CLEAN)[FAILED]) < SIGMA


@pytest.mark.parametrize("blur", [slow(1e-4), slow(5e-3), SIGMA])
def test_impulses_go_as_well_with_noise_on_them(blur):
    cube, random = noisy(CLEAN), np.random.default_rng(3)
    hit = random.random(cube.shape) < 0.1
    cube[hit] = random.integers(0, 2, hit.sum())
    exact = rms(restored(cube) - CLEAN)
    cube[hit] += blur * random.standard_normal(hit.sum())
    assert surveyed(cube).outlier_rate.mean() == pytest.approx(0.1, abs=0.01)
    assert rms(restored(cube) - CLEAN) < 1.05 * exact


def test_foreign_pixels_do_not_bend_the_gains_of_their_columns():
    cube = striped(noisy(CLEAN))
    marked, where = cube.copy(), np.s_[:, 10::25, 20::30]
    marked[where] += 5 * SIGMA * np.sin(0.5 * np.arange(60))[:, None, None]
    gain, _ = detector_flaws(cube.shape)
    plain, bent = (rms((surveyed(values).gain - gain[:, 0])[:, 20::30]) for values in (cube, marked))
    assert bent < 1.15 * plain
