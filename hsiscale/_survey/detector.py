"""A gain and an offset for every detector element, from a lane whose columns are the elements.

What the subspace cannot explain is regressed on the signal, element by element. The part of a stripe that looks like a
spectrum of the scene shows only against the neighbouring columns, and is taken from there.
"""

from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.subspace import Projection, Subspace, project
from hsiscale._numerics.weighted_fit import LEAST_VARIANCE, MISSING
from hsiscale._survey.neighbours import offsets_from_steps
from hsiscale._survey.stripes import SHORTEST_LINE, scene_part

_FIRST_ROWS = 80
_WIDEST_GAINS = 0.1  # deviations of the priors; a flat column says nothing of its gain
_WIDEST_LEVELS = 1e4
_NEGLIGIBLE_SHIFT = 0.1  # in noise deviations
_PRIOR_ROUNDS = 6
_LEADING = 3


@dataclass(frozen=True, eq=False)
class Detector:
    """observed = gain * true + offset, both (band, element)."""

    gain: Floats
    offset: Floats

    @classmethod
    def flawless(cls, bands: int, elements: int) -> "Detector":
        return cls(np.ones((bands, elements)), np.zeros((bands, elements)))

    def project(self, lane: Floats, model: Subspace) -> Projection:
        return project(lane, model, self.gain[:, None], self.offset[:, None])


def fit_detector(lane: Floats, model: Subspace) -> Detector:
    """The first rounds only have to come near, so a share of the rows does for them."""
    detector = Detector.flawless(len(lane), lane.shape[2])
    few = np.ascontiguousarray(lane[:, :: max(1, lane.shape[1] // _FIRST_ROWS)])
    for rows in (few, few, lane):
        detector = refined(detector, model, detector.project(rows, model))
    return detector


def refined(detector: Detector, model: Subspace, projection: Projection) -> Detector:
    """One round. In noise units an element's error is level + slope * (signal - its column's mean signal)."""
    sums = _column_sums(projection.whitened, projection.fit, projection.doubt, model.variance_slope)
    present, trusted, plain_residual, weight = sums[0], sums[1], sums[2], np.maximum(sums[3], 1e-9)
    signal, square, residual, product = sums[4:] / weight
    spread = np.maximum(square - signal**2, 1e-9)
    slope_step = (product - residual * signal) / spread
    # A stripe so strong that its samples passed for outliers shows only in their plain mean.
    hidden = trusted < 0.5 * present
    level_step = np.where(hidden, plain_residual / np.maximum(present, 1), residual)
    level_error = 1 / np.where(hidden, np.maximum(present, 1), weight)

    mean, noise, basis = model.mean[:, None], model.noise[:, None], model.basis
    slope = detector.gain - 1
    level = (detector.offset + slope * mean) / noise + slope * signal
    slope, _ = _shrunk(slope + np.where(hidden, 0, slope_step) * detector.gain, 1 / (weight * spread), _WIDEST_GAINS**2)
    seen = level + level_step * detector.gain
    seen -= np.median(seen, axis=1, keepdims=True)
    seen -= scene_part(seen - basis @ (basis.T @ seen), np.median(level_error, axis=1, keepdims=True))
    seen -= _following_the_scene(seen, projection.coefficients[:_LEADING].mean(1))
    updated, freedom = _shrunk(seen, level_error, _WIDEST_LEVELS**2)

    inside = offsets_from_steps(projection.images(model), projection.lost, basis.T @ level, (basis**2).T @ freedom)
    updated += _lifted(inside - basis.T @ updated, basis, freedom)
    judged = present >= SHORTEST_LINE
    slope = np.clip(_centred(slope, judged), -0.75, 3)
    return Detector(1 + slope, (_centred(updated, judged, _NEGLIGIBLE_SHIFT) - slope * signal) * noise - slope * mean)


def _following_the_scene(levels: Floats, profiles: Floats) -> Floats:
    """Levels that plainly rise and fall with the scene's column means are an error of the basis, not stripes."""
    shapes = np.linalg.qr((profiles - profiles.mean(1, keepdims=True)).T)[0]
    amounts = (levels - levels.mean(1, keepdims=True)) @ shapes
    return np.where(amounts**2 > 16 * levels.var(1, keepdims=True), amounts, 0) @ shapes.T


def _centred(errors: Floats, known: Mask, negligible: float = 0) -> Floats:
    """Errors average to zero, so that the band keeps its mean, unless a few strong ones plainly shifted that mean."""
    count = np.maximum(known.sum(1, keepdims=True), 1)
    chance = 5 * np.median(np.abs(errors), axis=1, keepdims=True) / np.sqrt(count)
    mean = (errors * known).sum(1, keepdims=True) / count
    return known * (errors - np.where(np.abs(mean) < negligible, mean, np.clip(mean, -chance, chance)))


def _shrunk(estimate: Floats, error: Floats, widest: float) -> tuple[Floats, Floats]:
    """The posterior mean when some share of each band's elements is off, normally distributed, and the rest is clean.

    Also the prior variance of each element, given whether it seems to be off.
    """
    known = error < widest
    count = np.maximum(known.sum(1, keepdims=True), 1)
    share = np.full((len(estimate), 1), 0.5)
    clear = np.maximum(estimate**2 - 2 * error, 0) * known
    variance = 2 * clear.sum(1, keepdims=True) / count + 1e-12
    for _ in range(_PRIOR_ROUNDS):
        variance = np.minimum(variance, widest)
        kept = variance / (variance + error)
        evidence = 0.5 * (estimate**2 * kept / error - np.log1p(variance / error))
        off = known / (1 + (1 - share) / share * np.exp(-np.clip(evidence, -50, 50)))
        total = off.sum(1, keepdims=True) + 1e-9
        share = np.clip(total / count, 1e-3, 0.99)
        variance = (off * kept * (kept * estimate**2 + error)).sum(1, keepdims=True) / total + 1e-12
    return off * kept * estimate, off * variance


def _lifted(change: Floats, basis: Floats, freedom: Floats) -> Floats:
    """The change in the bands for a change in the components, spared on the elements that seem clean."""
    return (basis @ change) * np.minimum(freedom / (0.1 * freedom.mean() + 1e-12), 1)


@kernel
def _column_sums(whitened: Floats, fit: Floats, doubt: Integers, variance_slope: Floats) -> Floats:
    bands, rows, elements = whitened.shape
    sums = np.zeros((8, bands, elements))
    one, full = np.float32(1), np.float32(MISSING - 1)
    weights = np.empty(elements, np.float32)
    for band in range(bands):
        present, trusted, plain, weight = sums[0, band], sums[1, band], sums[2, band], sums[3, band]
        signal, square, residual, product = sums[4, band], sums[5, band], sums[6, band], sums[7, band]
        slope = variance_slope[band]
        for y in range(rows):
            w, f, d = whitened[band, y], fit[band, y], doubt[band, y]
            for x in range(elements):
                weights[x] = max(full - np.float32(d[x]), 0 * one) / full
            for x in range(elements):
                present[x] += one if d[x] != MISSING else 0 * one
                plain[x] += w[x] - f[x] if d[x] != MISSING else 0 * one
            for x in range(elements):
                trusted[x] += weights[x]
                weights[x] /= max(one + slope * f[x], LEAST_VARIANCE)
            for x in range(elements):
                weight[x] += weights[x]
                signal[x] += np.float64(weights[x]) * f[x]
                square[x] += np.float64(weights[x]) * f[x] * f[x]
            for x in range(elements):
                residual[x] += weights[x] * (w[x] - f[x])
                product[x] += np.float64(weights[x] * (w[x] - f[x])) * f[x]
    return sums
