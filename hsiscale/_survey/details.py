"""Covariances between the bands of the diagonal detail (a - b - c + d) / 2, of pixels and of 4 x 4 means.

White noise has its own covariance in both, while a scene's grows severalfold from the one to the other. A stripe has no
such detail, and a patch has it only at its corners, so neither sways what is learnt from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.ndimage import median_filter

from hsiscale._arrays import Floats
from hsiscale._survey.spectral import covariance

# Pixels to one independent sample of the coarse detail. Beside that of 2 x 2 means, faint texture would pass for noise.
PIXELS_PER_DETAIL = 8
_ALIKE = 9  # bands, in which pixels share their noise alike


@dataclass(frozen=True, eq=False)
class DetailSums:
    """Of one swath, the fine and the coarse."""

    products: Floats  # (2, band, band)
    of_noise: Floats  # (2,): their diagonal for white noise of unit variance
    count: int  # of the fine details

    @classmethod
    def of(cls, cube: Floats, weights: Floats) -> Self:
        """`weights` (y, x) are 0 without data. The means are weighted, so that a gap does not void all that hold it."""
        total = _squares(weights)
        share = 1 / np.maximum(total, np.float32(1e-6))
        fine = _summed(cube, np.ones(weights.shape, np.float32), weights, 1)
        coarse = _summed(_squares(cube * weights) * share, _squares(weights**2) * share**2, total, 2)
        products, of_noise = map(np.array, zip(fine, coarse, strict=True))
        return cls(products, of_noise, int(np.all(_corners(weights, 1), 0).sum()))


def _squares(images: Floats) -> Floats:
    """Sums over 4 x 4 pixels, 2 apart."""
    for _ in range(2):
        end = images.shape[-2] // 2 * 2
        pairs = images[..., 0:end:2, :] + images[..., 1:end:2, :]
        images = (pairs[..., 1:, :] + pairs[..., :-1, :]).swapaxes(-1, -2)
    return images


def _corners(images: Floats, apart: int) -> list[Floats]:
    return [images[..., rows, columns] for rows, columns in product((np.s_[apart:], np.s_[:-apart]), repeat=2)]


def _summed(images: Floats, variance: Floats, weights: Floats, apart: int) -> tuple[Floats, float]:
    """The details' weighted products, and what those are for white noise, which has this `variance` in the images.

    Rough ground loses its weight, since the less of the scene they hold, the less of the noise it hides.
    """

    a, b, c, d = _corners(images, apart)
    detail, least = a - b, np.min(_corners(weights, apart), 0)
    detail -= c
    detail += d
    if least.any():
        energy = np.einsum("byx,byx->yx", detail, detail)
        least *= (typical := np.median(energy[least > 0]) + 1e-30) ** 2 / np.maximum(energy, typical, dtype=float) ** 2
    detail *= np.sqrt(least)
    return covariance(detail.reshape(len(images), -1), 1), float(
        (least * np.sum(_corners(variance, apart), 0)).sum(dtype=float)
    )


@dataclass(frozen=True, eq=False)
class Details:
    covariances: Floats  # (2, band, band)
    count: float

    @classmethod
    def of(cls, swaths: Sequence[DetailSums], unseen: Floats) -> Self:
        """`unseen` is the variance of each band's noise that they lack."""
        products, of_noise = (
            np.sum([swath.products for swath in swaths], 0),
            np.sum([swath.of_noise for swath in swaths], 0),
        )
        count = sum(swath.count for swath in swaths) if of_noise.all() else 0
        return cls(products / np.maximum(of_noise, 1e-30)[:, None, None] + np.diag(unseen), count)


def at_level_of(plain: Floats, details: Floats) -> Floats:
    """Noise that pixels share is fainter in the details. This scales them to the pixels' covariance.

    The two are compared in what the other bands do not predict of each, which is nearly all noise.
    """
    precision = np.linalg.inv(plain)
    ratio = np.diag(precision) / (precision @ details[0] * precision).sum(1)
    scale = np.sqrt(median_filter(ratio, _ALIKE, mode="mirror"))
    return details * np.outer(scale, scale)
