"""Each proximal map against a search over all candidates, or against a general-purpose optimiser."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from scipy.stats import ortho_group

from hsiscale._numerics import proximal
from hsiscale._numerics.fidelity import FitSplit, Samples, without_outliers
from hsiscale._numerics.grid import Grid

LINE = np.linspace(-4, 4, 16001)
POINT = np.random.default_rng(0).standard_normal((3, 5)).astype("f4")


def nearest(point, penalty=lambda z: 0, constraints=lambda z: []):
    z = cp.Variable(point.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(z - point) / 2 + penalty(z)), constraints(z)).solve(cp.CLARABEL)
    return z.value


@pytest.mark.parametrize("value", [-2.0, -0.3, 0.0, 0.7, 3.0])
def test_soft_threshold_and_interval(value):
    distance = (LINE - value) ** 2 / 2
    assert proximal.soft(value, 0.5) == pytest.approx(LINE[np.argmin(distance + 0.5 * np.abs(LINE))], abs=1e-3)
    outside = (LINE < -1) | (LINE > 0.5)
    assert proximal.clip(value, -1.0, 0.5) == pytest.approx(LINE[np.argmin(distance + 99 * outside)], abs=1e-3)


def test_group_threshold():
    scale = proximal.group_scale(np.linalg.norm(POINT, axis=0), 1.3)
    assert scale.min() == 0 < scale.max()
    np.testing.assert_allclose(POINT * scale, nearest(POINT, lambda z: 1.3 * cp.sum(cp.norm(z, axis=0))), atol=1e-3)


@pytest.mark.parametrize("count", range(7))
def test_l0_projection(count):
    energy = (POINT**2).sum(0)
    best = max(combinations(range(5), min(count, 5)), key=lambda kept: energy[list(kept)].sum())
    assert tuple(np.flatnonzero(proximal.largest_groups(energy, count))) == best


@pytest.mark.parametrize("radius", [0.01, 2.0, 50.0])
@pytest.mark.parametrize("guess", [0.0, 1.0, 99.0])
def test_l1_ball(radius, guess):
    threshold = proximal.l1_ball_threshold(POINT, radius, guess)
    expected = nearest(POINT, constraints=lambda z: [cp.sum(cp.abs(z)) <= radius])
    np.testing.assert_allclose(POINT - POINT.clip(-threshold, threshold), expected, atol=1e-3)


@pytest.mark.parametrize("radius", [0.5, 50.0])
def test_l2_ball_around_the_observed_samples(radius):
    seen = POINT > -0.5
    split = FitSplit(Grid(np.ones((1, 5), bool), np.zeros(2, bool)), Samples(np.where(seen, 1, np.nan).astype("f4")))
    target = np.empty_like(POINT)
    split.step(POINT, lambda distance: proximal.l2_ball_share(distance, radius), target)
    expected = nearest(POINT, constraints=lambda z: [cp.norm(z[seen] - 1) <= radius])
    np.testing.assert_allclose(target + split.multiplier, expected, atol=1e-3)


def test_sparse_term_is_free_in_gaps():
    seen, out = POINT > -0.5, np.empty_like(POINT)
    without_outliers(np.where(seen, POINT, np.nan), np.zeros_like(POINT), np.float32(0.4), out)
    sparse = nearest(POINT, lambda z: 0.4 * cp.sum(cp.abs(z[seen])))
    np.testing.assert_allclose(out, POINT - sparse, atol=1e-3)


def test_nearest_orthonormal_beats_every_rotation_tried():
    basis = proximal.nearest_orthonormal(POINT[:, :2])
    np.testing.assert_allclose(basis.T @ basis, np.eye(2), atol=1e-6)
    tried = (ortho_group.rvs(3, 3000, random_state=0)[:, :, :2] * POINT[:, :2]).sum((1, 2))
    assert tried.max() <= (basis * POINT[:, :2]).sum() <= tried.max() + 0.1


@pytest.mark.parametrize("strength", [0.3, 5.0])
def test_reweighted_singular_value_threshold(strength):
    out = np.empty_like(POINT)
    proximal.shrink_singular_values(POINT, np.ones(5, "f4"), strength, out)
    weights = strength / np.linalg.svd(POINT, compute_uv=False)

    def cost(z):
        return ((z - POINT) ** 2).sum((-2, -1)) / 2 + np.linalg.svd(z, compute_uv=False) @ weights

    steps = np.random.default_rng(1).standard_normal((6000, 3, 5)) * np.geomspace(1e-3, 1, 6000)[:, None, None]
    assert cost(out) <= cost(out + steps).min() + 1e-6
