"""Dust on the slit, which dims a few columns by the same factor in every band and along the whole line.

With g the coefficients of a pixel's spectrum, not centred, the typical step in log |g| from column to column is summed
to a profile. A shadow is a narrow dip in it. A dark road makes such a dip too, but it has a spectrum of its own, and
its ratio to the ground beside it changes with that ground. Crop rows repeat.
"""

from itertools import compress

import numpy as np
from scipy.ndimage import binary_dilation, label, median_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.line_steps import LEADING, Lines, steps_across
from hsiscale._survey.robust import MAD

_WIDEST = 3  # columns
_SHORTEST = 32  # pixels; a shorter dark line may be any hedge or shadow
_CERTAIN = 4.0  # standard errors, among some thousand columns
_CERTAIN_ALONE = 7.0  # where nothing else says that the columns are a detector's
_NEARBY = 41  # columns that give the error too, since the ground may be far rougher there than elsewhere
_DEPTHS = 0.01, 0.7  # in log units: a fainter dip is harmless, and dust that took half the light would be cleaned off
_LASTING = 0.3  # of its mean depth must show at both edges, in both halves of the column
_FLANKS = 0.5  # of the steps at its edges. Where those beyond them are steeper, it is the floor of a wider valley.
_OTHER_COLOUR = 0.15  # the change of a spectrum's direction for each unit of depth, beyond the usual
_STEADY = 2 / 3  # of the usual robust weight, which falls where the ratio varies along the column


def dust_shadows(ground: Floats, live: Mask, halves: Lines, striped: bool) -> Floats:
    """Each column's transmission. `halves` are the two halves of each column, which may be known to be `striped`."""
    shadows = _narrow_dips(ground, live, halves, striped)
    if (shadows < 1).any():  # a deep one hides a fainter one beside it
        shadows *= _narrow_dips(np.divide(ground, shadows, dtype=np.float32), live, halves, striped)
    return shadows


def _narrow_dips(ground: Floats, live: Mask, halves: Lines, striped: bool) -> Floats:
    shadows = np.ones(live.shape[1])
    brightness = np.linalg.norm(ground[:LEADING], axis=0) + np.float32(1e-6)
    ratios, valid = steps_across(np.log(brightness)[None], live)
    judged = valid.sum(0) >= _SHORTEST
    if judged.sum() <= 4 * _WIDEST:
        return shadows
    weights = valid.astype(np.float32)
    for _ in range(4):  # Cauchy's weights, which find the mode of the ratios
        misfit = np.abs(halves.departures(ratios, weights)[0])
        weights = valid / (1 + (misfit / (np.median(misfit[valid]) + 1e-6)) ** 2)
    step = halves.means(ratios, weights)[0, 0] * judged
    by_half = halves.sums(ratios, weights)[0] / np.maximum(halves.counts(weights), 1e-6)
    colour = np.linalg.norm(halves.means(steps_across(ground[:LEADING] / brightness, live)[0], weights)[:, 0], axis=0)
    steadiness = weights.sum(0) / np.maximum(valid.sum(0), 1)

    profile = np.cumsum(step) - step
    dip = median_filter(profile, 2 * _WIDEST + 1, mode="mirror") - profile
    sizes, error = np.abs(step[judged] - np.median(step[judged])), np.zeros(len(step))
    error[judged] = MAD * np.maximum(np.median(sizes), median_filter(sizes, _NEARBY, mode="mirror"))
    error = np.maximum(error, np.roll(error, 1))
    labels, count = label(dip > np.maximum(_DEPTHS[0], (_CERTAIN if striped else _CERTAIN_ALONE) * error))
    runs = [np.flatnonzero(labels == number) for number in range(1, count + 1)]
    for run in compress(runs, ~_evenly_spaced(np.array([run.mean() for run in runs]))):
        fall, rise = edges = [run[0] - 1, run[-1]]
        if fall < 0 or not judged[fall : rise + 1].all() or dip[run].max() > _DEPTHS[1]:
            continue
        depths = by_half[:, edges] * [-1, 1]
        grey = (colour[edges] < _OTHER_COLOUR * np.abs(step[edges]) + 3 * np.median(colour[judged])).all()
        steady = steadiness[edges].mean() > _STEADY * np.median(steadiness[judged])
        flanks = step.take([fall - 1, rise + 1], mode="clip") * [-1, 1]
        valley = flanks.min() > _FLANKS * depths.mean() and fall > 0
        if depths.min() > _LASTING * depths.mean() and grey and steady and not valley:
            shadows[run] = np.exp(profile[run] - np.interp(run, [fall, rise + 1], profile[[fall, rise + 1]]))
    return np.minimum(shadows, 1)


def _evenly_spaced(places: Floats) -> Mask:
    """Those among five in a row whose gaps agree to a pixel, which scattered dust does once in some hundred times."""
    if len(places) < 5:
        return np.zeros(len(places), bool)
    middles = np.ptp(np.lib.stride_tricks.sliding_window_view(np.diff(places), 4), axis=1) <= 1
    return binary_dilation(np.pad(middles, 2), iterations=2)
