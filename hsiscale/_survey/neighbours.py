"""The part of a stripe that looks like a spectrum of the scene, from the steps between neighbouring columns."""

import numpy as np
from scipy.linalg import solve_banded

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel
from hsiscale._survey.stripes import comb_variance

_ROWS_PER_INDEPENDENT_STEP = 2.0
_SURE_COMB = 20.0  # times the variance that chance gives a mean step


def offsets_from_steps(images: Floats, lost: Floats, corrected: Floats, prior: Floats) -> Floats:
    """(component, element): the offsets of images from which `corrected` has been taken already.

    `prior` is their variance if the bands err independently.
    """
    rank, _, elements = images.shape
    if elements < 2:
        return np.zeros((rank, elements))
    steps, weights = _flat_steps(images, lost)
    steps = steps / np.maximum(weights, 1e-12) + np.diff(corrected)
    typical = np.median(weights, axis=1, keepdims=True)
    comb = comb_variance(steps)[:, None]
    shared = (comb > 3 * prior.mean(1, keepdims=True)) & (comb * typical > _SURE_COMB)
    if not shared.any():
        return _integrated(steps, weights, prior)
    # The bands err together. Smooth images show the pattern, and every image then tells only its amount.
    rough = _integrated(steps, weights, np.where(shared, comb, prior))
    pattern = np.linalg.svd(rough * np.sqrt(typical), full_matrices=False)[2][0]
    amounts = ((weights * steps) @ np.diff(pattern) / (weights @ np.diff(pattern) ** 2 + 1e-12))[:, None]
    return amounts * pattern + _integrated(steps - amounts * np.diff(pattern), weights, prior)


def _integrated(steps: Floats, weights: Floats, prior: Floats) -> Floats:
    """Steps beyond what two stripes make are the scene's. Together they lower the trust in all; singly, edges."""
    expected = prior[:, 1:] + prior[:, :-1]
    scene = (weights * (steps**2 - expected)).mean(1, keepdims=True)
    weights = weights / (_ROWS_PER_INDEPENDENT_STEP + np.maximum(scene, 0))
    surprise = steps**2 / (expected + 1 / np.maximum(weights, 1e-9))
    weights /= np.maximum(np.maximum(surprise.max(0) / 9, surprise.mean(0) / 2), 1) ** 4
    before, after = np.pad(weights, ((0, 0), (1, 0))), np.pad(weights, ((0, 0), (0, 1)))
    diagonals = np.array([-before, before + after + 1 / np.maximum(prior, 1e-12), -after]).reshape(3, -1)
    pull = -np.diff(np.pad(weights * steps, ((0, 0), (1, 1))))
    return solve_banded((1, 1), diagonals, pull.ravel()).reshape(prior.shape)


@kernel
def _flat_steps(coefficients: Floats, lost: Floats) -> tuple[Floats, Floats]:
    """The summed steps from each column to the next, and their weights: how little the scene varies down both."""
    rank, rows, elements = coefficients.shape
    steps, weights = np.zeros((rank, elements - 1)), np.zeros((rank, elements - 1))
    for k in range(rank):
        for y in range(rows):
            here, above, below = (
                coefficients[k, y],
                coefficients[k, max(y - 1, 0)],
                coefficients[k, min(y + 1, rows - 1)],
            )
            gone = lost[k, y]
            for x in range(elements - 1):
                change = 0.0
                for i in range(x, x + 2):
                    change += (here[i] - above[i]) ** 2 + (here[i] - below[i]) ** 2
                weight = 1 / (1.5 + 0.25 * change) if gone[x] + gone[x + 1] < 0.9 else 0.0
                steps[k, x] += weight * (here[x + 1] - here[x])
                weights[k, x] += weight
    return steps, weights
