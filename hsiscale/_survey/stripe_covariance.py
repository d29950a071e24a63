"""Learns the two covariances of `line_steps`: that of the stripes within the subspace, and that of the scene's steps.

Stripes that differ from band to band are measured outside the subspace, and their covariance is given. Those that many
bands share are found here. A stripe lasts along its line while the scene does not, so with a and b the mean steps of
two stretches of the same lines, E[a b'] = 2 S. The directions in which a and b agree best are their canonical
correlations (Hotelling, 1936).

Roads and crop rows last too. So a direction counts only if it is on many lines, each on its own and without a period,
or else if its spectrum is not that of ground.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from hsiscale._arrays import Floats
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.line_steps import LEADING, Lines, StepFilter
from hsiscale._survey.robust import like_ground, running_median, steady_variance

_FEWEST_STEPS = 24  # of fewer, chance alone gives any correlation
_ROAD = 8.0  # times the median squared step of the leading components: beyond it a step is the ground's
_CHANCE = 1.5  # times sqrt(components / steps), which real scenes without stripes reach in Fisher's z
_LEAST_CORRELATION = 0.65  # streets and field edges along the lines reach 0.6
_LEAST_IF_FOREIGN = 0.5  # the chance patterns of ABU urban 1, a real map with streaks, reach about 0.45
_PLAINLY_FOREIGN = -0.2  # in `like_ground`, which those patterns seldom fall below
_BEYOND_DOUBT = 0.3  # in Fisher's z above that, which is a correlation of 0.8
_SUREST = 0.9999  # keeps z finite
_MOST_LINES, _NORMAL_QUANTILE = 0.7, 1.036  # a quantile of |step| that a few roads do not move, and a normal's
_DENSE = 0.4  # of the lasting variance must show at that quantile
# The variance of three steps together, over three times that of one: 1/3 for stripes, 1 for a random walk, and more
# for smooth ground.
_STRIPE_RATIO, _WALK_RATIO = 0.6, 1.1
_PERIODS, _PERIODIC = range(4, 17), 0.55  # lags in lines, and an autocorrelation that chance does not give
_SIGNIFICANT, _LEAST_PRIOR = 2.0, 0.25  # standard errors; and the share of their square that a band's prior keeps
# Of the shared stripes' variance counts as scene in every direction, since real stripes keep to their spectra only
# roughly. Otherwise a faint component on the same lines is amplified to stand in for a strong stripe.
_OFF_PATTERN = 0.003
_MOSTLY_SHARED = 0.1, 0.9  # of a mode's stripes. A switch at a half would change whole lines at a nudge.
_ALL_STRIPES = 0.5, 0.9  # of what lasts in a mode was taken for stripes: from in doubt to plainly so
_ALIKE = 0.2  # in the log of a variance: about its standard error, from a hundred lines
_ALIKE_CORRELATIONS = 0.3  # in Fisher's z: the spread that chance gives several equal ones, from a hundred lines
_SHORTEST = 0.1  # of the typical pair of stretches; a shorter one would count for little anyway
_RAMP = 0.1  # about the standard error of these measures
_GROUND_BREADTH = 0.55  # the stripes of one spectrometer in four reach 0.4, and those of two 0.5
_BROAD, _AROUND = 5, 8  # lines of that running median; and those around a step, which span the top that it cuts off
_USUAL_EXTENT = 1.5  # times the median line's, which stripes alone give one line in five, and then by little
_IN_ONE_STEP = 0.5  # of the extent, since optics spread an edge over two pixels


def step_filter(
    steps: Floats,
    weights: Floats,
    lines: Lines,
    stretch: int,
    independent: Floats,
    spectra: Floats,
    striped: float,
    flawed: Floats | float = 0.0,
) -> tuple[StepFilter, Floats]:
    """Also the variance of the shared stripes in each mode.

    A stretch is so many segments of the table. `spectra` (band, component) are those of the components, and `striped`
    is 1 if these lines are known to have stripes. `flawed` is up to 1 for the steps to and from a line that is
    known to be bad, which are then no road's however large they are.
    """
    rank, valid = len(steps), weights > 0
    departures = lines.departures(steps, weights)
    departures *= np.sqrt(weights)
    pixels = departures.reshape(rank, -1).astype(np.float64)
    scene = _regularised(pixels @ pixels.T / max(valid.sum(), 1))

    starts = np.arange(0, lines.shape[0], stretch)
    counts = np.add.reduceat(lines.counts(weights), starts, 0)
    means = np.add.reduceat(lines.sums(steps, weights), starts, 1) / np.maximum(counts, 1e-6)
    paired = np.minimum(counts[:-1], counts[1:]).ravel()
    typical = float(np.median(paired[paired > 0])) if paired.any() else 1.0
    used = paired > _SHORTEST * typical
    first, second = (part.reshape(rank, -1)[:, used].astype(np.float64) for part in (means[:, :-1], means[:, 1:]))
    shared: Floats = np.zeros((rank, rank))
    lasting = shared
    if used.sum() >= _FEWEST_STEPS:
        least = np.broadcast_to(flawed, counts[1:].shape).ravel()[used]
        lengths = np.minimum(paired[used] / typical, 1)
        measured = first, second, lengths, least, scene / typical
        shared, lasting = _shared_stripes(*measured, independent, spectra, striped)

    scene = scene + _OFF_PATTERN * np.trace(shared) * np.eye(rank)
    stripe, modes = eigh(independent + shared, scene)
    stripe, level = np.maximum(stripe, 0), np.ones(rank)
    of_shared, of_lasting = (np.einsum("km,km->m", modes, part @ modes) for part in (shared, lasting))
    long_tailed = np.interp(of_shared / (stripe + 1e-30), _MOSTLY_SHARED, (0, 1))
    if used.any():
        # The scene's steps are not independent along a line, so their mean is less sure than the weights say. The sum
        # of the two stretches also shows what lasts: 4 variances of the stripes, and half as much again for chance.
        a, b = modes.T @ first, modes.T @ second
        # In a mode that is plainly stripes, any more is their long tail, which would switch the correction off.
        plain = long_tailed * np.interp(of_shared / (of_lasting + 1e-30), _ALL_STRIPES, (0, 1))
        # Stripes that outweigh the ground's texture get twice that. What stayed of them would become a component.
        of_stripes = 6 * stripe * (1 + stripe / (1 + stripe))
        error = np.maximum(steady_variance(a - b) / 2, (1 - plain) * (steady_variance(a + b) / 2 - of_stripes))
        level = np.maximum(typical * error, 0.5)
    return StepFilter(modes.T, scene @ modes, stripe, level, long_tailed), of_shared


def relief(steps: Floats, spectra: Floats) -> Floats:
    """(mode, line): the variance that a shore, a ridge or a layer along the lines adds to their mean `steps`.

    Stripes with long tails give steps as large, but they return within a line or two. So this is how far the running
    median of the summed steps moves nearby, beyond what it does on most lines. A mode whose spectrum (band, mode) is
    no ground's has none, since read-outs leave steps that do not return either. Few bands cannot show that.
    """
    level = running_median(np.cumsum(steps, 1) - steps, _BROAD)
    extent = maximum_filter1d(level, _AROUND, origin=-1) - minimum_filter1d(level, _AROUND, origin=-1)
    beyond = np.maximum(extent - _USUAL_EXTENT * np.median(extent, 1, keepdims=True), 0)
    of_ground = np.maximum(_above(like_ground(spectra, _GROUND_BREADTH), 0), len(spectra) < FEW_BANDS)
    return np.asarray(of_ground[:, None] * (_IN_ONE_STEP * beyond) ** 2)


def among_alike(values: Floats, stripe: Floats) -> Floats:
    """Each mode's value, averaged over the modes of about the same `stripe` variance."""
    return _among_alike(np.log(stripe + 1e-12) / _ALIKE, 1) @ values


def _among_alike(eigenvalues: Floats, counts: Floats | float) -> Floats:
    """The matrix that averages over the modes whose scaled eigenvalues lie within about 1 of each other.

    Such modes turn into each other at a nudge, so what is measured on one of them alone would not last.
    """
    weights = np.exp(-0.5 * (eigenvalues[:, None] - eigenvalues) ** 2) * counts + 1e-9 * np.eye(len(eigenvalues))
    return np.asarray(weights / weights.sum(1, keepdims=True))


def _shared_stripes(
    first: Floats,
    second: Floats,
    lengths: Floats,
    least: Floats,
    error: Floats,
    independent: Floats,
    spectra: Floats,
    striped: float,
) -> tuple[Floats, Floats]:
    """Their covariance, and that of all that lasts along the lines.

    A pair of stretches counts with its length, up to 1 for the typical one, since a short one's means err more.
    """
    count = lengths.sum()
    first, second = first * np.sqrt(lengths), second * np.sqrt(lengths)
    size = ((first + second)[:LEADING] ** 2).sum(0)
    weights = 1 / np.maximum(size / (_ROAD * np.median(size) + np.trace(error[:LEADING, :LEADING])), 1) ** 2
    weights = np.maximum(weights, least)
    a, b = first * weights, second * weights
    total = _regularised((a @ a.T + b @ b.T) / (2 * count) + error / 2 + 2 * independent)
    correlations, filters = eigh((a @ b.T + b @ a.T) / (2 * count) - 2 * independent, total)
    patterns, a, b = total @ filters, filters.T @ first, filters.T @ second

    lasting = _lasting(correlations, count, striped)  # at most: a spectrum shows only once the ground has left it
    uncertainty = (patterns * (1 - lasting)) @ patterns.T / count
    averaging = _among_alike(_fisher(correlations) / _ALIKE_CORRELATIONS, lasting)
    power = averaging @ (spectra @ patterns).T ** 2
    for mode in np.flatnonzero(lasting):
        patterns[:, mode] = _without_chance_ground(patterns[:, mode], uncertainty, spectra, power[mode])
    alike, apart = (np.quantile(np.abs(a + sign * b), _MOST_LINES, axis=1) / _NORMAL_QUANTILE for sign in (1, -1))
    dense = _above((alike**2 - apart**2) / 4, _DENSE * correlations)
    ratio, periodic = _across_the_lines((a + b) * weights)
    likeness = like_ground(spectra @ patterns, _GROUND_BREADTH)
    foreign = striped * _above(0, likeness)
    lasting = _lasting(correlations, count, striped * _above(_PLAINLY_FOREIGN, likeness))
    striplike = np.maximum(dense * _above(_STRIPE_RATIO, ratio), foreign * _above(_WALK_RATIO, ratio))
    striplike = averaging @ (striplike * _above(_PERIODIC, periodic))
    parts = patterns * np.maximum(correlations, 0) / 2
    return parts * (lasting * striplike) @ patterns.T, parts @ patterns.T


def _lasting(correlations: Floats, steps: float, foreign: Floats | float) -> Floats:
    """From 0 to 1 for the modes that last. A `foreign` spectrum has only chance to rule out, and no street or field.

    With nearly as many components as steps, chance reaches sqrt(1 - (1 - components / steps)^2) (Wachter, 1980).
    """
    rank = len(correlations)
    edge = _fisher(np.sqrt(1 - max(1 - rank / steps, 0) ** 2))
    of_noise = np.maximum(edge, _fisher(_LEAST_IF_FOREIGN))
    of_ground = np.maximum(edge, max(_CHANCE * (np.sqrt(rank) + 2) / np.sqrt(steps), _fisher(_LEAST_CORRELATION)))
    least = of_ground + foreign * (of_noise - of_ground)
    # A twentieth of a mode's variance already has most of it removed, so the square makes that set in gradually.
    return np.asarray(np.clip((_fisher(correlations) - least) / _BEYOND_DOUBT, 0, 1) ** 2)


def _without_chance_ground(pattern: Floats, uncertainty: Floats, spectra: Floats, power: Floats) -> Floats:
    """Over a few hundred lines, stripes correlate with the ground by chance. Bright ground then enters their pattern.

    Removing such a pattern would draw stripes into clean bands. So this is its posterior mean, given the covariance
    of its error and a prior for each band that is as wide as its `power` stands out (Efron and Morris, 1973).
    """
    by_band, across = spectra @ pattern, uncertainty @ spectra.T
    error = spectra @ across
    prior = np.maximum(power - _SIGNIFICANT**2 * np.diag(error), 0) + _LEAST_PRIOR * np.diag(error) + 1e-12
    return np.asarray(pattern - across @ np.linalg.solve(error + np.diag(prior), by_band))


def _fisher(correlation: Floats | float) -> Floats:
    """The scale on which a correlation's error does not shrink toward 1."""
    return np.arctanh(np.clip(correlation, -_SUREST, _SUREST))


def _above(value: Floats | float, limit: Floats | float) -> Floats:
    """From 0 to 1 around the limit, so that a few pixels more or less cannot switch a whole mode on."""
    return np.clip(np.subtract(value, limit) / _RAMP + 0.5, 0, 1)


def _across_the_lines(steps: Floats) -> tuple[Floats, Floats]:
    """The variance ratio over three steps (Lo and MacKinlay, 1988), and how well the steps repeat."""

    def correlation(lag: int) -> Floats:
        return (steps[:, lag:] * steps[:, :-lag]).sum(1) / ((steps**2).sum(1) + 1e-12)

    periodic = np.abs([correlation(lag) for lag in _PERIODS]).max(0)
    return 1 + (4 * correlation(1) + 2 * correlation(2)) / 3, periodic


def _regularised(covariance: Floats) -> Floats:
    """Positive definite also for a scene without noise."""
    return covariance + np.eye(len(covariance)) * (1e-3 + 1e-9 * np.trace(covariance))
