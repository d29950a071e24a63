"""Operations on a stack of images (band or component, y, x)."""

import numpy as np
from scipy.ndimage import gaussian_filter

from hsiscale._arrays import Floats, Mask

_DETAIL = 2.5  # pixels of deviation: what is finer holds nine tenths of a white pattern, and little of a scene


def combine(matrix: Floats, images: Floats, out: Floats | None = None) -> Floats:
    """The matrix times each pixel, in float32."""
    flat = None if out is None else out.reshape(len(out), -1)
    product = np.matmul(matrix.astype(np.float32, copy=False), images.reshape(len(images), -1), out=flat)
    return product.reshape(len(matrix), *images.shape[1:])


def local_mean(images: np.ndarray, live: Mask, deviation: float) -> np.ndarray:
    """Over a Gaussian window, of the live pixels alone."""
    cover = gaussian_filter(live.astype(np.float32), deviation, mode="constant")
    return gaussian_filter(images * live, (0, deviation, deviation), mode="constant") / np.maximum(cover, 1e-6)


def detail(images: Floats, live: Mask) -> Floats:
    """What is finer than a few pixels, and zero outside `live`."""
    return (images - local_mean(images, live, _DETAIL)) * live
