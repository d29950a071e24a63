"""The model that the fit starts from: each band's noise by regression on the others, and the strongest components."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey import noise, spectral
from hsiscale._survey.derived_bands import DerivedBands
from hsiscale._survey.elements import LEAST_WEIGHT, SHORTEST_LINE
from hsiscale._survey.impulses import impulse_ranges, without_gross_outliers
from hsiscale._survey.registration import most_noise
from hsiscale._survey.robust import TAIL, full_span, quantiles, thinned
from hsiscale._survey.rounding import ROUNDING, quanta
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import Moments
from hsiscale._survey.stripe_levels import continuous_patterns
from hsiscale._survey.tables import Search

_FIRST_RANK = 10  # gains and streaks make faint components too; the scene's own return once those are gone
_PLAINLY_SIGNAL = 3000  # times the noise's variance, which those faint components do not reach
_GAPPY = 0.3, 0.6  # of the pixels: from few enough to do without, to too many
_UNSEEN_OUTLIERS = 0.002  # the rate that is assumed beyond the gross ones at first


def first_model(sample: Sample, search: Search) -> tuple[Subspace, Floats, Floats]:
    """From the sample without its gross outliers and its lines' means.

    Also returns the share of each band that is in piles, and its `most_noise`.
    """
    image, live, ranges = sample.image, sample.live, impulse_ranges(sample.image)
    bands, count = len(image), int(live.sum())
    piled, weights = np.zeros(bands), _of_whole_spectra(sample)
    if np.isfinite(ranges).any():
        image = image.copy()
        for band, slot in np.argwhere(np.isfinite(ranges[:, :, 0])):
            hit = (ranges[band, slot, 0] <= image[band]) & (image[band] <= ranges[band, slot, 1])
            image[band, hit] = np.nan
            piled[band] += hit.sum() / sample.column_counts[band].sum()
    filled = without_gross_outliers(image)
    given, kept = thinned(image), thinned(filled, like=image)
    outlier_rate = (np.isfinite(given) & (given != kept)).mean(1) + _UNSEEN_OUTLIERS
    mean = np.einsum("byx,yx->b", filled, weights, dtype=np.float64) / count
    filled -= mean.astype(np.float32)[:, None, None]
    filled *= live
    profiles = _take_line_means(filled, sample, weights, search)
    filled *= np.sqrt(weights)  # so that a plain covariance is the weighted one

    raw = spectral.covariance(filled.reshape(bands, -1), count)
    texture = spectral.covariance(_finest_detail(filled, weights > 0), count) if bands < FEW_BANDS else raw
    deviation = noise.regression_noise(texture, count)
    extent = np.maximum(full_span(quantiles(kept, [TAIL, 1 - TAIL])), deviation)
    rounding = ROUNDING * quanta(given) * (bands >= FEW_BANDS)
    deviation = np.maximum(noise.plausible(deviation, mean, extent), rounding)
    moments = Moments(raw, spectral.pooled_covariance(filled, live), count).whitened(deviation)
    if (derived := DerivedBands.of(moments, deviation)).weights.any():
        moments = derived.moments_apart(moments)
        own = noise.plausible(deviation * noise.regression_noise(moments.plain, count), mean, extent)
        factor = np.maximum(own, rounding) / deviation
        moments, deviation = moments.whitened(factor), deviation * factor
    whole, covariance = spectral.signal_span(moments), moments.plain
    span = whole[:, : max(_FIRST_RANK, np.count_nonzero((covariance @ whole * whole).sum(0) > _PLAINLY_SIGNAL))]
    # A road or an edge along the lines went with their means. The faint components that were just left out are in those
    # means too, and which of them passed for a road would be a matter of chance.
    for means, lengths in profiles:
        means = means / deviation[:, None]
        patterns, _ = continuous_patterns(means, np.broadcast_to(1 / lengths, means.shape), whole)
        if patterns.size:
            shapes = patterns.T @ means
            ground = means @ np.linalg.pinv(shapes, 1e-6) @ shapes  # the same lines, with their whole spectra
            span, whole = np.hstack([span, patterns]), np.hstack([whole, patterns])
            covariance = covariance + ground @ ground.T / len(lengths)
    basis, eigenvalues = spectral.principal_axes(span, covariance)
    known = mean, deviation, np.zeros(bands), basis, eigenvalues, extent, outlier_rate, ranges
    model = Subspace(*known, rounding=rounding)
    filled /= np.sqrt(weights + (weights == 0))
    return model, piled, most_noise(filled, weights, model)


def _of_whole_spectra(sample: Sample) -> Floats:
    """Without a model, a run of missing bands is filled so badly that a clipped patch would outweigh the noise."""
    missing, weights = np.isnan(sample.image), sample.weights
    gappy = np.asarray((missing[1:] & missing[:-1]).any(0))
    kept = weights * np.where(gappy, np.interp(gappy[sample.live].mean(), _GAPPY, (0, 1)), 1)
    return np.asarray(kept * weights.sum() / max(kept.sum(), 1e-30), np.float32)


def _take_line_means(cube: Floats, sample: Sample, weights: Floats, search: Search) -> list[tuple[Floats, Floats]]:
    """In place, since stripes would pass for spectra. Gives the means (band, line) and the lengths of the lines."""
    by_swath = cube.reshape(len(cube), len(sample.live), sample.swaths, -1)
    live, profiles = sample.live.reshape(1, *by_swath.shape[1:]), []
    shares = np.maximum(weights.reshape(live.shape), LEAST_WEIGHT) * live
    for wanted, axis, kept in ((search.columns, 1, "sx"), (search.rows, 3, "ys")):
        lengths = live.sum(axis, keepdims=True, dtype=np.float32)
        if wanted is not False and (long := lengths >= SHORTEST_LINE).any():
            sums = np.expand_dims(np.einsum(f"bysx,ysx->b{kept}", by_swath, shares[0], dtype=np.float64), axis)
            means = sums / np.maximum(shares.sum(axis, keepdims=True, dtype=np.float64), LEAST_WEIGHT) * long
            means = means.astype(np.float32)
            np.subtract(by_swath, means, out=by_swath, where=live)
            heeded = np.minimum(shares.sum(axis, keepdims=True) / np.maximum(lengths, 1), 1)  # a fault is no road
            profiles.append(((means * np.sqrt(heeded))[:, long[0]], lengths[long]))
    return profiles


def _finest_detail(cube: Floats, live: Mask) -> Floats:
    """Differences that hold a pixel's noise and little of the scene, for when too few bands predict each other."""
    detail, valid = cube, live
    for axis in (1, 2):
        if cube.shape[axis] > 1:
            detail = np.diff(detail, axis=axis) / np.sqrt(2)
            valid = np.delete(valid, 0, axis - 1) & np.delete(valid, -1, axis - 1)
    return detail[:, valid] * np.sqrt(live.sum() / valid.sum()) if valid.any() else cube[:, live]
