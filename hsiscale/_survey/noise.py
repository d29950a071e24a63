"""The Gaussian noise: its deviation in each band, its growth with the signal, and what pixels share of it."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.parallel import each
from hsiscale._numerics.subspace import Components, Projection, Subspace, pixel_noise
from hsiscale._numerics.weighted_fit import LEAST_VARIANCE, MISSING
from hsiscale._survey.robust import TAIL
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import REACH, Moments

LONGEST_LAG = 24  # pixels: half a window of the sample
CLIP = 4  # deviations of a residual, so that a rare target cannot pass for noise or stripes
_FINEST_NOISE = 3e-5  # of a band's range: float32 resolves no less
_QUIETEST = 0.1  # of the neighbouring bands' noise; rounding alone leaves an interpolated band about that much
_QUIETEST_SHARED = 1 / 3  # the same where bands may share their noise, whose fit such a band would otherwise rule
_ROUNDING = 1e-2  # of the noise's variance, which keeps moments from float32 positive definite
_SHARED = 0.04, 0.08  # between neighbours. Repeating one pixel in six gives the second.
_PERSISTENT = 0.05  # by which the bands' noise differs in its correlation between pixels
_OWN_CORRELATION = 2 / 3  # of a fine signal between neighbouring pixels
_EVEN = 0.12, 0.18  # in the log of the variance, from ignored to allowed for; at 0.15 that gains under 0.02 dB
_DARKEST = 0.25  # the least variance that a weight believes, since the line so far may be too steep
_ORDINARY_DARK = 2.0  # deviations of the signal below its mean. The water and shadows of real scenes lie within that.
_FOLLOWED = 0.5, 1 / LEAST_VARIANCE  # times the measured variance. The fit would believe no wider range.
_MISFIT = 3.0  # times the residual energy of all but a few pixels. Noise has under 0.1 % of its variance beyond that.
_IN_A_LINE = 2.0  # times the impulses of all but a few lines, and one more, which chance seldom exceeds
_BANDS_AT_A_TIME = 32  # in a Fourier transform, which bounds its memory


def regression_noise(covariance: Floats, count: int) -> Floats:
    """The deviation of what the other bands do not predict of each (Roger and Arnold, 1996): 1 / sqrt(diag(C^-1)).

    With few pixels a band is regressed on its neighbours only.
    """
    bands = len(covariance)
    variance = np.empty(bands)
    for group in np.array_split(np.arange(bands), min(-(-4 * bands // max(count, 1)), bands)):
        block = covariance[np.ix_(group, group)]
        scale = np.sqrt(np.maximum(np.diag(block), 1e-100))
        inverse = np.linalg.inv(block / np.outer(scale, scale) + 1e-10 * np.eye(len(group)))
        variance[group] = count / max(count - len(group), 1) * scale**2 / np.diag(inverse)
    return np.sqrt(variance)


def plausible(noise: Floats, mean: Floats, span: Floats, least: float = _QUIETEST) -> Floats:
    """A band that repeats or interpolates others seems free of noise. Hold it near its neighbours' level."""
    absolute, relative = (median_filter(level, 9, mode="mirror") for level in (noise, noise / span))
    finest = _FINEST_NOISE * np.maximum(span, np.abs(mean) / 10)
    return np.maximum(noise, np.maximum(least * np.minimum(absolute, relative * span), finest))


def positive_definite(covariance: Floats, noise: Floats | float = 1.0) -> Floats:
    """Of one in which the noise has this variance."""
    return covariance + (_ROUNDING * noise + 1e-13 * np.trace(covariance)) * np.eye(len(covariance))


def lacking_variance(moments: Moments, model: Subspace) -> Floats:
    """What such a band needs to have that much noise of its own. It is in the model's units, as the moments are."""
    with np.errstate(invalid="ignore"):  # a band that repeats another may be left a negative variance
        own = np.nan_to_num(regression_noise(positive_definite(moments.plain), int(moments.count)))
    least = np.maximum(plausible(own * model.noise, model.mean, model.span, _QUIETEST_SHARED), model.rounding)
    return (least / model.noise) ** 2 - own**2


def residual_sums(projection: Projection, model: Subspace, weights: Floats) -> Floats:
    """For `with_measured_noise`. Those of several swaths add up."""
    images = projection.values, projection.fit, projection.outlier
    dark = (-_ORDINARY_DARK * np.sqrt(1 + model.signal_variance)).astype(np.float32)
    # A road or a faulty line that the subspace lacks misfits in every band, and 1 % at REACH would double the variance.
    energy = projection.misfit(model, REACH)
    most = _MISFIT * (np.quantile(energy[projection.live], 1 - TAIL) + 1) if projection.live.any() else 1
    fitting = (weights / np.maximum(energy / most, 1) ** 2).astype(np.float32)
    sums = _residual_sums(*images, model.variance_slope, dark, fitting.ravel())
    return np.vstack([_scattered_impulses(projection, weights), sums])


def _scattered_impulses(projection: Projection, weights: Floats) -> Floats:
    """Their number in each band. Those of a line that has far more than the others hardly count.

    An element that fails would otherwise raise its band's rate, and real objects elsewhere would then be replaced.
    """
    outlier = projection.outlier
    places = np.flatnonzero(outlier - np.uint8(1) < MISSING - 1)  # 0 wraps around
    band, y, x = np.unravel_index(places, outlier.shape)
    counts = outlier[band, y, x] / (MISSING - 1) * (weights * (1 - projection.odd))[y, x]
    for line, lines in ((x, outlier.shape[2]), (y, outlier.shape[1])):
        in_line = np.bincount(band * lines + line, counts, len(outlier) * lines).reshape(-1, lines)
        usual = _IN_A_LINE * (1 + np.quantile(in_line, 1 - TAIL, axis=1, keepdims=True))
        counts /= np.maximum(in_line / usual, 1)[band, line] ** 3
    return np.bincount(band, counts, len(outlier)).astype(np.float64)


def with_measured_noise(
    model: Subspace, sums: Floats, repeated: Floats, shift: Floats, damped: bool
) -> tuple[Subspace, Floats]:
    """The model with the noise, its dependence on signal and the outlier rates that the residuals show.

    The variance is the mean squared residual over its degrees of freedom. Its slope is the regression of the squared
    residual on the signal, which fades to zero below three standard errors. A sample counts there with the inverse
    square of its variance so far. Otherwise a few bright misfits would tilt the line to below zero on dark ground.
    That gives the darkest samples the most say, so those far below the band's ordinary ones lose it again.

    The samples that clipping leaves are darker than their band's mean, which is `shift` from the model's. So the line
    is followed from them to the mean. Also returns their variance as a share of that at the mean.

    `repeated` is the covariance of noise that derived bands repeat. The fit follows it further than independent noise.

    A band may hold a signal of its own, such as the edges of a band that is registered differently. The others cannot
    predict it, but it persists from pixel to pixel in both directions, as stripes do not. That share is not noise.

    Less noise gives a band more leverage, and so still less noise, which can run on to none (Heywood, 1931). A few
    pixels would then decide where it ends. If `damped`, it falls only as fast as under expectation maximisation.
    """
    impulses, inliers = sums[0], np.maximum(sums[1], 1e-9)
    signal, energy, weight, by_signal, by_square, by_energy, by_both, *lagged = sums[2:] / inliers
    # The basis was fitted to these same pixels.
    freedom = (1 - model.leverage) * np.maximum(1 - (model.basis.shape[1] + 1) / inliers, 0.25)
    spread = np.maximum(by_square - 2 * signal * by_signal + signal**2 * weight, 1e-9)
    slope = (by_both - signal * by_energy - energy * (by_signal - signal * weight)) / spread
    error = 2 * energy**2 / (inliers * spread)
    slope = np.maximum(slope, 0) * np.maximum(1 - 9 * error / np.maximum(slope**2, 1e-30), 0)
    persistence = np.min(lagged, 0) / np.maximum(energy, 1e-9)
    beyond = persistence - np.median(persistence) - _PERSISTENT - 4 / np.sqrt(inliers)
    own = np.clip(beyond / _OWN_CORRELATION, 0, 0.75)  # at most a halving of the deviation in a round
    slope /= np.maximum(energy, 1e-9)
    growth = slope * (shift - signal)
    slope /= np.maximum(np.maximum(growth / (_FOLLOWED[1] - 1), growth / (_FOLLOWED[0] - 1)), 1)
    seen = 1 / (1 + slope * (shift - signal))
    step = np.sqrt(np.maximum(energy - _in_residual(repeated, model), energy / 4) / freedom * (1 - own) / seen)
    step = np.maximum(step, step ** (1 - model.leverage)) if damped else step
    noise = np.maximum(plausible(model.noise * step, model.mean, model.span), model.rounding)
    rate = np.clip(impulses / np.maximum(impulses + inliers, 1), 0, 0.5)
    return replace(model, noise=noise, photon=noise**2 / model.noise * slope * seen, outlier_rate=rate), seen


def _in_residual(covariance: Floats, model: Subspace) -> Floats:
    """The diagonal of (I - H) C (I - H)', where H takes a spectrum to its fit."""
    shrunk, along = model.basis / (1 + 1 / model.eigenvalues), covariance @ model.basis
    return np.asarray(np.diag(covariance) + ((shrunk @ (model.basis.T @ along) - 2 * along) * shrunk).sum(1))


def unevenness(parts: Components, residual: Floats) -> float:
    """The deviation of the log of a pixel's noise variance, beyond chance and the model; 0 where it is slight.

    A pixel that was interpolated between four samples has a quarter of the variance of one that fell on a sample.
    """
    bands, rank = parts.basis.shape
    if rank > bands / 2:
        return 0.0
    measured = pixel_noise(residual, np.zeros_like(residual), rank) / parts.level
    low, high = np.quantile(np.log(measured[parts.live]), [0.16, 0.84])  # one deviation either way
    spread = float(np.sqrt(max((high - low) ** 2 / 4 - 3 / (bands - rank), 0)))
    return spread * float(np.interp(spread, _EVEN, (0, 1)))


def lagged_sums(residual: Floats, sample: Sample) -> Floats:
    """The average band's products at each lag, and the number of pairs. Those of several swaths add up."""
    lags = np.arange(-LONGEST_LAG, LONGEST_LAG + 1)

    def lagged_products(images: np.ndarray) -> Floats:
        size = [fft.next_fast_len(side + LONGEST_LAG, True) for side in images.shape[1:]]
        spectra = fft.rfft2(np.clip(images, -CLIP, CLIP).astype(np.float32, copy=False), size)
        power = (spectra.real**2 + spectra.imag**2).sum(0, dtype=np.float64)
        return fft.irfft2(power, size)[np.ix_(lags % size[0], lags % size[1])]

    starts = range(0, len(residual), _BANDS_AT_A_TIME)
    parts = [residual[first : first + _BANDS_AT_A_TIME, *window] for window in sample.windows for first in starts]
    products = np.sum(list(each(lagged_products, parts)), 0)
    pairs = np.sum([lagged_products(sample.live[None, *window] * 1.0) for window in sample.windows], 0)
    return np.array([products / len(residual), pairs])


def autocorrelation(sums: Floats, bands: int) -> Floats:
    """Of the noise between pixels in the average band, at lags of up to LONGEST_LAG either way, from `lagged_sums`."""
    (products, pairs), independent = sums, np.pad([[1.0]], LONGEST_LAG)
    if round(pairs.max()) < max(bands, LONGEST_LAG**2):  # too few pixels for the lags, and the fit has used them up
        return independent
    covariance = products / np.maximum(pairs, pairs.max() / 4)  # lags with few pairs fade instead of scattering
    variance = covariance[LONGEST_LAG, LONGEST_LAG]
    # With as many components as bands, the residual is rounding.
    return covariance / variance if variance > 1e-3 else independent


def redundancy(correlation: Floats) -> float:
    """The pixels to one independent sample in a covariance, which is the sum of the squared autocorrelation.

    Stripes last beyond the longest lag, so what lies beside the middle counts twice.
    """
    return float(2 * (correlation**2).sum() - 1)


def between_neighbours(correlation: Floats) -> float:
    middle = len(correlation) // 2
    return float(correlation[middle + 1, middle] + correlation[middle, middle + 1]) / 2


def shared_by_neighbours(correlation: Floats) -> float:
    """How plainly they share their noise, from 0 to 1. A switch would decide on every small group of outliers."""
    return float(np.interp(between_neighbours(correlation), _SHARED, (0, 1)))


def step_variance(correlation: Floats) -> float:
    """Of the difference between neighbouring pixels' noise."""
    return 2 * (1 - between_neighbours(correlation))


@kernel
def _residual_sums(
    values: Floats, fit: Floats, outlier: Integers, variance_slope: Floats, dark: Floats, weights: Floats
) -> Floats:
    bands, pixels = len(values), values[0].size
    sums, residuals, width = np.empty((10, bands)), np.empty(pixels, np.float32), values.shape[2]
    for band in range(bands):
        w, f, p, slope = values[band].ravel(), fit[band].ravel(), outlier[band].ravel(), variance_slope[band]
        inliers = signal = energy = total = by_signal = by_square = by_energy = by_both = 0.0
        for i in range(pixels):
            weight = weights[i] * (1 - min(p[i], MISSING - 1) / (MISSING - 1))
            square = float(min(abs(w[i] - f[i]), REACH)) ** 2
            inliers += weight
            signal += weight * f[i]
            energy += weight * square
            weight /= (max(1 + slope * f[i], _DARKEST) * max(f[i] / dark[band], 1) ** 2) ** 2
            total += weight
            by_signal += weight * f[i]
            by_square += weight * f[i] * f[i]
            by_energy += weight * square
            by_both += weight * square * f[i]
        for i in range(pixels):
            residuals[i] = np.sqrt(weights[i]) * min(max(w[i] - f[i], -CLIP), CLIP) if p[i] == 0 else 0
        for index, lag in enumerate((1, width)):
            later, products = residuals[lag:], np.float32(0)
            for i in range(len(later)):
                products += residuals[i] * later[i]
            sums[8 + index, band] = products
        sums[:8, band] = inliers, signal, energy, total, by_signal, by_square, by_energy, by_both
    return sums
