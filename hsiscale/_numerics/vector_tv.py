"""Reweighted vector total variation of a stack of images, by ADMM.

With each image divided by its own typical gradient, so that strong images guide weak ones, it minimises

    sum_k,p  trust[k, p] (x[k, p] - f[k, p])^2 / 2  +  sum_p  weight(p) |grad x[:, p]|

where weight(p) = WEIGHT sqrt(images) / (1 + RMS gradient at p) follows the iterate. With d = grad x and the scaled
multiplier u, an iteration is

    x <- (trust + grad' grad)^-1 (trust f + grad' (d - u))    one relaxation sweep
    v <- grad x + u;  d <- c v;  u <- (1 - c) v               c = max(0, 1 - weight / |v|)

so v and c hold all of d and u. Boundaries reflect.
"""

import numpy as np
from scipy.fft import dctn, idctn

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel

WEIGHT = 1.0


def vector_tv(images: Floats, variance: Floats, roughness: Floats, iterations: int) -> Floats:
    """`variance` is the noise of every sample of `images` (image, y, x); `roughness` the RMS gradient of each image."""
    scale = roughness.astype(np.float32)[:, None, None]
    target = images / scale
    trust = scale**2 / variance
    count, rows, columns = images.shape
    x = np.pad(_quadratic_start(target, np.median(trust[:, ::4, ::4], axis=(1, 2))), ((0, 0), (1, 1), (1, 1)), "edge")
    v = np.zeros((2, count, rows + 1, columns + 1), np.float32)
    _iterate(x, target, trust, v[0], v[1], np.float32(WEIGHT * np.sqrt(count)), iterations)
    return x[:, 1:-1, 1:-1] * scale


def _quadratic_start(target: Floats, trust: Floats) -> Floats:
    """The first x-step, solved exactly: sweeps alone would take long to smooth the weak images."""
    down, across = (2 - 2 * np.cos(np.pi * np.arange(n, dtype=np.float32) / n) for n in target.shape[1:])
    spectrum = dctn(target, axes=(1, 2))
    spectrum /= 1 + (down[:, None] + across) / trust[:, None, None]
    return idctn(spectrum, axes=(1, 2), overwrite_x=True)


@kernel
def _iterate(x: Floats, target: Floats, trust: Floats, down: Floats, across: Floats, weight: float, steps: int) -> None:
    """x has a border of one pixel; `down`, `across` and `kept` have a leading row and column of zeros."""
    _, rows, columns = target.shape
    kept = np.zeros((rows + 1, columns + 1), np.float32)
    scratch = np.empty((2, columns), np.float32)
    for _ in range(steps):
        _shrink_row(x, down, across, kept, weight, 1, scratch)
        for y in range(1, rows + 1):
            if y < rows:
                _shrink_row(x, down, across, kept, weight, y + 1, scratch)
            _relax_row(x, target, trust, down, across, kept, y, scratch[0])


@kernel
def _shrink_row(x: Floats, down: Floats, across: Floats, kept: Floats, weight: float, y: int, scratch: Floats) -> None:
    count, columns = len(x), x.shape[2] - 2
    gradient, length, c = scratch[0], scratch[1], kept[y, 1:]
    scratch[:] = 0
    for k in range(count):
        here, right, below, vy, vx = x[k, y, 1:], x[k, y, 2:], x[k, y + 1, 1:], down[k, y, 1:], across[k, y, 1:]
        for i in range(columns):
            gy, gx, carried = below[i] - here[i], right[i] - here[i], np.float32(1) - c[i]
            vy[i], vx[i] = gy + carried * vy[i], gx + carried * vx[i]
        for i in range(columns):
            gy, gx = below[i] - here[i], right[i] - here[i]
            gradient[i] += gy * gy + gx * gx
            length[i] += vy[i] * vy[i] + vx[i] * vx[i]
    for i in range(columns):
        threshold = weight / (1 + np.sqrt(gradient[i] / count))
        c[i] = max(1 - threshold / (np.sqrt(length[i]) + 1e-12), 0)


@kernel
def _relax_row(
    x: Floats, target: Floats, trust: Floats, down: Floats, across: Floats, kept: Floats, y: int, new: Floats
) -> None:
    count, rows, columns = target.shape
    one, two, four = np.float32(1), np.float32(2), np.float32(4)
    c, c_left, c_above = kept[y, 1:], kept[y], kept[y - 1, 1:]
    for k in range(count):
        left, right, above, below = x[k, y], x[k, y, 2:], x[k, y - 1, 1:], x[k, y + 1, 1:]
        vy, vx, vy_above, vx_left = down[k, y, 1:], across[k, y, 1:], down[k, y - 1, 1:], across[k, y]
        f, t = target[k, y - 1], trust[k, y - 1]
        for i in range(columns):
            flow = (two * c_above[i] - one) * vy_above[i] + (two * c_left[i] - one) * vx_left[i]
            flow -= (two * c[i] - one) * (vy[i] + vx[i])
            new[i] = (t[i] * f[i] + flow + left[i] + right[i] + above[i] + below[i]) / (t[i] + four)
        here = x[k, y, 1:]
        for i in range(columns):
            here[i] = new[i]
        x[k, y, 0], x[k, y, columns + 1] = new[0], new[columns - 1]
        if y == 1:
            x[k, 0] = x[k, 1]
        if y == rows:
            x[k, rows + 1] = x[k, rows]
