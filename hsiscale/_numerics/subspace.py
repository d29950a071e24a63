"""A Gaussian model of spectra, and the robust fit of every pixel to it.

In units of each band's noise a spectrum is w = U z + n, with z ~ N(0, diag(eigenvalues)). A sample that is missing or
doubted counts with weight 1 - doubt / 255, and the fit is the posterior mean under those weights.
"""

from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics import weighted_fit
from hsiscale._numerics.coherence import spare_coherent_outliers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.parallel import in_parts
from hsiscale._numerics.weighted_fit import MISSING

_FARTHEST = np.float32(1e7)  # in noise deviations; keeps squares within float32
_RAREST_OUTLIERS = 1e-5
_MOST_LOST = 0.95


@dataclass(frozen=True, eq=False)
class Subspace:
    mean: Floats
    noise: Floats
    photon: Floats
    basis: Floats
    eigenvalues: Floats
    span: Floats  # the range over which an outlier may fall
    outlier_rate: Floats  # of outliers that `impulse_values` do not give away
    impulse_values: Floats

    @property
    def leverage(self) -> Floats:
        """The share of each band's fit that comes from the band itself."""
        return np.minimum(self.basis**2 @ (self.eigenvalues / (1 + self.eigenvalues)), 0.999)

    @property
    def variance_slope(self) -> Floats:
        """In noise units, the variance of a sample is 1 + slope * signal."""
        return (self.photon / self.noise).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Projection:
    """All are (band or component, y, x), in noise units."""

    whitened: Floats  # the data, zero where missing
    fit: Floats
    doubt: Integers
    coefficients: Floats  # the posterior mean of z
    lost: Floats  # the share of each component's information that was in doubted samples

    def seen(self) -> Floats:
        return 1 - np.minimum(self.lost, _MOST_LOST)

    def images(self, model: Subspace) -> Floats:
        """The coefficients without the prior's shrinkage. Their noise variance is 1 / seen."""
        return self.coefficients * (1 + (1 / model.eigenvalues).astype(np.float32)[:, None, None] / self.seen())


def project(data: Floats, model: Subspace, gain: Floats, offset: Floats) -> Projection:
    """`gain` and `offset` broadcast against `data` (band, y, x) and vary along one spatial axis at most."""
    bands, rows, columns = data.shape
    whitened, doubt = np.empty(data.shape, np.float32), np.empty(data.shape, np.uint8)
    mean, noise = model.mean[:, None, None], model.noise[:, None, None]
    size = (bands, gain.shape[1], columns)
    centre, scale = (
        np.broadcast_to(a, size).astype(np.float32, "C") for a in (offset + gain * mean, 1 / (gain * noise))
    )
    _whiten(data, centre, scale, model.impulse_values.astype(np.float32), whitened, doubt)

    basis = np.ascontiguousarray(model.basis, np.float32)
    precision = 1 + 1 / model.eigenvalues.astype(np.float64)
    w, doubts = whitened.reshape(bands, -1), doubt.reshape(bands, -1)
    coefficients = basis.T @ w
    lost = np.zeros_like(coefficients)
    gappy = (coefficients, lost, doubts, basis, precision)
    in_parts(lambda part: weighted_fit.around_gaps(part.start, part.stop, *gappy), rows * columns)
    fit = basis @ coefficients

    rate = np.clip(model.outlier_rate, _RAREST_OUTLIERS, 0.5)
    # An outlier is the likelier cause beyond this squared residual.
    limit = np.maximum(2 * np.log((1 - rate) / rate * np.maximum(model.span / model.noise, 6) / np.sqrt(2 * np.pi)), 4)
    bandwise = np.array([limit, 1 - model.leverage, model.variance_slope], np.float32)
    pixels = np.flatnonzero(weighted_fit.suspects(w, fit, doubts, bandwise))
    fitted = (w, fit, doubts, coefficients, lost, basis, basis.T.copy(), precision, bandwise)
    in_parts(lambda part: weighted_fit.around_outliers(pixels[part], *fitted), len(pixels))
    images = (-1, rows, columns)
    spare_coherent_outliers(whitened, fit.reshape(images), doubt, rate)
    return Projection(whitened, fit.reshape(images), doubt, coefficients.reshape(images), lost.reshape(images))


@kernel
def _whiten(data: Floats, centre: Floats, scale: Floats, impulses: Floats, out: Floats, doubt: Integers) -> None:
    bands, rows, columns = data.shape
    for band in range(bands):
        first, second = impulses[band]
        for y in range(rows):
            along = min(y, centre.shape[1] - 1)
            line, c, s, w, d = data[band, y], centre[band, along], scale[band, along], out[band, y], doubt[band, y]
            for x in range(columns):
                missing = np.isnan(line[x]) | (line[x] == first) | (line[x] == second)
                w[x] = np.float32(0) if missing else min(max((line[x] - c[x]) * s[x], -_FARTHEST), _FARTHEST)
                d[x] = np.uint8(MISSING) if missing else np.uint8(0)


@kernel
def fill_doubted(whitened: Floats, fit: Floats, doubt: Integers, reach: np.float32) -> None:
    """Move every sample toward the fit, as far as it is doubted, and to within `reach` of it."""
    w, f, d = whitened.ravel(), fit.ravel(), doubt.ravel()
    for i in range(len(w)):
        trust = np.float32(1) - np.float32(d[i]) * np.float32(1 / MISSING) if d[i] < MISSING - 1 else np.float32(0)
        w[i] = f[i] + min(max(trust * (w[i] - f[i]), -reach), reach)
