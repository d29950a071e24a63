"""Splits the lines' levels (band, line) into the stripes of single bands and the spectra that many bands share."""

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import median_filter
from scipy.special import softmax

from hsiscale._arrays import Floats
from hsiscale._numerics.gaps import FEW_BANDS, RUN
from hsiscale._survey.robust import (
    BEYOND_A_FLAW,
    MAD,
    NEIGHBOURS,
    like_ground,
    median_where,
    robust_variance,
    running_median,
)

_CERTAIN = 5.0  # standard errors
_PRIOR_ROUNDS = 10  # more change the result by under 0.02 dB
_TRIMMING_ROUNDS = 3  # each leaves the leverage of the wild bands, usually a tenth
_ALONE = 0.5, 0.8  # of a line's misfit, from what one of two errors explains to what chance leaves a single one
_LEAST_FREE = 0.05  # of an error stays in its band's residual, so that its size can be divided out
_LARGEST_SIZE = 1e9  # deviations; keeps squares within float32
_FIRST_SHARE = 0.02  # of the lines in the wide part of the prior, before it is fitted
_STRONG = 16  # the wide part of the prior has at least so many times the variance of the narrow one
_TREND = 6.0  # times the variance that stripes give a running median; chance reaches it in one band of a thousand
_MOST_PATTERNS = 8  # bounds the work; a road is one, and a pedestal one for each read-out
_PLAINLY_GROUND = 0.25  # in continuity, beyond the least; mixtures of unrelated stripes come within 0.05
_PATTERN_BREADTH = 0.3  # less, and it is a few dead lines in neighbouring bands


def continuous_patterns(levels: Floats, error: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Spectra beyond the subspace that the lines' levels (band, line) share, as orthonormal columns, and their doubts.

    They belong to a road that the subspace lacks or to stripes that bands share, which only the steps can tell apart.
    They are singular vectors above the edge sqrt(bands) + sqrt(lines) of a random matrix, with a margin. The
    doubt rises to 1 for one that is only just continuous enough, which would otherwise switch whole bands' stripes.
    """
    found, known, doubt = basis, np.isfinite(error), np.zeros(0)
    centred = (levels - levels.sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)) * known
    for _ in range(2):  # strong patterns hide faint ones
        least = 0.1 * np.median(error[known])
        deviation = np.sqrt(robust_variance(centred - found @ (found.T @ centred))[:, None] + least)
        left = centred - found @ _without_gross_errors(centred, found, found.T, deviation)
        left *= 1 - _lone(left / deviation)  # one wild line would set its band's scale, and enter every pattern
        left -= found @ (found.T @ left)
        scale = np.sqrt((left**2).mean(1, keepdims=True) + least)
        edge, left = 1.15 * (np.sqrt(len(left)) + np.sqrt(left.shape[1])), left / scale
        spectra = eigh(left @ left.T, subset_by_value=(edge**2, np.inf))[1][:, ::-1] * scale
        new = spectra[:, like_ground(spectra, _PATTERN_BREADTH) > 0]
        new = new[:, : min(len(basis) - found.shape[1], _MOST_PATTERNS)]
        if not new.size:
            break
        found = np.linalg.qr(np.hstack([found, new]))[0]
        doubt = np.append(doubt, np.maximum(1 - like_ground(new, -np.inf) / _PLAINLY_GROUND, 0))
    return found[:, basis.shape[1] :], doubt


def shrunk(observed: Floats, error: Floats, basis: Floats, widest: float) -> tuple[Floats, Floats, Floats]:
    """Splits observed = x + basis @ a + noise, where each band's x is a mixture of a narrow and a wide normal.

    This is a spike and slab prior (George and McCulloch, 1993), whose variances and shares are fitted by expectation
    maximisation. Returns the posterior mean of x, the generalised least-squares a, and the covariance of what is still
    unknown of basis' x. `error` is the noise's variance, infinite for a line that is not known.
    """
    known = np.isfinite(error)
    count, error = np.maximum(known.sum(1, keepdims=True), 1), np.where(known, error, 1e12)
    count, error, observed, basis = (part.astype(np.float32) for part in (count, error, observed, basis))
    typical = median_where(error, known, 1, 1e3).clip(0, 1e3)

    def least_squares(variance: Floats) -> Floats:
        weighted = basis / variance.astype(np.float64)
        return np.linalg.solve(basis.T @ weighted, weighted.T).astype(np.float32)

    centred = (observed - median_where(observed, known, 1, 0)) * known
    spread = MAD**2 * median_where((centred - basis @ (basis.T @ centred)) ** 2, known, 1, 0)
    narrow: Floats = np.maximum(spread - typical, 0.1 * typical)
    inside = _without_gross_errors(centred, basis, least_squares(narrow + typical), np.sqrt(narrow + typical))
    centred -= _trend((centred - basis @ inside) * known) * known
    rest = (centred - basis @ inside) * known
    wide: Floats = _STRONG * (narrow + typical)
    share: Floats = np.full_like(narrow, _FIRST_SHARE)
    sparse = rest * _gross(rest / np.sqrt(narrow + error))
    for _ in range(_PRIOR_ROUNDS):
        narrow = np.minimum(narrow, widest)
        usual, solver = narrow + error, least_squares(narrow + typical)
        free = 1 - np.minimum(np.einsum("bk,kb->b", basis, solver), 1 - _LEAST_FREE)[:, None]
        # Each band is judged by the fit of the others. Its own fit would confirm whatever it was given first.
        alone, variance = sparse + (rest - sparse) / free, usual / free
        odds = (alone**2 / variance * (wide / (variance + wide)) - np.log1p(wide / variance)) / 2
        strong = known / (1 + np.exp(-np.clip(np.log(share / (1 - share)) + odds, -50, 50)))
        sparse += free * (strong * wide / (wide + variance) * alone - sparse)  # in part, as all bands move at once
        inside = solver @ np.where(known, centred - sparse, basis @ inside)
        rest = (centred - basis @ inside) * known
        weight, total = (1 - strong) * known / usual**2, strong.sum(1, keepdims=True)
        excess = (weight * (rest**2 / free - error)).sum(1, keepdims=True) / (weight.sum(1, keepdims=True) + 1e-30)
        narrow = np.maximum(excess, 0.01 * typical)
        share = np.clip(total / count, 1e-3, 0.5)
        wide = np.maximum((strong * rest**2).sum(1, keepdims=True) / (total + 1e-9), _STRONG * (narrow + typical))
    narrow = np.minimum(narrow, widest)
    dense = narrow / (narrow + error) * (rest - sparse)
    estimate = (sparse + dense - dense.sum(1, keepdims=True) / count) * known  # so that the band keeps its mean
    narrow, typical = narrow.astype(np.float64), typical.astype(np.float64)
    kept = narrow / (narrow + typical) * known.any(1, keepdims=True)
    through = basis.T @ (kept * basis)
    unknown = through @ np.linalg.solve(basis.T @ (basis / (narrow + typical)), through)
    return (
        estimate.astype(np.float64),
        inside + basis.T @ ((rest - estimate) * known),
        unknown + basis.T @ (kept * typical * basis),
    )


def _without_gross_errors(levels: Floats, basis: Floats, solver: Floats, deviation: Floats) -> Floats:
    """Least squares that leave out a line's few wild bands. Smeared over the others, they would all seem wild."""
    levels = levels - _of_one_band(levels, basis, deviation)
    inside: Floats = solver @ levels
    for _ in range(_TRIMMING_ROUNDS if basis.size else 0):
        fit = basis @ inside
        inside = solver @ (levels - (levels - fit) * _lone((levels - fit) / deviation))
    return inside


def _of_one_band(levels: Floats, basis: Floats, deviation: Floats) -> Floats:
    """The errors (band, line) that explain their line's misfit alone. `deviation` is that of each band's residuals.

    A band that the others predict poorly draws the fit to itself, and leaves its largest residuals in the bands beside
    it. But it still has the largest studentised one (Cook and Weisberg, 1982), whose square is twice a log-likelihood.
    """
    if len(levels) < FEW_BANDS or not basis.size:
        return np.zeros_like(levels)
    rest, free = levels - basis @ (basis.T @ levels), np.maximum(1 - (basis**2).sum(1, keepdims=True), _LEAST_FREE)
    squares = np.minimum(np.abs(rest / deviation), _LARGEST_SIZE) ** 2
    best, misfit = squares.max(0), ((squares - 1) * free).sum(0)
    plain = _gross(np.sqrt(best)) * np.interp(best / np.maximum(misfit, 1), _ALONE, (0, 1))
    return np.asarray(rest / free * softmax(squares / 2, 0) * plain, levels.dtype)


def _lone(errors: Floats) -> Floats:
    """Near 1 for the errors (band, line), in deviations, that are gross also beside their line's other bands."""
    return _gross(errors / np.maximum(MAD * np.median(np.abs(errors), 0), 1))


def _gross(size: Floats) -> Floats:
    """From 0 for an error of a few deviations to 1 for one far beyond chance."""
    return 1 - 1 / (1 + np.minimum((size / _CERTAIN) ** 2, 1e9) ** 2)


def _trend(levels: Floats) -> Floats:
    """The running median across the lines, in the bands where it is far more than stripes give. It is the scene's.

    A bump of up to a dozen lines counts only if neighbouring bands have it too. Otherwise it is a flaw of the detector.
    """
    if levels.shape[1] < 2:
        return np.zeros(levels.shape)
    trend = running_median(levels)
    if len(levels) >= FEW_BANDS:
        wide = running_median(levels, BEYOND_A_FLAW)
        trend = wide + median_filter(trend - wide, (2 * RUN - 1, 1), mode="mirror")
    expected = robust_variance(np.diff(levels))[:, None] / 2 * (np.pi / 2 / NEIGHBOURS)
    energy = (trend**2).mean(1, keepdims=True)
    return trend * (np.maximum(energy - _TREND * expected, 0) / (energy + 1e-30))
