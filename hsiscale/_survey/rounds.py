"""The rounds of the fit, which alternate between the parts of the observation model.

A round corrects the stripes, fits every pixel robustly, and takes the noise and the subspace from the result. All that
looks at pixels is done swath by swath, and only the swaths' sums come together.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.autoregression import as_matrix
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.parallel import IN_ORDER, Steps
from hsiscale._numerics.subspace import Projection, Subspace, components, fill
from hsiscale._numerics.weighted_fit import MISSING
from hsiscale._survey import heading, noise, spectral
from hsiscale._survey.band_correlation import how_noisy, shared_noise
from hsiscale._survey.derived_bands import DerivedBands
from hsiscale._survey.details import Details, DetailSums
from hsiscale._survey.few_bands import SOME_BANDS, measured_ground, photon_share, spatial_noise
from hsiscale._survey.first_model import first_model
from hsiscale._survey.heading import Course
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import Moments, Products
from hsiscale._survey.tables import Search, Tables, refined

# The second round finds the streaks, and the third is the first without them. Each further one would double the effect
# that a few pixels have on the tables, for 0.02 dB. Only a map whose streaks wander may take a fourth.
_ROUNDS = 3
_SETTLED, _ROUGH = 0.015, 0.1  # the mean relative change of the noise in a round
_STRIPED = 0.3, 1.0  # noise deviations: from stripes whose remains could make no component, to those that often do
_LONG_COLUMN = 32  # pixels. The mean of fewer would take over 3 % of the noise with it.
_REVEALED = 2.0, 5.0  # times less of a band is left to its residual after a round: from a better fit, to a new signal


@dataclass(frozen=True, eq=False)
class Estimate:
    """What one round hands to the next."""

    model: Subspace
    tables: Tables
    search: Search
    impulse_rate: Floats  # of the samples in the model's `impulse_ranges`
    most_noise: Floats  # see `registration`
    judged: Tables  # as the round found them, before it unmasked any line
    course: Course | None = None
    redundancy: float = 1.0
    change: float = np.inf
    mostly_noise: float = 1.0  # the least that `how_noisy` has shown since the streaks were sought

    @property
    def told_in_space(self) -> bool:
        """Whether the bands were too few to tell the noise by themselves."""
        return self.mostly_noise < 1 and len(self.model.noise) < SOME_BANDS

    @classmethod
    def first(cls, sample: Sample, search: Search) -> Self:
        (model, impulse_rate, most_noise), tables = first_model(sample.guessed(), search), Tables.none(sample)
        return cls(model, tables, search, impulse_rate, most_noise, tables)


def alternate(steps: Steps, sample: Sample, count: int, estimate: Estimate) -> Estimate:
    """The plan of the rounds that every sample takes. It has `count` swaths.

    The first model lacks the faint components, so it would fill large gaps worse than the sample's own guess.
    """
    swaths = steps.parts(Sample.swath, sample, count)
    estimate = _round(steps, sample, [steps.run(Sample.guessed, swath) for swath in swaths], estimate, 1)
    for number in range(2, _ROUNDS + 1):
        estimate = _round(steps, sample, swaths, estimate, number)
    return estimate


def settled(sample: Sample, estimate: Estimate) -> Estimate:
    """After what only some samples take: a further round, and the last tables."""
    course = estimate.course
    if course and course.wander and course.heading % 90 and estimate.change >= _SETTLED:
        swaths = IN_ORDER.parts(Sample.swath, sample, sample.swaths)
        estimate = _round(IN_ORDER, sample, swaths, estimate, _ROUNDS + 1)
    if sample.swaths > 1:  # the tables of a sample that is not the whole scene are not kept
        return estimate
    last, judged = refined(IN_ORDER, [sample], estimate.tables, estimate.model, estimate.search), estimate.judged
    return replace(estimate, tables=Tables(last.columns.averaged(judged.columns), last.rows.averaged(judged.rows)))


def _round(steps: Steps, sample: Sample, swaths: list[Sample], estimate: Estimate, number: int) -> Estimate:
    model = estimate.model
    tables = refined(steps, swaths, estimate.tables, model, steps.run(_search_in_round, estimate.search, number))
    projections = [(steps.run(Tables.project, tables, swath, model), swath) for swath in swaths]
    if number == 2:  # before that, the residual still holds much of the scene
        estimate = _between_pixels(steps, sample, projections, estimate, tables)
    striped = steps.run(_striped, tables, model)
    sums = [steps.run(_sums, *part, model, estimate.course, striped) for part in projections]
    return steps.alone(_refit, sample, estimate, tables, sums, number)


def _search_in_round(search: Search, number: int) -> Search:
    """At first the subspace lacks so much of the scene that chance would decide what passes for a road."""
    return replace(search, roads=number >= _ROUNDS)


def _between_pixels(
    steps: Steps, sample: Sample, projections: list[tuple[Projection, Sample]], estimate: Estimate, tables: Tables
) -> Estimate:
    """The plan that finds the streaks, if there are any, and what pixels share of their noise."""
    residuals = [(steps.run(_residual, projection, swath, estimate.model), swath) for projection, swath in projections]
    shared = steps.run(_shared, [steps.run(noise.lagged_sums, *part) for part in residuals], estimate.search, tables)
    streaked = [steps.run(_if_streaked, residual, shared) for residual, _ in residuals]
    return steps.alone(_with_shared, sample, estimate, tables, shared, streaked)


def _residual(projection: Projection, swath: Sample, model: Subspace) -> Floats:
    residual = components(replace(projection, values=projection.values.copy()), model).residual()
    return np.multiply(residual, np.sqrt(swath.weights), out=residual)


@dataclass(frozen=True, eq=False)
class _Shared:
    correlation: Floats
    heading: float | None


def _shared(sums: list[Floats], search: Search, tables: Tables) -> _Shared:
    total, bands, angle = np.sum(sums, 0), len(tables.columns.gain), search.heading
    correlation = noise.autocorrelation(total, bands)
    if angle is None and search.automatic:
        angle = heading.find_heading(correlation, bands * round(total[1].max()))
        angle = None if angle is None else heading.on_tabled_axis(angle, tables.columns.found, tables.rows.found)
        if angle is not None and angle % 90 and bands < FEW_BANDS:  # their residual holds roads and bridges too
            angle = None
    return _Shared(correlation, angle)


def _if_streaked(residual: Floats, shared: _Shared) -> Floats:
    """Only streaks are followed through all the swaths at once. Otherwise the residual can stay where it is."""
    return np.zeros(0) if shared.heading is None else residual


def _with_shared(
    sample: Sample, estimate: Estimate, tables: Tables, shared: _Shared, residuals: list[Floats]
) -> Estimate:
    course, search = None, estimate.search
    if shared.heading is not None:
        residual = np.concatenate(residuals, 2) if len(residuals) > 1 else residuals[0]
        course = heading.follow(residual, sample, shared.heading, search.heading is not None)
        if search.heading is None and not course.widespread:
            course = None
    return replace(
        estimate,
        model=replace(estimate.model, resampled=heading.resampling(course, shared.correlation)),
        search=search if tables.banded else replace(search, rows=False),
        course=course,
        redundancy=noise.redundancy(shared.correlation),
    )


@dataclass(frozen=True, eq=False)
class _Sums:
    """Over the pixels of a swath, with its outliers and gaps filled."""

    live: Mask
    residuals: Floats
    filled: Floats  # the number of each band's samples that were
    products: Products
    within_lines: Products | None  # without the means of the streaks, or else of striped columns
    details: DetailSums
    cube: Floats | None  # of few bands, whose noise is told in space
    gappy: Mask | None  # the ground on which one of those is missing


def _striped(tables: Tables, model: Subspace) -> float:
    """The share of the columns' means that is kept out of the span. Few bands could not tell a road from a stripe."""
    return float(np.interp(tables.columns.usual_size(model), _STRIPED, (0, 1))) * (len(model.noise) >= FEW_BANDS)


def _sums(projection: Projection, swath: Sample, model: Subspace, course: Course | None, striped: float) -> _Sums:
    weights, live = swath.weights, projection.live
    cube = np.concatenate([projection.values, live[None]], dtype=np.float32)
    fill(replace(projection, values=cube[:-1]), model, spectral.REACH)
    filled = projection.outlier.sum((1, 2)) / MISSING - (~live).sum()
    details = DetailSums.of(cube[:-1], weights * live)
    within_lines = Products.of(course.without_lines(cube, weights * live, swath.columns), live) if course else None
    cube *= np.sqrt(weights)
    products = Products.of(cube, live)
    if striped and not course:
        within_lines = products.within_columns(cube, striped * (live.sum(0) >= _LONG_COLUMN))
    few = (cube, swath.wide_gaps) if len(filled) < SOME_BANDS else (None, None)
    residuals = noise.residual_sums(projection, model, weights)
    return _Sums(live, residuals, filled, products, within_lines, details, *few)


def _refit(sample: Sample, estimate: Estimate, tables: Tables, sums: list[_Sums], number: int) -> Estimate:
    earlier, (model, mostly_noise, own) = estimate.model, _refitted(estimate, sums, number)
    # A band's own signal was in the residual until now, and no later round could tell the stripes that it gave.
    revealed = np.interp((1 - earlier.leverage) / (1 - model.leverage), _REVEALED, (0, 1)) * (len(own) >= FEW_BANDS)
    tables = replace(tables, columns=tables.columns.faded(np.maximum(own * (number == 1), revealed)))
    change = float(np.mean(np.abs(np.log(model.noise / earlier.noise))))
    # Such a model must not condemn a line for good. Nor must gains that were fitted before shared noise was known.
    rough = number == 1 or change > _ROUGH or (number == 2 and earlier.taps is not None)
    kept = tables.unmasked(sample) if rough else tables
    estimate = replace(estimate, model=model, tables=kept, judged=tables, change=change)
    return estimate if number == 1 else replace(estimate, mostly_noise=mostly_noise)


def _refitted(estimate: Estimate, sums: list[_Sums], number: int) -> tuple[Subspace, float, Floats]:
    """Also `how_noisy` the bands are, and how plainly each has a signal of its own."""
    model, course, live = estimate.model, estimate.course, np.hstack([part.live for part in sums])
    later = number > 1
    shift = np.sum([part.products.plain[-1, :-1] for part in sums], 0) / live.sum()
    filled = np.sum([part.filled for part in sums], 0) / live.sum()
    if model.taps is not None:  # the neighbouring bands gave a filled sample some of its noise back
        filled /= (as_matrix(model.taps) ** 2).sum(0)
    total = Moments.of([part.products for part in sums], live, shift, filled)
    derived, residuals = DerivedBands.of(total, model.noise), np.sum([part.residuals for part in sums], 0)
    repeated = total.plain - derived.apart(total.plain)
    measured, seen = noise.with_measured_noise(model, residuals, repeated, shift, damped=later)
    unseen = (1 - (1 - filled) * np.minimum(seen, 1)) * (measured.noise / model.noise) ** 2
    moments = total = derived.moments_apart(total.with_noise(unseen - filled))
    lines = [part.within_lines for part in sums if part.within_lines]
    within_lines = derived.moments_apart(Moments.of(lines, live, shift, unseen)) if lines else None
    if course and within_lines:  # no table holds streaks, so they must stay out of the noise too
        moments = within_lines = within_lines.with_noise_of(total, model.basis)

    if len(shift) < FEW_BANDS:
        measured = replace(measured, photon=measured.photon * photon_share(measured, model))
    independent: Floats = measured.noise / model.noise
    lacking = noise.lacking_variance(moments, model)
    # Once a band's noise is found to be small, its lesser impulses pass for signal, and would look like more noise.
    mostly_noise = min(how_noisy(moments, lacking), estimate.mostly_noise)
    # Until streaks have been sought, they would pass for texture.
    trust = mostly_noise if len(shift) < (SOME_BANDS if later else FEW_BANDS) else 1
    spatial = _told_in_space(estimate, measured, sums, shift, number >= _ROUNDS) if trust < 1 else independent

    def within_spatial(deviation: Floats) -> Floats:
        """What the other bands leave of a band is texture too, unless they are trusted."""
        return np.asarray(deviation**trust * np.minimum(spatial, deviation) ** (1 - trust))

    independent = spatial if len(shift) < FEW_BANDS else within_spatial(independent)
    details = Details.of([part.details for part in sums], unseen + lacking)
    details = replace(details, covariances=np.array([derived.apart(part) for part in details.covariances]))
    plain = moments.plain + np.diag(lacking)
    own, fine = details.own_signals(plain, moments.count)
    fine = noise.plausible(model.noise * fine, model.mean, model.span) / model.noise
    independent = independent ** (1 - own) * within_spatial(fine) ** own
    left = np.minimum(estimate.most_noise / (independent * model.noise), 1)
    independent, own = independent * left, np.maximum(own, 1 - left**2)
    deviation, taps = shared_noise(plain, details, mostly_noise, independent)
    white = total.whitened(deviation, taps)
    span = _span(white, within_lines and within_lines.whitened(deviation, taps), estimate.redundancy, trust)
    basis, eigenvalues = spectral.principal_axes(span, white.plain, taps)
    refitted = replace(
        measured,
        mean=model.mean + shift * model.noise,
        noise=model.noise * deviation,
        photon=measured.photon * (model.noise * deviation / measured.noise) ** 2,
        basis=basis,
        eigenvalues=eigenvalues,
        taps=taps,
    )
    return refitted, mostly_noise, own


def _span(total: Moments, within_lines: Moments | None, redundancy: float, trust: float) -> Floats:
    """Streaks, and what the tables leave of stripes, are too few lines to average out.

    Their chance patterns would pass for spectra, along which the next round could tell the stripes still less. But a
    road is signal, and strong streaks that stayed outside would be kept as rare signals.
    """
    span = spectral.signal_span(within_lines or total, redundancy, trust)
    return spectral.with_strong_components(span, total.plain) if within_lines else span


def _told_in_space(estimate: Estimate, measured: Subspace, sums: list[_Sums], shift: Floats, mended: bool) -> Floats:
    """The deviations in the model's units, where the bands are too few for the `measured` ones to be relied on."""
    cube, gappy = np.concatenate([part.cube for part in sums], 2), np.concatenate([part.gappy for part in sums], 1)
    model, filled = estimate.model, cube[:-1] - shift.astype(np.float32)[:, None, None] * cube[-1]
    slope = measured.photon * model.noise / measured.noise**2
    level = np.maximum(1 + slope[:, None, None] * filled, 0.2)
    mean, streaked = model.mean / model.noise + shift, estimate.course is not None
    if (spatial := spatial_noise(filled, mean, level, measured_ground(cube[-1] > 0, gappy), streaked, mended)) is None:
        return measured.noise / model.noise
    return noise.plausible(model.noise * spatial, model.mean, model.span) / model.noise
