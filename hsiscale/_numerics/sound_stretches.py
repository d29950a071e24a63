"""Finds where a line that has failed in many bands is sound as it came, so that its masks and corrections can go.

The other bands then say too little of any one of them for `lapses`, and a fill is a poor guess. So all the line's
doubtful bands F are judged together. A pixel's bend e is its spectrum less the mean of those to its left and right, and
has the covariance C = 1.5 I + U V U', where V is measured on the lines beside it. With G the other bands,

    Q = e' C^-1 e - e_G' C_GG^-1 e_G

is the squared Mahalanobis distance of e_F, given e_G. A stretch is sound if its Q is like that of the lines beside it,
and far below the fault's. That is the Q of the correction, or of the worst stretch. A mask also goes where the line is
ordinary all along the tile, since its fault may lie in another.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.lapses import LARGE, STRETCH, Stretches, carried, correction_sizes, dwarfing_corrections, ramp
from hsiscale._numerics.subspace import Subspace

_OF_NOISE = 1.5  # the variance of a bend in white noise
_FELT = 1.0  # noise deviations. A fault leaks into the corrections of sound bands, and those of this size go with it.
_POORLY = 0.75  # the leverage of a run of bands, from which the others predict it worse than it is measured
_LONG_RUN = 5  # bands. Whatever their leverage, a fault in so many has bent the corrections of those that would guide.
_REACH = 4  # lines, within which the ordinary ones are sought
_ORDINARY = 4.0, 8.0  # times their Q, which few pixels of a sound line exceed
_AS_A_FILL = 2.0, 4.0  # the same, at which the fault is about as large as the error of a fill
_GROSS = 12.0, 24.0  # the same for the fault in one band. Of less, the ground could cancel it along a stretch.
_NEARER = 0.35, 0.55  # of the way from the ordinary Q to the fault's, on a logarithmic scale
_ALL_ALONG = 1.4, 2.0  # the mean of that ratio in a line that is sound throughout. A noisy element is masked from 2.5.
# Samples, and the share of them that must be sound. On some ground a weak element is right by chance for half as many.
_LONG, _NEARLY_ALL = 21, (0.7, 0.85)
_WORST = 0.8  # the quantile that tells the fault's Q. An element is not masked for less of its line.
_HARMFUL = 0.0, 0.4  # the mean log of a stretch's Q as corrected, over that as it came
# Times the usual misfit of the lines beside it. Where they have more, they show a fault or an object, and set no scale.
_FOREIGN = 4.0
_ANY_GROUND = 1e8  # a variance within the subspace, in noise units, under which only what lies outside it counts
_UPPER_QUARTILE = 1.32  # of a squared normal


def sound_stretches(data: Floats, gain: Floats, offset: Floats, model: Subspace) -> Stretches:
    """In the data (band, y, x). The tables (band, x) are of the columns, and NaN masks one."""
    masked, sizes = np.isnan(offset), correction_sizes(gain, offset, model)
    doubtful = masked | dwarfing_corrections(sizes, _FELT)
    failed = masked | (doubtful & (sizes > LARGE))
    unpredicted = _longest_runs(failed, model.leverage) >= _POORLY
    suspect = unpredicted | (_longest_runs(failed, np.ones(len(failed))) >= _LONG_RUN)
    ordinary = np.flatnonzero(~suspect)
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros((0, data.shape[1])))]

    def corrected(x: int) -> Floats:
        return np.asarray((data[:, :, x] - offset[:, x, None]) / (gain[:, x] * model.noise)[:, None], np.float64)

    def between(x: int) -> Floats:
        others = ordinary[ordinary != x]
        return np.asarray(sum(map(corrected, _beside(others, x))) / 2)

    for x in np.flatnonzero(suspect).tolist() if len(ordinary) > 1 else ():
        given = np.asarray(data[:, :, x] / model.noise[:, None], np.float64)
        judged = doubtful[:, x] & (np.fmin.reduce(given, 1) < np.fmax.reduce(given, 1))
        if not judged.any() or np.abs(ordinary - x).min() > _REACH:
            continue
        as_corrected = corrected(x)
        bends = np.where(judged[:, None], given, as_corrected) - between(x)
        usual = np.array([corrected(other) - between(other) for other in _beside(ordinary, x)])
        seen = np.isfinite(bends) & np.isfinite(usual).all(0)
        # A band that the lines beside it lack cannot be judged, and one with more gaps than those cannot guide.
        judged &= seen.sum(1) > seen[judged].sum(1).max() / 2
        if not judged.any():
            continue
        used = seen.sum(1) >= seen[judged].sum(1).min()
        parts = np.nan_to_num([bends, given - as_corrected, *usual] * seen)[:, used]
        shares = _shares(parts, seen[judged].all(0), judged[used], model.basis[used])[masked[judged, x].astype(int)]
        # A stuck element may happen to have the value of even ground, and a good fill is safer than any verdict.
        shares *= ~(masked[judged, x, None] & (_stuck(given[judged]) | ~unpredicted[x]))
        some = shares.any(1)
        found.append((np.flatnonzero(judged)[some], np.full(some.sum(), x), shares[some]))
    return Stretches(*map(np.concatenate, zip(*found, strict=True)))


def _longest_runs(marked: Mask, weights: Floats) -> Floats:
    """The largest sum of the bands' weights over a run that is marked (band, x)."""
    columns, bands = np.nonzero(marked.T)
    starts = (np.diff(bands, prepend=-2) != 1) | (np.diff(columns, prepend=-1) != 0)
    longest = np.zeros(marked.shape[1])
    np.maximum.at(longest, columns[starts], np.bincount(np.cumsum(starts) - 1, weights[bands]))
    return longest


def _beside(lines: Integers, x: int) -> tuple[int, int]:
    """The nearest of them on either side, or twice the one that is within reach or nearer."""
    after = int(np.searchsorted(lines, x))
    pair = sorted((int(lines[max(after - 1, 0)]), int(lines[min(after, len(lines) - 1)])), key=lambda at: abs(at - x))
    return pair[0], pair[abs(pair[1] - x) <= _REACH]


def _stuck(lines: Floats) -> Mask:
    still = np.pad(np.diff(lines) == 0, ((0, 0), (1, 1)), "edge")
    return np.asarray(uniform_filter1d(1.0 * (still[:, 1:] | still[:, :-1]), STRETCH) > 1 - 0.5 / STRETCH)


def _shares(parts: Floats, known: Mask, judged: Mask, basis: Floats) -> Floats:
    """(2, y), for the corrected elements and for the masked ones.

    The parts (4, band, y) are the line's bends as it came, its correction, and the bends of two ordinary lines.
    """
    if known.sum() <= STRETCH / 2:
        return np.zeros((2, len(known)))
    bends, correction, *beside = parts
    outside = np.sum([_distance(part, basis, np.full(basis.shape[1], _ANY_GROUND)) for part in beside], 0)
    plain = known & (outside <= _FOREIGN * (np.quantile(outside[known], 0.25) + len(basis)))
    along = basis.T @ np.hstack([part[:, plain] for part in beside])
    variances = np.quantile(along**2, 0.75, 1) / _UPPER_QUARTILE + 1e-6

    def distance(part: Floats) -> Floats:
        whole, of_others = (_distance(part[some], basis[some], variances) for some in (np.s_[:], ~judged))
        return np.maximum(whole - of_others, 1e-3) * known

    ordinary, count = (distance(beside[0]) + distance(beside[1])) / 2, uniform_filter1d(1.0 * known, STRETCH)
    nearby = uniform_filter1d(ordinary, STRETCH) / np.maximum(count, 0.5 / STRETCH)
    ordinary = np.maximum(np.maximum(ordinary, nearby), np.median(nearby[plain]))
    given = distance(bends)
    ratio, worst = np.maximum(given / ordinary, 1e-3), np.quantile(given[plain], _WORST)
    fault = np.maximum(np.maximum(distance(correction), worst) / ordinary, 1.1)
    like_others = (1 - ramp(ratio, _ORDINARY)) * known
    gross = ramp((fault - 1) * np.sqrt(judged.sum()), _GROSS)
    votes = like_others * gross * (1 - ramp(np.log(ratio) / np.log(fault), _NEARER))
    all_along = 1 - ramp(np.minimum(ratio[plain], _ORDINARY[1]).mean(), _ALL_ALONG)
    # Where rough ground would hide the fault of a masked element, its fill is no better.
    hidden = (1 - ramp(ratio, _AS_A_FILL)) * known * ramp(np.quantile(ratio[plain], _WORST), _GROSS)
    of_masks = np.maximum(all_along * like_others, hidden)
    # A bright object along the line passes for its worst stretch, so a correction must also be seen to do harm.
    harm = np.log(np.maximum(distance(bends - correction), 1e-3) / np.maximum(given, 1e-3))
    votes = np.array([votes * ramp(uniform_filter1d(harm, STRETCH), _HARMFUL), np.maximum(votes, of_masks)])
    lasting = uniform_filter1d(votes, _LONG) / np.maximum(uniform_filter1d(1.0 * known, _LONG), 1 / _LONG)
    return np.asarray(carried(votes, count) * maximum_filter1d(ramp(lasting, _NEARLY_ALL), _LONG + STRETCH - 1))


def _distance(bends: Floats, basis: Floats, variances: Floats) -> Floats:
    """e' C^-1 e, by the matrix inversion lemma."""
    along = basis.T @ bends
    within = along * np.linalg.solve(basis.T @ basis + np.diag(_OF_NOISE / variances), along)
    return np.asarray((bends**2).sum(0) - within.sum(0)) / _OF_NOISE
