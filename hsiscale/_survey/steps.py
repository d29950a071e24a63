"""The survey's steps, from windows to statistics. In all of them detector elements are columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.parallel import IN_ORDER, Ended, Steps
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey.fit import finished
from hsiscale._survey.hot_elements import hot_offsets
from hsiscale._survey.imputation import screen_with_guess
from hsiscale._survey.oversampled import drop_oversampled
from hsiscale._survey.robust import signal_range
from hsiscale._survey.rounds import Estimate, alternate
from hsiscale._survey.sample import Sample, Swath, SwathWindows
from hsiscale._survey.screening import drop_far
from hsiscale._survey.statistics import Direction, Statistics, spectral_breaks
from hsiscale._survey.stripe_evidence import FAINTEST_STRIPES
from hsiscale._survey.stripes import Stripes
from hsiscale._survey.tables import Search, Tables, refined
from hsiscale._survey.texture import measure_texture
from hsiscale._survey.usable import with_enough

_ROUGH_ROWS = 100  # in the first of a swath's two rounds; more rows or rounds change under 0.02 dB
_WILDEST = 1000  # in band ranges; it keeps the squares of the texture measures within float32


@dataclass(frozen=True, eq=False)
class Sampled:
    """What the spectral sample tells. The stripes are those of its own columns and rows."""

    stats: Statistics
    columns: Stripes
    rows: Stripes
    banded: bool  # whether anything is wrong with the rows

    @property
    def elements_are_rows(self) -> bool:
        """Detector elements are the lines whose errors differ most from band to band.

        Only elements are bridged if they are dead in every band, so that counts before faint stripes the other way.
        """

        def claim(lines: Stripes) -> tuple[float, ...]:
            plain, lost = max(lines.widespread, FAINTEST_STRIPES), bool(lines.dead.all(0).any())
            return plain, lost, lines.widespread, lines.independent, lines.found, float(lines.dead.mean())

        return claim(self.rows) > claim(self.columns)

    def with_spectra_of(self, upright: "Sampled | Mask") -> "Sampled":
        """These turned stripes, with the statistics of the sample that was not turned, if that had enough bands."""
        if not isinstance(upright, Sampled):
            return self
        return replace(self, stats=replace(turned(upright.stats), stripes=self.stats.stripes))


@dataclass(frozen=True, eq=False)
class Start:
    sample: Sample
    hot: Floats | None
    estimate: Estimate


def sample_statistics(
    begin: Callable[[list[Floats]], Start], swaths: int, blank: Statistics, steps: Steps, windows: list[Floats]
) -> Sampled:
    """The plan that fills `blank` in with everything but the tables of stripes. `begin` applies `start` to windows."""
    begun = steps.alone(begin, windows)
    estimate = alternate(steps, begun.sample, swaths, begun.estimate)
    return steps.alone(_described, begun.sample, estimate, begun.hot, blank)


def start(swaths: Sequence[SwathWindows], blank: Statistics, search: Search, census: Floats | None) -> Start:
    """`census` has pairs of spectra from all over a scene that is not sampled whole.

    Screening may take the last samples of a band that is nearly all clipped. Then it ends with the bands left.
    """
    sample = _sample_of(swaths, blank, True)
    if census is not None:
        drop_oversampled(sample, census[blank.active], blank.bounds)
    hot = _take_hot_offsets(sample, search)
    guess, weights = screen_with_guess(sample.image, sample.dead)
    sample = replace(sample, guess=guess, weights=weights)
    if not (left := with_enough(sample.image, blank.bounds)).all():
        raise Ended(left)
    return Start(sample, hot, Estimate.first(sample, search))


def _described(sample: Sample, estimate: Estimate, hot: Floats | None, blank: Statistics) -> Sampled:
    fit = finished(sample, estimate)
    model = fit.model
    low, high = signal_range(fit.clean, model.mean)
    span = np.maximum(high - low, model.noise)
    noisy = sample.image.copy()
    noisy.swapaxes(1, 2)[fit.tables.columns.dead] = np.nan
    for image in (noisy, fit.clean):
        image -= low.astype(np.float32)[:, None, None]
        image /= span.astype(np.float32)[:, None, None]
    np.clip(noisy, -_WILDEST, _WILDEST, out=noisy)
    given, clean = ([image[:, *window] for window in sample.windows] for image in (noisy, fit.clean))
    ranges = model.impulse_ranges.astype(np.float64)
    stats = replace(
        blank,
        low=low,
        high=low + span,
        mean=model.mean,
        noise=model.noise,
        photon=model.photon,
        outlier_rate=model.outlier_rate + estimate.impulse_rate,
        impulse_rate=estimate.impulse_rate,
        impulse_values=ranges.mean(2),
        impulse_widths=np.ptp(ranges, axis=2) / 2,
        eigenvalues=model.eigenvalues,
        basis=model.basis,
        roughness=fit.roughness,
        texture=measure_texture(given, clean, model.noise / span, blank.breaks),
        resampled=model.resampled == 1,
        unevenness=model.unevenness,
        component_noise=model.component_noise,
        noise_taps=model.taps,
        autocorrelation=fit.autocorrelation,
        interference=fit.interference,
        streaks=fit.streaks,
        stripe_level=np.hypot(fit.streaks.level if fit.streaks else 0, fit.hum),
    )
    return Sampled(stats, fit.tables.checked(sample, model).after(hot), fit.tables.rows, fit.tables.banded)


def _sample_of(swaths: Sequence[SwathWindows], stats: Statistics, rows: bool) -> Sample:
    sample = Sample.of(swaths, stats.active, stats.bounds)
    if stats.bulk is not None:
        drop_far(sample.image, sample.dead, stats.bulk, rows)
    return sample


def element_stripes(windows: SwathWindows, swath: Swath, stats: Statistics, search: Search) -> Stripes:
    """Of one of the swaths that cover the detector's elements."""
    return _swath_stripes(_sample_of([windows], stats, search.rows is not False), swath, stats, search, elements=True)


def line_stripes(windows: SwathWindows, swath: Swath, stats: Statistics, wanted: bool) -> Stripes:
    """Of one of the swaths that cover the lines across the elements, whose own errors are known by now."""
    sample = _sample_of([windows], stats, False)
    for (rows, _), elements in zip(sample.windows, swath.rows, strict=True):
        offset = np.where(stats.dead[:, elements], np.nan, stats.offset[:, elements])
        sample.image[:, rows] = (sample.image[:, rows] - offset[:, :, None]) / stats.gain[:, elements, None]
    return _swath_stripes(sample, swath, stats, Search(wanted, False), elements=False)


def _swath_stripes(sample: Sample, swath: Swath, stats: Statistics, search: Search, elements: bool) -> Stripes:
    """In float32, as the statistics keep them, since a large scene has many swaths."""
    tables, model, hot = Tables.none(sample), stats.subspace, _take_hot_offsets(sample, search)
    if search.columns:
        tables = _roughly(sample, tables, model, search, elements)
        tables = replace(tables, columns=tables.columns.without_bent_gains(sample.dead))
    tables = refined(IN_ORDER, [sample], tables, model, search, elements)
    found, own = (tables.checked(sample, model) if elements else tables.columns).after(hot), swath.own
    gain, discount = (
        part[:, own].astype(np.float32) if elements else np.ones((1, 1)) for part in (found.gain, found.discount)
    )
    return Stripes(gain, found.offset[:, own].astype(np.float32), found.dead[:, own], found.slit[own], discount)


def _roughly(sample: Sample, tables: Tables, model: Subspace, search: Search, elements: bool) -> Tables:
    """A first round. The second estimates all afresh, so a long swath's needs only some of its rows."""
    step = len(sample.live) // _ROUGH_ROWS
    if search.rows or step < 2:
        return refined(IN_ORDER, [sample], tables, model, search, elements)
    thin = replace(sample, image=sample.image[:, ::step].copy(), weights=sample.weights[::step], windows=[])
    found = refined(IN_ORDER, [thin], Tables.none(thin), model, search, elements).columns
    dead = found.failed  # a noisy element takes more rows to judge
    return replace(tables, columns=replace(tables.columns, gain=found.gain, offset=found.offset, dead=dead))


def _take_hot_offsets(sample: Sample, search: Search) -> Floats | None:
    if len(sample.image) >= FEW_BANDS or search.columns is False:
        return None
    offsets = hot_offsets(sample.image)
    np.subtract(sample.image, offsets[:, None], out=sample.image)
    return offsets


def with_elements(stats: Statistics, swaths: Sequence[Stripes]) -> Statistics:
    gain, offset, dead, slit, discount = (
        np.hstack([getattr(swath, name) for swath in swaths]) for name in ("gain", "offset", "dead", "slit", "discount")
    )
    gain, offset = np.where(dead, 1, gain * slit).astype(np.float32), np.where(dead, 0, offset).astype(np.float32)
    signal_variance = stats.noise**2 * stats.subspace.signal_variance
    error = ((gain - 1) * stats.mean[:, None] + offset) ** 2 + (gain - 1) ** 2 * signal_variance[:, None]
    level, dust = np.sqrt(stats.stripe_level**2 + error.mean(1)), slit if slit.min() < 1 else None
    discount = np.where(dead, 0, discount).astype(np.float32)
    stats = replace(stats, gain=gain, offset=offset, dead=dead, slit=dust, stripe_level=level)
    return replace(stats, discount=discount) if discount.any() else stats


def with_lines(stats: Statistics, swaths: Sequence[Stripes]) -> Statistics:
    offset = np.hstack([np.where(swath.dead, np.nan, swath.offset) for swath in swaths]).astype(np.float32, copy=False)
    if not offset.any():
        return stats
    variance = np.array([np.square(np.nan_to_num(band), dtype=np.float64).mean() for band in offset])
    return replace(stats, line_offset=offset, stripe_level=np.sqrt(stats.stripe_level**2 + variance))


def turned(stats: Statistics) -> Statistics:
    """What was learnt of the transposed scene, for the scene itself."""
    streaks, waves, correlation = stats.streaks, stats.interference, stats.autocorrelation
    return replace(
        stats,
        autocorrelation=None if correlation is None else correlation.T.copy(),
        streaks=streaks and replace(streaks, heading=mirrored(streaks.heading)),
        interference=waves and replace(waves, frequency=waves.frequency[:, ::-1].copy()),
    )


def mirrored(heading: float) -> float:
    """The heading of the same lines in the transposed scene."""
    mirror = round(90 - heading % 180, 6)
    # A diagonal would be turned the same way in both.
    return mirror * 1.0001 if abs(heading) == 45 else mirror


def blank_statistics(
    shape: tuple[int, int, int], active: Mask, wavelength: Floats | None, gaps: Mask, stripes: Direction, dead: Mask
) -> Statistics:
    """Of a scene about whose spectra nothing is known yet."""
    zeros, none = np.zeros(len(dead)), np.zeros(0)
    return Statistics(
        shape=shape,
        active=active,
        wavelength=wavelength,
        breaks=spectral_breaks(wavelength, active),
        gaps=gaps,
        low=zeros,
        high=zeros,
        mean=zeros,
        noise=zeros,
        photon=zeros,
        outlier_rate=zeros,
        impulse_rate=zeros,
        impulse_values=np.full((len(dead), 2), np.nan),
        eigenvalues=none,
        basis=np.zeros((len(dead), 0)),
        roughness=none,
        stripes=stripes,
        stripe_level=zeros,
        gain=np.ones(dead.shape, np.float32),
        offset=np.zeros(dead.shape, np.float32),
        dead=dead,
    )
