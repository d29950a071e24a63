"""Streaks: stripes that no table of columns or rows can hold, because they are oblique, wander or drift.

The survey learns their heading and their covariance for the whole scene. A window is then corrected from its own
pixels, by `line_steps` over some sixty pixels along each line. Only the part within the signal subspace needs this,
since the fit discards the rest.

Images are turned so that their lines are within 45 degrees of the columns, at `slope` columns to a row.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d, gaussian_filter, map_coordinates, uniform_filter1d

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.images import combine, detail
from hsiscale._numerics.line_steps import Lines, StepFilter, step_weights, steps_across, worse_end
from hsiscale._numerics.subspace import Components, lost_of

SEGMENT = 8  # rows, short against the window along a line
REACH = 3.0  # segments. A longer window gains under 0.05 dB, and depends more on where a tile ends.
FOLLOWED = 0.6  # of a staircase's variance is in the mean along its straight line
_FLATTEST = 0.5  # of the usual variance of the ground's steps; six steps that show less do so by chance
_LAG = 4  # rows between the pixels that are matched: beyond what resampling shares, and short against a roll
_SEARCH = 3  # columns to either side of the heading, for swings of up to 0.6 columns a row
_ALONG_SCAN, _ALONG_TRACK = 16, 2.0  # pixels over which matches are pooled. The roll is common to a scan line.
_ORDINARY = 0.1  # in strangeness. An odder pixel fades out, since it may be odd in modes that the weights do not see.
_CLIP = 3  # noise deviations, so that one bright pixel cannot make a match


@dataclass(frozen=True, eq=False)
class Streaks:
    heading: float  # degrees clockwise from the image's up, from -90 to 90
    level: Floats  # their deviation in each band, in the cube's units
    wander: float  # the share of the tracked swings that is not noise; 0 for straight lines
    guides: Integers  # the bands in which the lines are tracked
    flat: float  # see `step_weights`
    filter: StepFilter
    pixelwise: Floats  # the share of each mode's remaining detail that is stripes too


def slope_of(heading: float) -> float:
    tangent = np.tan(np.radians(heading))
    return float(-tangent if abs(heading) <= 45 else -1 / tangent)


def upright(heading: float, images: np.ndarray) -> np.ndarray:
    """With the last two axes swapped if the lines are nearer the rows. Doing it twice undoes it."""
    return images if abs(heading) <= 45 else np.ascontiguousarray(images.swapaxes(-1, -2))


def streak_images(parts: Components, streaks: Streaks, row: int = 0) -> Floats:
    """The streaks in the coefficient images of a window. `row` is its first in the upright scene."""
    heading, model = streaks.heading, streaks.filter
    images, live = upright(heading, parts.images), upright(heading, parts.live)
    slopes = np.full(live.shape, slope_of(heading))
    if streaks.wander:
        guides = parts.cube[streaks.guides] - combine(parts.basis[streaks.guides], parts.images)
        slopes += streaks.wander * swings(upright(heading, guides), slope_of(heading))
    lines = lines_along(slopes, row)
    steps, valid = steps_across(images, live)
    trust = 1 - worse_end(upright(heading, guessed(parts.lost, parts.live)))
    trust /= np.maximum(worse_end(upright(heading, parts.strangeness)) / _ORDINARY, 1) ** 2
    weights, _ = step_weights(steps, valid * trust, lines, streaks.flat)
    mean_steps = combine(model.filters, lines.means(steps, weights))
    found = lines.spread(model.stripes(mean_steps, lines.along(lines.counts(weights))))
    if len(strong := np.flatnonzero(streaks.pixelwise)):
        left = detail(combine(model.filters[strong], images) - found[strong], live)
        share = streaks.pixelwise[strong, None, None].astype(np.float32)
        odds = _odds_of_streaks(steps, valid, model)
        # Mode by mode, or an impulse in one band would cost rough ground its detail in the others.
        lost = lost_of(model.filters[strong], parts.lost)
        filled = upright(heading, np.array([guessed(image[None], parts.live) for image in lost]))
        found[strong] += left * share * np.maximum(odds / (share * odds + 1 - share), filled)
    return upright(heading, combine(model.patterns, found))


def _odds_of_streaks(steps: Floats, valid: Mask, model: StepFilter) -> Floats:
    """The factor by which streaks outweigh the ground more than usual, from the steps around each pixel.

    Mapping by nearest neighbour makes a staircase of each line, which no mean along it can follow. So where a mode is
    largely streaks, a Wiener filter takes its remaining detail too. That takes less where the ground's own modes are
    rough, and more on a line that is stronger than most.
    """
    of_ground = (1 - model.shared) / (1 + model.stripe)
    of_streaks, usual = 1 - of_ground, 1 + 2 * model.stripe / FOLLOWED
    averages = np.array([of_ground / (of_ground.sum() + 1e-9), of_streaks / (of_streaks @ usual + 1e-9)])
    squares = combine(averages, np.square(combine(model.filters, steps)))
    ground, lines, count = (
        uniform_filter1d(image + np.roll(image, 1, 1), 3, axis=0) for image in (*squares, valid * np.float32(1))
    )
    return np.asarray(np.maximum(lines, count) / (np.maximum(ground, _FLATTEST * count) + 1e-6))


def guessed(lost: Floats, live: Mask) -> Floats:
    """From 0 to 1 for a pixel that has `lost` more of any image than most have. What fills its gaps has no streaks."""
    known = np.maximum(1 - lost.max(0), 0)
    usual = float(np.median(known[live])) if live.any() else 1.0
    return 1 - np.minimum(known / max(usual, 1e-6), 1) ** 2


def lines_along(slopes: Floats, row: int = 0) -> Lines:
    """Follows a field of slopes down an image. Straight lines have the same cells wherever the image starts."""
    rows, columns = slopes.shape
    x, shifts = np.arange(columns), np.empty(slopes.shape)
    shifts[0] = -slopes[0].mean() * row
    for y in range(1, rows):
        shifts[y] = np.interp(x - slopes[y], x, shifts[y - 1]) - slopes[y]
    line = np.floor(x + shifts + 0.5).astype(np.intp)
    line -= line.min()
    segment, count = (np.arange(rows)[:, None] + row % SEGMENT) // SEGMENT, int(line.max()) + 2
    return Lines(segment * count + line, (int(segment.max()) + 1, count), REACH)


def swings(guides: Floats, slope: float) -> Floats:
    """By how much the lines' slope departs from `slope` at each pixel, from images that hold stripes and noise only.

    Pixels of one detector element share its errors, so the product of two rows peaks at the shift between them. A
    parabola through the peak gives the fraction of a pixel.
    """
    _, rows, columns = guides.shape
    if rows <= _LAG:
        return np.zeros((rows, columns))
    shifts = round(slope * _LAG) + np.arange(-_SEARCH - 1, _SEARCH + 2)
    margin, clipped = np.abs(shifts).max(), np.clip(guides, -_CLIP, _CLIP)
    above, below = clipped[:, :-_LAG], np.pad(clipped[:, _LAG:], ((0, 0), (0, 0), (margin, margin)))
    products = np.array([np.einsum("byx,byx->yx", above, below[:, :, x : x + columns]) for x in margin + shifts])

    y, x = np.indices((rows, columns))
    scan, blocks = y + slope * x - min(slope * columns, 0), columns // _ALONG_SCAN + 1
    cells = np.rint(scan[:-_LAG] + _LAG / 2).astype(np.intp) * blocks + x[:-_LAG] // _ALONG_SCAN
    pooled = Lines(cells, (int(scan.max()) + _LAG, blocks)).sums(products, np.ones(cells.shape))
    match = convolve1d(gaussian_filter(pooled, (0, _ALONG_TRACK, 1), mode="constant"), [1, 2, 1], axis=0)[1:-1]
    best = np.clip(match.argmax(0), 1, len(match) - 2)
    left, top, right = (np.take_along_axis(match, best[None] + side, 0)[0] for side in (-1, 0, 1))
    between = np.clip((right - left) / np.maximum(2 * (2 * top - left - right), 1e-6), -1, 1)
    swing = np.where(top > 0, (shifts[1 + best] + between) / _LAG - slope, 0)
    return map_coordinates(swing, [scan, (x + 0.5) / _ALONG_SCAN - 0.5], order=1, mode="nearest")
