"""Finds the hot elements of a scene with few bands in space, since so few cannot show them in their residual."""

import numpy as np

from hsiscale._arrays import Floats
from hsiscale._numerics.gaps import RUN
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.robust import MAD, median_where

_HOT = 3.0  # times the other columns' spread; the tables hold what is less
_STEADY = 2.0  # times the scatter along the column, so that nearly every pixel shows it
_ALONE = 3.0  # times the same column in the median band


def hot_offsets(image: Floats) -> Floats:
    """(band, column): the offsets of elements that stand far and steadily above or below the columns beside them.

    A road would show in most of the bands, and is left.
    """
    offsets = np.zeros((len(image), image.shape[2]), np.float32)
    if len(image) < RUN:
        return offsets
    beside = np.lib.stride_tricks.sliding_window_view(np.pad(image, ((0, 0), (0, 0), (2, 2)), "reflect"), 5, 2)
    others = beside[..., [0, 1, 3, 4]]
    # At the rim of the data, a slope would pass for an offset.
    known = np.isfinite(image) & np.isfinite(others[..., :2]).any(3) & np.isfinite(others[..., 2:]).any(3)
    departure = np.where(known, image - median_where(others, np.isfinite(others), 3, 0)[..., 0], 0)
    level = median_where(departure, known, 1, 0)
    scatter = MAD * median_where(np.abs(departure - level), known, 1, 0)[:, 0]
    apart = np.diff(np.sort(others, 3)[..., 1:3])[..., 0]  # on a shore, the columns beside it disagree as much
    scatter = np.maximum(scatter, median_where(apart, known & np.isfinite(apart), 1, 0)[:, 0])
    level, count = level[:, 0], known.sum(1)
    judged = count >= np.maximum(2 * SHORTEST_LINE, count.max(0) / 2)  # of less, the other bands see other ground
    size = np.abs(level, dtype=np.float64)
    size /= MAD * median_where(size, judged, 1, 0) + scatter / _STEADY + 1e-30
    hot = judged & (size > _HOT) & (size > _ALONE * np.median(size, 0)) & (np.abs(level) > _STEADY * scatter)
    return np.where(hot, level, offsets)
