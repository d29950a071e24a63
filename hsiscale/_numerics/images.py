"""Operations on a stack of images (band or component, y, x)."""

import numpy as np
from scipy.ndimage import binary_opening, gaussian_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.parallel import each, in_parts

_CHUNK = 2000  # pixels that are multiplied at a time. They stay in the cache, and the threads cannot change the values.
BLOCK = 8  # pixels a side, of which ground is often flat
_DETAIL = 2.5  # pixels of deviation: what is finer holds nine tenths of a white pattern, and little of a scene


def combine(matrix: Floats, images: Floats, out: Floats | None = None) -> Floats:
    """The matrix times each pixel, in float32."""
    result = np.empty((len(matrix), *images.shape[1:]), np.result_type(images, np.float32)) if out is None else out
    weights, pixels = matrix.astype(np.float32, copy=False), images.reshape(len(images), -1)
    flat = result.reshape(len(result), pixels.shape[1])
    parts = (np.s_[:, start : start + _CHUNK] for start in range(0, pixels.shape[1], _CHUNK))
    list(each(lambda part: np.matmul(weights, pixels[part], out=flat[part]), parts))
    return result


def local_mean(images: np.ndarray, live: Mask, deviation: float) -> np.ndarray:
    """Over a Gaussian window, of the live pixels alone."""
    cover = gaussian_filter(live.astype(np.float32), deviation, mode="constant")
    return gaussian_filter(images * live, (0, deviation, deviation), mode="constant") / np.maximum(cover, 1e-6)


def detail(images: Floats, live: Mask) -> Floats:
    """What is finer than a few pixels, and zero outside `live`."""
    return (images - local_mean(images, live, _DETAIL)) * live


def blocks(images: np.ndarray) -> np.ndarray:
    """(image, block, y, x)."""
    count, rows, columns = images.shape
    down, across = rows // BLOCK, columns // BLOCK
    cut = images[:, : down * BLOCK, : across * BLOCK].reshape(count, down, BLOCK, across, BLOCK)
    return cut.swapaxes(2, 3).reshape(count, down * across, BLOCK, BLOCK)


def solid(marked: Mask, side: int = 2) -> Mask:
    """Those pixels of one image that lie in a marked square of that side."""
    if np.count_nonzero(marked) < side**2:
        return np.zeros_like(marked)
    return np.asarray(binary_opening(marked, np.ones((side, side))))


def window_means(images: Floats, side: int) -> Floats:
    """Over every square that fits, along the last two axes. A running sum would carry a bright pixel's rounding."""
    for _ in range(2):
        length = max(images.shape[-2] - side + 1, 0)
        total = images[..., :length, :].copy()
        for start in range(1, side):
            total += images[..., start : start + length, :]
        images = total.swapaxes(-1, -2)
    return images / side**2


def window_sums(images: Floats, half: int, *axes: int) -> Floats:
    """Over twice `half` pixels along each of the axes, `half` apart."""

    def of_some(some: slice) -> Floats:
        sums = images[some]
        for axis in axes:
            lines, end = sums.swapaxes(1, axis), sums.shape[axis] // half * half
            cells = sum((lines[:, line:end:half] for line in range(1, half)), lines[:, 0:end:half])
            sums = (cells[:, :-1] + cells[:, 1:]).swapaxes(1, axis)
        return sums

    return np.concatenate(in_parts(of_some, len(images)))


def diagonal_details(images: Floats) -> tuple[Floats, Floats]:
    """Of pixels and of 2 x 2 sums, along the last two axes. White noise has its own variance in both."""

    def diagonal(a: Floats, d: int) -> Floats:
        return a[..., d:, d:] - a[..., :-d, d:] - a[..., d:, :-d] + a[..., :-d, :-d]

    sums = images[..., 1:, 1:] + images[..., :-1, 1:] + images[..., 1:, :-1] + images[..., :-1, :-1]
    return diagonal(images, 1) / 2, diagonal(sums, 2) / 4
