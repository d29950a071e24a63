"""The signal subspace: the eigenvectors of the whitened covariance that stand above those of noise.

Noise alone reaches the eigenvalue (1 + sqrt(bands / pixels))^2 (Marchenko and Pastur, 1967). Faint components are
mostly smooth, so the directions come from the mean of the pixels' covariance and that of local averages, in which they
stand out much further.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics import autoregression
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import window_sums
from hsiscale._numerics.parallel import each

REACH = 12.0  # no residual counts for more deviations, so that a missed outlier cannot bend the model
_LARGEST_RANK = 96  # bounds the time and the memory of a tile
_EDGE_MARGIN = 1.1  # for errors in the bands' noise levels
# The more components there are, the less a faint one adds to the result, at the same cost.
_FREE_COMPONENTS, _COST_OF_A_COMPONENT = 24, 0.03
_FAINTEST = 0.02  # signal variance of a component, in noise units; it keeps the prior's precision finite
_CHUNK = 4096  # pixels that are converted to float64 at a time
_DIM = 1e5  # a total variance, in noise units, up to which float32 is exact enough
_POOL = 3  # half the side of an average. Smaller ones miss a faint plume, and a sample has too few of larger ones.
_POOL_WEIGHT = 0.3  # beside the pixels' covariance, which has less error
PIXELS_PER_AVERAGE = 16  # to one independent sample of the overlapping averages
# The same for the mean of the two covariances. It admits a few components of noise, which the spatial step removes, and
# keeps the faintest signals, which nothing could bring back.
_PIXELS_PER_SAMPLE = 3
_STRONG = 4.0  # times the noise's variance; the chance patterns of ordinary streaks reach 3
_TURNING = 10.0  # times the noise's variance. Fainter directions would turn toward those chance patterns.


@dataclass(frozen=True, eq=False)
class Products:
    """What a swath adds to the `Moments`, before the sample's mean is known.

    Its cube has the roots of the pixels' weights as a last band, from which the mean is taken away later.
    """

    plain: Floats  # (band, band), summed over the pixels
    strips: Floats  # the cube, pooled along its columns

    @classmethod
    def of(cls, cube: Floats, live: Mask) -> Self:
        """`cube` is nearly centred, weighted, and zero outside `live`."""
        pixels = cube.reshape(len(cube), -1)
        precision = np.float32 if np.einsum("bp,bp->", pixels, pixels) < _DIM * live.sum() else np.float64
        return cls(covariance(pixels, 1, precision), window_sums(cube, _POOL, 1))

    def within_columns(self, cube: Floats, shares: Floats) -> Self:
        """Of the same cube, less these shares of its columns' means."""
        sums = np.einsum("byx,yx->bx", cube, cube[-1], dtype=np.float64)
        means = sums / np.maximum(sums[-1], 1e-30)
        strips = self.strips - (shares * means).astype(np.float32)[:, None] * self.strips[-1]
        return replace(self, plain=self.plain - (shares * (2 - shares) * sums) @ means.T, strips=strips)


@dataclass(frozen=True, eq=False)
class Moments:
    """Covariances between the bands, of pixels and of local averages. White noise has the same in both."""

    plain: Floats
    pooled: Floats | None  # None for a sample with too few averages
    count: float

    @classmethod
    def of(cls, swaths: Sequence[Products], live: Mask, mean: Floats, unseen: Floats) -> Self:
        """`unseen` is the variance that filling took from each band."""

        def centred(products: Floats) -> Floats:
            products = products[:-1] - np.outer(mean, products[-1])
            return products[:, :-1] - np.outer(products[:, -1], mean) + np.diag(unseen)

        count, pooled = int(live.sum()), None
        if members := _members(live, len(mean)):
            averages = window_sums(np.concatenate([swath.strips for swath in swaths], 2), _POOL, 2)
            pooled = centred(covariance(averages.reshape(len(averages), -1), members))
        return cls(centred(np.sum([swath.plain for swath in swaths], 0) / count), pooled, count)

    def with_noise(self, variance: Floats) -> Self:
        more = np.diag(variance)
        return replace(self, plain=self.plain + more, pooled=None if self.pooled is None else self.pooled + more)

    def with_noise_of(self, other: Self, span: Floats) -> Self:
        """Scaled to the other's variance outside the span, in the median band."""
        ratios = variance_outside(span, self.plain) / variance_outside(span, other.plain)
        return self.whitened(np.full(len(ratios), np.sqrt(np.median(ratios))))

    def whitened(self, deviation: Floats, taps: Floats | None = None) -> Self:
        def white(part: Floats) -> Floats:
            scaled = part / np.outer(deviation, deviation)
            return scaled if taps is None else (matrix := autoregression.as_matrix(taps)) @ scaled @ matrix.T

        return replace(self, plain=white(self.plain), pooled=None if self.pooled is None else white(self.pooled))


def covariance(pixels: Floats, count: float, precision: type = np.float64) -> Floats:
    """Of centred (band, pixel) data, in float64 unless told: in float32 a bright scene's rounding buries its noise."""

    def products(start: int) -> Floats:
        chunk: Floats = pixels[:, start : start + _CHUNK].astype(precision, copy=False)
        return chunk @ chunk.T

    return sum(each(products, range(0, pixels.shape[1], _CHUNK)), np.zeros((len(pixels), len(pixels)))) / count


def pooled_covariance(cube: Floats, live: Mask) -> Floats | None:
    members = _members(live, len(cube))
    return covariance(window_sums(cube, _POOL, 1, 2).reshape(len(cube), -1), members) if members else None


def _members(live: Mask, bands: int) -> float:
    """The pixels in all the averages, or 0 if they are too few."""
    members = float(window_sums(live[None].astype(np.float32), _POOL, 1, 2).sum())
    return members if members > PIXELS_PER_AVERAGE * bands else 0


def noise_edge(bands: int, count: float) -> float:
    return float(_EDGE_MARGIN * (1 + np.sqrt(bands / count)) ** 2)


def signal_span(moments: Moments, redundancy: float = 1.0, mostly_noise: float = 1.0) -> Floats:
    """Orthonormal columns, from whitened moments. `redundancy` is the pixels to one independent sample of noise.

    `mostly_noise`, from 0 to 1, says whether the median eigenvalue is that of noise.
    """
    count = moments.count / redundancy
    pooled = moments.plain if moments.pooled is None else moments.pooled
    values, vectors = np.linalg.eigh((moments.plain + _POOL_WEIGHT * pooled) / (1 + _POOL_WEIGHT))
    rank = _above_edge(np.linalg.eigvalsh(moments.plain), count, mostly_noise)
    if moments.pooled is not None:
        rank = max(rank, _above_edge(values, count / _PIXELS_PER_SAMPLE, mostly_noise))
    return vectors[:, ::-1][:, : np.clip(rank, 1, _LARGEST_RANK)]


def with_strong_components(span: Floats, covariance: Floats) -> Floats:
    """The span, widened by whatever else has several times the noise's variance in a whitened covariance.

    First its strong directions turn toward what they predict outside it, by a ridge regression. Otherwise the rim of a
    strong streak's spectrum would be a component of its own, on whose presence that streak's removal would hang.
    """
    across = covariance @ span
    within = span.T @ across
    span = np.linalg.qr(span + (across - span @ within) @ np.linalg.inv(within + _TURNING * np.eye(len(within))))[0]
    values, vectors = eigenpairs_outside(span, covariance)
    return np.hstack([span, vectors[:, values > _STRONG][:, ::-1]])[:, :_LARGEST_RANK]


def eigenpairs_outside(span: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    return np.linalg.eigh(_outside(span, covariance))


def variance_outside(span: Floats, covariance: Floats) -> Floats:
    return np.abs(np.diag(_outside(span, covariance))) + 1e-6


def _outside(span: Floats, covariance: Floats) -> Floats:
    left = covariance - span @ (span.T @ covariance)
    return left - left @ span @ span.T


def principal_axes(span: Floats, covariance: Floats, taps: Floats | None = None) -> tuple[Floats, Floats]:
    """The basis and the signal's eigenvalues in units of each band's deviation, from a whitened span."""
    values, turn = np.linalg.eigh(span.T @ covariance @ span)
    basis, eigenvalues = span @ turn[:, ::-1], np.maximum(values[::-1] - 1, _FAINTEST)
    if taps is None:
        return basis, eigenvalues
    loadings = np.linalg.solve(autoregression.as_matrix(taps), basis * np.sqrt(eigenvalues))
    basis, sizes, _ = np.linalg.svd(loadings, full_matrices=False)
    return basis, sizes**2


def _above_edge(values: Floats, count: float, mostly_noise: float) -> int:
    # Noise that pixels share lifts the bulk in the averages. Of few bands the median is the signal's.
    bulk = max(1.0, float(np.median(values))) ** mostly_noise if len(values) >= FEW_BANDS else 1.0
    worth = _COST_OF_A_COMPONENT * np.maximum(np.arange(len(values)) - _FREE_COMPONENTS, 0)
    return int((values[::-1] > bulk * noise_edge(len(values), count) + worth).sum())
