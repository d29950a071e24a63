"""Takes out of a sample the few pixels and patches that would sway its covariance.

Lone impulses and ordinary stripes stay, since the model has terms for them. With C the covariance of the spectra x,
these go:

- pixels that lie far outside the bulk of the scene over a run of bands;
- lines that stand far from the lines beside them, in a minority of the bands;
- columns that stand still on most of their length, in at most half of the bands;
- pixels whose distance x' C^-1 x is many times the median, as in a corrupt frame (Mahalanobis, 1936);
- patches that stand alone along their own spectrum, and hide from that distance by their number (see `patches`);
- patches in which one band's regression on the others, C^-1 x, misses by far more than nearly everywhere else.

A real object that goes with them is rare by definition, and a tile keeps it as it keeps any that the sample missed.

The pixels that stay lose weight with the square of a large distance, as in an M-estimate of scatter (Maronna, 1976).
Otherwise one just short of going would hold much of the variance along its spectrum, and its fate would show.
A patch that the regression misses by far only in the mean loses its weight too. So does a line that stands out from all
others, a foreign one of any direction or length (see `thin_lines`), and a pixel with a gross error that passed for part
of a stripe, as in a line of garbage. Such lines stay in the sample, so that the tables can mend them.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import bdtrc

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.extremes import Bounds, screened
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import combine
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.patches import faint_patches, lone_patches, misfit_patches, sharp_patches
from hsiscale._survey.robust import (
    FAULTY_MISFIT,
    NEIGHBOURS,
    TAIL,
    WIDEST_FAULT,
    column_departures,
    median_where,
    narrow,
    quantiles,
    running_median,
    thinned,
)
from hsiscale._survey.spectral import covariance
from hsiscale._survey.thin_lines import thin_lines

_FAR = 2.0  # times the bulk's extent; only glints, bright roofs and small islands are further out
_FAR_LINE = 10.0  # times what nine lines in ten stay below. A line that is filled loses little.
_LEAST_STEP = 0.03  # of the bulk's extent is added to that, for ground so flat that nine lines in ten have no step
_STUCK, _VARYING = 0.5, 0.25  # shares of a line's steps that are zero. Noise of one count gives about the second.
_BY_CHANCE = 1e-7  # that whole numbers tie so often in a sound line, since a detector has some 100,000 elements
_DISTANT = 40.0  # times the bands, or the median distance. Where 1 % of the pixels are garbage, they have 100 times.
_ORDINARY = 4.0  # times the same, up to which a pixel has its full weight
_COLUMN = 5.0  # times FAULTY_MISFIT for a column, since the tables correct one of up to 55 deviations well
_ERRATIC = 3.0, 5.0  # times FAULTY_MISFIT for one sample. From less, the strongest real streaks would lose weight.
_ROUNDS = 3  # strong garbage hides faint garbage
_SWAMPING = 0.25  # of the whitened variance. Garbage that holds more hides so much that real materials look lone.
_PIXELS_PER_BAND = 4  # of fewer, every pixel is far from the others
_FEWEST_PIXELS = _PIXELS_PER_BAND * FEW_BANDS  # of fewer, a run would be too short to stand in for one of its bands
_STANDS_OUT = 1.5, 2.0  # times what all but a few lines stay below; those of real scenes reach 1.3
_BRIGHTNESS = 0.25  # of a line's step in brightness counts. A road makes one too, and is dimmed if it has no weight.
_MEDIAN_OF = 15  # pixels of a line, of which a patch takes few


def drop_far(image: Floats, dead: Mask, bulk: Floats, rows: bool) -> None:
    """In place, by the first three rules, which are cheap. A column that goes is marked in `dead` (band, column).

    `rows` asks to judge those too. A fit that is made column by column is robust to one.
    """
    live = np.asarray(np.isfinite(image).any(0))
    near = screened(image, np.arange(len(image)), live, Bounds.around(bulk, None, _FAR), shoulder=1).live
    image[:, live & ~near] = np.nan
    many = len(image) >= FEW_BANDS  # of fewer, the others could not stand in for a line that still varies
    failed = _stuck_columns(image) | (many and _far_columns(image, bulk))
    dead |= failed
    image.swapaxes(1, 2)[failed] = np.nan
    if many and rows:
        image[_far_columns(image.swapaxes(1, 2), bulk)] = np.nan


def _far_columns(image: Floats, bulk: Floats) -> Mask:
    departures, judged = column_departures(image, _MEDIAN_OF)
    if image.shape[2] < NEIGHBOURS or not judged.any():
        return np.zeros(judged.shape, bool)
    size, some = np.abs(departures), image[:, :: max(image.shape[1] // _MEDIAN_OF, 1)]
    # Their median is 2.3 deviations of the noise, and more with the ground.
    bends = np.diff(
        np.pad(
            np.diff(some[:, :, :: max(some.shape[2] // _MEDIAN_OF, 1)], axis=1), ((1, 1), (0, 0), (0, 0)), "reflect"
        ),
        2,
        axis=0,
    )
    beyond_tables = size > _COLUMN * FAULTY_MISFIT * quantiles(np.abs(bends).reshape(len(some), -1), [0.5]).T
    size /= (
        quantiles(np.where(judged, size, np.nan), [1 - 3 * TAIL]).T
        + _LEAST_STEP * np.ptp(bulk, axis=0)[:, None]
        + 1e-30
    )
    far = beyond_tables & (size > _FAR_LINE * np.maximum(np.median(size, 0), 1))
    # Where a shore halves the columns, their medians jump between water and land. A fault shows row by row as well.
    for band in np.flatnonzero(far.any(1)):
        by_row = some[band] - running_median(np.where(np.isnan(some[band]), np.nanmedian(some[band]), some[band]))
        far[band] &= np.abs(median_where(by_row, np.isfinite(by_row), 0, 0)[0]) > np.abs(departures[band]) / 2
    return far


def _stuck_columns(image: Floats) -> Mask:
    """The census finds those that never vary, but not if a fault crosses them. That would also mislead their fit."""
    step = max(image.shape[1] // (2 * _MEDIAN_OF), 1)
    steps = image[:, 1::step] - image[:, :-1:step]
    pairs = np.isfinite(steps).sum(1)
    ties = (steps == 0).sum(1) / np.maximum(pairs, 1)
    stuck = (ties > _STUCK) & (pairs >= _MEDIAN_OF)
    if not stuck.any():
        return stuck
    usual = (ties * ~stuck).sum(1) / np.maximum(((pairs > 0) & ~stuck).sum(1), 1)
    stuck[stuck] = bdtrc(np.rint(ties * pairs)[stuck] - 1, pairs[stuck], usual[np.nonzero(stuck)[0]]) < _BY_CHANCE
    # Ground that is calm, or clipped at a floor, stands still in the columns beside it too, or in most bands.
    beside = maximum_filter1d(np.where(pairs > 0, ties, 1) * ~stuck, 2 * WIDEST_FAULT + 1)
    return np.asarray(narrow(stuck) & (beside < _VARYING) & (stuck.mean(0) <= 0.5))


def drop_foreign(image: Floats, dead: Mask) -> Floats:
    """In place, by the others. A column whose regression misses as a patch's does goes too. Returns the weights.

    A sample with few pixels for its bands is screened in runs of bands. What one run drops goes from all.
    """
    live = np.asarray(np.isfinite(image).any(0))
    runs, weights = -(-_PIXELS_PER_BAND * len(image) // max(live.sum(), _FEWEST_PIXELS)), np.ones(live.shape)
    for run, its_dead in zip(np.array_split(image, runs), np.array_split(dead, runs), strict=True):
        seen = np.asarray(np.isfinite(run).any(0))
        if seen.sum() >= min(_FEWEST_PIXELS, _PIXELS_PER_BAND * len(image)):
            left, of_run = _screened_run(run, its_dead, seen.copy())
            weights, live = np.minimum(weights, of_run + ~seen), live & (left | ~seen)
    image[:, ~live] = np.nan
    weights *= live
    return np.asarray(weights * live.sum() / max(weights.sum(), 1e-30), np.float32)


def _screened_run(image: Floats, dead: Mask, live: Mask) -> tuple[Mask, Floats]:
    """The pixels that stay, and their weights."""
    cube, mean, moments, mended = _centred(image, live)
    for _ in range(_ROUNDS):
        whitening, scale = _whitening(moments)
        white = combine(whitening.T / scale, cube)
        by_column = np.abs(whitening @ _take_line_medians(white, live))
        distance = np.einsum("byx,byx->yx", white, white)
        typical = max(np.median(distance[live]), len(cube))
        weights = 1 / np.maximum(distance / max(_ORDINARY * typical, np.quantile(distance[live], 1 - TAIL)), 1) ** 2
        gone = live & (distance > _DISTANT * typical * (1 - distance / live.sum()))  # were it left out of C
        failed = np.zeros(dead.shape, bool)
        if distance[gone].sum() < _SWAMPING * distance[live].sum():
            patches, failed, doubt = _patches_and_columns(white, by_column, whitening, live, mended)
            weights *= 1 - doubt
            gone |= patches
        dead |= failed
        image.swapaxes(1, 2)[failed] = np.nan
        image[:, gone] = np.nan
        live &= ~gone
        if not (gone.any() or failed.any()):
            break
        cube, mean, moments, mended = _centred(image, live)
    given = np.subtract(image, mean, out=white)
    np.copyto(given, cube, where=(gaps := np.isnan(given)))
    weights *= 1 - thin_lines(given, gaps, cube, moments, weights)
    weights *= _line_weights(given, cube, live, mean, moments) * live
    weights *= _line_weights(given.swapaxes(1, 2), cube.swapaxes(1, 2), live.T, mean, moments)[:, None]
    return live, weights


def _patches_and_columns(
    white: Floats, by_column: Floats, whitening: Floats, live: Mask, mended: Mask
) -> tuple[Mask, Mask, Floats]:
    """By the last two rules, and the share of its weight that each pixel loses. It overwrites `white`."""
    white *= live
    found = lone_patches(white, live) | sharp_patches(white, live)
    signed = combine(whitening, white)
    misfit = np.abs(signed, out=white)
    misfit[:, ~live] = np.nan
    limits = FAULTY_MISFIT * quantiles(thinned(misfit), [1 - TAIL])[0]
    found |= misfit_patches(misfit > limits[:, None, None], mended) & live
    reach = limits.astype(np.float32)[:, None, None]  # so that one sample cannot make a patch
    worst = np.nan_to_num(np.divide(misfit, reach + 1e-30, out=misfit).max(0))
    erratic = np.interp(worst / max(np.quantile(worst[live], 1 - TAIL), 1), _ERRATIC, (0, 1))
    doubt = np.maximum(erratic, faint_patches(np.clip(signed, -reach, reach, out=signed), live))
    usual = np.maximum(np.quantile(by_column, 1 - TAIL, 1) * FAULTY_MISFIT, limits * _COLUMN)
    return found, (by_column > usual[:, None]) & (len(white) >= FEW_BANDS), doubt


def _centred(image: Floats, live: Mask) -> tuple[Floats, Floats, Floats, Mask]:
    """The image less its mean and its gross outliers, that mean, the covariance, and where those outliers were."""
    cube = without_gross_outliers(image)
    mended = (cube < image) | (cube > image)
    mean = cube.mean((1, 2), where=live, dtype=np.float64, keepdims=True).astype(np.float32)
    cube -= mean
    cube *= live
    return cube, mean, covariance(cube.reshape(len(cube), -1), live.sum()), mended


def _whitening(moments: Floats) -> tuple[Floats, Floats]:
    """(band, direction), for bands that are divided by their deviations; and those deviations."""
    scale = np.sqrt(np.abs(np.diag(moments))) + 1e-30
    values, vectors = np.linalg.eigh(moments / np.outer(scale, scale))
    return vectors / np.sqrt(np.maximum(values, 0) + 1e-9), scale


def _line_weights(given: Floats, cube: Floats, live: Mask, mean: Floats, moments: Floats) -> Floats:
    """From 1 to 0 for the few columns that stand far from those beside them, in the metric of the scatter within lines.

    `cube`, `mean` and `moments` are from `_centred`. `given` is that cube with its gross outliers.
    """
    lengths, some = live.sum(0), np.s_[:: max(len(live) // (2 * _MEDIAN_OF), 1)]
    judged = live[some].sum(0) >= _MEDIAN_OF / 2
    if judged.sum() < NEIGHBOURS or len(cube) < FEW_BANDS:
        return np.ones(len(judged))
    sums = cube.sum(1, dtype=np.float64)
    directions, scale = _whitening(moments - sums / np.maximum(lengths, 1) @ sums.T / live.sum())
    whitening = directions.T / scale
    brighter = whitening @ mean.ravel()
    whitening -= (1 - _BRIGHTNESS) * np.outer(brighter, brighter @ whitening) / (brighter @ brighter + 1e-30)
    profile = median_where(combine(whitening, given[:, some]), live[None, some], 1, 0)[:, 0, judged]
    size = np.zeros(len(judged))
    size[judged] = np.linalg.norm(profile - running_median(profile), axis=0)
    return np.interp(size / (np.quantile(size[judged], 1 - TAIL) + 1e-30), _STANDS_OUT, (1, 0))


def _take_line_medians(images: Floats, live: Mask) -> Floats:
    """In place. Returns those of the columns."""
    taken = []
    for lines, known in ((images, live), (images.swapaxes(1, 2), live.T)):
        some = np.s_[:: max(len(known) // _MEDIAN_OF, 1)]
        taken.append(median_where(lines[:, some], known[None, some], 1, 0) * (known.sum(0) >= _MEDIAN_OF))
        lines -= taken[-1]
    return taken[0][:, 0]
