"""A Gaussian model of spectra, and the robust fit of every pixel to it.

In units of each band's noise deviation, and less the mean, a spectrum is w = U z + n with z ~ N(0, diag(eigenvalues)):
probabilistic PCA (Tipping and Bishop, 1999). Each sample counts with its probability of being neither missing nor an
outlier, and the fit is the posterior mean under those weights. It takes the bands' noise as independent, since
whitening would spread an outlier over its neighbours. `components` whitens afterwards.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics import autoregression, weighted_fit
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.gaps import RUN
from hsiscale._numerics.images import combine
from hsiscale._numerics.inpainting import inpaint
from hsiscale._numerics.outlier_clusters import keep_clustered_outliers
from hsiscale._numerics.parallel import in_parts
from hsiscale._numerics.weighted_fit import GROSS, LEAST_VARIANCE, MISSING

_FARTHEST = np.float32(1e7)  # in noise deviations; keeps squares within float32
_RAREST_OUTLIERS = 1e-4  # is added to every rate: one sample of a small scene, so that one more changes little
_UNSURE_RATE = 5e-4  # a band's rate below it rests on a few samples, so it borrows that of the others
_NARROWEST_SPAN = 6  # deviations: outliers fall at least as widely as the noise itself
_NEAREST_OUTLIER = 2  # deviations, however frequent outliers are
_PAST_A_CEILING = 3  # deviations; noise may have put a sample that far below its true value
_LONG_TAILS = 100  # times the squared residual: small objects reach 50 deviations
_RARE = 0.01  # the share of the samples in those tails; impulses that are more frequent outweigh them
_LEAST_SEEN = np.float32(0.8)  # a component that lost more borrows from the others, which unshrinking would amplify
# A pixel is foreign from so many times the usual misfit, or from this squared Mahalanobis distance. At half of them,
# ordinary roofs were set aside or not at a nudge of the statistics, which changed their neighbours.
_FOREIGN_MISFIT, FOREIGN_DISTANCE = 200, 2500
# Deviations, the most that stays of an error where the element is half masked. With less, a slight discount moves an
# ordinary error so steeply that a nudge of it shows.
_OF_A_NOISY_ELEMENT = 12
_PLAIN_MISFIT = 3  # deviations, which noise hardly gives two bands at once
_HIGHEST_LEVERAGE = 0.999  # keeps the residual of a band finite once it is left out
_MOST_LOST = np.float32(0.95)  # keeps the variance of a coefficient finite


@dataclass(frozen=True, eq=False)
class Subspace:
    mean: Floats
    noise: Floats
    photon: Floats  # the variance at a signal s is noise ** 2 + photon * (s - mean)
    basis: Floats
    eigenvalues: Floats
    span: Floats  # the range over which an outlier may fall
    outlier_rate: Floats  # of the outliers beyond the `impulse_ranges`
    impulse_ranges: Floats  # (band, 2 ranges, from and to): values at which impulses pile up, or NaN
    taps: Floats | None = None  # the filter that whitens noise which bands share; see `autoregression`
    unevenness: float = 0.0  # the deviation of the log of a pixel's noise variance, beyond what its signal explains
    component_noise: Floats | None = None  # with taps: a factor on the noise variance of each whitened component
    resampled: float = 0.0  # from 0 to 1, how likely one sample of the sensor is to have gone into several pixels
    rounding: Floats | float = 0.0  # the deviation of the error that storing a band as whole numbers gave it
    surveyed: bool = False  # until then, an oblique line of outliers may be a streak that is still to be learnt

    @property
    def leverage(self) -> Floats:
        """The share of each band's fit that comes from the band itself."""
        return np.minimum(self.basis**2 @ (self.eigenvalues / (1 + self.eigenvalues)), _HIGHEST_LEVERAGE)

    @property
    def signal_variance(self) -> Floats:
        """Of each band, in noise units."""
        return self.basis**2 @ self.eigenvalues

    @property
    def variance_slope(self) -> Floats:
        """In noise units, the variance of a sample is 1 + slope * signal."""
        return (self.photon / self.noise).astype(np.float32)

    def at_the_mean(self, gain: Floats, offset: Floats) -> Floats:
        """What these tables (band, line) add to their band's mean, in noise units."""
        return (offset + (gain - 1) * self.mean[:, None]) / self.noise[:, None]

    @cached_property
    def whitened(self) -> tuple[Floats, Floats]:
        """The basis and the eigenvalues once the noise is white."""
        if self.taps is None:
            return self.basis, self.eigenvalues
        loadings = autoregression.as_matrix(self.taps) @ self.basis * np.sqrt(self.eigenvalues)
        basis, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
        return basis, sizes**2

    @property
    def spectra(self) -> Floats:
        """(band, component): the whitened basis, back in units of each band's deviation."""
        if self.taps is None:
            return self.basis
        return np.linalg.solve(autoregression.as_matrix(self.taps), self.whitened[0])


@dataclass(frozen=True, eq=False)
class Projection:
    """All are (band or component, y, x), in noise units."""

    values: Floats  # the data, zero where missing
    fit: Floats
    outlier: Integers  # each sample's probability of being one, from 0 to MISSING - 1; or MISSING
    coefficients: Floats  # the posterior mean of z
    lost: Floats  # the share of each component's information that was in outliers and gaps
    odd: Floats  # (y, x): up to 1 for a pixel that misfits in more bands than impulses would strike

    @cached_property
    def live(self) -> Mask:
        return self.outlier.min(0) < MISSING

    def replaced(self, ceilings: Floats | None = None) -> Mask:
        """The samples that are probably outliers, or that `fill` will move far although they are probably none.

        Less is far if it takes a sample past its band's ceiling, which is in noise units too.
        """
        replaced = np.empty(self.outlier.shape, bool)
        ceilings = np.full(len(replaced), np.inf) if ceilings is None else ceilings.astype(np.float64)
        _replaced(self.values, self.fit, self.outlier, ceilings, replaced)
        return replaced

    def distance(self, variances: Floats) -> Floats:
        """The squared Mahalanobis distance of each pixel's coefficients."""
        z = self.coefficients
        return np.asarray(np.einsum("k,kyx,kyx->yx", (1 / variances).astype(np.float32), z, z))

    def misfit(self, model: Subspace, reach: float = np.inf) -> Floats:
        """Each pixel's squared residuals over their variance, summed. An outlier counts as far as it may be none."""
        return _energies(self.values, self.fit, self.outlier, model.variance_slope, np.float32(reach))

    def images(self, model: Subspace) -> Floats:
        """The coefficients without the prior's shrinkage."""
        return _unshrunk(self.coefficients.copy(), model.eigenvalues, self.lost)


@dataclass(frozen=True, eq=False)
class Components:
    """A window in units in which its noise is white along the spectrum. Images are (component, y, x)."""

    cube: Floats  # with outliers and gaps filled
    basis: Floats
    images: Floats
    variance: Floats  # of the noise in each sample of the images
    level: Floats  # (y, x): the noise variance of a pixel's average band, which is 1 on average
    live: Mask
    strangeness: Floats  # see `fill`
    lost: Floats  # the share of each component's information that was in outliers and gaps

    def window(self, part: tuple[slice, slice]) -> "Components":
        images = np.ascontiguousarray(self.images[:, *part])
        of_pixels = self.level[part], self.live[part], self.strangeness[part], self.lost[:, *part]
        return Components(self.cube[:, *part], self.basis, images, self.variance[:, *part], *of_pixels)

    def without_foreign(self) -> tuple["Components", Mask, Floats]:
        """Blanks the foreign pixels in place. Also gives their places, and their spectra (band, pixel)."""
        foreign = self.strangeness > 1
        live = self.live & ~foreign
        if not live.any():  # nothing is there to be swayed
            foreign, live = live, self.live
        spectra = self.cube[:, foreign]
        self.cube[:, foreign], self.images[:, foreign], self.variance[:, foreign], self.level[foreign] = 0, 0, 1, 1
        return replace(self, live=live), foreign, spectra

    def residual(self) -> Floats:
        residual = combine(self.basis, combine(self.basis.T, self.cube))
        return np.subtract(self.cube, residual, out=residual)


def project(
    data: Floats, model: Subspace, gain: Floats, offset: Floats, discount: Floats | None = None, destriped: bool = True
) -> Projection:
    """`gain` and `offset` broadcast against `data` (band, y, x) and vary along one spatial axis at most.

    NaN in `offset` masks an element. `discount`, shaped alike, masks one in part. While the survey still fits the
    corrections, they do not leave the data `destriped`.
    """
    bands, rows, columns = data.shape
    values, outlier = np.empty(data.shape, np.float32), np.empty(data.shape, np.uint8)
    mean, noise = model.mean[:, None, None], model.noise[:, None, None]
    size = (bands, gain.shape[1], columns)
    centre, scale = (
        np.broadcast_to(a, size).astype(np.float32, "C") for a in (offset + gain * mean, 1 / (gain * noise))
    )
    _standardise(data, centre, scale, model.impulse_ranges.astype(np.float32).reshape(bands, 4), values, outlier)

    basis = np.ascontiguousarray(model.basis, np.float32)
    precision = 1 + 1 / model.eigenvalues.astype(np.float64)
    w, outliers = values.reshape(bands, -1), outlier.reshape(bands, -1)
    coefficients = combine((basis / precision).T, w)
    lost = np.zeros_like(coefficients)
    gappy = (coefficients, lost, outliers, basis, precision)
    in_parts(lambda part: weighted_fit.around_gaps(part.start, part.stop, *gappy), rows * columns)
    fit = combine(basis, coefficients)

    rate = np.minimum(model.outlier_rate + min(model.outlier_rate.mean(), _UNSURE_RATE) + _RAREST_OUTLIERS, 0.5)
    # Beyond this squared residual, the density rate / span of an outlier exceeds the Gaussian's.
    odds = (1 - rate) / rate * np.maximum(model.span / model.noise, _NARROWEST_SPAN) / np.sqrt(2 * np.pi)
    limit = np.maximum(2 * np.log(odds), _NEAREST_OUTLIER**2)
    # Where a band is predicted poorly, the error is the scene's own, whose tails are far longer than a Gaussian's.
    limit *= 1 + _LONG_TAILS * model.leverage**6 / (1 + (rate.mean() / _RARE) ** 2)
    if bands < RUN:  # one or two bands cannot tell an impulse from a small object
        limit[:] = _FARTHEST**4
    of_scene = (1 + model.signal_variance) ** -0.5
    bandwise = np.array([limit, 1 - model.leverage, model.variance_slope, of_scene], np.float32)
    pixels = np.flatnonzero(weighted_fit.suspects(w, fit, outliers, bandwise))
    fitted = (w, fit, outliers, coefficients, lost, basis, basis.T.copy(), precision)
    in_parts(lambda part: weighted_fit.around_outliers(pixels[part], columns, *fitted, bandwise), len(pixels))
    images = (-1, rows, columns)
    fit, coefficients, lost = (part.reshape(images) for part in (fit, coefficients, lost))
    result = Projection(values, fit, outlier, coefficients, lost, np.zeros((rows, columns), np.float32))
    if len(pixels):
        excess = result.distance(1 + model.eigenvalues) - 2 * len(precision)
        lines = model.resampled, model.surveyed, destriped
        odd = keep_clustered_outliers(values, fit, outlier, discount, pixels, excess, rate, bandwise, *lines)
        # The samples that are kept belong in the fit, which then no longer depends on which of them it had suspected.
        in_parts(lambda part: weighted_fit.under_verdicts(pixels[part], *fitted), len(pixels))
        result = replace(result, odd=odd)
    inpaint(values, fit, outlier, coefficients, model.basis, model.eigenvalues)
    if discount is not None:
        _toward_prediction(result, model, discount)
    return result


def _toward_prediction(projection: Projection, model: Subspace, discount: Floats) -> None:
    """In place, moves samples that share of the way to what the other bands predict, and the fit with them.

    A gross error moves further, so that what stays of it does not grow with its size. But where the bands on both
    sides misfit too, the prediction is at fault, and the odds of the share fall with the square of that misfit.
    With leverage h and weight w, a sample pulls its own fit by w h / (1 - h + w h) of its distance from that. The
    leverage is that among the bands which its line has left.
    """
    bands, precision = len(model.basis), 1 + 1 / model.eigenvalues
    for band, *place in np.argwhere(discount):
        line = [
            slice(at, at + 1) if size > 1 else slice(None) for at, size in zip(place, discount.shape[1:], strict=True)
        ]
        marks, spectrum = projection.outlier[band, *line], model.basis[band]
        masked = model.basis[(projection.outlier[:, *line] == MISSING).all((1, 2))]
        if len(masked) == bands:
            continue
        pull = spectrum / precision
        if len(masked):
            pull = np.linalg.solve(np.diag(precision) - masked.T @ masked, spectrum)
        own = min(spectrum @ pull, _HIGHEST_LEVERAGE)
        weight, share = np.maximum(1 - marks / (MISSING - 1), 0), discount[band, *place] * (marks != MISSING)
        error = (projection.fit[band, *line] - projection.values[band, *line]) / (1 - own)
        beside = (abs(band - 1), band + 1 if band + 1 < bands else band - 1)
        misfit = np.array([projection.fit[at, *line] - projection.values[at, *line] for at in beside])
        misfit *= [projection.outlier[at, *line] == 0 for at in beside]
        of_scene = np.maximum((misfit * np.sign(error)).min(0) / _PLAIN_MISFIT, 1) ** 2
        share = share / (share + (1 - share) * of_scene)
        share = 1 - (1 - share) / np.maximum(share * np.abs(error) / _OF_A_NOISY_ELEMENT, 1)
        move = share * error
        projection.values[band, *line] += move * (1 - own + weight * own)
        change = pull[:, None, None] * (move * weight)
        projection.coefficients[:, *line] += change
        projection.fit[:, *line] += np.tensordot(model.basis, change, 1)
        projection.lost[:, *line] += spectrum[:, None, None] ** 2 * (share * weight)


def fill(projection: Projection, model: Subspace, reach: float = np.inf) -> tuple[Floats, Floats]:
    """Overwrites the values: outliers and gaps take their expectation, and nothing stays beyond `reach` of the fit.

    Also returns each pixel's strangeness. Above 1 it is foreign: so far off the subspace, or so far out in it, that it
    would sway a solve.
    """
    misfit = _toward_fit(projection.values, projection.fit, projection.outlier, np.float32(reach))
    distance = projection.distance(1 + model.eigenvalues)
    usual = max(float(np.median(misfit[projection.live])), len(model.basis)) if projection.live.any() else 1
    strangeness = np.maximum(misfit / (_FOREIGN_MISFIT * usual), distance / FOREIGN_DISTANCE)
    if model.taps is not None:
        replaced = np.flatnonzero((projection.outlier > 0) & projection.live)
        shares = np.minimum(projection.outlier.ravel()[replaced] / (MISSING - 1), 1)
        autoregression.interpolate_noise(projection.values, projection.fit, replaced, shares, model.taps)
    return projection.values, strangeness


def components(projection: Projection, model: Subspace) -> Components:
    """Overwrites the projection's values, and may overwrite its fit."""
    (cube, strangeness), (basis, eigenvalues) = fill(projection, model), model.whitened
    if model.taps is None:
        images, lost = projection.images(model), projection.lost
    else:
        autoregression.whiten(cube, model.taps)
        lost = lost_of(basis.T @ autoregression.as_matrix(model.taps) @ model.basis, projection.lost)
        images = _unshrunk(combine((basis / (1 + 1 / eigenvalues)).T, cube), eigenvalues, lost)
    # Photon noise makes the variances linear in the coefficients.
    shares = np.vstack([basis.T**2, np.full(len(basis), 1 / len(basis))])
    slopes = shares @ (model.variance_slope[:, None] * model.basis)
    variance = combine(slopes, projection.coefficients)
    _to_variance(variance.reshape(len(variance), -1), lost.reshape(len(lost), -1))
    if model.unevenness:
        if model.taps is not None:
            autoregression.whiten(projection.fit, model.taps)
        measured = pixel_noise(cube, projection.fit, len(eigenvalues))
        variance *= _shrunk_ratio(measured / variance[-1], model.unevenness, len(cube))
    if model.component_noise is not None:
        variance[:-1] *= model.component_noise.astype(np.float32)[:, None, None]
    of_pixels = variance[-1], projection.live, strangeness, lost
    return Components(cube, basis.astype(np.float32), images, variance[:-1], *of_pixels)


def lost_of(mixtures: Floats, lost: Floats) -> Floats:
    """The share that is lost of each mixture (mixture, component) of the components."""
    return combine(mixtures**2 / (mixtures**2).sum(1, keepdims=True), lost)


def pixel_noise(cube: Floats, fit: Floats, rank: int) -> Floats:
    """Each pixel's noise variance, from the band-to-band differences of its residual, which hide a rare spectrum.

    The variance of its log is about 3 / bands.
    """
    total = _squared_differences(cube.reshape(len(cube), -1), fit.reshape(len(cube), -1))
    # The fit is mostly smooth, so a component takes about half a degree of freedom from the differences.
    return np.maximum(total.reshape(cube.shape[1:]) / np.float32(2 * max(len(cube) - 1 - rank / 2, 1)), 1e-6)


def _shrunk_ratio(ratio: Floats, unevenness: float, bands: int) -> Floats:
    """The posterior of a measured ratio under a log-normal prior, within three of that prior's deviations."""
    logarithm = np.log(ratio) * np.float32(unevenness**2 / (unevenness**2 + 3 / bands))
    return np.exp(np.clip(logarithm, -3 * unevenness, 3 * unevenness))


@kernel
def _squared_differences(values: Floats, fit: Floats) -> Floats:
    total = np.zeros(values.shape[1], np.float32)
    for band in range(1, len(values)):
        w, f, w_before, f_before = values[band], fit[band], values[band - 1], fit[band - 1]
        for i in range(len(total)):
            step = w[i] - f[i] - w_before[i] + f_before[i]
            total[i] += step * step
    return total


@kernel
def _energies(values: Floats, fit: Floats, outlier: Integers, variance_slope: Floats, reach: np.float32) -> Floats:
    total, one = np.zeros(values[0].size, np.float32), np.float32(1)
    for band in range(len(values)):
        w, f, p, slope = values[band].ravel(), fit[band].ravel(), outlier[band].ravel(), variance_slope[band]
        for i in range(len(total)):
            size = min(abs(w[i] - f[i]), reach)
            weight = one - np.float32(min(p[i], MISSING - 1)) / np.float32(MISSING - 1)
            total[i] += weight * size * size / max(one + slope * f[i], LEAST_VARIANCE)
    return total.reshape(values.shape[1:])


@kernel
def _to_variance(growth: Floats, lost: Floats) -> None:
    """In place, from what the signal adds to it. The last image is the average band's, which loses nothing."""
    for k in range(len(growth)):
        for i in range(growth.shape[1]):
            growth[k, i] = max(np.float32(1) + growth[k, i], LEAST_VARIANCE)
        for i in range(growth.shape[1] if k < len(lost) else 0):
            growth[k, i] /= np.float32(1) - min(lost[k, i], _MOST_LOST)


def _unshrunk(images: Floats, eigenvalues: Floats, lost: Floats) -> Floats:
    _unshrink(images.reshape(len(images), -1), (1 / eigenvalues).astype(np.float32), lost.reshape(len(lost), -1))
    return images


@kernel
def _unshrink(images: Floats, precision: Floats, lost: Floats) -> None:
    for k in range(len(images)):
        of_prior = precision[k]
        for i in range(images.shape[1]):
            images[k, i] *= np.float32(1) + of_prior / max(np.float32(1) - lost[k, i], _LEAST_SEEN)


@kernel
def _standardise(data: Floats, centre: Floats, scale: Floats, ranges: Floats, out: Floats, outlier: Integers) -> None:
    bands, rows, columns = data.shape
    for band in range(bands):
        low, low_end, high, high_end = ranges[band]
        for y in range(rows):
            along = min(y, centre.shape[1] - 1)
            for x in range(columns):
                value = data[band, y, x]
                standard = (value - centre[band, along, x]) * scale[band, along, x]
                missing = np.isnan(standard) | ((low <= value) & (value <= low_end))
                missing |= (high <= value) & (value <= high_end)
                out[band, y, x] = np.float32(0) if missing else min(max(standard, -_FARTHEST), _FARTHEST)
                outlier[band, y, x] = np.uint8(MISSING) if missing else np.uint8(0)


@kernel
def _replaced(values: Floats, fit: Floats, outlier: Integers, ceilings: Floats, replaced: Mask) -> None:
    bands, rows, columns = values.shape
    half = np.uint8(MISSING // 2)
    for band in range(bands):
        for y in range(rows):
            marks, out, doubtful = outlier[band, y], replaced[band, y], False
            for x in range(columns):
                out[x] = marks[x] > half
                doubtful |= (marks[x] != 0) & (marks[x] <= half)
            for x in range(columns if doubtful else 0):
                if 0 < marks[x] <= half:
                    move = (fit[band, y, x] - values[band, y, x]) * marks[x] / MISSING
                    room = max(ceilings[band] - values[band, y, x], 0)
                    out[x] = abs(move) > GROSS or move > room + _PAST_A_CEILING


@kernel
def _toward_fit(values: Floats, fit: Floats, outlier: Integers, reach: np.float32) -> Floats:
    """Returns the energy of each pixel's residual that stays."""
    energy, zero = np.zeros(values[0].size, np.float32), np.float32(0)
    for band in range(len(values)):
        w, f, p = values[band].ravel(), fit[band].ravel(), outlier[band].ravel()
        for i in range(len(w)):
            weight = np.float32(1) - np.float32(p[i]) * np.float32(1 / MISSING) if p[i] < MISSING - 1 else zero
            residual = min(max(weight * (w[i] - f[i]), -reach), reach)
            w[i] = f[i] + residual
            energy[i] += residual * residual
    return energy.reshape(values.shape[1:])
