"""The orthonormal cosine transform as matrix products, which at the sizes of tiles beat an FFT of awkward length."""

import numpy as np
import scipy.fft

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel


class CosineTransform:
    """Even frequencies see only a line's symmetric part and odd ones the rest, so folding it halves the work.

    A spectrum holds the even frequencies and then the odd ones, and for an odd length a zero at the end.
    """

    def __init__(self, length: int) -> None:
        self.length, self.half = length, (length + 1) // 2
        order = np.arange(2 * self.half).reshape(-1, 2).T
        basis = scipy.fft.dct(np.eye(length, self.half), axis=0, norm="ortho")
        synthesis = np.vstack([basis, np.zeros(self.half)])[order]
        analysis = synthesis.copy()
        if length % 2:
            analysis[..., -1] /= 2  # folding counts the middle twice
        self._down, self._across = _with_transpose(analysis)
        self._across_back, self._down_back = _with_transpose(synthesis)
        self.eigenvalues = 4 * np.sin(np.pi * order.ravel() / (2 * length)) ** 2  # of the line's Laplacian

    def across(self, images: Floats, out: Floats) -> None:
        """Along the last axis."""
        lines = images.reshape(-1, self.length)
        folded = np.empty((2, len(lines), self.half), np.float32)
        _fold(lines, folded)
        np.matmul(folded, self._across, out=out.reshape(-1, 2, self.half).swapaxes(0, 1))

    def across_back(self, spectra: Floats, out: Floats) -> None:
        _unfold(spectra.reshape(-1, 2, self.half).swapaxes(0, 1) @ self._across_back, out.reshape(-1, self.length))

    def down(self, images: Floats, out: Floats) -> None:
        """Along the middle axis."""
        top, bottom = images[:, : self.half], images[:, ::-1][:, : self.half]
        np.matmul(self._down[0], top + bottom, out=out[:, : self.half])
        np.matmul(self._down[1], top - bottom, out=out[:, self.half :])

    def down_back(self, spectra: Floats, out: Floats) -> None:
        even, odd = self._down_back[0] @ spectra[:, : self.half], self._down_back[1] @ spectra[:, self.half :]
        np.add(even, odd, out=out[:, : self.half])
        np.subtract(even, odd, out=out[:, ::-1][:, : self.half])


def _with_transpose(matrices: Floats) -> tuple[Floats, Floats]:
    return np.ascontiguousarray(matrices, np.float32), np.ascontiguousarray(matrices.swapaxes(1, 2), np.float32)


@kernel
def _fold(lines: Floats, folded: Floats) -> None:
    last = lines.shape[1] - 1
    for k in range(len(lines)):
        for i in range(folded.shape[2]):
            near, far = lines[k, i], lines[k, np.uintp(last - i)]
            folded[0, k, i], folded[1, k, i] = near + far, near - far


@kernel
def _unfold(folded: Floats, lines: Floats) -> None:
    last = lines.shape[1] - 1
    for k in range(len(lines)):
        for i in range(folded.shape[2]):
            lines[k, i] = folded[0, k, i] + folded[1, k, i]
        for i in range(folded.shape[2]):
            lines[k, np.uintp(last - i)] = folded[0, k, i] - folded[1, k, i]
