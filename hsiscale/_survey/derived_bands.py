"""Bands that were made from others, and so repeat their noise.

A producer may interpolate a bad band from its neighbours, or deliver nearly the same band twice where spectrometers
overlap. Such bands predict each other, noise and all. That noise would pass for a component of the signal, and stay.

Let a derived band be x_d = sum of w_p x_p, and e_p what the other underived bands do not predict of its source p. The
covariances are changed to those of x_d - sum of w_p e_p + n_d, where n_d is independent and keeps the band's variance.
The noise then has its true level and is independent between the bands, as the other estimates assume.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.few_bands import SOME_BANDS
from hsiscale._survey.noise import positive_definite
from hsiscale._survey.spectral import Moments

_AROUND = 15  # bands, of which a run of five derived ones and its two sources are under half
_FAR_AROUND, _IN_A_LONG_RUN = 45, 0.1  # the same for twenty; and a share, since noise itself varies over so many
_QUIET = 0.2, 0.4  # of the variance that is left of the bands around. A band's own noise seldom dips below the second.
_SOURCE = 0.3, 0.6  # squared partial correlations: signal alone gives up to about the first
_PERSISTENT = 3.0, 6.0  # times the persistence of the bands around, from noise to a signal that these bands alone have
_NOISIEST = 2.0  # times the variance around; any more that is left of a source is its signal
_MOST = 0.25  # of the bands. More are those of a resampled spectrum, which `band_correlation` describes.


@dataclass(frozen=True, eq=False)
class DerivedBands:
    derived: Mask
    weights: Floats  # (derived band, underived band). They fade in with the evidence.
    units: Floats  # of the covariances, in those of the cube

    @classmethod
    def of(cls, moments: Moments, units: Floats) -> Self:
        """The moments are in `units` that are roughly each band's noise. Few bands cannot show what is noise."""
        none = cls(np.zeros(len(units), bool), np.zeros((0, len(units))), units)
        if len(units) < SOME_BANDS or moments.pooled is None:
            return none
        plain = positive_definite(moments.plain)
        derived, usual = _eliminated(np.linalg.inv(plain), units)
        if not derived.any():
            return none
        precision = _precision(moments.plain, ~derived)
        across = plain[np.ix_(derived, ~derived)]
        weights, variance = across @ precision, 1 / np.diag(precision)
        own = np.abs(np.diag(plain)[derived] - (weights * across).sum(1))[:, None]
        persistence = np.diag(precision) / np.diag(_precision(moments.pooled, ~derived))
        weights *= np.interp(weights**2 * variance / (weights**2 * variance + own), _SOURCE, (0, 1))
        weights *= np.interp(own / usual[derived, None], _QUIET, (1, 0))
        weights *= np.interp(persistence / _around(persistence), _PERSISTENT, (1, 0))
        return cls(derived, weights, units)

    def apart(self, covariance: Floats) -> Floats:
        """With independent noise in place of the repeated. Averages and details have their own levels of it."""
        if not self.weights.any():
            return covariance
        sources = ~self.derived
        precision, squares = _precision(covariance, sources), self.units[sources] ** 2
        variance = 1 / np.diag(precision)
        variance = np.minimum(variance, _NOISIEST * _around(variance * squares) / squares)
        without = np.eye(len(covariance))
        without[np.ix_(self.derived, sources)] = -self.weights * variance @ precision
        left = without @ covariance @ without.T
        return np.asarray(left + np.diag(np.maximum(np.diag(covariance - left), 0)))

    def moments_apart(self, moments: Moments) -> Moments:
        pooled = None if moments.pooled is None else self.apart(moments.pooled)
        return replace(moments, plain=self.apart(moments.plain), pooled=pooled)


def _eliminated(precision: Floats, units: Floats) -> tuple[Mask, Floats]:
    """The bands that go, the quietest first, while one is far quieter than is usual around it; and that variance."""
    variance, derived = units**2 / np.diag(precision), np.zeros(len(units), bool)
    usual = np.maximum(_around(variance), _IN_A_LONG_RUN * _around(variance, _FAR_AROUND)) / units**2
    while derived.mean() < _MOST:
        quietness = np.diag(precision) * usual * ~derived
        if quietness[band := quietness.argmax()] < 1 / _QUIET[1]:
            break
        precision = precision - np.outer(precision[band], precision[band]) / precision[band, band]
        derived[band] = True
    return derived, usual


def _precision(covariance: Floats, bands: Mask) -> Floats:
    return np.linalg.inv(positive_definite(covariance[np.ix_(bands, bands)]))


def _around(values: Floats, bands: int = _AROUND) -> Floats:
    return median_filter(values, bands, mode="mirror")
