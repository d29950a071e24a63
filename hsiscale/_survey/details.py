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
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import window_sums
from hsiscale._survey.noise import regression_noise
from hsiscale._survey.spectral import covariance

# Pixels to one independent sample of the coarse detail. Beside that of 2 x 2 means, faint texture would pass for noise.
PIXELS_PER_DETAIL = 8
_REPEATED = 0.01  # of the noise's variance. A detail with less is of pixels that a map repeats, and not of flat ground.
_ROUNDING = 0.01  # of the ridge, so that bands without any noise of their own keep their level
_SMOOTH = 3.0, 4.0  # times the usual ratio of pixels to details. Real bands reach 1.8, and heavily damaged ones 2.6.
_FEWEST = 100  # details, which give a deviation to a tenth
_RIDGE = 1e-4  # of the noise's variance, so that a deviation falls at most a hundredfold in a round
_ALIKE = 9  # bands, in which pixels share their noise alike


@dataclass(frozen=True, eq=False)
class DetailSums:
    """Of one swath, the fine and the coarse."""

    products: Floats  # (2, band, band)
    of_noise: Floats  # (2,): their diagonal for white noise of unit variance
    count: int  # of the fine details

    @classmethod
    def of(cls, cube: Floats, weights: Floats) -> Self:
        """`cube` is in noise units, and `weights` (y, x) are 0 without data.

        The means are weighted, so that a gap does not void all that hold it.
        """
        total, squares = window_sums(np.array([weights, weights**2]), 2, 1, 2)
        share = 1 / np.maximum(total, np.float32(1e-6))
        fine = _summed(cube, np.ones(weights.shape, np.float32), weights, 1)
        coarse = _summed(window_sums(cube * weights, 2, 1, 2) * share, squares * share**2, total, 2)
        products, of_noise = map(np.array, zip(fine, coarse, strict=True))
        return cls(products, of_noise, int(np.all(_corners(weights, 1), 0).sum()))


def _corners(images: Floats, apart: int) -> list[Floats]:
    return [images[..., rows, columns] for rows, columns in product((np.s_[apart:], np.s_[:-apart]), repeat=2)]


def _summed(images: Floats, variance: Floats, weights: Floats, apart: int) -> tuple[Floats, float]:
    """The details' weighted products, and what those are for white noise, which has this `variance` in the images.

    Rough ground loses its weight, since the scene hides the noise along its own spectra.
    """
    a, b, c, d = _corners(images, apart)
    detail, least = a - b, np.min(_corners(weights, apart), 0)
    detail -= c
    detail += d
    energy = np.einsum("byx,byx->yx", detail, detail).astype(np.float64)
    if (varied := (least > 0) & (energy > _REPEATED * len(images))).any():
        least /= np.maximum(energy / np.median(energy[varied]), 1) ** 2
    detail *= np.sqrt(least)
    of_noise = least * np.sum(_corners(variance, apart), 0)
    return covariance(detail.reshape(len(images), -1), 1), float(of_noise.sum(dtype=np.float64))


@dataclass(frozen=True, eq=False)
class Details:
    covariances: Floats  # (2, band, band)
    count: float
    unseen: Floats  # the variance of each band's noise that they lack

    @classmethod
    def of(cls, swaths: Sequence[DetailSums], unseen: Floats) -> Self:
        products = np.sum([swath.products for swath in swaths], 0)
        of_noise = np.sum([swath.of_noise for swath in swaths], 0)
        count = sum(swath.count for swath in swaths) if of_noise.all() else 0
        return cls(products / np.maximum(of_noise, 1e-30)[:, None, None], count, unseen)

    def own_signals(self, plain: Floats, count: float) -> tuple[Floats, Floats]:
        """From 0 to 1 for a band that has a smooth signal of its own, as a narrow line or a thermal band has.

        The others cannot predict that, so it passes for noise in the covariance `plain` of so many pixels. But it has
        far less fine detail than what is left of the other bands. Also returns the deviations that the details show.
        """
        none = np.zeros(len(plain)), np.ones(len(plain))
        if self.count < _FEWEST or len(plain) < FEW_BANDS:
            return none
        ridge = _RIDGE * np.eye(len(plain))
        with np.errstate(invalid="ignore"):  # rounding may leave a band that repeats another a negative variance
            fine = regression_noise(self.covariances[0] + np.diag(np.maximum(self.unseen, 0)) + ridge, int(self.count))
            ratio = regression_noise(plain + ridge, int(count)) / fine
        usual = np.median(ratio)
        return (np.interp(ratio / usual, _SMOOTH, (0, 1)), usual * fine) if usual > 0 else none

    def at_level_of(self, plain: Floats, ridge: float) -> Floats:
        """Noise that pixels share is fainter in the details. This scales them to the pixels' covariance.

        The two are compared in what the other bands do not predict of each, which is nearly all noise. `plain` has the
        unseen variance, and the result gets it too, with the `ridge`.
        """
        identity = np.eye(len(plain))
        filters = np.linalg.inv(plain + ridge * identity)
        least = _ROUNDING * ridge * identity
        of_pixels, of_details = (
            np.abs((filters @ (part + least) * filters).sum(1))
            for part in (plain - np.diag(self.unseen), self.covariances[0])
        )
        scale = np.sqrt(median_filter(of_pixels / of_details, _ALIKE, mode="mirror"))
        return self.covariances * np.outer(scale, scale) + np.diag(self.unseen + ridge)
