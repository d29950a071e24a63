"""The textbook scores, as sums that windows add to. A sample counts only where both cubes have it."""

from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.compiled import kernel

SSIM_RADIUS = 5
_BELL = np.exp(-0.5 * (np.arange(-SSIM_RADIUS, SSIM_RADIUS + 1) / 1.5) ** 2)
_WEIGHTS = _BELL / _BELL.sum()


@dataclass(frozen=True)
class Scores:
    """`mpsnr` is in dB and `sam` in degrees. `psnr` and `ssim` hold each band's score, NaN where it was left out."""

    mpsnr: float
    mssim: float
    ergas: float
    sam: float
    psnr: Floats = field(repr=False, compare=False)
    ssim: Floats = field(repr=False, compare=False)


@dataclass
class Sums:
    count: Floats
    lost: Floats  # samples that only the reference has
    reference: Floats
    squared_error: Floats
    similarity: Floats
    similarity_count: Floats
    angle: float = 0.0
    angle_count: int = 0

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def scores(self, peaks: Floats) -> Scores:
        scored = self.count > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            error, mean = self.squared_error / self.count, self.reference / self.count
            psnr, ssim = 10 * np.log10(peaks**2 / error), self.similarity / self.similarity_count
            relative = (error / mean**2)[scored & (mean != 0)]
        sam = float(np.degrees(self.angle / self.angle_count)) if self.angle_count else np.nan
        return Scores(
            _mean(psnr[scored]), _mean(ssim[self.similarity_count > 0]), 100 * _mean(relative) ** 0.5, sam, psnr, ssim
        )


def window_sums(reference: Floats, estimate: Floats, peaks: Floats, core: tuple[slice, slice], inner: Mask) -> Sums:
    """The sums over the `core` of a window, whose rim only feeds SSIM. Bands with no peak are left out.

    `inner` marks the pixels of the core whose SSIM counts.
    """
    sums = Sums(*np.zeros((6, len(peaks))))
    products = np.zeros((3, *inner.shape))
    for band in np.flatnonzero(peaks > 0):
        valid = np.isfinite(reference[band]) & np.isfinite(estimate[band])
        a, b = (np.where(valid, cube[band], 0).astype(np.float64) for cube in (reference, estimate))
        centres = valid[core] & inner
        sums.similarity[band] = _similarity(a, b, valid, peaks[band])[core][centres].sum()
        sums.similarity_count[band] = centres.sum()
        a, b = a[core], b[core]
        sums.count[band] = valid[core].sum()
        sums.lost[band] = np.isfinite(reference[band][core]).sum() - sums.count[band]
        sums.reference[band] = a.sum()
        sums.squared_error[band] = np.square(a - b).sum()
        for total, product in zip(products, (a * b, a * a, b * b), strict=True):
            total += product
    lengths = np.sqrt(products[1] * products[2])
    angles = np.arccos(np.clip(products[0][lengths > 0] / lengths[lengths > 0], -1, 1))
    sums.angle, sums.angle_count = angles.sum(), angles.size
    return sums


def _similarity(a: Floats, b: Floats, valid: Mask, peak: float) -> Floats:
    """SSIM (Wang, Bovik, Sheikh and Simoncelli, 2004), each neighbourhood weighted over its valid samples."""
    scale = 1 / np.maximum(_blur(valid.astype(np.float64), _WEIGHTS), 1e-30)
    mean_a, mean_b, squares, product = (_blur(image, _WEIGHTS) * scale for image in (a, b, a * a + b * b, a * b))
    means_product, means_squares = mean_a * mean_b, mean_a * mean_a + mean_b * mean_b
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    brightness = (2 * means_product + c1) / (means_squares + c1)
    return brightness * (2 * (product - means_product) + c2) / (squares - means_squares + c2)


@kernel
def _blur(image: Floats, weights: Floats) -> Floats:
    """A separable filter, with zeros beyond the edges."""
    rows, columns = image.shape
    radius = len(weights) // 2
    blurred = np.zeros((rows, columns))
    line = np.zeros(columns + 2 * radius)
    for row in range(rows):
        line[:] = 0
        for near in range(max(0, row - radius), min(rows, row + radius + 1)):
            weight = weights[near - row + radius]
            for column in range(columns):
                line[column + radius] += weight * image[near, column]
        for shift in range(len(weights)):
            weight, shifted = weights[shift], line[shift:]
            for column in range(columns):
                blurred[row, column] += weight * shifted[column]
    return blurred


def _mean(values: Floats) -> float:
    return float(values.mean()) if values.size else np.nan
