"""What a scene with too few bands to predict each other must show in space: its noise, and its hot elements.

The diagonal detail of 2 x 2 pixels holds a pixel's noise, no stripes and little of the scene (Donoho and Johnstone,
1994). It is taken on the flattest ground, and each band's is regressed on the others'. What remains has the variance
n + s, of noise and of texture. At twice the scale it has n + k s, since texture grows with the distance and noise does
not. That gives n. Too high a noise would smooth the scene away, so k is the least that real texture has.
"""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import RUN
from hsiscale._numerics.images import blocks, diagonal_details
from hsiscale._survey.elements import SHORTEST_LINE
from hsiscale._survey.robust import MAD, median_where

SOME_BANDS = 64  # fewer may still leave fine texture unpredicted; of more, it adds under a third to real noise
PHOTON_BANDS = 12  # with fewer, the texture of bright ground would pass for photon noise
_FLATTEST, _FEWEST_BLOCKS = 0.15, 24  # the share of the blocks that is used; of fewer, k s is lost in chance
_GROWTH = 2.5  # k. Towns at a few metres a pixel have 3, and fields 10.
_HOT = 3.0  # times the other columns' spread; the tables hold what is less
_STEADY = 2.0  # times the scatter along the column, so that nearly every pixel shows it
_ALONE = 3.0  # times the same column in the median band
_UNSURE = 0.2  # a share of noise that chance gives pure texture. It fades out between this and twice as much.
_LEAST_SHARE = 1e-3  # of the detail's variance is taken for noise, which changes next to nothing


def spatial_noise(cube: Floats, level: Floats, live: Mask) -> Floats | None:
    """Each band's deviation, or None for a scene without whole blocks. `level` is each sample's relative variance."""
    whole = np.flatnonzero(blocks(live[None])[0].all((1, 2)))
    if not len(whole):
        return None
    parts = blocks(cube)[:, whole].astype(np.float64)
    # Flatness is judged on means of 4 x 4 pixels, so that the choice does not favour blocks with little noise.
    means = parts.reshape(*parts.shape[:2], 2, 4, 2, 4).mean((3, 5))
    spread = means.var((2, 3))
    roughness = (spread / (spread.mean(1, keepdims=True) + 1e-30)).sum(0)
    flat = np.argsort(roughness, kind="stable")[: max(int(_FLATTEST * len(whole)), _FEWEST_BLOCKS, len(cube))]
    scale = np.sqrt(blocks(level)[:, flat].mean((2, 3), keepdims=True))
    details = diagonal_details(parts[:, flat] / scale)
    # Most of the detail of a block that holds a small object is that object's.
    energy = sum((detail**2).mean((2, 3)) for detail in details)
    weight = 1 / np.maximum((energy / (np.median(energy, 1, keepdims=True) + 1e-30)).mean(0), 1)
    fine, coarse = (np.einsum("anyx,bnyx,n->ab", d, d, weight**2) / (d[0, 0].size * weight @ weight) for d in details)
    guide = coarse if len(cube) >= RUN else fine  # the ground is plainest in the first, but two bands cannot cancel it
    inverse = np.linalg.inv(guide + np.diag(1e-9 * np.diag(guide) + 1e-60))
    filters = inverse / np.diag(inverse)[:, None]
    left, grown = (np.einsum("ab,bc,ac->a", filters, part, filters) + 1e-60 for part in (fine, coarse))
    share = np.clip((_GROWTH - grown / left) / (_GROWTH - 1), 0, 1)
    share = np.maximum(share * np.clip(share / _UNSURE - 1, 0, 1), _LEAST_SHARE)
    return np.sqrt(left * share * left / (filters**2 @ left))  # the regression adds the other bands' noise


def hot_offsets(image: Floats) -> Floats:
    """(band, column): the offsets of elements that stand far and steadily above or below the columns beside them.

    Few bands cannot show such an element in their residual. A road would show in most of them, and is left.
    """
    offsets = np.zeros((len(image), image.shape[2]), np.float32)
    if len(image) < RUN:
        return offsets
    beside = np.lib.stride_tricks.sliding_window_view(np.pad(image, ((0, 0), (0, 0), (2, 2)), "reflect"), 5, 2)
    others = beside[..., [0, 1, 3, 4]]
    known = np.isfinite(image) & np.isfinite(others).any(3)
    departure = np.where(known, image - median_where(others, np.isfinite(others), 3, 0)[..., 0], 0)
    level = median_where(departure, known, 1, 0)
    scatter = MAD * median_where(np.abs(departure - level), known, 1, 0)[:, 0]
    level, judged = level[:, 0], known.sum(1) >= 2 * SHORTEST_LINE
    size = np.abs(level) / (MAD * median_where(np.abs(level), judged, 1, 0) + scatter / _STEADY + 1e-30)
    hot = judged & (size > _HOT) & (size > _ALONE * np.median(size, 0)) & (np.abs(level) > _STEADY * scatter)
    return np.where(hot, level, offsets)
