"""Bands that were made from others, and so repeat their noise.

A producer may interpolate a bad band from its neighbours, or deliver nearly the same band twice where spectrometers
overlap. Such bands predict each other, noise and all. That noise would pass for a component of the signal, and stay.

Let a derived band be x_d = sum of w_p x_p, and e_p what the other underived bands do not predict of its source p. The
covariances are changed to those of x_d - sum of w_p e_p + n_d, where n_d is independent and keeps the band's variance.
The noise then has its true level and is independent between the bands, as the other estimates assume.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.few_bands import SOME_BANDS
from hsiscale._survey.noise import positive_definite
from hsiscale._survey.spectral import Moments

_AROUND = 15  # bands, of which a run of five derived ones and its two sources are under half
_QUIET = 0.2, 0.4  # of the variance that is left of the bands around. A band's own noise seldom dips below the second.
_OWN_IN_A_RUN = 0.12, 0.2  # of what the outside leaves: from what rounding gives, to less than real quiet windows have
_SOURCE = 0.3, 0.6  # squared partial correlations: signal alone gives up to about the first
_PERSISTENT = 3.0, 6.0  # times the persistence of the bands around, from noise to a signal that these bands alone have
_MOST = 0.25  # of the bands. More are those of a resampled spectrum, which `band_correlation` describes.


@dataclass(frozen=True, eq=False)
class DerivedBands:
    derived: Mask
    weights: Floats  # (derived band, underived band). They fade in with the evidence.

    @classmethod
    def of(cls, moments: Moments, units: Floats) -> Self:
        """The moments are in `units` that are roughly each band's noise. Few bands cannot show what is noise."""
        none = cls(np.zeros(len(units), bool), np.zeros((0, len(units))))
        if len(units) < SOME_BANDS or moments.pooled is None:
            return none
        plain = positive_definite(moments.plain)
        usual = _usual(np.linalg.inv(plain), units)
        # An even ridge over a run makes its ends go last, however far the units still are from its noise.
        derived = _eliminated(np.linalg.inv(positive_definite(moments.plain, usual)), usual)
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
        return cls(derived, weights)

    def apart(self, covariance: Floats) -> Floats:
        """With independent noise in place of the repeated. Averages and details have their own levels of it."""
        if not self.weights.any():
            return covariance
        sources = ~self.derived
        precision, without = _precision(covariance, sources), np.eye(len(covariance))
        without[np.ix_(self.derived, sources)] = -self.weights / np.diag(precision) @ precision
        left = without @ covariance @ without.T
        return np.asarray(left + np.diag(np.maximum(np.diag(covariance - left), 0)))

    def moments_apart(self, moments: Moments) -> Moments:
        pooled = None if moments.pooled is None else self.apart(moments.pooled)
        return replace(moments, plain=self.apart(moments.plain), pooled=pooled)


def _usual(precision: Floats, units: Floats) -> Floats:
    """The variance that the other bands leave of those around each band.

    A long run of derived bands fills its own surroundings. There it is what the bands outside leave of the run, but
    no more than is left of the two beside it. Such a run follows from its two ends, and they follow from it.
    """
    variance = units**2 / np.diag(precision)
    usual = _around(variance)
    for run, rim in _quiet_runs(variance):
        inside = slice(run.start + 1, run.stop - 1)
        left, own = _unpredicted(precision, units, run), variance[run].copy()
        own[1:-1] = _unpredicted(precision, units, inside)
        evidence = np.interp((own / left).max(), _OWN_IN_A_RUN, (1, 0))
        usual[run] = np.maximum(usual[run], evidence * min(np.median(left), rim))
    return usual / units**2


def _unpredicted(precision: Floats, units: Floats, run: slice) -> Floats:
    """The variance of each band of a run, given all those outside it."""
    return np.asarray(np.diag(np.linalg.inv(precision[run, run])) * units[run] ** 2)


def _quiet_runs(variance: Floats) -> Iterator[tuple[slice, float]]:
    """The long runs that are far quieter than the band at either side, with the lesser variance of those two."""
    padded = np.pad(variance, 1, constant_values=np.inf)
    for first in np.flatnonzero(variance < _QUIET[1] * padded[:-2]):
        loudest = np.maximum.accumulate(variance[first:][: round(_MOST * len(variance)) + 2])
        rims = np.minimum(padded[first], padded[first + 2 :][: len(loudest)])
        for last in np.flatnonzero(loudest < _QUIET[1] * rims):
            if last >= _AROUND // 2:
                yield slice(first, first + last + 1), rims[last]


def _eliminated(precision: Floats, usual: Floats) -> Mask:
    """The bands that go, the quietest first, while one is far quieter than is usual around it."""
    derived = np.zeros(len(usual), bool)
    while derived.mean() < _MOST:
        quietness = np.diag(precision) * usual * ~derived
        if quietness[band := quietness.argmax()] < 1 / _QUIET[1]:
            break
        precision = precision - np.outer(precision[band], precision[band]) / precision[band, band]
        derived[band] = True
    return derived


def _precision(covariance: Floats, bands: Mask) -> Floats:
    return np.linalg.inv(positive_definite(covariance[np.ix_(bands, bands)]))


def _around(values: Floats) -> Floats:
    return median_filter(values, _AROUND, mode="mirror")
