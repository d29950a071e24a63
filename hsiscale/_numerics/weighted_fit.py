"""Per-pixel kernels of the robust subspace fit. Arrays are (band or component, pixel).

A sample's residual is Gaussian, or with a small probability uniform over the band's range. The fit alternates between
the posterior probability p_b that each sample is such an outlier and the weighted posterior mean

    (I + diag(1 / eigenvalues) - sum_b p_b u_b u_b') z = sum_b (1 - p_b) w_b u_b,

which is expectation maximisation (Dempster, Laird and Rubin, 1977). A gap has p_b = 1.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.filling import median_around

MISSING = 255  # marks a sample without a value; probabilities are held as 0 to 254
LEAST_VARIANCE = np.float32(0.1)  # of a dark sample, relative to its band's mean variance
_BLOCK = 64  # pixels whose gaps are listed at once: a cache line of marks
_ROUNDS = 12  # most pixels settle in three; this bounds the others
_SETTLED = 0.2  # the largest change of a probability in a round
_FULL_WEIGHT = 0.95  # a weight above it counts as 1, which keeps the list of outliers short
# A chance below _FAINT counts as none, so that a sample does not jump when it turns suspect. It has that chance at a
# squared residual of 2 log(1 / _FAINT - 1) below its limit.
_FAINT, _BELOW_THE_LIMIT = 0.125, np.float32(3.9)
_USUAL_LIMIT = np.float32(16)  # under a higher one the chance rises that much more slowly, since more hangs on it
_SURE = 0.99  # the chance that it takes in a pixel that misfits everywhere
GROSS = 20  # noise deviations; a smaller misfit cannot do much harm, and the search would slow noisy scenes
_SPIKE, _DWARFS, _AROUND = 8, 4, 6  # deviations of a band; times half of so many bands around it, as no ground is
_SOLVED = 1e-3  # the squared error of the coefficients, in noise units
_MEAN_ROOT = np.float32(0.72)  # of that smaller residual: 0.63 for white noise, and about this where bands share theirs


@kernel
def weight_of(mark: int) -> float:
    """1 - p_b."""
    return max(MISSING - 1.0 - mark, 0.0) / (MISSING - 1)


@kernel
def _solve(
    z: Floats, right: Floats, basis: Floats, precision: Floats, bands: Integers, chances: Floats, work: Floats
) -> None:
    """Conjugate gradients on (diag(precision) - sum p_b u_b u_b') z = right, from the z given.

    The matrix differs from a near-identity by one rank per listed band, so a few steps suffice.
    """
    rank = len(z)
    residual, direction, image = work[0], work[1], work[2]
    previous = 1.0
    for k in range(rank):
        direction[k] = z[k]
    for step in range(rank + 3):
        for k in range(rank):
            image[k] = precision[k] * direction[k]
        for index in range(len(bands)):
            band, along = bands[index], 0.0
            for k in range(rank):
                along += basis[band, k] * direction[k]
            along *= chances[index]
            for k in range(rank):
                image[k] -= along * basis[band, k]
        if step == 0:
            for k in range(rank):
                residual[k], direction[k] = right[k] - image[k], 0
        else:
            curvature = 1e-300
            for k in range(rank):
                curvature += direction[k] * image[k]
            length = previous / curvature
            for k in range(rank):
                z[k] += length * direction[k]
                residual[k] -= length * image[k]
        size = 0.0
        for k in range(rank):
            size += residual[k] * residual[k] / precision[k]
        if size < _SOLVED:
            return
        for k in range(rank):
            direction[k] = residual[k] / precision[k] + size / previous * direction[k]
        previous = size


@kernel
def _record_loss(lost: Floats, pixel: int, basis: Floats, bands: Integers, chances: Floats, total: Floats) -> None:
    total[:] = 0
    for index in range(len(bands)):
        band = bands[index]
        for k in range(len(total)):
            total[k] += chances[index] * basis[band, k] * basis[band, k]
    for k in range(len(total)):
        lost[k, pixel] = total[k]


@kernel
def around_gaps(
    first: int, end: int, coefficients: Floats, lost: Floats, outlier: Integers, basis: Floats, precision: Floats
) -> None:
    """For a range of pixels, turn the posterior mean that took the gaps for zeros into that without them."""
    bands, rank = basis.shape
    gaps, counts = np.empty((_BLOCK, bands), np.uintp), np.empty(_BLOCK, np.intp)
    ones, z, right, work = np.ones(bands), np.empty(rank), np.empty(rank), np.empty((3, rank))
    for start in range(first, end, _BLOCK):
        width = min(_BLOCK, end - start)
        counts[:] = 0
        for band in range(bands):
            marks, found = outlier[band, start:], np.uint8(0)
            for i in range(width):
                found = np.uint8(found | marks[i])
            for i in range(width if found else 0):
                gaps[i, counts[i]] = band
                counts[i] += marks[i] != 0
        for i in range(width):
            pixel, count = start + i, counts[i]
            if 0 < count < bands:
                for k in range(rank):
                    z[k], right[k] = coefficients[k, pixel], coefficients[k, pixel] * precision[k]
                _solve(z, right, basis, precision, gaps[i, :count], ones, work)
                _record_loss(lost, pixel, basis, gaps[i, :count], ones, right)
                for k in range(rank):
                    coefficients[k, pixel] = z[k]
            for k in range(rank if count == bands else 0):
                lost[k, pixel] = 1


@kernel
def suspects(values: Floats, fit: Floats, outlier: Integers, bandwise: Floats) -> Integers:
    """Non-zero for the pixels with a sample that may be an outlier."""
    bands, pixels = values.shape
    found = np.zeros(pixels, np.uint8)
    for band in range(bands):
        limit, slope = bandwise[0, band], bandwise[2, band]
        limit = (limit - _BELOW_THE_LIMIT * max(limit / _USUAL_LIMIT, np.float32(1))) * bandwise[1, band]
        w, f, d = values[band], fit[band], outlier[band]
        for i in range(pixels):
            variance = max(np.float32(1) + slope * f[i], LEAST_VARIANCE)
            found[i] |= np.uint8(((w[i] - f[i]) * (w[i] - f[i]) > limit * variance) & (d[i] == 0))
    return found


@kernel
def _reweigh(
    w: Floats, fit: Floats, present: Floats, weight: Floats, bandwise: Floats, sizes: Floats
) -> tuple[float, float]:
    """Update the chance that each sample's leave-one-out residual is Gaussian.

    Returns the largest change, and the noise's share of the pixel's spread.

    A pixel that misfits in many bands is a foreign material, so its own spread widens the test. That spread is
    taken from the smaller of each two neighbouring residuals, since impulses seldom strike both.
    """
    limit, free, slope = bandwise[0], bandwise[1], bandwise[2]
    one, total, count = np.float32(1), np.float32(0), np.float32(1e-6)
    for b in range(len(w)):
        variance = max(one + slope[b] * fit[b], LEAST_VARIANCE)
        sizes[b] = abs(w[b] - fit[b]) * (free[b] + weight[b] * (one - free[b])) / np.sqrt(free[b] * variance)
    for b in range(len(w) - 1):
        total += weight[b] * weight[b + 1] * np.sqrt(min(sizes[b], sizes[b + 1]))
        count += weight[b] * weight[b + 1]
    narrowing = one / max(one, total / count / _MEAN_ROOT) ** 4
    change = np.float32(0)
    for b in range(len(w)):
        # exp(t) as (1 + t / 16) ** 16, which vectorises
        beyond = (sizes[b] * sizes[b] * narrowing - limit[b]) * min(_USUAL_LIMIT / limit[b], one)
        odds = min(max(one + beyond * np.float32(1 / 32), np.float32(0.1)), 4 * one)
        for _ in range(4):
            odds *= odds
        updated = present[b] / (one + odds)
        sizes[b] = abs(updated - weight[b])
        weight[b] = updated
    for b in range(len(w)):
        change = max(change, sizes[b])
    return float(change), float(narrowing)


@kernel
def _without_spikes(
    values: Floats, width: int, pixel: int, w: Floats, fit: Floats, scale: Floats, weight: Floats, sizes: Floats
) -> bool:
    """Takes the weight of samples that tower over the bands around them, and says whether there are any.

    Least squares would follow one so closely that a sound band beside it seemed to be the outlier. They are sought in
    the spectrum, and in its difference from the pixels around. `scale` is one over each band's deviation in the scene.
    """
    bands, misfit = len(w), np.float32(0)
    for b in range(bands):
        misfit = max(misfit, abs(w[b] - fit[b]) * weight[b])
    if misfit < GROSS or bands <= _AROUND:
        return False
    for b in range(bands):
        sizes[b] = abs(w[b]) * scale[b] * weight[b]
    found = False
    for b in range(bands):
        if sizes[b] > _SPIKE and _towers(sizes, b):
            weight[b], found = 0, True
    for b in range(bands):
        sizes[b] = abs(w[b] - median_around(values[b], width, pixel)) * scale[b] * weight[b]
    for b in range(bands):
        if sizes[b] > GROSS * scale[b] and _towers(sizes, b):
            weight[b], found = 0, True
    return found


@kernel
def _towers(sizes: Floats, band: int) -> bool:
    """Over half of the bands around it. A gap has the size 0."""
    first, dwarfed, known = max(min(band - _AROUND // 2, len(sizes) - _AROUND - 1), 0), 0, -1
    for other in range(first, first + _AROUND + 1):
        known += sizes[other] > 0
        dwarfed += 0 < _DWARFS * sizes[other] < sizes[band]
    return dwarfed > 0 and 2 * dwarfed >= known


@kernel
def _weighted(
    w: Floats,
    weight: Floats,
    z: Floats,
    fit: Floats,
    basis: Floats,
    spectra: Floats,
    precision: Floats,
    listed: Integers,
    chances: Floats,
    scratch: Floats,
    work: Floats,
) -> int:
    """Fits one pixel, from the z given. It lists the bands that lack weight, and returns how many they are."""
    (bands, rank), count, right = basis.shape, 0, work[3]
    for b in range(bands):
        listed[count], chances[count] = b, 1 - weight[b]
        count += weight[b] < _FULL_WEIGHT
        scratch[b] = w[b] * weight[b] if weight[b] < _FULL_WEIGHT else w[b]
    for k in range(rank):
        total = np.float32(0)
        for b in range(bands):
            total += spectra[k, b] * scratch[b]
        right[k] = total
    _solve(z, right, basis, precision, listed[:count], chances, work)
    fit[:] = 0
    for k in range(rank):
        amount = np.float32(z[k])
        for b in range(bands):
            fit[b] += amount * spectra[k, b]
    return count


@kernel
def around_outliers(
    pixels: Integers,
    width: int,
    values: Floats,
    fit: Floats,
    outlier: Integers,
    coefficients: Floats,
    lost: Floats,
    basis: Floats,
    spectra: Floats,
    precision: Floats,
    bandwise: Floats,
) -> None:
    """Alternate between weighing the samples of each pixel and fitting it. `spectra` is the basis, transposed."""
    bands, rank = basis.shape
    w, f, present = np.empty(bands, np.float32), np.empty(bands, np.float32), np.empty(bands, np.float32)
    weight, scratch = np.empty(bands, np.float32), np.empty(bands, np.float32)
    listed, chances = np.empty(bands, np.uintp), np.empty(bands)
    z, work = np.empty(rank), np.empty((4, rank))
    for pixel in pixels:
        for b in range(bands):
            w[b], f[b], present[b] = values[b, pixel], fit[b, pixel], outlier[b, pixel] == 0
            weight[b] = present[b]
        for k in range(rank):
            z[k] = coefficients[k, pixel]
        spiked = _without_spikes(values, width, pixel, w, f, bandwise[3], weight, scratch)
        if spiked:
            z[:] = 0
        for turn in range(-1 if spiked else 0, _ROUNDS):
            change, narrowing = _reweigh(w, f, present, weight, bandwise, scratch) if turn >= 0 else (1.0, 1.0)
            count = _weighted(w, weight, z, f, basis, spectra, precision, listed, chances, scratch, work)
            if change < _SETTLED:
                break
        _record_loss(lost, pixel, basis, listed[:count], chances, work[3])
        for k in range(rank):
            coefficients[k, pixel] = z[k]
        for b in range(bands):
            fit[b, pixel] = f[b]
        faint = max(_FAINT, min(1 - 2 * narrowing, _SURE))  # a foreign spectrum's own peaks are not Gaussian
        for index in range(count):
            if present[listed[index]]:
                chance = max(chances[index] - faint, 0) / (1 - faint)
                outlier[listed[index], pixel] = np.uint8(chance * (MISSING - 1) + 0.5)


@kernel
def under_verdicts(
    pixels: Integers,
    values: Floats,
    fit: Floats,
    outlier: Integers,
    coefficients: Floats,
    lost: Floats,
    basis: Floats,
    spectra: Floats,
    precision: Floats,
) -> None:
    """Fits the pixels once more, under the probabilities as they stand."""
    bands, rank = basis.shape
    w, f = np.empty(bands, np.float32), np.empty(bands, np.float32)
    weight, scratch = np.empty(bands, np.float32), np.empty(bands, np.float32)
    listed, chances, z, work = np.empty(bands, np.uintp), np.empty(bands), np.empty(rank), np.empty((4, rank))
    for pixel in pixels:
        for b in range(bands):
            w[b], weight[b] = values[b, pixel], weight_of(outlier[b, pixel])
        for k in range(rank):
            z[k] = coefficients[k, pixel]
        count = _weighted(w, weight, z, f, basis, spectra, precision, listed, chances, scratch, work)
        _record_loss(lost, pixel, basis, listed[:count], chances, work[3])
        for k in range(rank):
            coefficients[k, pixel] = z[k]
        for b in range(bands):
            fit[b, pixel] = f[b]
