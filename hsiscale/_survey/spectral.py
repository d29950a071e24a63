"""The steps that learn the spectral model from a sample: noise, subspace and outlier rates."""

from dataclasses import replace

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.parallel import each, in_parts
from hsiscale._numerics.subspace import Projection, Subspace
from hsiscale._numerics.weighted_fit import MISSING

FINEST_NOISE = 3e-5  # of a band's range: float32 resolves no less
REACH = np.float32(12)  # no residual counts for more deviations, so that a missed outlier cannot bend the model
_LARGEST_RANK = 96
_EDGE_MARGIN = 1.1
_FREE_COMPONENTS, _COST_OF_A_COMPONENT = 24, 0.03
_FAINTEST = 0.02  # signal variance of a component, in noise units
_CHUNK = 4096
_DIM = 1e5  # a total variance, in noise units, up to which float32 is exact enough
_POOLS = ((2, 1.0), (6, 0.15))  # the side of a cell in pixels, and its weight beside single pixels


def covariance(pixels: Floats, count: float, precision: type = np.float64) -> Floats:
    """Of centred (band, pixel) data, in float64 unless told: in float32 a bright scene's rounding buries its noise."""

    def products(start: int) -> Floats:
        chunk: Floats = pixels[:, start : start + _CHUNK].astype(precision, copy=False)
        return chunk @ chunk.T

    return sum(each(products, range(0, pixels.shape[1], _CHUNK)), np.zeros((len(pixels), len(pixels)))) / count


def regression_filter(moments: Floats, count: int) -> tuple[Floats, Floats]:
    """The matrix that takes from each band what the others predict, and the deviation of what is left.

    With few pixels a band is regressed on its neighbours only.
    """
    bands = len(moments)
    residual_of, variance = np.zeros((bands, bands)), np.empty(bands)
    for group in np.array_split(np.arange(bands), min(-(-4 * bands // max(count, 1)), bands)):
        block = moments[np.ix_(group, group)]
        scale = np.sqrt(np.maximum(np.diag(block), 1e-100))
        inverse = np.linalg.inv(block / np.outer(scale, scale) + 1e-10 * np.eye(len(group))) / np.outer(scale, scale)
        residual_of[np.ix_(group, group)] = inverse / np.diag(inverse)[:, None]
        variance[group] = count / max(count - len(group), 1) / np.diag(inverse)
    return residual_of, np.sqrt(variance)


def signal_subspace(whitened: Floats, live: Mask, unseen: Floats, rescale: Floats) -> tuple[Floats, Floats]:
    """The basis and eigenvalues of whatever stands above the Marchenko-Pastur edge.

    `whitened` is centred, zero outside `live`, and to be multiplied by `rescale`. `unseen` is the share of each band's
    noise that filling took away. Faint components are mostly smooth, so the directions come from the mean of the
    pixels' covariance and those of 4 x 4 and 12 x 12 averages, in which they stand out much further.
    """
    bands, count = len(whitened), int(live.sum())
    outer = np.outer(rescale, rescale)
    pixels = whitened.reshape(bands, -1)
    precision = np.float32 if np.einsum("bp,bp->b", pixels, pixels) @ rescale**2 < _DIM * count else np.float64
    plain = covariance(pixels, count, precision) * outer + np.diag(unseen)
    moments, weights = [plain], [1.0]
    for cell, weight in _POOLS:
        pooled = _pooled(live[None].astype(np.float32), cell).sum()
        if pooled > 16 * bands:
            moments.append(covariance(_pooled(whitened, cell).reshape(bands, -1), pooled) * outer + np.diag(unseen))
            weights.append(weight)
    mixed = np.average(moments, axis=0, weights=weights)
    # The mean is as uncertain as a covariance of count / 4 pixels. Claiming somewhat more admits a few components of
    # noise, which the spatial step removes, and keeps the faintest signals, which nothing could bring back.
    independent = count / 2.3 if len(moments) > 1 else count
    values, vectors = np.linalg.eigh(mixed)
    rank = max(_above_edge(values, independent), _above_edge(np.linalg.eigvalsh(plain), count))
    if bands < 16:  # too few to tell noise by its rank; the spatial step does the work
        rank = bands
    span = vectors[:, ::-1][:, : np.clip(rank, 1, _LARGEST_RANK)]
    values, turn = np.linalg.eigh(span.T @ plain @ span)
    return span @ turn[:, ::-1], np.maximum(values[::-1] - 1, _FAINTEST)


def _above_edge(values: Floats, count: float) -> int:
    # Noise that neighbours share, as after resampling, lifts the whole bulk.
    bulk = max(1.0, float(np.median(values)))
    edge = _EDGE_MARGIN * bulk * (1 + np.sqrt(len(values) / count)) ** 2
    # The more components there are, the less a faint one adds to the result, at the same cost.
    worth = _COST_OF_A_COMPONENT * np.maximum(np.arange(len(values)) - _FREE_COMPONENTS, 0)
    return int((values[::-1] > edge + worth).sum())


def _pooled(cube: Floats, cell: int) -> Floats:
    """Sums over windows of two cells a side, one cell apart."""

    def of_bands(bands: slice) -> Floats:
        sums = cube[bands]
        for _ in range(2):
            end = sums.shape[1] // cell * cell
            cells = sum((sums[:, line:end:cell] for line in range(1, cell)), sums[:, 0:end:cell])
            sums = (cells[:, :-1] + cells[:, 1:]).swapaxes(1, 2)
        return sums

    return np.concatenate(in_parts(of_bands, len(cube)))


def with_measured_noise(model: Subspace, projection: Projection) -> Subspace:
    """The model with the noise, its dependence on signal and the outlier rates that the residuals show."""
    flat = (len(model.mean), -1)
    sums = _residual_sums(
        projection.whitened.reshape(flat), projection.fit.reshape(flat), projection.doubt.reshape(flat)
    )
    present, trusted = np.maximum(sums[0], 1), np.maximum(sums[1], 1e-9)
    signal, signal_square, energy, energy_by_signal = sums[2:] / trusted
    # The basis was fitted to these same pixels.
    freedom = (1 - model.leverage) * np.maximum(1 - (model.basis.shape[1] + 1) / trusted, 0.25)
    spread = np.maximum(signal_square - signal**2, 1e-9)
    slope = (energy_by_signal - energy * signal) / spread
    error = 2 * energy**2 / (trusted * spread)
    slope = np.maximum(slope, 0) * np.maximum(1 - 9 * error / np.maximum(slope**2, 1e-30), 0)
    # A band that steers its own fit shows only a part of an error in its noise, so it takes a longer step.
    ratio = energy / freedom
    return replace(
        model,
        noise=model.noise * ratio ** (0.5 / np.where(ratio < 1, np.maximum(1 - model.leverage, 0.5), 1)),
        photon=model.noise * slope / freedom,
        outlier_rate=np.clip(1 - trusted / present, 0, 0.5),
    )


@kernel
def _residual_sums(whitened: Floats, fit: Floats, doubt: Integers) -> Floats:
    bands, pixels = whitened.shape
    sums = np.empty((6, bands))
    for band in range(bands):
        w, f, d = whitened[band], fit[band], doubt[band]
        present = trusted = signal = square = energy = mixed = 0.0
        for i in range(pixels):
            trust = 1 - min(d[i], MISSING - 1) / (MISSING - 1)
            residual = trust * float(min(abs(w[i] - f[i]), REACH)) ** 2
            present += 1.0 if d[i] != MISSING else 0.0
            trusted += trust
            signal += trust * f[i]
            square += trust * f[i] * f[i]
            energy += residual
            mixed += residual * f[i]
        for index, total in enumerate((present, trusted, signal, square, energy, mixed)):
            sums[index, band] = total
    return sums
