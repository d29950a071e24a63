"""First looks at a sample, before there is a model: gross outliers, and the values at which impulses pile up."""

import numpy as np
from scipy.ndimage import binary_dilation, label

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.filling import median_of_four
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._survey.elements import STUCK
from hsiscale._survey.few_bands import SOME_BANDS
from hsiscale._survey.robust import (
    FAULTY_SHARE,
    MAD,
    TAIL,
    narrow,
    quantiles,
    steady_quantiles,
    thinned,
    thinned_steps,
)

QUARTILES = [0.25, 0.5, 0.75]
_GROSS = 4  # deviations, which noise reaches once in 16,000 samples
_UNSHARED = np.float32(0.6)  # of an impulse's departure is left after taking away that of the pixels around it
_RAMP = np.float32(0.3)  # of either limit, over which a sample fades out. One that flipped could outweigh the noise.
_SMALLEST_PILE = 12  # samples, which chance does not put in one narrow range
_LARGEST_PILE = 2  # times the samples outside any pile. A larger one is the band's own, as in one that is all noise.
_NEXT_TO_PILE, _THINNEST = 0.1, 0.2  # deviations; and the least ratio of the densities within that, on its two sides
_PILE_DENSITY = 4.0  # times that of the values around, so that three in four of a pile's samples are impulses
_STEP = 1.4  # times the usual step between pixels. With less, the pixels around would be no better than the impulse.
_NEARER = 0.1  # of a pile's rim, beyond half and three standard errors
_BY_CHANCE = 0.25  # of a pile's samples may be the ground's, as its density allows
_WIDEST_STUCK = 8  # lines; so many side by side are no patch
_PILE_WIDTHS = 2.0 ** -np.arange(2, 24)  # the half-widths that are tried, in noise deviations


def spectral_median(cube: Floats, quartiles: Floats) -> Floats:
    """Each sample as its four spectral neighbours predict it, after matching the bands' `quartiles` (3, band)."""
    low, centre, high = quartiles
    spread = high - low
    spread = np.where(spread > 0, spread, spread.mean() or 1.0)
    result = np.empty(cube.shape, np.float32)
    shape = (len(cube), -1)
    _neighbour_median(cube.reshape(shape), centre.astype(np.float32), spread.astype(np.float32), result.reshape(shape))
    return result


@kernel
def _neighbour_median(pixels: Floats, centre: Floats, spread: Floats, out: Floats) -> None:
    bands, count = pixels.shape
    near = np.empty((4, count), np.float32)
    for band in range(bands):
        first = max(min(band - 2, bands - 5), 0)
        for slot in range(4):
            other = min(first + slot + (first + slot >= band), bands - 1)
            line, standard, level, scale = pixels[other], near[slot], centre[other], np.float32(1) / spread[other]
            for i in range(count):
                standard[i] = np.float32(0) if np.isnan(line[i]) else (line[i] - level) * scale
        a, b, c, d, result = near[0], near[1], near[2], near[3], out[band]
        level, scale = centre[band], spread[band]
        for i in range(count):
            result[i] = level + median_of_four(a[i], b[i], c[i], d[i]) * scale


def without_gross_outliers(cube: Floats) -> Floats:
    """A copy in which gaps, and samples far from their spectral neighbours, take those neighbours' median.

    Samples at a floor show none of their noise. Where they are most of a band, all the others would seem far.
    """
    given = thinned(cube)
    result = spectral_median(cube, steady_quantiles(given, QUARTILES))
    misses = np.where(given == quantiles(given, [TAIL]).T, np.nan, np.abs(given - thinned(result, like=cube)))
    limit = _GROSS * MAD * steady_quantiles(misses, [0.5])[0]
    _keep_plausible(cube, result, np.where(limit > 0, limit, np.inf).astype(np.float32))
    return result


@kernel
def _keep_plausible(cube: Floats, predicted: Floats, limits: Floats) -> None:
    """A sample is also kept if it departs from its prediction as most of the four pixels around it do."""
    bands, rows, columns = cube.shape
    miss = np.zeros((rows + 2, columns + 2), np.float32)
    zero, tiny, one = np.float32(0), np.float32(1e-37), np.float32(1)
    for band in range(bands):
        limit = limits[band]
        for y in range(rows):
            line, guess, out = cube[band, y], predicted[band, y], miss[y + 1, 1:]
            for x in range(columns):
                out[x] = np.float32(0) if np.isnan(line[x]) else line[x] - guess[x]
            miss[y + 1, 0], miss[y + 1, columns + 1] = out[min(1, columns - 1)], out[max(columns - 2, 0)]
        for x in range(columns + 2):
            miss[0, x], miss[rows + 1, x] = miss[min(2, rows), x], miss[max(rows - 1, 1), x]
        for y in range(rows):
            line, guess = cube[band, y], predicted[band, y]
            above, left, here, right, below = (
                miss[y, 1:],
                miss[y + 1],
                miss[y + 1, 1:],
                miss[y + 1, 2:],
                miss[y + 2, 1:],
            )
            for x in range(columns):
                unshared = here[x] - median_of_four(above[x], below[x], left[x], right[x])
                beyond = min(abs(here[x]) / limit, abs(unshared) / (_UNSHARED * abs(here[x]) + tiny))
                kept = min(max(one - (beyond - one) / _RAMP, zero), one)
                guess[x] = guess[x] + kept * here[x] if kept < one or np.isnan(line[x]) else line[x]


def impulse_ranges(cube: Floats) -> Floats:
    """(band, 2, 2): the ends of up to two ranges of values in which impulses pile up, or NaN.

    A stuck converter or a dropout gives one value, which calibration then spreads. It shows as a spike in the band's
    histogram, of whatever width below the noise's. Clipped samples pile up too, but where the scene is bright or dark,
    whereas impulses fall without regard to it. Impulses of any other value are left to the robust fit.
    """
    sample = thinned(cube)
    predicted = spectral_median(sample[:, None], quantiles(sample, QUARTILES))[:, 0]
    deviations = MAD * quantiles(np.abs(sample - predicted), [0.5])[0]
    if cube.shape[2] > 2:  # in a band that the others do not predict, a whole field would be narrower than that
        in_space = MAD * quantiles(np.abs(thinned_steps(cube, 2)), [0.5])[0]
        deviations = np.where(in_space > 0, np.minimum(deviations, in_space), deviations)
    found = np.full((len(cube), 2, 2), np.nan, np.float32)
    for band, (line, guess) in enumerate(zip(sample, predicted.astype(np.float64), strict=True)):
        ordered = np.sort(line[np.isfinite(line)]).astype(np.float64)
        values, counts = np.unique(ordered, return_counts=True)
        if len(values) <= 2 * _SMALLEST_PILE:
            continue
        quantum = _quantum(values, counts)
        for slot in range(2):
            if (pile := _pile(ordered, deviations[band], quantum)) is None:
                break
            low, high = pile
            ordered = ordered[(ordered < low) | (ordered > high)]
            hit = (low <= line) & (line <= high)
            # The scene is the same under impulses as elsewhere, to within 4 standard errors and a twentieth.
            blind = abs(guess[hit].mean() - guess.mean()) < (0.05 + 4 / np.sqrt(hit.sum())) * guess.std()
            misses = np.abs(line - [guess, _matched(guess, line, ~hit & np.isfinite(line))])
            # At the end of the range only its distance from the neighbouring bands tells an impulse from clipping.
            inner = _inner(ordered, len(line), pile, max(_NEXT_TO_PILE * deviations[band], 1.5 * quantum))
            # Within it, a pile that they predict better than the rest is the band's own peak, as in long-tailed noise.
            far = any(np.median(miss[hit]) > (1 if inner else 3) * np.nanmedian(miss[~hit]) for miss in misses)
            in_image = (low <= cube[band]) & (cube[band] <= high)
            # Many bands fill a sample better than its noise, so there even an impulse near the true value is worth it.
            worth = len(cube) >= FEW_BANDS or _stand_out(cube[band], in_image)
            worth &= len(cube) >= SOME_BANDS or not _of_a_line_and_the_ground(in_image)
            likely = blind and far and worth and hit.sum() < _LARGEST_PILE * len(ordered)
            if likely and not _in_patches(in_image) and (inner or not _approached(cube[band], in_image)):
                found[band, slot] = pile
            else:  # it is even ground, whose rim would be the next pile
                ordered = ordered[np.abs(ordered - (low + high) / 2) > high - low]
    return found


def _matched(guess: Floats, line: Floats, sound: Mask) -> Floats:
    """With the quartiles of the sound samples. A large pile has moved those that the guess was made with."""
    if not sound.any():
        return guess
    given, wanted = np.quantile([guess[sound], line[sound]], QUARTILES, 1).T
    if not (np.diff(wanted).all() and np.ptp(given)):  # they are mostly another pile
        return guess
    return np.asarray(wanted[1] + (guess - given[1]) * np.ptp(wanted) / np.ptp(given))


def _quantum(values: Floats, counts: Integers) -> float:
    """The step between whole numbers. The rarest tenth of the samples has no say, since a flaw may lie between two."""
    common = min(np.quantile(np.repeat(counts, counts), 0.1), np.sort(counts)[-_SMALLEST_PILE])
    return float(np.median(np.diff(values[counts >= common])))


def _pile(ordered: Floats, deviation: float, quantum: float) -> tuple[float, float] | None:
    """Around the densest values or an end, the range that holds the most beyond _PILE_DENSITY times its share."""
    if len(ordered) < 4 * _SMALLEST_PILE:
        return None
    run = _SMALLEST_PILE
    while 4 * run < len(ordered) and (ordered[2 * run :] == ordered[: -2 * run]).any():  # whole numbers tie
        run *= 2
    densest = ordered[np.argmin(ordered[run:] - ordered[:-run]) + run // 2]
    # A fill at an end of the range may be rarer than each of a dark band's whole numbers.
    ends = [part[0] for part in (ordered, ordered[::-1]) if part[0] == part[_SMALLEST_PILE - 1]]
    centres = np.array([densest, *ends])[:, None]
    reach, widths = max(deviation, 2 * quantum), deviation * _PILE_WIDTHS
    # The background is that of the denser side, beyond the widest range that is tried.
    sides = np.diff(np.searchsorted(ordered, centres + reach * np.array([-1.3, -0.3, 0.3, 1.3])))[:, ::2]
    first, end = np.searchsorted(ordered, centres - widths), np.searchsorted(ordered, centres + widths, "right")
    expected = (sides.max(1, keepdims=True) + 1) / reach * (2 * widths + quantum)
    surplus = end - first - _PILE_DENSITY * expected
    place, best = np.unravel_index(surplus.argmax(), surplus.shape)
    centre = centres[place, 0]
    return (centre - widths[best], centre + widths[best]) if surplus[place, best] >= _SMALLEST_PILE else None


def _inner(ordered: Floats, count: int, pile: tuple[float, float], reach: float) -> bool:
    """Whether the other values go on past a pile. A fault beyond a floor is rare, and does not lie right next to it."""
    low, high = pile
    start, below, above, end = np.searchsorted(ordered, [low - reach, low, high, high + reach])
    thin, thick = sorted((below - start, end - above))
    return bool(min(below, len(ordered) - above) > FAULTY_SHARE * count or thin > 1 + _THINNEST * thick)


def _stand_out(image: Floats, hit: Mask) -> bool:
    """From the pixels beside them, or from those above and below. A value that is merely common does not."""
    for lines, marked in ((image, hit), (image.T, hit.T)):
        steps = np.abs(np.diff(lines))
        onto, between = (steps[np.isfinite(steps) & (marked[:, 1:] * 1 + marked[:, :-1] == count)] for count in (1, 0))
        if onto.size and between.size and np.median(onto) > _STEP * np.median(between):
            return True
    return False


def _of_a_line_and_the_ground(hit: Mask) -> bool:
    """Whether a pile is a stuck line, and a few lone samples which have its value by chance and would go with it."""
    sizes = np.bincount(label(hit, np.ones((3, 3)))[0][hit])
    few = hit.mean() <= FAULTY_SHARE  # frequent impulses make chains too
    return bool(few and 0 < sizes[sizes < _SMALLEST_PILE].sum() < _BY_CHANCE * sizes.sum())


def _approached(image: Floats, hit: Mask) -> bool:
    """Whether the pixels next to a pile lie nearer to its value than others do, as on the way down to a floor."""
    sound = np.isfinite(image) & ~hit
    rim = binary_dilation(hit) & sound
    if not rim.any():
        return False
    distance = np.abs(image - image[hit][0])
    nearer = (distance[rim] < np.median(distance[sound])).mean() - 0.5
    return bool(nearer > _NEARER + 1.5 / np.sqrt(rim.sum()))


def _in_patches(hit: Mask) -> bool:
    """Whether neighbours are hit together, both down and across, far more often than chance has it."""
    hit = hit[np.ix_(*(~narrow(hit.mean(along) > STUCK, _WIDEST_STUCK) for along in (1, 0)))]
    if not hit.any():
        return False
    pairs = min(np.count_nonzero(hit[1:] & hit[:-1]), np.count_nonzero(hit[:, 1:] & hit[:, :-1]))
    return bool(pairs / hit.sum() > min(0.1 + 1.3 * hit.mean(), 0.6 + 0.4 * hit.mean()))
