"""Fits the observation model to a sample, by alternating between its parts.

A round corrects the stripes, fits every pixel robustly, and takes the noise and the subspace from the result. What is
measured in the coefficient images, the streaks and the interference, follows after the last round.
"""

from dataclasses import dataclass, replace

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.autoregression import as_matrix
from hsiscale._numerics.interference import Interference, interference_images
from hsiscale._numerics.streaks import Streaks, streak_images
from hsiscale._numerics.subspace import Projection, Subspace, components, fill
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey import heading, noise, spectral
from hsiscale._survey.band_correlation import component_noise, shared_noise
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.few_bands import PHOTON_BANDS, spatial_noise
from hsiscale._survey.heading import Course
from hsiscale._survey.impulses import impulse_ranges, without_gross_outliers
from hsiscale._survey.periodic import find_interference
from hsiscale._survey.robust import TAIL, full_span, quantiles, robust_variance, thinned
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import FEW_BANDS, Moments
from hsiscale._survey.stripes import continuous_patterns
from hsiscale._survey.tables import Search, Tables

# The second round finds the streaks, and the third is the first without them. Each further one would double the effect
# that a few pixels have on the tables, for 0.02 dB. Only a map whose streaks wander may take a fourth.
_ROUNDS = 3
_SETTLED, _ROUGH = 0.015, 0.1  # the mean relative change of the noise in a round
_FIRST_RANK = 10  # gains and streaks make faint components too; the scene's own return once those are gone
_PLAINLY_SIGNAL = 3000  # times the noise's variance, which those faint components do not reach
_UNSEEN_OUTLIERS = 0.002  # the rate that is assumed beyond the gross ones at first
_FAINT = 25  # the mean squared step, in noise units, below which a median step would show the noise alone
_SMOOTHEST = 0.02  # the same, for an image of pure noise, so that it can be divided by


@dataclass(frozen=True, eq=False)
class Fit:
    model: Subspace
    tables: Tables
    impulse_rate: Floats  # of the samples in the model's `impulse_ranges`
    autocorrelation: Floats
    streaks: Streaks | None
    interference: Interference | None
    hum: Floats  # its RMS in each band
    roughness: Floats
    clean: Floats  # the sample on the subspace, without the tables' stripes and the outliers


def fit_sample(sample: Sample, weights: Floats, search: Search) -> Fit:
    """`weights` (y, x) are those of the pixels in the noise and the covariance. They average 1 where there is data."""
    model, impulse_rate = _first_model(sample, weights, search)
    model, tables, course = _alternate(sample, weights, search, model)

    projection = tables.project(model)
    parts = components(projection, model)
    residual, images = parts.residual(), parts.images
    correlation = noise.autocorrelation(residual, sample)
    streaks = interference = None
    if course:
        course = heading.follow(residual, sample, course.heading, search.heading is not None)
        streaks = heading.streak_model(parts, course, model.spectra, model.noise)
        for window in sample.windows:
            images[:, *window] -= streak_images(parts.window(window), streaks)
    if search.columns is not False:
        interference = find_interference(images, sample, model.spectra, model.noise, course.heading if course else 0)
    waves = np.zeros((len(images), len(images)))
    if interference:
        for window in sample.windows:
            found = interference_images(images[:, *window], sample.live[window], interference)
            images[:, *window] -= found
            waves += np.tensordot(found, found, ((1, 2), (1, 2))) / sample.live.sum()
    hum = model.noise * np.sqrt(np.abs((model.spectra @ waves * model.spectra).sum(1)))
    excess = None if model.taps is None else component_noise(parts, residual, model.taps)
    model = replace(model, unevenness=noise.unevenness(parts, residual), component_noise=excess)

    clean = projection.fit
    clean *= model.noise.astype(np.float32)[:, None, None]
    clean += model.mean.astype(np.float32)[:, None, None]
    clean[:, ~sample.live] = np.nan
    roughness = _roughness(images, sample.live, noise.step_variance(correlation) * (1 if excess is None else excess))
    return Fit(model, tables, impulse_rate, correlation, streaks, interference, hum, roughness, clean)


def _alternate(
    sample: Sample, weights: Floats, search: Search, model: Subspace
) -> tuple[Subspace, Tables, Course | None]:
    tables, course, redundancy = Tables.none(sample), None, 1.0
    for number in range(1, _ROUNDS + 2):
        # At first the subspace lacks so much of the scene that chance would decide what passes for a road.
        judged = tables = tables.refined(model, replace(search, roads=number >= _ROUNDS))
        projection = tables.project(model)
        if number == 2:  # before that, the residual still holds much of the scene
            course, correlation = _between_pixels(projection, model, tables, search)
            oblique = course is not None and bool(course.wander or course.heading % 90)
            model = replace(model, resampled=oblique or noise.is_resampled(correlation))
            redundancy = noise.redundancy(correlation)
            search = search if tables.banded else replace(search, rows=False)
        earlier, model = model, _refitted(model, projection, weights, course, redundancy, number > 1)
        del projection
        change = np.mean(np.abs(np.log(model.noise / earlier.noise)))
        # Such a model must not condemn a line for good. Nor must gains that were fitted before shared noise was known.
        if number == 1 or change > _ROUGH or (number == 2 and earlier.taps is not None):
            tables = tables.unmasked()
        rolling = course is not None and course.wander and course.heading % 90
        if number == _ROUNDS and (change < _SETTLED or not rolling):
            break
    if sample.swaths > 1:  # the tables of a sample that is not the whole scene are not kept
        return model, tables, course
    last = tables.refined(model, search)
    return model, Tables(sample, last.columns.averaged(judged.columns), last.rows.averaged(judged.rows)), course


def _between_pixels(
    projection: Projection, model: Subspace, tables: Tables, search: Search
) -> tuple[Course | None, Floats]:
    """The streaks, if there are any, and the noise's autocorrelation."""
    sample = tables.sample
    residual = components(replace(projection, values=projection.values.copy()), model).residual()
    correlation, angle = noise.autocorrelation(residual, sample), search.heading
    if angle is None and search.automatic:
        angle = heading.find_heading(correlation, len(residual) * int(sample.live.sum()))
        angle = None if angle is None else heading.on_tabled_axis(angle, tables.columns.found, tables.rows.found)
    return None if angle is None else heading.follow(residual, sample, angle, search.heading is not None), correlation


def _refitted(
    model: Subspace, projection: Projection, weights: Floats, course: Course | None, redundancy: float, damped: bool
) -> Subspace:
    measured, live = noise.with_measured_noise(model, projection, weights, damped), projection.live
    (filled, _), count = fill(projection, model, spectral.REACH), live.sum()
    unseen = (projection.outlier.sum((1, 2)) / MISSING - (~live).sum()) / count
    unseen *= (measured.noise / model.noise) ** 2
    if model.taps is not None:  # the neighbouring bands gave a filled sample some of its noise back
        unseen /= (as_matrix(model.taps) ** 2).sum(0)
    shift = (filled.sum((1, 2), dtype=np.float64) / count).astype(np.float32)
    np.subtract(filled, shift[:, None, None], out=filled, where=live)
    _weigh(filled, weights)
    moments = total = Moments.of(filled, live, unseen)
    if course:  # streaks are too few lines to average out, so their chance patterns would pass for spectra
        moments = Moments.of(course.without_lines(filled, live), live, unseen)
        without, within = (spectral.variance_outside(model.basis, part.plain) for part in (moments, total))
        moments = moments.whitened(np.full(len(filled), np.sqrt(np.median(without / within))))

    deviation, taps = shared_noise(noise.with_least_noise(moments, model), measured.noise / model.noise)
    if len(filled) < FEW_BANDS:
        measured = replace(measured, photon=measured.photon * (len(filled) >= PHOTON_BANDS))
        slope = measured.photon * model.noise / measured.noise**2
        if (spatial := spatial_noise(filled, np.maximum(1 + slope[:, None, None] * filled, 0.2), live)) is not None:
            deviation = noise.plausible(model.noise * spatial, model.mean, model.span) / model.noise
    span = spectral.signal_span(moments.whitened(deviation, taps), redundancy)
    covariance = total.whitened(deviation, taps).plain
    if course:  # strong streaks have to be in the subspace to be removed, or they would be kept as rare signals
        span = spectral.with_strong_components(span, covariance)
    basis, eigenvalues = spectral.principal_axes(span, covariance, taps)
    return replace(
        measured,
        mean=model.mean + shift * model.noise,
        noise=model.noise * deviation,
        photon=measured.photon * (model.noise * deviation / measured.noise) ** 2,
        basis=basis,
        eigenvalues=eigenvalues,
        taps=taps,
    )


def _weigh(centred: Floats, weights: Floats) -> None:
    """In place, so that a plain covariance is the weighted one."""
    centred *= np.sqrt(weights)


def _first_model(sample: Sample, weights: Floats, search: Search) -> tuple[Subspace, Floats]:
    """From the sample without its gross outliers and its lines' means. Also the share of each band that is in piles."""
    image, live, ranges = sample.image, sample.live, impulse_ranges(sample.image)
    bands, count = len(image), int(live.sum())
    piled = np.zeros(bands)
    if np.isfinite(ranges).any():
        image = image.copy()
        for band, slot in np.argwhere(np.isfinite(ranges[:, :, 0])):
            hit = (ranges[band, slot, 0] <= image[band]) & (image[band] <= ranges[band, slot, 1])
            image[band, hit] = np.nan
            piled[band] += hit.sum() / sample.column_counts[band].sum()
    filled = without_gross_outliers(image)
    given, kept = thinned(image), thinned(filled, like=image)
    outlier_rate = (np.isfinite(given) & (given != kept)).mean(1) + _UNSEEN_OUTLIERS
    mean = filled.mean((1, 2), where=live, dtype=np.float64)
    filled -= mean.astype(np.float32)[:, None, None]
    filled *= live
    profiles = _take_line_means(filled, sample, search)
    _weigh(filled, weights)

    raw = spectral.covariance(filled.reshape(bands, -1), count)
    texture = spectral.covariance(_finest_detail(filled, live), count) if bands < FEW_BANDS else raw
    deviation = noise.regression_noise(texture, count)
    extent = np.maximum(full_span(quantiles(kept, [TAIL, 1 - TAIL])), deviation)
    deviation = noise.plausible(deviation, mean, extent)
    moments = Moments(raw, spectral.pooled_covariance(filled, live), count).whitened(deviation)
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
    return Subspace(mean, deviation, np.zeros(bands), basis, eigenvalues, extent, outlier_rate, ranges), piled


def _take_line_means(cube: Floats, sample: Sample, search: Search) -> list[tuple[Floats, Floats]]:
    """In place, since stripes would pass for spectra. Gives the means (band, line) and the lengths of the lines."""
    by_swath = cube.reshape(len(cube), len(sample.live), sample.swaths, -1)
    live, profiles = sample.live.reshape(1, *by_swath.shape[1:]), []
    for wanted, axis in ((search.columns, 1), (search.rows, 3)):
        lengths = live.sum(axis, keepdims=True, dtype=np.float32)
        if wanted is not False and (long := lengths >= SHORTEST_LINE).any():
            means = by_swath.sum(axis, keepdims=True) / np.maximum(lengths, 1) * long
            np.subtract(by_swath, means, out=by_swath, where=live)
            profiles.append((means[:, long[0]], lengths[long]))
    return profiles


def _finest_detail(cube: Floats, live: Mask) -> Floats:
    """Differences that hold a pixel's noise and little of the scene, for when too few bands predict each other."""
    detail, valid = cube, live
    for axis in (1, 2):
        if cube.shape[axis] > 1:
            detail = np.diff(detail, axis=axis) / np.sqrt(2)
            valid = np.delete(valid, 0, axis - 1) & np.delete(valid, -1, axis - 1)
    return detail[:, valid] * np.sqrt(live.sum() / valid.sum()) if valid.any() else cube[:, live]


def _roughness(images: Floats, live: Mask, of_noise: Floats | float) -> Floats:
    """The typical step between pixels in each image, without the noise's. One bright edge does not set it."""
    down = np.diff(images, axis=1)[:, live[1:] & live[:-1]]
    across = np.diff(images, axis=2)[:, live[:, 1:] & live[:, :-1]]
    steps = np.concatenate([down, across], 1)
    if not steps.size:  # no pixel has a neighbour, so each is on its own
        steps = np.sqrt(2) * images[:, live]
    mean_square = np.clip((steps**2).mean(1) - of_noise, _SMOOTHEST, _FAINT)
    return np.sqrt(np.maximum(robust_variance(steps) - of_noise, mean_square), dtype=np.float64)
