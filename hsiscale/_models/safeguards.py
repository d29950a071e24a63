"""What ties a published model's tile to the scene. Cubes are (band, y, x) in the cube's units."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.subspace import fill, project
from hsiscale._survey.statistics import Statistics

_MEAN_NOISE = 2  # times the energy that noise is expected to leave in a mean spectrum, which chance does not reach


def foreign_pixels(cube: Floats, stats: Statistics) -> tuple[Mask, Floats]:
    """The pixels that would sway the model's thresholds and bases, and their spectra without gaps and impulses."""
    model, ones = stats.subspace, np.ones((len(cube), 1, 1))
    values, foreign = fill(project(cube, model, ones, 0 * ones), model)
    return foreign, values[:, foreign] * stats.noise[:, None] + stats.mean[:, None]


def keep_band_means(solved: Floats, data: Floats, weights: Floats, limit: Floats, stats: Statistics) -> None:
    """Shrinking spectra moves a band's mean, by another amount in each tile. This gives the tile the data's mean back.

    The mean is weighted as the tiles are blended, so that the scene's does not depend on them. It leaves out impulses,
    which lie beyond the `limit`. What is outside the scene's subspace, and no larger than noise, is not given back.
    """
    if not (total := float(weights.sum())):
        return
    shift = np.zeros(len(data))
    for band, (result, given) in enumerate(zip(solved, data, strict=True)):
        removed = given - result
        for _ in range(2):
            inliers = np.abs(removed - np.float32(shift[band])) < limit[band]
            shift[band] = np.sum(removed * weights, where=inliers, dtype=np.float64) / max(weights[inliers].sum(), 1)
    level = np.einsum("byx,yx->b", np.nan_to_num(solved), weights, dtype=np.float64) / total
    outside = (level + shift - stats.mean) / stats.noise
    outside -= stats.basis @ (stats.basis.T @ outside)
    of_noise = (len(data) - stats.rank) * np.square(weights).sum() / total**2
    shift -= outside * stats.noise * min(_MEAN_NOISE * of_noise / max(outside @ outside, 1e-30), 1) ** 2
    solved += shift.astype(np.float32)[:, None, None]


def keep_in_range(solved: Floats, data: Floats, margin: Floats) -> None:
    """Bands are tied to their neighbours, which can pull a narrow one far beyond its own values."""
    np.fmax(solved, np.fmin.reduce(data, (1, 2), keepdims=True) - margin, out=solved)
    np.fmin(solved, np.fmax.reduce(data, (1, 2), keepdims=True) + margin, out=solved)


def keep_texture(solved: Floats, data: Floats, stats: Statistics) -> None:
    """Where few bands are far apart, the models take more than noise. This gives the excess back.

    If what was removed has the variance r and holds the part h of the noise n, removing h n / r of it errs least.
    A model that takes too much also takes the noise less well, so h is put at n / r.
    """
    removed = np.nan_to_num(data - solved)
    variance = np.square(removed).sum((1, 2)) / np.maximum(np.isfinite(data).sum((1, 2)), 1)
    explained = stats.noise**2 + stats.outlier_rate * (stats.high - stats.low) ** 2 / 6
    solved += removed * np.maximum(1 - (explained / (variance + 1e-60)) ** 2, 0).astype(np.float32)[:, None, None]
