"""Finds the patches of a sample that are unlike all its other pixels.

The spectra are whitened by the sample's own covariance, and are zero where they are not `live`. Of N such pixels, k
alike have a distance of only N / k, however foreign they are. So each search proposes some directions, refines each as
the mean of the pixels far out along it, and then judges those against the rest.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_propagation, gaussian_filter, maximum_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.images import solid, window_means, window_sums
from hsiscale._survey.robust import TAIL, quantiles

_PROPOSALS, _REFINEMENTS = 24, 2  # a fault is among the first few, and its pixels are found at the second try
_PATCH_SPREAD = 2.0  # pixels over which the agreement of neighbours is ranked
_NEARLY_ALL = 0.94  # of the variance; real roofs and calibration panels hold up to 0.93
_BLOCK = 4  # pixels a side. A smaller patch is so distant that `lone_patches` finds it.
_FEWEST_BLOCKS = 300  # overlapping ones, of which the tail then holds more than one patch covers
_MISSED = 5.0, 7.5  # times what all but a few blocks stay below. Real objects and failing elements reach the first.
_STRONGEST = 256  # blocks are compared with the rest, which bounds the time
# The gap between a patch's faintest pixel and the next, where the pixels around it have these shares of its contrast.
# Optics give every object such a rim. Real roofs with the least reach a gap of 1.2, and panels with a plain one 1.8.
_GAPS, _RIMS = (1.5, 2.2), (0.03, 0.1)
_SOLID = 0.9  # of its pixels; the rest may be ground that is like it
_CROWD, _CROWDED = 5, 0.45  # the side of a window, and the share of it. The rims of real objects take less.
_BY_CHANCE = 3  # times the share of the whole band is added, so that many impulses make no crowd


def lone_patches(white: Floats, live: Mask) -> Mask:
    """Those that hold nearly all the variance along their spectrum. Pixels that agree with a neighbour propose them."""
    agreement = np.zeros(live.shape, np.float32)
    agreement[:, 1:] = np.einsum("byx,byx->yx", white[:, :, 1:], white[:, :, :-1])
    agreement[1:] = np.maximum(agreement[1:], np.einsum("byx,byx->yx", white[:, 1:], white[:, :-1]))
    pooled = gaussian_filter(agreement, _PATCH_SPREAD)
    peaks = np.where((pooled == maximum_filter(pooled, 3)) & (agreement > 0), pooled, 0).ravel()
    pixels = white.reshape(len(white), -1)
    seeds = np.argsort(-peaks)[: min(_PROPOSALS, np.count_nonzero(peaks > 0))]
    along = pixels[:, seeds].T @ pixels
    along[np.arange(len(seeds)), seeds] = agreement.ravel()[seeds]  # without its own noise
    for _ in range(_REFINEMENTS):
        members = along > along[np.arange(len(seeds)), seeds, None] / 2
        along = members.astype(np.float32) @ pixels.T @ pixels
    # The members' own noise turns the direction, which gives bands / N of the variance to the others.
    alone = (along**2 * members).sum(1) > (_NEARLY_ALL - len(white) / live.sum()) * (along**2).sum(1)
    return np.asarray(members[alone & (members.sum(1) <= TAIL * live.sum())].any(0)).reshape(live.shape)


def sharp_patches(white: Floats, live: Mask) -> Mask:
    """Those that a gap parts from the rest. Blocks propose them, if the blocks like them hold most of the variance.

    A fault that scales or clears some bands varies with the ground, which leaks a tenth of that variance to the rest.
    """
    bands, (rows, columns) = len(white), (side // _BLOCK for side in live.shape)
    fewest, most, pixels = _BLOCK**2, int(TAIL * live.sum()), white.reshape(bands, -1)
    if not rows * columns or most <= fewest:
        return np.zeros(live.shape, bool)
    blocks = white[:, : rows * _BLOCK, : columns * _BLOCK].reshape(bands, rows, _BLOCK, -1).sum(2)
    blocks = blocks.reshape(bands, -1, _BLOCK) @ np.ones(_BLOCK, np.float32)
    energy = np.einsum("bk,bk->k", blocks, blocks)
    strong = np.argsort(-energy)[:_STRONGEST]
    products = blocks[:, strong].T @ blocks
    share = (products**2 * (products > energy[strong, None] / 3)).sum(1) / ((products**2).sum(1) + 1e-30)
    along = blocks[:, strong[np.argsort(-share)[:_PROPOSALS]]].T @ pixels
    members = along > _highest(along, fewest // 2)[:, -1:] / 2
    distance = np.einsum("bk,bk->k", pixels, pixels)
    for _ in range(_REFINEMENTS):
        along = members.astype(np.float32) @ pixels.T @ pixels - members * distance  # without each pixel's own part
        top = _highest(along, most + 1)[:, fewest - 1 :]
        gaps = top[:, :-1] / np.maximum(top[:, 1:], 1e-6)
        members = along >= np.take_along_axis(top, gaps.argmax(1)[:, None], 1)
    found, shape = np.zeros(live.shape, bool), (-1, *live.shape)
    for patch, image, gap in zip(members.reshape(shape), along.reshape(shape), gaps.max(1), strict=True):
        if gap > _GAPS[0] and gap > np.interp(_rim(image, patch, live), _RIMS, _GAPS):
            found |= patch
    return found


def _rim(image: Floats, patch: Mask, live: Mask) -> float:
    """The mean of the pixels next to a patch, over its own. It is 1 for pixels that lie scattered or in lines."""
    around = binary_dilation(patch) & ~patch & live
    if not around.any() or solid(patch, 3).sum() < _SOLID * patch.sum():
        return 1.0
    return float(abs(image[around].mean()) / image[patch].mean())


def _highest(values: Floats, count: int) -> Floats:
    """Of each row, in descending order."""
    return np.sort(np.partition(values, -count, 1)[:, -count:], 1)[:, ::-1]


def misfit_patches(missed: Mask, mended: Mask) -> Mask:
    """Where the other bands have `missed` the samples of one side by side.

    Of a patch of garbage most samples were `mended` as impulses, and only the rest can miss. So those count too, if
    they crowd around one that did.
    """
    found = np.zeros(missed.shape[1:], bool)
    for band in np.flatnonzero(missed.any((1, 2))):
        found |= solid(missed[band])
        bad = missed[band] | mended[band]
        least = _CROWDED + _BY_CHANCE * np.count_nonzero(bad) / bad.size
        if np.count_nonzero(bad) >= least * _CROWD**2:
            crowded = window_means(np.pad(bad, _CROWD // 2).astype(np.float32), _CROWD) >= least
            if (seeds := crowded & missed[band]).any():
                found |= maximum_filter(binary_propagation(seeds, mask=crowded), 3)
    return found


def faint_patches(misfit: Floats, live: Mask) -> Floats:
    """From 0 to 1 where the other bands miss the mean of a block by far, although no sample of it may stand out."""
    half, found = _BLOCK // 2, np.zeros(live.shape, np.float32)
    whole = window_sums(live[None].astype(np.float32), half, 1, 2)[0] == _BLOCK**2
    if whole.sum() < _FEWEST_BLOCKS:
        return found
    sums = np.abs(window_sums(misfit, half, 1, 2))
    sums /= quantiles(sums[:, whole], [1 - TAIL])[0, :, None, None] + 1e-30
    rows, columns = (half * side for side in whole.shape)
    found[1 : rows + 1 : half, 1 : columns + 1 : half] = np.interp(sums.max(0), _MISSED, (0, 1))
    return np.asarray(maximum_filter(found, _BLOCK + 2))  # the block and its rim
