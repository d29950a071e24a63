"""What the residuals say of each detector element: its level and gain, and whether it has failed.

Elements are columns here, and all is in noise units. Along its column an element's residual is

    r = level + slope * (signal - the column's mean signal) + noise,

which is fitted by iteratively reweighted least squares (Holland and Welsch, 1977), from the column's median.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.line_steps import LEADING
from hsiscale._numerics.parallel import each
from hsiscale._numerics.subspace import Projection, Subspace
from hsiscale._numerics.weighted_fit import LEAST_VARIANCE, MISSING
from hsiscale._survey.robust import BEYOND_A_FLAW, MAD, median_where, ranked_neighbours, running_median

SHORTEST_LINE = 8  # pixels; of fewer, a stripe cannot be told from the scene
LEAST_WEIGHT = np.float32(1e-4)  # of a pixel, so that a line without any weight still has its mean
_MEDIAN_OF = 32  # rows or more, of which impulses hardly ever take half
_BANDS_AT_A_TIME = 8  # which bounds the memory of that median, and of turning rows into columns
_HALF_WEIGHT = np.float32(9)  # the squared residual at which a sample's weight has fallen to a half
_ROUNDS = 3  # enough for a dead element, whose slope is -1
_CLIP = np.float32(9)  # the most that one squared residual adds to an element's variance, so that impulses add little
_NOISY = 2.5  # times its neighbours' variance; below it an element is still worth more than its prediction
_FADING = 0.6, 1.4  # times that excess, from trusted to masked. A whole column would otherwise change at a nudge.
# The second quarter of the neighbours. Their median would jump where about half of them are noisy too.
_CALM_RANKS = slice(BEYOND_A_FLAW // 4, BEYOND_A_FLAW // 2 + 1)
_QUIETEST = 0.5  # of the model's noise variance counts as usual at least. Rounding hides all noise on some even ground.
_UNEVEN = 2.0  # times the variance of its calmer half counts at most, so that one object does not condemn a column
_EDGE = 9.0  # times the median squared step across a column, which noise and even texture hardly reach
_WEAKEST = 0.3  # a lower gain would amplify the noise beyond what the other bands can tell
STUCK = 0.8  # the share of an element's samples that lie in a pile of impulses
_CERTAIN = 6.0  # standard errors, since a detector has some 100,000 elements


@dataclass(frozen=True, eq=False)
class ElementFits:
    """All are (band, element)."""

    count: Floats
    weight: Floats  # the inverse of the level's error variance
    signal: Floats
    spread: Floats  # the signal's variance along the column
    level: Floats
    slope: Floats
    split: Floats  # half the difference between the levels of the column's two halves
    variance: Floats  # the mean of the clipped squares that the fit leaves, which count less on an edge
    variance_spread: Floats  # and their variance
    calmer: Floats  # that mean in the half of the column where it is less
    even: Floats  # the column's mean weight from `_off_edges`

    @classmethod
    def of(cls, projection: Projection, model: Subspace, weights: Floats, turned: bool = False) -> Self:
        """Of the columns, or if `turned` of the rows. A pixel's weight counts against the usual one of its line."""
        images, slopes = (projection.values, projection.fit, projection.outlier), model.variance_slope
        # A few foreign pixels in an even column would be all that its gain is judged by. So a pixel loses weight once
        # its Mahalanobis distance is about twice the column's median.
        distance = as_columns(projection.misfit(model) + projection.distance(model.eigenvalues), turned)
        live = as_columns(projection.live, turned)
        usual = median_where(distance, live, 0, 0) + len(slopes)
        ordinary = (1 / np.maximum(distance / usual, 1) ** 2).astype(np.float32)
        weights = as_columns(weights, turned) + LEAST_WEIGHT
        ordinary *= np.minimum(weights / median_where(weights, live, 0, 1), 1)
        even = _off_edges(as_columns(projection.coefficients[:LEADING], turned), live)
        half, rows = second_half(live).astype(np.float32), np.s_[:, :: max(len(live) // _MEDIAN_OF, 1)]

        def of_bands(first: int) -> Floats:
            few = slice(first, first + _BANDS_AT_A_TIME)
            values, fit, outlier = (as_columns(image[few], turned) for image in images)
            out = np.zeros((len(fields(cls)), len(values), values.shape[2]), np.float32)
            out[4] = median_where(values[rows] - fit[rows], outlier[rows] < MISSING, 1, 0)[:, 0]
            _regress(values, fit, outlier, slopes[few], ordinary, even, half, out)
            return out

        out = np.concatenate(list(each(of_bands, range(0, len(slopes), _BANDS_AT_A_TIME))), 1)
        out[10] = (even * live).sum(0) / np.maximum(live.sum(0), 1)
        # The fit holds noise of about its leverage, which says nothing of a gain.
        out[3] = np.maximum(out[3] - 2 * model.leverage[:, None], 0)
        return cls(*out.astype(np.float64))

    @classmethod
    def side_by_side(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.hstack([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def dead(self, gain: Floats, given: Integers) -> Mask:
        """Elements that hardly respond, beside others that do, or whose `given` samples are stuck at some value."""
        response = gain * (1 + self.slope)
        error = gain / np.sqrt(np.maximum(self.weight * self.spread * self.even, 1e-9))
        weak = self._judged & (response < _WEAKEST) & (1 - response > _CERTAIN * error)
        if weak.any():
            weak &= running_median(np.where(self._judged, response, 1)) > 1 - _WEAKEST
        return weak | ((given >= SHORTEST_LINE) & (self.count < (1 - STUCK) * given))

    def noisy(self, leverage: Floats) -> Floats:
        """From 0 to 1 for elements whose residuals vary far more than their neighbours', steadily or by switching.

        What the neighbours have too, or the same column in the other bands, is the scene's or an error of the model.
        """
        judged = self._judged
        usual, scatter = (median_where(values, judged, 1, 1) + 1e-3 for values in (self.variance, self.variance_spread))
        usual = np.maximum(usual, _QUIETEST * (1 - leverage[:, None]))
        around = ranked_neighbours(np.where(judged, self.variance, usual), BEYOND_A_FLAW)[:, :, _CALM_RANKS].mean(2)
        ratio = np.minimum(self.variance, _UNEVEN * self.calmer) / np.maximum(usual, around)
        excess = ratio / np.maximum(median_where(ratio, judged, 0, 1), 1) - 1
        error = np.sqrt(scatter / np.maximum(self.count, 1)) / usual
        # A short line's variance is skewed, but its cube root is nearly normal (Wilson and Hilferty, 1931).
        by_chance = (1 + _CERTAIN * error / 3) ** 3 - 1
        by_chance = np.maximum(by_chance, _CERTAIN * MAD * median_where(np.abs(excess), judged, 1, 1))
        # The other bands predict a band of high leverage poorly, so masking it has to gain more.
        limit = np.maximum(by_chance, (_NOISY - 1) / (1 - leverage[:, None]))
        return judged * np.interp(excess / limit, _FADING, (0, 1))

    @property
    def _judged(self) -> Mask:
        return self.count >= 2 * SHORTEST_LINE


def as_columns(images: np.ndarray, turned: bool) -> np.ndarray:
    return np.ascontiguousarray(images.swapaxes(-1, -2)) if turned else images


def _off_edges(images: Floats, live: Mask) -> Floats:
    """From 1 toward 0 where the ground steps across a column far more than it usually does.

    No band is registered so well that it fits the others there, and a straight shore would pass for a noisy element.
    """
    steps, between = np.zeros(live.shape, np.float32), live[:, 2:] & live[:, :-2]
    if not between.any():
        return steps + 1
    steps[:, 1:-1] = np.square(images[:, :, 2:] - images[:, :, :-2]).sum(0) * between
    for end, inner in ((0, 1), (-1, -2)):  # these have a step of half the length
        steps[:, end] = 4 * np.square(images[:, :, end] - images[:, :, inner]).sum(0) * (live[:, end] & live[:, inner])
    usual = _EDGE * np.median(steps[live]) + 1e-30
    return np.asarray(usual / np.maximum(steps, usual), np.float32)


def second_half(live: Mask) -> Mask:
    """The pixels in the later half of their column's data."""
    return np.asarray(2 * np.cumsum(live, 0) > live.sum(0))


@kernel
def _regress(
    values: Floats,
    fit: Floats,
    outlier: Integers,
    variance_slope: Floats,
    ordinary: Floats,
    even: Floats,
    half: Floats,
    out: Floats,
) -> None:
    """Fills `out` with the fields of `ElementFits`. Its levels hold the starting values."""
    bands, rows, elements = values.shape
    zero, one = np.float32(0), np.float32(1)
    sums = np.empty((9, elements), np.float32)
    precision, misfit, weight = np.empty((3, elements), np.float32)
    for band in range(bands):
        signal, level, slope = out[2, band], out[4, band], out[5, band]
        for x in range(elements):
            signal[x] = fit[band, rows // 2, x]
        for step in range(_ROUNDS + 1):
            sums[:] = 0
            for y in range(rows):
                w, f, marks, side = values[band, y], fit[band, y], outlier[band, y], half[y]
                for x in range(elements):
                    precision[x] = one / max(one + variance_slope[band] * f[x], LEAST_VARIANCE)
                    precision[x] = precision[x] * ordinary[y, x] if marks[x] != MISSING else zero
                for x in range(elements):
                    misfit[x] = w[x] - f[x] - level[x] - slope[x] * (f[x] - signal[x])
                for x in range(elements):
                    size = misfit[x] * misfit[x] * precision[x] / _HALF_WEIGHT
                    weight[x] = precision[x] / (one + size * size)
                for x in range(elements):
                    sums[0, x] += weight[x]
                    sums[1, x] += weight[x] * misfit[x]
                if step < _ROUNDS:
                    for x in range(elements):
                        lever = weight[x] * (f[x] - signal[x])
                        sums[2, x] += lever
                        sums[3, x] += lever * (f[x] - signal[x])
                        sums[4, x] += lever * misfit[x]
                else:
                    for x in range(elements):
                        sums[2, x] += weight[x] * side[x]
                        sums[3, x] += weight[x] * side[x] * misfit[x]
                    for x in range(elements):
                        square = min(misfit[x] * misfit[x] * precision[x] * even[y, x], _CLIP)
                        sums[4, x] += one if precision[x] > 0 else zero
                        sums[5, x] += square
                        sums[6, x] += square * square
                        sums[7, x] += side[x] if precision[x] > 0 else zero
                        sums[8, x] += side[x] * square
            for x in range(elements):
                total = max(sums[0, x], np.float32(1e-6))
                if step < _ROUNDS:
                    shift, mean = sums[2, x] / total, sums[1, x] / total
                    spread = max(sums[3, x] / total - shift * shift, np.float32(1e-6))
                    level[x] += mean + slope[x] * shift
                    signal[x] += shift
                    slope[x] += (sums[4, x] / total - shift * mean) / (spread + one / total)
                    out[1, band, x], out[3, band, x] = total, spread
                else:
                    later, count = sums[2, x], max(sums[4, x], one)
                    earlier = (sums[1, x] - sums[3, x]) / max(total - later, np.float32(1e-3))
                    out[6, band, x] = (sums[3, x] / max(later, np.float32(1e-3)) - earlier) / 2
                    out[0, band, x], out[7, band, x] = sums[4, x], sums[5, x] / count
                    out[8, band, x] = sums[6, x] / count - (sums[5, x] / count) ** 2
                    first_half = (sums[5, x] - sums[8, x]) / max(count - sums[7, x], one)
                    out[9, band, x] = min(first_half, sums[8, x] / max(sums[7, x], one))
