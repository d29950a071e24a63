"""The orthonormal cosine transform as matrix products, which at the sizes of tiles beat an FFT of awkward length.

Even frequencies see only a line's symmetric part and odd ones the rest, so folding it first halves the work.
A spectrum holds the even frequencies and then the odd ones, and for an odd length a zero at the end.
"""

import numpy as np
import scipy.fft

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel


class CosineTransform:
    """Of up to `count` images at a time: along their rows, and with `both_axes` along their columns too."""

    def __init__(self, count: int, rows: int, columns: int, both_axes: bool) -> None:
        analysis, synthesis, self.eigenvalues = _halves(columns)  # the eigenvalues are those of the Laplacian
        self._across, self._across_back = np.ascontiguousarray(analysis.swapaxes(1, 2)), synthesis
        self._both_axes = both_axes
        if both_axes:
            self._down, synthesis, vertical = _halves(rows)
            self._down_back = np.ascontiguousarray(synthesis.swapaxes(1, 2))
            self.eigenvalues, rows = np.add.outer(vertical, self.eigenvalues), len(vertical)
        self.shape = (rows, self.eigenvalues.shape[-1])
        self._folded = np.empty((count, 2, rows, self.shape[1] // 2), np.float32)
        self._halfway = np.empty((count, *self.shape), np.float32)

    def forward(self, images: Floats, spectra: Floats) -> None:
        folded, halfway = self._folded[: len(images)], self._halfway[: len(images)] if self._both_axes else spectra
        _fold(images, self._both_axes, folded)
        np.matmul(folded, self._across, out=_left_and_right(halfway))
        if self._both_axes:
            np.matmul(self._down, _top_and_bottom(halfway), out=_top_and_bottom(spectra))

    def inverse(self, spectra: Floats, images: Floats) -> None:
        folded, halfway = self._folded[: len(images)], self._halfway[: len(images)] if self._both_axes else spectra
        if self._both_axes:
            np.matmul(self._down_back, _top_and_bottom(spectra), out=_top_and_bottom(halfway))
        np.matmul(_left_and_right(halfway), self._across_back, out=folded)
        _unfold(folded, self._both_axes, images)


def _halves(length: int) -> tuple[Floats, Floats, Floats]:
    """Analysis and synthesis as (parity, frequency, position), and the eigenvalues in the spectrum's order."""
    half = (length + 1) // 2
    order = np.arange(2 * half).reshape(-1, 2).T
    basis = scipy.fft.dct(np.eye(length, half), axis=0, norm="ortho")
    synthesis = np.ascontiguousarray(np.vstack([basis, np.zeros(half)])[order], np.float32)
    analysis = synthesis.copy()
    if length % 2:
        analysis[..., -1] /= 2  # folding counts the middle twice
    return analysis, synthesis, 4 * np.sin(np.pi * order.ravel() / (2 * length)) ** 2


def _left_and_right(images: Floats) -> Floats:
    return images.reshape(*images.shape[:2], 2, -1).swapaxes(1, 2)


def _top_and_bottom(images: Floats) -> Floats:
    return images.reshape(len(images), 2, -1, images.shape[2])


@kernel
def _fold(images: Floats, both_axes: bool, folded: Floats) -> None:
    count, rows, columns = images.shape
    half, width = folded.shape[2] // 2, folded.shape[3]
    for k in range(count):
        image, even, odd = images[k], folded[k, 0], folded[k, 1]
        for y in range(half if both_axes else rows):
            if not both_axes:
                for x in range(width):
                    left, right = image[y, x], image[y, np.uintp(columns - 1 - x)]
                    even[y, x], odd[y, x] = left + right, left - right
                continue
            for x in range(width):
                far = np.uintp(columns - 1 - x)
                a, b, c, d = image[y, x], image[y, far], image[rows - 1 - y, x], image[rows - 1 - y, far]
                even[y, x], odd[y, x] = (a + b) + (c + d), (a - b) + (c - d)
                even[half + y, x], odd[half + y, x] = (a + b) - (c + d), (a - b) - (c - d)


@kernel
def _unfold(folded: Floats, both_axes: bool, images: Floats) -> None:
    count, rows, columns = images.shape
    half, width = folded.shape[2] // 2, folded.shape[3]
    for k in range(count):
        image, even, odd = images[k], folded[k, 0], folded[k, 1]
        for row in range(rows):
            y = min(row, rows - 1 - row) if both_axes else row
            other, sign = (half + y, 1 if y == row else -1) if both_axes else (y, 0)
            weight = np.float32(sign)
            for x in range(width):
                image[row, x] = even[y, x] + odd[y, x] + weight * (even[other, x] + odd[other, x])
            for x in range(width):
                image[row, np.uintp(columns - 1 - x)] = (
                    even[y, x] - odd[y, x] + weight * (even[other, x] - odd[other, x])
                )
