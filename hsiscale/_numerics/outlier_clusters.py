"""Impulses strike independently, so outliers that cluster, in space or in wavelength, are the scene's own.

Among a sample's neighbours the number of impulses is binomial. An outlier is kept as signal if more of them misfit than
that distribution allows. Its neighbours are the samples next to it. They are also all other bands of its pixel, if few
of those misfits can be impulses, since an odd material misfits here and there across its spectrum.

Where a band fits poorly all around, as on edges that it registers differently, a larger residual is ordinary. With v
the variance there beyond the noise's, a sample of k times the smallest outlier keeps the share v / k^2 of its residual.

A failing element leaves a line, so neighbours that only continue one do not count. In a resampled scene that line is
two pixels wide, and one impulse covers 2 x 2 pixels. There they count only within a full block of 3 x 3 outliers.

With few bands an object may misfit in just one, and only its neighbours in space speak for it. To replace it does
harm, whereas an impulse that stays does none. So there a line counts too, no ray bleeds, and less evidence is enough.

Of two bands that only predict each other, the fit may blame the sound one. So a gross outlier is also kept if its
replacement would stand out from the pixels around it twice as far as it does.

Counts and verdicts are fractions. A verdict of yes or no would flip when a distant pixel nudges the statistics.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import bdtrc

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.filling import median_around
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.parallel import in_parts
from hsiscale._numerics.weighted_fit import GROSS, LEAST_VARIANCE, MISSING, weight_of

_REACH = 3  # bands to either side: the width of a narrow absorption feature
_NEIGHBOURS = 8 + 2 * _REACH
_CHANCE = 5e-6  # that a sample is an impulse and has so many such neighbours by accident
_CHANCE_OF_FEW = 1e-4  # the same with few bands, at which one neighbour is enough up to a rate of 1 in 500
# In smallest outliers: a neighbour counts from the first, which noise reaches once in 1,000, and fully at their sum.
_RIM, _WIDTH = 0.63, 0.26
_STEEPEST = 4.0  # that width grows with the sample, which then follows a neighbour's change at most so many times over
_TOWERING = 6.0  # times the smallest outlier. A larger one, such as a cosmic ray, needs neighbours in proportion.
# A ray bleeds into the next bands. So a towering sample is judged as if impulses were so many times their mean rate,
# up to the rate at which it needs three neighbours. That also frees its fate from its own band's unsure rate.
_BLEEDING, _MOST_RAYS = 3, 0.012
_UNSURE = 2 * np.pi  # times the variance of a count of doubtful neighbours: its ramp then has a normal's slope
# The share of an odd pixel's misfits that impulses explain: from so few that all are kept, to so many that none is.
_FEW_IMPULSES, _ALL_IMPULSES = 1 / 12, 5 / 12
_RARE = 3e-3  # the rate, one in every other pixel, above which a survey's odd pixels may be those of strong stripes
_CALM = 1.3  # times the noise's variance, which the residuals of 16 pixels exceed by chance around one sample in five
_ODD = 3.0  # misfits beyond chance, over which a pixel turns from ordinary to odd
# The subspace holds a pixel that is far out in it only roughly. Beyond the excess that ordinary pixels of real scenes
# reach, each stretch of about the smallest outlier's square counts as one more misfit.
_ORDINARY, _AS_A_MISFIT = 40, 25
_OWN = 3.0  # times the smallest outlier and the root of those misfits; a larger peak is out of keeping with its pixel
_OF_THE_DISTANCE = 1 / _OWN**2  # counts there, so that a lone peak is no larger than all else that is odd in its pixel


class _Window(NamedTuple):
    values: Floats
    fit: Floats
    outlier: Integers
    discount: Floats
    bandwise: Floats


class _Allowed(NamedTuple):
    """How many misfits chance explains, and what else may speak for a sample."""

    # (band, 3, 2): among all of a sample's neighbours, in its nearest bands, and in its pixel; if ordinary or towering
    by_chance: Floats
    expected: float  # the impulses in a pixel
    odd_surplus: Floats  # the surplus from which an odd pixel is kept. There a band misfits at twice its rate.
    odd_share: float = 1.0  # the most that an odd pixel keeps
    by_size: bool = True  # whether a pixel's large misfits, and a band's roughness, count with their size


class _Misfits(NamedTuple):
    """Of one pixel."""

    number: float
    energy: float  # their squares, in units of the smallest outlier's
    far: float  # as many more as its distance within the subspace counts for


def keep_clustered_outliers(
    values: Floats,
    fit: Floats,
    outlier: Integers,
    discount: Floats | None,
    pixels: Integers,
    excess: Floats,
    rate: Floats,
    bandwise: Floats,
    resampled: float,
    oblique: bool,
    destriped: bool,
) -> Floats:
    """Lowers their probability in place. Arrays are (band, y, x), and only the flat `pixels` have outliers.

    A masked element is no neighbour, so a noisy one counts less by its `discount`. `excess` is each pixel's squared
    Mahalanobis distance less twice the rank. `bandwise` is as for `weighted_fit`.

    `oblique` says that a failing element's line may run in any direction. Until a window is `destriped`, its stripes
    make bands rough and misfits large, so neither speaks for a sample. Returns how odd each pixel is, from 0 to 1.
    """
    oddness = np.zeros(values.shape[1:], np.float32)
    allowed = _Allowed(_by_chance(rate), float(rate.sum()), _ODD + 2 * len(rate) * rate.astype(np.float64))
    if not destriped:
        allowed = allowed._replace(odd_share=float(np.clip(2 - rate.mean() / _RARE, 0, 1)), by_size=False)
    lowered = np.empty((len(pixels), len(rate)), np.uint8)
    far = np.maximum(excess - _ORDINARY, 0) / _AS_A_MISFIT
    discount = np.array(np.zeros((len(rate), 1, 1)) if discount is None else discount, np.float32, order="C")
    given = (oddness, far, _Window(values, fit, outlier, discount, bandwise), allowed, resampled, oblique)
    in_parts(lambda part: _lower(pixels[part], lowered[part], *given), len(pixels))
    outlier.reshape(len(rate), -1)[:, pixels] = lowered.T
    return oddness


def _by_chance(rate: Floats) -> Floats:
    mean = rate.mean(keepdims=True)
    few = len(rate) < FEW_BANDS
    of_rays, chance = (0, _CHANCE_OF_FEW) if few else (np.minimum(_BLEEDING * mean, _MOST_RAYS), _CHANCE)
    counts = np.empty((len(rate), 3, 2))
    for kind, least in enumerate((0, of_rays)):
        own, usual = np.maximum(rate, least), np.maximum(mean, least)
        nearby = np.maximum(uniform_filter1d(rate, 2 * _REACH + 1), usual)
        counts[:, 0, kind] = _allowed(own, _NEIGHBOURS, np.maximum(own, nearby), chance)
        counts[:, 1, kind] = _allowed(own, 2 * _REACH, nearby, chance)
        counts[:, 2, kind] = _allowed(mean, len(rate), usual, _CHANCE) + 1
    return counts


def _allowed(rate: Floats, neighbours: int, their_rate: Floats, chance: float) -> Floats:
    """How many of so many neighbours may misfit by chance. One more rules chance out."""
    tails = np.log(np.maximum(rate * bdtrc(np.arange(-1, neighbours + 1)[:, None], neighbours, their_rate), 1e-300))
    steps = np.clip((tails[:-1] - np.log(chance)) / np.maximum(tails[:-1] - tails[1:], 1e-9), 0, 1)
    return np.maximum(steps.sum(0) - 0.5, 0)


@kernel
def _lower(
    pixels: Integers,
    lowered: Integers,
    oddness: Floats,
    far: Floats,
    window: _Window,
    allowed: _Allowed,
    resampled: float,
    oblique: bool,
) -> None:
    values, fit, outlier = window.values, window.fit, window.outlier
    bands, rows, columns = values.shape
    sizes, trust, patch, by_chance = np.empty(bands), np.empty(bands), np.empty((5, 5)), np.empty(3)
    for index, pixel in enumerate(pixels):
        y, x, marks, number, energy = pixel // columns, pixel % columns, lowered[index], 0.0, 0.0
        for band in range(bands):
            marks[band] = outlier[band, y, x]
            sizes[band], trust[band] = _size(window, band, y, x), _trust(window, band, y, x)
            count = trust[band] * _count(abs(sizes[band]), _WIDTH)
            number, energy = number + count, energy + count * abs(sizes[band])
        misfits = _Misfits(number, energy, far[y, x])
        oddness[y, x] = _unit((number + misfits.far - 1 - allowed.by_chance[0, 2, 0]) / _ODD)
        for band in range(bands):
            if not 0 < marks[band] < MISSING:
                continue
            own, reach = abs(sizes[band]), 2 if resampled else 1
            scale, spectral, variance = 1 / max(1.0, own / _TOWERING**2), 0.0, 0.0
            width = max(_WIDTH, min(np.sqrt(own), _TOWERING) / _STEEPEST)
            for other in range(max(band - _REACH, 0), min(band + _REACH + 1, bands)):
                count = trust[other] * _count(scale * abs(sizes[other]), width) * (other != band)
                spectral, variance = spectral + count, variance + count * (1 - count)
            scale *= 1.0 if sizes[band] > 0 else -1.0
            patch[:] = 0
            for row in range(max(y - reach, 0), min(y + reach + 1, rows)):
                for column in range(max(x - reach, 0), min(x + reach + 1, columns)):
                    count = _count(scale * _size(window, band, row, column), width)
                    count *= _trust(window, band, row, column) if (row, column) != (y, x) else 1.0
                    patch[row - y + 2, column - x + 2] = count
                    variance += count * (1 - count) * (max(abs(row - y), abs(column - x)) == 1)
            for among in range(3):
                ordinary, towering = allowed.by_chance[band, among, 0], allowed.by_chance[band, among, 1]
                by_chance[among] = towering + abs(scale) * (ordinary - towering)
            odd = _of_an_odd_pixel(misfits, own, trust[band], by_chance[2], allowed, band)
            kept = 0.0
            for in_blocks, chance in ((False, 1 - resampled), (True, resampled)):
                if not chance:
                    continue
                around = _around(patch, in_blocks, oblique, bands < FEW_BANDS)
                verdict = max(spectral + around - by_chance[0], spectral - by_chance[1])
                verdict = max(0.5 + (verdict - 0.5) / np.sqrt(1 + _UNSURE * variance), odd)
                kept += chance * _unit(0.5 + (verdict - 0.5) / abs(scale))  # half of a cosmic ray is of no use
            if allowed.by_size and kept < 1:
                kept += (1 - kept) * _unit((_roughness(window, band, y, x) - _CALM) / (own + 1e-9))
            value, replacement = values[band, y, x], fit[band, y, x]
            if abs(value - replacement) > GROSS:
                usual = median_around(fit[band].ravel(), columns, pixel)
                kept = max(kept, _unit(abs(replacement - usual) / (abs(value - usual) + GROSS) - 1))
            marks[band] = np.uint8(marks[band] * (1 - kept) + 0.5)


@kernel
def _of_an_odd_pixel(
    misfits: _Misfits, own: float, trust: float, by_chance: float, allowed: _Allowed, band: int
) -> float:
    """How far the other misfits of its pixel speak for a sample of the size `own`, from 0 to 1."""
    in_pixel, itself = misfits.number + misfits.far, trust * _count(own, _WIDTH)
    share = _unit((_ALL_IMPULSES - allowed.expected / max(in_pixel, 1.0)) / (_ALL_IMPULSES - _FEW_IMPULSES))
    surplus = max(in_pixel - itself - by_chance, 1e-9)
    rivals = max(surplus - (1 - _OF_THE_DISTANCE) * misfits.far, min(surplus, 1.0))
    if allowed.by_size:  # in the share that impulses do not explain
        of_pixel = max(misfits.number - itself - by_chance, 0) / (misfits.number + 1)
        rivals = max(rivals, of_pixel * (misfits.energy - itself * own))
    in_keeping = _unit(2 - np.sqrt(own / rivals) / _OWN)
    return min(share, allowed.odd_share) * _unit(surplus / allowed.odd_surplus[band]) * in_keeping


@kernel
def _roughness(window: _Window, band: int, y: int, x: int) -> float:
    """The variance of a band's residuals within two pixels, over that of its noise. The nearest count twice.

    Outliers do not count, nor do the sample's own row and column, since either may be a failing element.
    """
    total, count, (_, rows, columns) = 1.0, 1.0, window.values.shape
    for row in range(max(y - 2, 0), min(y + 3, rows)):
        for column in range(max(x - 2, 0), min(x + 3, columns)):
            if row != y and column != x:
                square = abs(_size(window, band, row, column)) * window.bandwise[0, band]
                weight = weight_of(window.outlier[band, row, column]) * _trust(window, band, row, column)
                weight *= (2 if abs(row - y) + abs(column - x) == 2 else 1) / (1 + (square / _AS_A_MISFIT) ** 2)
                total, count = total + weight * square, count + weight
    return total / count


@kernel
def _around(patch: Floats, resampled: bool, oblique: bool, few: bool) -> float:
    """The neighbours of the middle of 5 x 5 counts, unless one flaw of the sensor explains them."""
    down, across = patch[1, 2] + patch[3, 2], patch[2, 1] + patch[2, 3]
    around = down + across + patch[1, 1] + patch[1, 3] + patch[3, 1] + patch[3, 3]
    if few:
        return float(around)
    if oblique:
        down = max(patch[1, 1], patch[1, 2], patch[1, 3]) + max(patch[3, 1], patch[3, 2], patch[3, 3])
        across = max(patch[1, 1], patch[2, 1], patch[3, 1]) + max(patch[1, 3], patch[2, 3], patch[3, 3])
    if not resampled:
        return float(around * _unit(around - max(down, across)))
    fullest = 0.0
    for block in range(9):
        least = 1.0
        for place in range(9):
            least = min(least, patch[block // 3 + place // 3, block % 3 + place % 3])
        fullest = max(fullest, least)
    return float(around * fullest)


@kernel
def _size(window: _Window, band: int, y: int, x: int) -> float:
    """The squared leave-one-out residual with its sign, in units of the band's limit. A gap has none."""
    bandwise, fit, mark = window.bandwise, window.fit[band, y, x], window.outlier[band, y, x]
    limit, free, variance = bandwise[0, band], bandwise[1, band], max(1 + bandwise[2, band] * fit, LEAST_VARIANCE)
    residual = (window.values[band, y, x] - fit) * (1 - (1 - free) * mark / (MISSING - 1)) * (mark != MISSING)
    return float(residual * abs(residual) / (limit * free * variance))


@kernel
def _trust(window: _Window, band: int, y: int, x: int) -> float:
    discount = window.discount
    return float(1 - discount[band, min(y, discount.shape[1] - 1), min(x, discount.shape[2] - 1)])


@kernel
def _count(size: float, width: float) -> float:
    return _unit((np.sqrt(max(size, 0.0)) - _RIM) / width)


@kernel
def _unit(value: float) -> float:
    return min(max(value, 0.0), 1.0)
