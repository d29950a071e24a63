"""Finds streaks (`_numerics/streaks.py`): their heading, whether they wander, and their covariance.

The residual of the subspace fit is nearly pure noise and stripes. Resampling correlates it over a pixel or two in every
direction; stripes correlate it far along one. Roads and crop rows are within the subspace, so they have no say.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates, median_filter

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.images import combine
from hsiscale._numerics.line_steps import Lines, step_weights, steps_across, worse_end
from hsiscale._numerics.streaks import FOLLOWED, REACH, Streaks, guessed, lines_along, slope_of, swings, upright
from hsiscale._numerics.subspace import Components
from hsiscale._survey.noise import CLIP, LONGEST_LAG, shared_by_neighbours
from hsiscale._survey.sample import Sample
from hsiscale._survey.stripe_covariance import among_alike, step_filter

_HEADINGS = np.arange(-899, 901) / 10  # a tenth of a degree is a tenth of a pixel over the window along a line
_NEAREST_LAG = 3  # pixels: beyond what cubic interpolation shares
_ASIDE = 3  # pixels to either side of a ray, where only the scene's faint remains correlate
_FAINTEST = 0.015  # stripe variance as a share of the noise's; real scenes without stripes reach 0.01
_CERTAIN = 6.0  # standard errors
_NEAR_AXIS = 6  # degrees: a pixel aside at the distance where a table has taken half of the correlation
_MOST_GUIDES = 96  # bands: they track a line to a twentieth of a pixel
_RELIABLE = 0.7  # the share of the tracked swings that two halves of the bands must agree on
_BETTER = 1.2  # times the variance along straight lines, for tracking to be worth its time
_STRETCH = 3  # segments: two such stretches fit in a window of the sample
# The steps of one or two lines, and the share of the variance that the others must hold. Real streaks leave them 0.7.
_A_FEW, _WIDESPREAD = 6, 0.2
_LEAST_SHARE = 0.05  # of a mode's steps, below which its remaining stripes are less than the noise


def find_heading(autocorrelation: Floats, samples: int) -> float | None:
    """The ray along which the residual's autocorrelation stands highest above its sides, if it is plain."""
    sine, cosine = np.sin(np.radians(_HEADINGS))[:, None], np.cos(np.radians(_HEADINGS))[:, None]
    distance = np.arange(_NEAREST_LAG, LONGEST_LAG - _ASIDE)

    def along(aside: int) -> Floats:
        down, across = sine * aside - cosine * distance, cosine * aside + sine * distance
        return map_coordinates(autocorrelation, [LONGEST_LAG + down, LONGEST_LAG + across]).mean(1)

    ridge = along(0) - (along(_ASIDE) + along(-_ASIDE)) / 2
    return float(_HEADINGS[ridge.argmax()]) if ridge.max() > max(_FAINTEST, _CERTAIN / np.sqrt(samples)) else None


def on_tabled_axis(heading: float, columns: bool, rows: bool) -> float:
    """Streaks near the lines of a table are what it left. It took their means, which pushes the best ray aside."""
    if columns and abs(heading) < _NEAR_AXIS:
        return 0.0
    return 90.0 if rows and abs(heading) > 90 - _NEAR_AXIS else heading


@dataclass(frozen=True, eq=False)
class Course:
    """Where the streaks run in a sample."""

    heading: float
    lines: Lines  # of the upright sample
    variance: Floats  # of the streaks in each band of the residual
    widespread: bool  # whether they are more than the line or two of a fault
    wander: float = 0.0

    @property
    def guides(self) -> Integers:
        return np.sort(np.argsort(-self.variance, kind="stable")[:_MOST_GUIDES])

    def without_lines(self, cube: Floats, weights: Floats, columns: slice) -> Floats:
        """A swath's cube less its mean along each line, times the root of the weights that the mean is taken with.

        The scene loses a little of its variance, and no direction.
        """
        weights, cells = upright(self.heading, weights), upright(self.heading, self.lines.cells)[:, columns]
        departures = replace(self.lines, cells=upright(self.heading, cells)).departures(
            upright(self.heading, cube), weights
        )
        departures *= np.sqrt(weights)
        return upright(self.heading, departures)


def resampling(course: Course | None, autocorrelation: Floats) -> float:
    """From 0 to 1, how plainly the scene was resampled. Nothing else makes stripes oblique."""
    return 1.0 if course and (course.wander or course.heading % 90) else shared_by_neighbours(autocorrelation)


def follow(residual: Floats, sample: Sample, heading: float, given: bool) -> Course:
    """The course along which the stripes last best: straight, or tracked. A `given` heading is not adjusted."""
    steep = abs(heading) > 45
    residual, live = np.clip(upright(heading, residual), -CLIP, CLIP), upright(heading, sample.live)
    windows = [(columns, rows) if steep else (rows, columns) for rows, columns in sample.windows]
    steps, valid = steps_across(residual, live)

    def course(heading: float, swing: Floats | float = 0.0) -> Course:
        lines = _lines_of_windows(np.full(live.shape, slope_of(heading)) + swing, windows)
        return Course(heading, lines, *_lasting_variance(steps, valid, lines))

    def swing_field(bands: Integers, heading: float) -> Floats:
        field = np.zeros(live.shape)
        for window in windows:
            field[window] = swings(residual[bands, *window], slope_of(heading))
        return field

    straight = course(heading)
    guides = straight.guides
    if not given and heading % 90:  # the best ray of lines that wander lies toward one end of their swing
        angle = np.degrees(np.arctan(slope_of(heading) + swing_field(guides, heading)[live].mean()))
        angle = np.clip(angle, -44.9, 44.9)
        heading = round(float(90 - (-angle) % 180 if steep else -angle), 1)
    # Two halves of the bands have the same swings, and noise of their own.
    one, other = (swing_field(guides[start::2], heading)[live] for start in (0, 1))
    wander = float(min(np.mean(one * other) / max(np.mean((one + other) ** 2) / 4, 1e-9), 1))
    if wander < _RELIABLE:
        return straight
    tracked = replace(course(heading, wander * swing_field(guides, heading)), wander=wander)
    return tracked if tracked.variance.mean() > _BETTER * straight.variance.mean() else straight


def streak_model(parts: Components, of_pixels: Floats, course: Course, spectra: Floats, noise: Floats) -> Streaks:
    """`spectra` (band, component) are those of the coefficient images, in units of the `noise`."""
    steps, valid = steps_across(upright(course.heading, parts.images), upright(course.heading, parts.live))
    trust = 1 - worse_end(upright(course.heading, np.maximum(1 - of_pixels, guessed(parts.lost, parts.live))))
    weights, flat = step_weights(steps, valid * trust, course.lines)
    variance = course.variance / np.maximum(1 - (parts.basis**2).sum(1), 0.2)  # the fit took its share of them
    independent = parts.basis.T @ (variance[:, None] * parts.basis)
    # A band that was interpolated from others has almost no noise, and would make every spectrum look narrow.
    shapes = spectra * (noise / median_filter(noise, 9))[:, None]
    model, shared = step_filter(steps, weights, course.lines, _STRETCH, independent, shapes, True)

    energy = np.tensordot(combine(model.filters, steps) ** 2, weights, 2) / max(weights.sum(), 1e-6)
    share = 2 * among_alike(shared, model.stripe) / np.maximum(among_alike(energy, model.stripe), 1e-9)
    pixelwise = np.clip(share * (1 / FOLLOWED - 1) / np.maximum(1 - share, 1e-3), 0, 0.97) * (share > _LEAST_SHARE)
    level = noise * np.sqrt(variance + (spectra @ model.patterns) ** 2 @ (shared / FOLLOWED))
    return Streaks(course.heading, level, course.wander, course.guides, flat, model, pixelwise)


def _lines_of_windows(slopes: Floats, windows: list[tuple[slice, slice]]) -> Lines:
    """One table, in which each window has its own run of lines. Pixels between windows go to a last line."""
    parts = [lines_along(slopes[window]) for window in windows]
    width = sum(part.shape[1] for part in parts) + 1
    cells, first = np.full(slopes.shape, width - 1), 0
    for window, part in zip(windows, parts, strict=True):
        segment, line = np.divmod(part.cells, part.shape[1])
        cells[window] = segment * width + first + line
        first += part.shape[1]
    return Lines(cells, (max(part.shape[0] for part in parts), width), REACH)


def _lasting_variance(steps: Floats, valid: Mask, lines: Lines) -> tuple[Floats, bool]:
    """Of stripes, from the covariance of the steps across them in segments two apart, which share no noise.

    Also whether they are widespread.
    """
    sums, counts = lines.sums(steps, valid), lines.counts(valid)
    pairs = max((counts[2:] * counts[:-2]).sum(), 1)
    variance = np.maximum(np.einsum("bsl,bsl->b", sums[:, 2:], sums[:, :-2]) / pairs / 2, 0).astype(np.float64)
    by_line = np.sort(np.einsum("bsl,bsl->l", sums[:, 2:], sums[:, :-2]))
    return variance, bool(max(by_line[:-_A_FEW].sum(), 0) >= _WIDESPREAD * by_line.sum())
