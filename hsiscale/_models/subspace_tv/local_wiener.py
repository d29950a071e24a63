"""A Wiener filter across a stack of images, with a prior that a pilot estimate gives at every pixel.

The prior's mean m is that of the pilot's eight neighbours, and its covariance C the local average of
(pilot - m)(pilot - m)'. The estimate is z - N (C + N)^-1 (z - m), with N the diagonal of noise variances.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._models.subspace_tv.stack import BORDER
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.lanes import LANES, greater, load, repeated, sqrt, store

# Images that are filtered together, if they are all or some. The cost per image grows with the square of their number.
_ONE_GROUP, _GROUP = 32, 24
# The window of the covariance, in pixels: it holds about as many as a group has images. `_covariances` is written out
# for this reach, and the stack's border must exceed it.
_REACH, _SPREAD = 3, 1.8
_CORNER, _SIDE = 0.3 / 5.2, 1 / 5.2  # they sum to 1, and a corner tells less


def local_wiener(images: Floats, pilot: Floats, variance: Floats, inflation: float, scratch: Floats) -> None:
    """Of stacks. The pilot becomes the result, but for its border. The noise is `inflation` times the variance.

    Every group takes strong and weak images, since the strong predict the weak.
    """
    _detail(pilot, scratch)
    down, across = (np.exp(-0.5 * ((np.arange(n) - (n - 1) / 2) / _SPREAD) ** 2) for n in (2 * _REACH, 2 * _REACH + 1))
    window = (down / down.sum()).astype(np.float32), (across / across.sum()).astype(np.float32)
    count, width = images.shape[1:]
    groups = 1 if count <= _ONE_GROUP else -(-count // _GROUP)
    for first in range(groups):
        size = len(group := np.arange(first, count, groups))
        factor = np.empty((width // LANES, size * (size + 1) // 2, LANES), np.float32)
        products, values = np.empty((size, width), np.float32), np.empty((2, size, LANES), np.float32)
        _filter(pilot, images, scratch, variance, inflation, group, *window, factor, products, values)


@kernel
def _detail(pilot: Floats, out: Floats) -> None:
    """pilot - m, as far into the border as the window reaches."""
    rows, count, width = pilot.shape
    for y in range(1, rows - 1):
        for k in range(count):
            for start in range(1, width - 1, LANES):
                i = min(start, width - 1 - LANES)
                sides, corners = load(pilot, (y - 1, k, i)) + load(pilot, (y + 1, k, i)), repeated(0)
                for beside in (i - 1, i + 1):
                    sides += load(pilot, (y, k, beside))
                    corners += load(pilot, (y - 1, k, beside)) + load(pilot, (y + 1, k, beside))
                store(out, (y, k, i), load(pilot, (y, k, i)) - _CORNER * corners - _SIDE * sides)


@kernel
def _filter(
    pilot: Floats,
    images: Floats,
    detail: Floats,
    variance: Floats,
    inflation: float,
    group: Integers,
    down: Floats,
    across: Floats,
    factor: Floats,
    products: Floats,
    values: Floats,
) -> None:
    """Each lane factors another pixel's C + N, whose rows are packed in `factor`. Two rows of pixels share one."""
    count, rows = len(group), len(pilot)
    for y in range(BORDER, rows - BORDER, 2):
        _covariances(detail, y + 1 - _REACH, group, down, across, products, factor)
        for block in range(len(factor)):
            i, last = BORDER + block * LANES, min(y + 1, rows - BORDER - 1)
            for k in range(count):
                at, below = (y, group[k], i), (last, group[k], i)
                # The relative terms outweigh rounding, which could make a strong image's pivot negative.
                noise = (load(variance, at) + load(variance, below)) * (0.51 * inflation)
                diagonal = (block, k * (k + 3) // 2, 0)
                store(factor, diagonal, load(factor, diagonal) * 1.0001 + noise)
                store(values, (0, k, 0), load(images, at) - load(pilot, at) + load(detail, at))
                store(values, (1, k, 0), load(images, below) - load(pilot, below) + load(detail, below))
            _solve(factor, block, values)
            for row in range(y, last + 1):
                for k in range(count):
                    at = (row, group[k], i)
                    store(pilot, at, load(images, at) - inflation * load(variance, at) * load(values, (row - y, k, 0)))


@kernel
def _covariances(
    detail: Floats, top: int, group: Integers, down: Floats, across: Floats, products: Floats, out: Floats
) -> None:
    """The window is symmetric, and written out so that its weights stay in registers."""
    width, (d0, d1, d2), (a0, a1, a2, a3) = detail.shape[2], down[:3], across[:4]
    for k in range(len(group)):
        for start in range(1, width - 1, LANES):
            i, own = min(start, width - 1 - LANES), group[k]
            v0, v5 = d0 * load(detail, (top, own, i)), d0 * load(detail, (top + 5, own, i))
            v1, v4 = d1 * load(detail, (top + 1, own, i)), d1 * load(detail, (top + 4, own, i))
            v2, v3 = d2 * load(detail, (top + 2, own, i)), d2 * load(detail, (top + 3, own, i))
            for j in range(k + 1):
                other = group[j]
                total = v0 * load(detail, (top, other, i)) + v1 * load(detail, (top + 1, other, i))
                total += v2 * load(detail, (top + 2, other, i)) + v3 * load(detail, (top + 3, other, i))
                total += v4 * load(detail, (top + 4, other, i)) + v5 * load(detail, (top + 5, other, i))
                store(products, (j, i), total)
        for block in range(len(out)):
            i = BORDER + block * LANES
            for j in range(k + 1):
                total = a0 * (load(products, (j, i - 3)) + load(products, (j, i + 3))) + a3 * load(products, (j, i))
                total += a1 * (load(products, (j, i - 2)) + load(products, (j, i + 2)))
                total += a2 * (load(products, (j, i - 1)) + load(products, (j, i + 1)))
                store(out, (block, k * (k + 1) // 2 + j, 0), total)


@kernel
def _solve(factor: Floats, block: int, values: Floats) -> None:
    """For both right-hand sides in place, by Cholesky's factor, which is kept with its diagonal inverted."""
    count = values.shape[1]
    for k in range(count):
        own, first, second = k * (k + 1) // 2, load(values, (0, k, 0)), load(values, (1, k, 0))
        pivot = load(factor, (block, own + k, 0))
        for j in range(k):
            other, entry = j * (j + 1) // 2, load(factor, (block, own + j, 0))
            for m in range(j):
                entry -= load(factor, (block, own + m, 0)) * load(factor, (block, other + m, 0))
            entry *= load(factor, (block, other + j, 0))
            store(factor, (block, own + j, 0), entry)
            pivot -= entry * entry
            first -= entry * load(values, (0, j, 0))
            second -= entry * load(values, (1, j, 0))
        pivot = 1 / sqrt(greater(pivot, 1e-12))
        store(factor, (block, own + k, 0), pivot)
        store(values, (0, k, 0), first * pivot)
        store(values, (1, k, 0), second * pivot)
    for k in range(count - 1, -1, -1):
        first, second = load(values, (0, k, 0)), load(values, (1, k, 0))
        for j in range(k + 1, count):
            entry = load(factor, (block, j * (j + 1) // 2 + k, 0))
            first -= entry * load(values, (0, j, 0))
            second -= entry * load(values, (1, j, 0))
        pivot = load(factor, (block, k * (k + 3) // 2, 0))
        store(values, (0, k, 0), first * pivot)
        store(values, (1, k, 0), second * pivot)
