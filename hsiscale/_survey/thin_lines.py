"""Finds the thin lines of a sample that its other pixels cannot explain, whatever their direction and length.

A bad element or a corrupt frame makes one on a map, and so does an element that fails for a part of the flight. Pixel
by pixel it passes for impulses, or hides in the covariance that it has widened. So the pixels that the regression of
each band on the others, C^-1 x, misses most are left out of C, with those that stand out most from the pixels around.
They are then judged again, and those that it misses by far count if they make a chain. A road is of materials that the
scene has elsewhere, and is not missed.
"""

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, find_objects, label

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.images import combine, solid
from hsiscale._survey.robust import TAIL, quantiles, seeded_choice
from hsiscale._survey.spectral import covariance

_LINKED = 2.0  # times the misfit that all but a few pixels stay below, from which a pixel is a link of a chain
_FOREIGN = 3.0, 5.0  # the same for its median link. The strongest streaks of real scenes reach 2.5.
_LENGTH = 7, 12  # pixels. Impulses and the rims of small objects make shorter chains.
_WIDE = 3  # pixels, from which it is a patch
_ROUNDS = 2  # once a line is found, the part of it that was still in C stands out too
_COMPARED = 2000  # pixels, of which the tail holds enough to tell its start within a few percent


def thin_lines(given: Floats, gaps: Mask, mended: Floats, moments: Floats, weights: Floats) -> Floats:
    """From 0 to 1 for their pixels. The images are less their mean, and `moments` is the covariance of the `mended`.

    That one lacks the gross outliers which the `given` has. Both have a guess in their `gaps`, which is no fault if it
    misses. The others are compared with those that have kept most of their `weights` so far.
    """
    live = np.asarray(~gaps.all(0))
    some = seeded_choice((live & (weights > 0.5)).ravel(), _COMPARED)
    ridges, given = _ridges(mended, live, some), given.reshape(len(given), -1)
    suspected, without = ridges > 1, moments
    for _ in range(_ROUNDS):
        suspected = (suspected | (_misfits(given, given[:, some], without).max(0) > 1)) & live.ravel()
        without = moments - covariance(mended.reshape(len(given), -1)[:, suspected], live.sum())
        by_band, misfit = _misfits(given[:, suspected], given[:, some], without), np.zeros(live.shape, np.float32)
        misfit.flat[suspected] = by_band.max(0) * ~gaps.reshape(given.shape)[by_band.argmax(0), suspected]
        if not (doubt := _chains(misfit, live)).any():
            break
    return doubt


def _chains(misfit: Floats, live: Mask) -> Floats:
    doubt = np.zeros(live.shape, np.float32)
    # Screening may have dropped the worst of a line already. What is empty from end to end parts the sample's windows.
    linked = (misfit > _LINKED) | (~live & live.any(0) & live.any(1, keepdims=True))
    linked &= ~solid(linked, _WIDE)
    chains = label(binary_dilation(linked, np.ones((2, 2))), np.ones((3, 3)))[0] * linked  # a link may be missing
    for number, box in enumerate(find_objects(chains), 1):
        chain = chains[box] == number
        length = max(chain.any(0).sum(), chain.any(1).sum())
        if length > _LENGTH[0] and (links := chain & live[box]).any():
            size = np.median(misfit[box][links])
            doubt[box][links] = np.interp(size, _FOREIGN, (0, 1)) * np.interp(length, _LENGTH, (0, 1))
    return doubt


def _ridges(images: Floats, live: Mask, some: Integers) -> Floats:
    """How far each pixel stands from the four around it in its worst band, in the units of `_misfits`."""
    worst, inside = np.zeros(live.size, np.float32), binary_erosion(live, border_value=1).ravel()
    for image in images:
        sides = np.pad(image, 1, "edge")
        size = (
            np.abs(4 * image - sides[2:, 1:-1] - sides[:-2, 1:-1] - sides[1:-1, 2:] - sides[1:-1, :-2]).ravel() * inside
        )
        np.maximum(worst, size / (np.quantile(size[some], 1 - TAIL) + 1e-30), out=worst)
    return worst / max(float(np.quantile(worst[some], 1 - TAIL)), 1)


def _misfits(pixels: Floats, ordinary: Floats, moments: Floats) -> Floats:
    """(band, pixel), in units of what all but a few of the `ordinary` pixels stay below in their worst band."""
    scale = np.sqrt(np.where(np.diag(moments) > 0, np.diag(moments), np.inf))  # a constant band predicts nothing
    filters = np.linalg.inv(moments / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    usual = np.abs(filters / scale @ ordinary)
    reach = quantiles(usual, [1 - TAIL]).T + 1e-6
    filters /= reach * max(np.quantile((usual / reach).max(0), 1 - TAIL), 1)
    misses = combine(filters / scale, pixels)
    return np.asarray(np.abs(misses, out=misses))
