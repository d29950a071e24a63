import numpy as np
import pytest
from scipy.linalg import toeplitz

from hsiscale._numerics import autoregression

BANDS = 12
CORRELATION = toeplitz(0.7 ** np.arange(BANDS))


@pytest.mark.parametrize("order", [1, 4])
def test_the_taps_whiten_an_autoregression(order):
    whitening = autoregression.as_matrix(autoregression.fit_taps(CORRELATION, order))
    np.testing.assert_allclose(whitening @ CORRELATION @ whitening.T, np.eye(BANDS), atol=1e-12)


def test_whitening_is_the_matrix_and_colouring_undoes_it():
    random = np.random.default_rng(0)
    taps = autoregression.fit_taps(np.cov(random.standard_normal((BANDS, 40))), 3)
    given = random.standard_normal((BANDS, 30, 50)).astype("f4")
    cube = given.copy()
    autoregression.whiten(cube, taps)
    np.testing.assert_allclose(cube, np.tensordot(autoregression.as_matrix(taps), given, 1), atol=1e-5)
    autoregression.colour(cube, taps)
    np.testing.assert_allclose(cube, given, atol=1e-5)


def test_a_replaced_sample_gets_the_conditional_mean_of_its_noise():
    values, others = np.random.default_rng(0).standard_normal((BANDS, 1)).astype("f4"), np.arange(BANDS) != 5
    expected = CORRELATION[5, others] @ np.linalg.solve(CORRELATION[others][:, others], values[others, 0])
    values[5] = 0
    autoregression.interpolate_noise(
        values, 0 * values, np.array([5]), np.ones(1), autoregression.fit_taps(CORRELATION, 2)
    )
    assert values[5, 0] == pytest.approx(expected, abs=1e-6)
