"""The spatial step, on coefficient images (component, y, x) whose noise variance is known sample by sample."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from hsiscale._arrays import Floats, Mask
from hsiscale._models.subspace_tv.rare import beyond_noise
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.local_wiener import local_wiener
from hsiscale._numerics.vector_tv import vector_tv

_VECTOR = 16
_NO_DATA = 1e4  # the noise variance that stands for a missing pixel
_ROUGHNESS_POWER = 0.8  # below 1, since a faint image's gradients are sparser than its RMS suggests
_PILOT_NOISE = np.float32(1.3)  # the pilot keeps some noise, which would pass for signal
_PATCH_REACH, _PATCH_SPREAD, _PATCH_DEVIATIONS = 3, 1.5, 3.0


def smoothed_images(images: Floats, variance: Floats, roughness: Floats, live: Mask, iterations: int) -> Floats:
    if not live.all():
        rows, columns = distance_transform_edt(~live, return_distances=False, return_indices=True)
        images = np.ascontiguousarray(images[:, rows, columns])
        variance = np.where(live, variance, np.float32(_NO_DATA))
    width = images.shape[2]
    margin = ((0, 0), (0, 0), (0, -width % _VECTOR))  # so that loops along a row leave no remainder
    images, variance = np.pad(images, margin, "symmetric"), np.pad(variance, margin, "symmetric")
    pilot = _with_patches(vector_tv(images, variance, roughness**_ROUGHNESS_POWER, iterations), images, variance)
    smoothed = _with_patches(local_wiener(images, pilot, _PILOT_NOISE * variance), images, variance)
    return _with_lone_pixels(smoothed, images, variance)[:, :, :width]


def _with_lone_pixels(smoothed: Floats, images: Floats, variance: Floats) -> Floats:
    """Undo the smoothing of pixels that it moved further than noise could have."""
    change = images - smoothed
    energy = np.mean(change * change / variance, axis=0)
    change *= np.clip(2 * (energy / beyond_noise(len(images)) - 1), 0, 1)
    return np.add(smoothed, change, out=smoothed)


def _with_patches(smoothed: Floats, images: Floats, variance: Floats) -> Floats:
    """Smoothing fades a faint patch. Where an image's local mean stands clear of the noise, give it back that mean."""
    taps = np.exp(-0.5 * (np.arange(-_PATCH_REACH, _PATCH_REACH + 1) / _PATCH_SPREAD) ** 2)
    taps /= taps.sum()
    border = ((0, 0), (_PATCH_REACH, _PATCH_REACH), (_PATCH_REACH, _PATCH_REACH))
    given, kept = (np.pad(stack, border, "reflect") for stack in (images, smoothed))
    limit = np.float32(_PATCH_DEVIATIONS * taps @ taps) ** 2
    _restore_means(smoothed, given, kept, variance, taps.astype(np.float32), limit)
    return smoothed


@kernel
def _restore_means(
    out: Floats, images: Floats, smoothed: Floats, variance: Floats, taps: Floats, limit: np.float32
) -> None:
    count, rows, columns = out.shape
    strip = np.empty(images.shape[2], np.float32)
    given, kept = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for k in range(count):
        for y in range(rows):
            _blur_row(images[k], y, taps, strip, given)
            _blur_row(smoothed[k], y, taps, strip, kept)
            line, noise = out[k, y], variance[k, y]
            for x in range(columns):
                share = np.float32(1) - limit * noise[x] / (given[x] * given[x] + np.float32(1e-12))
                line[x] += max(share, np.float32(0)) * (given[x] - kept[x])


@kernel
def _blur_row(image: Floats, top: int, taps: Floats, strip: Floats, out: Floats) -> None:
    for x in range(len(strip)):
        total = np.float32(0)
        for tap in range(2 * _PATCH_REACH + 1):
            total += taps[tap] * image[np.uintp(top + tap), x]
        strip[x] = total
    for x in range(len(out)):
        total = np.float32(0)
        for tap in range(2 * _PATCH_REACH + 1):
            total += taps[tap] * strip[x + tap]
        out[x] = total
