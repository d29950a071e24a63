"""The spatial step, on coefficient images (component, y, x) whose noise variance is known sample by sample."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from hsiscale._arrays import Floats, Mask
from hsiscale._models.subspace_tv.local_wiener import local_wiener
from hsiscale._models.subspace_tv.rare import variance_gain
from hsiscale._models.subspace_tv.stack import BORDER, Frame
from hsiscale._models.subspace_tv.vector_tv import vector_tv
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.lanes import LANES, greater, load, repeated, store

_NO_DATA = 1e4  # the noise variance that stands for a missing pixel
_GLANCE = 1000  # pixels, which give an image's usual variance
_ROUGHNESS_POWER = 0.85  # below 1, since a faint image's gradients are sparser than its RMS suggests
_PILOT_NOISE = 1.75  # the pilot keeps some noise, which would pass for signal
# A window that averages the noise down to a fifth, and the deviations by which its mean must stand clear.
_PATCH_REACH, _PATCH_SPREAD, _PATCH_DEVIATIONS = 3, 1.5, 3.0
_PATCH_SIDE = 5  # of the square that averages as many pixels


def smooth(
    images: Floats, variance: Floats, roughness: Floats, live: Mask, iterations: int, autocorrelation: Floats | None
) -> None:
    """In place. The variance is overwritten too."""
    if not len(images):
        return
    y, x = np.nonzero(live)
    usual = np.median(variance[:, y[:: len(y) // _GLANCE + 1], x[:: len(y) // _GLANCE + 1]], axis=1)
    if not live.all():
        y, x = distance_transform_edt(~live, return_distances=False, return_indices=True)[:, ~live]
        images[:, ~live], variance[:, ~live] = images[:, y, x], _NO_DATA
    frame, shared = Frame(*live.shape), variance_gain(autocorrelation, _PATCH_SIDE)
    given, noise = frame.stacked(images), frame.stacked(variance)
    rough, pilot = vector_tv(given, noise, usual, roughness**_ROUGHNESS_POWER, iterations), np.empty_like(given)
    _with_patches(frame.bordered(rough), given, noise, shared, out=pilot)
    local_wiener(given, frame.bordered(pilot), noise, _PILOT_NOISE, scratch=rough)
    _with_patches(frame.bordered(pilot), given, noise, shared, out=rough)
    images[:] = frame.images(rough)


def _with_patches(smoothed: Floats, images: Floats, variance: Floats, shared: float, out: Floats) -> None:
    """Smoothing fades a faint patch. Where an image's local mean stands clear of the noise, give it back that mean."""
    taps = np.exp(-0.5 * (np.arange(-_PATCH_REACH, _PATCH_REACH + 1) / _PATCH_SPREAD) ** 2)
    taps /= taps.sum()
    limit, strips = shared * (_PATCH_DEVIATIONS * taps @ taps) ** 2, np.empty((2, *images.shape[1:]), np.float32)
    _restore_means(out, smoothed, images, variance, taps.astype(np.float32), float(limit), strips)


@kernel
def _restore_means(
    out: Floats, smoothed: Floats, images: Floats, variance: Floats, taps: Floats, limit: float, strips: Floats
) -> None:
    rows, count, width = out.shape
    for y in range(BORDER, rows - BORDER):
        for k in range(count):
            for start in range(0, width, LANES):
                i, given, kept = min(start, width - LANES), repeated(0), repeated(0)
                for tap in range(2 * _PATCH_REACH + 1):
                    given += taps[tap] * load(images, (y + tap - _PATCH_REACH, k, i))
                    kept += taps[tap] * load(smoothed, (y + tap - _PATCH_REACH, k, i))
                store(strips, (0, k, i), given)
                store(strips, (1, k, i), kept)
        for k in range(count):
            for i in range(BORDER, width - BORDER, LANES):
                given, kept = repeated(0), repeated(0)
                for tap in range(2 * _PATCH_REACH + 1):
                    given += taps[tap] * load(strips, (0, k, i + tap - _PATCH_REACH))
                    kept += taps[tap] * load(strips, (1, k, i + tap - _PATCH_REACH))
                share = greater(1 - limit * load(variance, (y, k, i)) / (given * given + 1e-12), 0)
                store(out, (y, k, i), load(smoothed, (y, k, i)) + share * (given - kept))
