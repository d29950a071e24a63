"""What ties a published model's tile to the scene. Cubes are (band, y, x) in the cube's units."""

from collections.abc import Iterator
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._models.banding import banding_images
from hsiscale._models.base import Tile, noise_variance
from hsiscale._numerics.images import combine
from hsiscale._numerics.limits import beyond_noise, most_to_remove, share_set_aside
from hsiscale._numerics.subspace import components, fill, project
from hsiscale._survey.statistics import Statistics

_MEAN_NOISE = 2  # times the energy that noise is expected to leave in a mean spectrum, which chance does not reach
_AROUND = 9  # pixels a side: they give a variance to a sixth, and keep a bad sample's effect within 4 pixels
_MARGIN = 1.5  # three such errors. Many bands lose most of their noise, so even a little of it given back would show.
_ERRORS = 3.0  # the same three, for a variance over a pixel's bands. They exceed that margin with under 90 bands.
_RARE_SAMPLE = 4.0  # deviations outside the subspace, which noise reaches in one sample of 16,000
_WITHIN = 2.0  # deviations of the noise within the subspace. What that leaves of it is a hundredth of its variance.
_LEAST_WITHIN = 0.025  # of the noise's variance is added to that, for what the subspace lacks


class Repaired(NamedTuple):
    cube: Floats  # without gaps, impulses and clipping
    outside: Floats  # its part outside the scene's subspace
    strangeness: Floats  # (y, x); above 1, a pixel would sway the model


def repaired(tile: Tile, cube: Floats, clipped: Mask, stats: Statistics) -> Repaired:
    """A model whose weights had to allow for impulses would treat every pixel differently once a few were hit.

    Streaks and interference are taken from `cube` too, in place. Left to a model, they would come and go with the rest.
    """
    # Piles of impulses are known by their values before the stripes were corrected.
    model, given = stats.subspace, np.where(clipped, np.nan, tile.correctable(stats))
    ones = np.ones((len(cube), 1, 1))
    gain, offset = (ones, 0 * ones) if stats.stripes == "none" else tile.corrections(stats)
    projection = project(given, model, gain, offset, tile.discount(stats))
    banding = None
    if (stats.streaks or stats.interference) and projection.live.any():
        parts, *_ = components(deepcopy(projection), model).without_foreign()
        banding = combine(stats.noise[:, None] * model.spectra, banding_images(parts, tile, stats))
    values, strangeness = fill(projection, model)
    outside = np.subtract(values, projection.fit, out=projection.fit)
    for part in (values, outside):
        part *= stats.noise.astype(np.float32)[:, None, None]
    values += stats.mean.astype(np.float32)[:, None, None]
    if banding is not None:
        values -= banding
        cube -= banding
    np.maximum(values, cube, out=values, where=clipped)
    return Repaired(values, outside, strangeness)


def take_rare_spectra(data: Floats, outside: Floats, stats: Statistics) -> tuple[Mask, Floats]:
    """Takes from both cubes what is too far outside the subspace to be noise. Gives the pixels, and it (band, pixel).

    A model learns its bases and weights from the whole tile, so a patch that is off in one band would let that band
    keep its noise everywhere. The further out a sample or a pixel lies, the less of that stays.
    """
    squares = np.square(outside)
    for band, image in enumerate(squares):
        image /= noise_variance(stats, band, data[band])
    energy = squares.mean(0) / beyond_noise(len(data), _ERRORS)
    where = (energy > 1) | (squares.max(0) > _RARE_SAMPLE**2)
    excess = np.maximum(squares[:, where] / _RARE_SAMPLE**2, np.maximum(energy[where], 1))
    rare = outside[:, where] * (1 - 1 / excess)
    data[:, where] -= rare
    outside[:, where] -= rare
    return where, rare


def keep_spectra(solved: Floats, data: Floats, outside: Floats, present: Mask, stats: Statistics) -> None:
    """Holds each sample between the data and their fit on the subspace, give or take the noise that the fit has left.

    Beyond that a model changes the scene's own spectra, and how it does hangs on the rest of the tile.
    """
    eigenvalues = stats.subspace.whitened[1]
    within = stats.subspace.spectra**2 @ (eigenvalues / (1 + eigenvalues)) + _LEAST_WITHIN
    for band, (result, removed, variance) in enumerate(_removals(solved, data, present, stats)):
        margin = _WITHIN * np.sqrt(within[band] * np.minimum(variance, stats.noise[band] ** 2))
        low, high = np.minimum(outside[band], 0) - margin, np.maximum(outside[band], 0) + margin
        result += removed - np.clip(removed, low, high)


def keep_band_means(solved: Floats, data: Floats, weights: Floats, stats: Statistics) -> None:
    """Shrinking spectra moves a band's mean, by another amount in each tile. This gives the tile the data's mean back.

    The mean is weighted as the tiles are blended, so that the scene's does not depend on them. `data` has no gaps
    and no impulses. What is outside the scene's subspace, and no larger than noise, is not given back.
    """
    if not (total := float(weights.sum())):
        return
    level, wanted = (
        np.einsum("byx,yx->b", np.nan_to_num(cube), weights, dtype=np.float64) / total for cube in (solved, data)
    )
    shift, outside = wanted - level, (wanted - stats.mean) / stats.noise
    outside -= stats.basis @ (stats.basis.T @ outside)
    of_noise = (len(data) - stats.rank) * np.square(weights).sum() / total**2
    shift -= outside * stats.noise * min(_MEAN_NOISE * of_noise / max(outside @ outside, 1e-30), 1) ** 2
    solved += shift.astype(np.float32)[:, None, None]


def keep_in_range(solved: Floats, data: Floats, present: Mask, margin: Floats) -> None:
    """Bands are tied to their neighbours, which can pull a narrow one far beyond its own values.

    `data` has no gaps, so a dead element under the brightest object is filled beyond the samples that were seen.
    """
    np.fmax(solved, data.min((1, 2), keepdims=True, where=present, initial=np.inf) - margin, out=solved)
    np.fmin(solved, data.max((1, 2), keepdims=True, where=present, initial=-np.inf) + margin, out=solved)


def keep_texture(solved: Floats, data: Floats, present: Mask, stats: Statistics, taken: Floats | None) -> None:
    """The models assume one level of noise, and take far more from a quiet band. This gives the excess back.

    `data` has no gaps and no impulses. If what was removed around a sample has the variance r and holds the part h of
    the noise n, removing h n / r of it errs least (Stein, 1981). h is the local mean of `taken`. Without that it is put
    at n / r, since a model that takes too much also takes the noise less well.
    """
    pixels = np.maximum(uniform_filter(present.astype(np.float64), _AROUND), 1e-9)

    def around(image: Floats) -> Floats:
        return uniform_filter(np.where(present, image, 0).astype(np.float64), _AROUND) / pixels

    for band, (result, removed, variance) in enumerate(_removals(solved, data, present, stats)):
        excess = np.maximum(around(removed**2 / variance), 1e-9)
        share = (_MARGIN / excess) ** 2 if taken is None else around(taken[band]) / excess
        result += removed * (1 - np.clip(share, 0, 1))


def keep_rare_pixels(solved: Floats, data: Floats, present: Mask, strangeness: Floats, stats: Statistics) -> None:
    """The same for a small object, which hardly shows among the pixels around it but does over its own bands.

    Nor may any sample lose more than the default method would take from it. That limit does not grow with a glint's
    photon noise, since all of it would come back at once if the pixel were set aside.
    """
    energy = np.full(present.shape, 1e-9)
    for _, removed, variance in _removals(solved, data, present, stats):
        energy += removed**2 / (variance * len(data))
    share = np.minimum(max(_MARGIN, beyond_noise(len(data), _ERRORS)) / energy, 1) ** 2
    share *= 1 - share_set_aside(strangeness)
    most = most_to_remove(strangeness, stats.rank)
    for band, (result, removed, variance) in enumerate(_removals(solved, data, present, stats)):
        limit = most * np.sqrt(np.minimum(variance, stats.noise[band] ** 2))
        result += removed - np.clip(share * removed, -limit, limit)


def _removals(
    solved: Floats, data: Floats, present: Mask, stats: Statistics
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """For each band: its result, what was removed from it, and the variance of its noise."""
    for band, (result, given) in enumerate(zip(solved, data, strict=True)):
        yield result, np.where(present, given - result, 0), noise_variance(stats, band, given)
