"""Stripes along the columns of an image: a gain and an offset for each line in each band.

Rows are treated by turning the image. A round has four steps.

1. Each line's residual gives its level and gain, or shows that it has failed (`elements`).
2. Levels and gains are shrunk by empirical Bayes, so that clean lines stay untouched (`stripe_levels`).
3. Dust on the slit dims a column alike in all bands, and shows as a ratio to its neighbours (`slit`).
4. The residuals cannot show the part of a stripe that lies within the subspace. That comes from the steps between
   neighbouring lines (`stripes_within`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.gaps import FEW_BANDS, RUN
from hsiscale._numerics.images import combine
from hsiscale._numerics.line_steps import Lines
from hsiscale._numerics.subspace import Projection, Subspace
from hsiscale._survey.elements import SHORTEST_LINE, ElementFits, as_columns, second_half
from hsiscale._survey.robust import MAD, median_where
from hsiscale._survey.sample import Sample
from hsiscale._survey.slit import dust_shadows
from hsiscale._survey.stripe_evidence import FAINTEST_STRIPES, Evidence
from hsiscale._survey.stripe_levels import continuous_patterns, shrunk
from hsiscale._survey.stripes_within import from_steps

_SURE_LENGTH = 64  # pixels. A sample has so many short rows that impulses make a few of them look dead.
_FEWEST_SAMPLES = 3  # that clipping leaves a line in one band of many. Their median withstands an impulse.
_WIDEST_GAINS = 0.1  # deviation of the prior for ordinary elements; a flat column says nothing of its gain
_GAINS = 0.25, 4.0  # the range of a correction; a weaker element is masked
_GAINS_OF_FEW = 0.9, 1.1  # the same where too few bands predict the signal for a larger one to be believed
_PLAIN_GAINS = 1.5, 2.5  # their variance over their error's, which chance and the model's misfit raise to the first
_UNEVEN_DETECTOR = 0.05, 0.15  # of the bands have such gains, so that the others' fainter ones are real too
_PLAIN_GAIN = 4.0, 6.0  # standard errors; chance gives a few of a detector's 100,000 elements the first
_ROWS_AT_A_TIME = 8  # of a residual, which then stays in the cache


@dataclass(frozen=True, eq=False)
class Stripes:
    """observed = gain * slit * true + offset."""

    gain: Floats  # (band, line)
    offset: Floats
    dead: Mask
    slit: Floats  # (line,)
    discount: Floats  # (band, line): how near a noisy element has come to being masked, from 0 to 1
    independent: float = 0.0  # the variance of stripes that differ from band to band, in noise units
    widespread: float = 0.0  # the same, without the few lines that dwarf the rest
    shared: bool = False  # whether there are stripes that many bands share

    @classmethod
    def none(cls, dead: Mask, discount: Floats | None = None) -> Self:
        zeros = np.zeros(dead.shape)
        return cls(zeros + 1, zeros, dead, np.ones(dead.shape[1]), zeros if discount is None else discount)

    @property
    def found(self) -> bool:
        return self.independent > 0 or self.shared or bool((self.slit < 1).any())

    @property
    def plain(self) -> bool:
        """Whether more lines have stripes than the few that a fault would give."""
        return self.widespread > FAINTEST_STRIPES

    @property
    def failed(self) -> Mask:
        """The masked elements, without those that are only noisy."""
        return self.dead & (self.discount < 1)

    def usual_size(self, model: Subspace) -> float:
        """Of the median line's corrections, as their RMS over the bands in noise deviations."""
        return float(np.sqrt(np.median((model.at_the_mean(self.gain, self.offset) ** 2).mean(0))))

    def averaged(self, earlier: Self) -> Self:
        """With those of the round before. Where the stripes are in doubt the rounds do not settle, but wander."""
        if not (self.found and earlier.found):
            return self
        share = ~earlier.dead / 2
        gain, offset = (
            self.gain + share * (earlier.gain - self.gain),
            self.offset + share * (earlier.offset - self.offset),
        )
        return replace(self, gain=gain, offset=offset)

    def faded(self, shares: Floats) -> Self:
        """With that share of each band's corrections undone."""
        if not shares.any():
            return self
        kept = 1 - shares[:, None]
        return replace(self, gain=1 + kept * (self.gain - 1), offset=kept * self.offset)

    def without_bent_gains(self, masked: Mask) -> Self:
        """Dead elements that were not yet `masked` have bent their lines' fit, which no later round would undo."""
        bent = (self.failed & ~masked).any(0)
        return replace(self, gain=np.where(bent, 1, self.gain), offset=np.where(bent, 0, self.offset))

    def after(self, taken: Floats | None) -> Self:
        """With the offsets that were taken from the image before these were fitted."""
        if taken is None or not taken.any():
            return self
        return replace(self, offset=self.offset + taken, shared=True)


@dataclass(frozen=True, eq=False)
class LineView:
    """What a round needs of a projection, turned so that the lines are columns."""

    fits: ElementFits
    given: Integers  # (band, line): the samples that have a value
    images: Floats  # of the coefficients
    live: Mask
    real: Mask  # (line,): false between the sample's windows

    @classmethod
    def of(cls, projection: Projection, model: Subspace, swath: Sample, turned: bool) -> Self:
        images, live = (as_columns(part, turned) for part in (projection.images(model), projection.live))
        given, real = swath.row_counts if turned else swath.column_counts, np.zeros(live.shape[1], bool)
        for rows, columns in swath.windows:
            real[rows if turned else columns] = True
        return cls(ElementFits.of(projection, model, swath.weights, turned), given, images, live, real)

    @classmethod
    def side_by_side(cls, views: Sequence[Self]) -> Self:
        names = "given", "images", "live", "real"
        joined = (np.concatenate([getattr(view, name) for view in views], -1) for name in names)
        return cls(ElementFits.side_by_side([view.fits for view in views]), *joined)


@dataclass(frozen=True, eq=False)
class Levels:
    """The first step of a round. Tables are (band, line), in noise units."""

    view: LineView
    stripes: Stripes  # those of the round before, with the lines that have failed since
    known: Mask
    observed: Floats  # the whole error, since each round estimates it afresh: what is applied already, and what is left
    error: Floats  # its variance
    patterns: Floats  # see `continuous_patterns`
    doubt: Floats


def levels_of(
    stripes: Stripes, view: LineView, model: Subspace, elements: bool, wanted: bool | None, roads: bool
) -> Levels | Stripes:
    """From a view of the image as `stripes` correct it. If there is nothing to correct, it gives the round's result.

    Stripes are corrected if `wanted`, or for None if there is evidence of them. Failed lines are masked in any case.
    Only lines that are detector `elements` have gains, dust and a noise of their own.
    """
    fits, given, dead, discount = view.fits, view.given, stripes.dead, stripes.discount
    failed = dead
    if len(dead) >= RUN:  # the residual of one or two bands is the ground's
        discount = np.maximum(discount, fits.noisy(model.leverage)) if elements else discount
        failed = dead | (fits.dead(stripes.gain, given) & (elements | (given >= _SURE_LENGTH)))
        dead = failed | (discount >= 1)
    # A noisy element keeps its corrections. If a later round judged it without them, it would seem noisier still.
    fewest = _FEWEST_SAMPLES if len(dead) >= FEW_BANDS else SHORTEST_LINE
    known = (fits.count >= fewest) & (fits.count.max(0) >= SHORTEST_LINE) & ~failed
    if wanted is False or not known.any():
        return Stripes.none(dead, discount)
    mean, noise = model.mean[:, None], model.noise[:, None]
    applied = stripes.offset / noise + (stripes.gain - 1) * stripes.slit * (mean / noise + fits.signal)
    observed = np.where(known, applied + fits.level * (stripes.gain * stripes.slit), 0)
    error = np.where(known, 1 / np.maximum(fits.weight, 1e-6), np.inf)
    patterns, doubt = continuous_patterns(observed, error, model.basis) if roads else (model.basis[:, :0], np.zeros(0))
    return Levels(view, replace(stripes, dead=dead, discount=discount), known, observed, error, patterns, doubt)


def refined(
    levels: Levels, beyond: Floats, model: Subspace, elements: bool, wanted: bool | None, in_part: bool
) -> Stripes:
    """The other steps. `beyond` are the images of the levels' patterns. The lines may be seen only `in_part`."""
    stripes, fits, live, known = levels.stripes, levels.view.fits, levels.view.live, levels.known
    observed, error, patterns, columns = levels.observed, levels.error, levels.patterns, len(stripes.slit)
    mean, noise, scale = model.mean[:, None], model.noise[:, None], stripes.gain * stripes.slit
    basis = np.hstack([model.basis, patterns])
    level, inside, unknown = shrunk(observed, error, basis, np.inf)
    length = float(np.median(fits.count[known]))
    faintest = max(FAINTEST_STRIPES, 1.5 / length)  # a stripe below the error of a line's mean cannot be measured
    if model.taps is not None:  # whitening the noise that bands share amplifies stripes that they do not
        faintest /= (model.taps**2).sum(1).mean()
    evidence = Evidence.of(observed - basis @ inside, fits.split * scale, known, faintest)

    images, halves = levels.view.images, Lines(second_half(live) * columns + np.arange(columns), (2, columns))
    ground = images + (model.basis.T @ (mean / noise)).astype(np.float32)[:, None]
    striped = evidence.widespread > 0
    dusty = elements and (striped or len(basis) >= FEW_BANDS)  # in few bands a dark road may have the ground's colour
    slit = dust_shadows(ground * stripes.slit.astype(np.float32), live, halves, striped) if dusty else np.ones(columns)
    shadows = slit / stripes.slit
    if (shadows != 1).any():  # they also dim the part of the mean spectrum that lies outside the subspace
        outside = mean / noise - model.basis @ (model.basis.T @ (mean / noise))
        level, inside, unknown = shrunk(observed + outside * (1 - shadows) * scale * known, error, basis, np.inf)
    # What the fit's shrinkage leaves of a faint component is in the images, and through the levels in `inside` too.
    twice = (model.basis.T @ (fits.level * known)).astype(np.float32)[:, None]
    images = np.concatenate([images - twice + ground * (1 / shadows - 1).astype(np.float32), beyond])
    images += inside[:, None].astype(np.float32)
    within, plain = from_steps(images, live & known.any(0), levels.view.real, halves, basis, unknown, evidence)
    level += within
    # What the steps leave of a pattern that may be no ground's is stripes after all.
    level += patterns * levels.doubt @ (inside[model.basis.shape[1] :] - patterns.T @ within)

    gain = stripes.gain
    if elements:
        long = known & (fits.count >= SHORTEST_LINE)
        observed = np.where(long, gain * (1 + fits.slope) - 1, 0)
        error = np.where(long, error / np.maximum(fits.spread, 1e-9), np.inf)
        slope, _, _ = shrunk(observed, error, basis[:, :0], _WIDEST_GAINS**2)
        slope *= _believed(observed, error) if in_part else 1
        gain = np.clip(1 + slope, *(_GAINS if len(gain) >= FEW_BANDS else _GAINS_OF_FEW))
    if not wanted:
        share = evidence.share(plain)
        level, gain = share * level, 1 + share * (gain - 1)
    offset = level * known * noise - (gain - 1) * stripes.slit * (mean + fits.signal * noise)
    dead, discount = stripes.dead, stripes.discount
    result = Stripes(gain, offset, dead, slit, discount, evidence.variance, evidence.widespread, bool(plain.max() > 1))
    return result if wanted or result.found else Stripes.none(dead, discount)


def _believed(slopes: Floats, error: Floats) -> Floats:
    """From 0 to 1, where the gains (band, line) plainly differ, or one plainly differs from the rest.

    A gain that chance might have given does next to nothing for the ground that it was fitted on. But if that was
    dark and even, as water is, its error grows to many noise deviations on bright ground elsewhere in the line.
    """
    known, of_steps = np.isfinite(error), error[:, 1:] + error[:, :-1]
    if not of_steps.size:
        return np.zeros(slopes.shape)
    squares = (slopes - median_where(slopes, known, 1, 0)) ** 2 / error
    alone = np.sqrt(squares / np.maximum(MAD**2 * median_where(squares, known, 1, 0), 1))
    # Ground that the model misfits gives neighbouring lines the same slope, so the steps between them tell.
    spread = MAD**2 * median_where(np.diff(slopes) ** 2 / of_steps, np.isfinite(of_steps), 1, 0)
    of_bands = np.interp(spread, _PLAIN_GAINS, (0, 1))
    of_bands = np.maximum(of_bands, np.interp(of_bands.mean(), _UNEVEN_DETECTOR, (0, 1)))
    return np.maximum(of_bands, np.interp(alone, _PLAIN_GAIN, (0, 1)))


def pattern_images(patterns: Floats, projection: Projection, levels: Floats, turned: bool) -> Floats:
    """The images of spectra beyond the subspace, without the lines' levels and the outliers."""
    images = np.empty((patterns.shape[1], *projection.live.shape), np.float32)
    levels = np.broadcast_to(np.expand_dims(levels.astype(np.float32), 1 + turned), projection.fit.shape)
    for top in range(0, images.shape[1] if patterns.size else 0, _ROWS_AT_A_TIME):
        rows = np.s_[:, top : top + _ROWS_AT_A_TIME]
        residual = projection.values[rows] - projection.fit[rows]
        residual -= levels[rows]
        residual *= projection.outlier[rows] == 0
        images[rows] = combine(patterns.T, residual)
    return as_columns(images, turned)
