"""Whether there are stripes, and which way they run."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.spectral import FINEST_NOISE, covariance, regression_filter
from hsiscale._survey.statistics import Direction

SHORTEST_LINE = 8  # pixels; of fewer, a stripe cannot be told from the scene
_PEELS = 2
_MOST_ROADS = 6
_LEADING = 8
_VISIBLE = 0.15  # of the variance of a typical step between pixels
_DOMINANCE = 3.0
_FAINTEST, _PLAIN = 0.001, 0.05  # stripe variance as a share of the noise variance


def take_line_means(cube: Floats, live: Mask, axis: int) -> Floats:
    """Takes each line's mean out in place, and returns the means. The cube is zero outside `live`, and stays so."""
    means = cube.sum(axis, keepdims=True) / np.maximum(live.sum(axis, keepdims=True, dtype=np.float32), 1)
    np.subtract(cube, means, out=cube, where=live)
    return means.squeeze(axis)


def scene_part(levels: Floats, error: Floats | float) -> Floats:
    """Of (band, line) means in noise units, the patterns that belong to roads and edges rather than to stripes.

    They have a continuous spectrum, and are narrow or smooth across the lines. Strong ones hide faint ones.
    """
    left = levels.astype(np.float64)
    for _ in range(_PEELS):
        scale = np.sqrt((left**2).mean(1, keepdims=True) + 0.1 * error)
        spectra, sizes, profiles = np.linalg.svd(left / scale, full_matrices=False)
        spectra *= scale
        strong = sizes > 1.15 * (np.sqrt(len(left)) + np.sqrt(left.shape[1]))
        continuous = (spectra[1:] * spectra[:-1]).sum(0) > 0.3 * (spectra**2).sum(0)
        narrow = 1 / (profiles**4).sum(1) < min(_MOST_ROADS, left.shape[1] / 6)  # the lines that take part
        smooth = (profiles[:, 1:] * profiles[:, :-1]).sum(1) > 0.4
        scene = strong & continuous & (narrow | smooth)
        if not scene.any():
            break
        left -= (spectra[:, scene] * sizes[scene]) @ profiles[scene]
    return levels - left


def comb_variance(steps: Floats) -> Floats:
    """Of offsets that many lines have, each its own, from the (image, line - 1) mean steps between lines.

    Such offsets make neighbouring steps oppose each other, while a scene's agree. A few roads do not count.
    """
    if steps.shape[1] < 4 * _MOST_ROADS:
        return np.zeros(len(steps))
    opposed, agreed = (
        np.quantile(np.abs(steps[:, 1:] + sign * steps[:, :-1]), 0.85, axis=1) / 1.44 for sign in (-1, 1)
    )
    return np.maximum(opposed**2 - agreed**2, 0) / 4


def stripe_direction(panel: Floats) -> Direction:
    """Regressing each band on the others removes the scene, roads and edges included, but leaves the stripes."""
    bands, rows, _ = panel.shape
    known = np.isfinite(panel)
    live = np.asarray(known.any(0, keepdims=True))
    if any(np.median(count[count > 0]) < SHORTEST_LINE for count in (live.sum(1), live.sum(2))):
        return "none"
    filled = without_gross_outliers(panel)
    cut = np.subtract(panel, filled, out=np.zeros_like(filled), where=known)
    side = (cut > 0).view(np.int8) - (cut < 0).view(np.int8)
    filled -= filled.mean((1, 2), keepdims=True, where=live)
    filled *= live
    sums = [filled.sum(axis, dtype=np.float64) for axis in (1, 2)]
    for axis in (1, 2):
        take_line_means(filled, live, axis)
    count = int(live.sum())
    moments = covariance(filled.reshape(bands, -1), count)
    residual_of, deviation = regression_filter(moments, count)
    deviation = np.maximum(deviation, FINEST_NOISE * np.abs(sums[0]).max(1) / rows)
    leading = np.linalg.eigh(moments / np.outer(deviation, deviation))[1][:, -_LEADING:].T / deviation
    images = np.where(live, np.tensordot(leading.astype(np.float32), filled, 1), np.nan)
    excess, shared = [], []
    for axis in (1, 2):
        lengths = live.sum(axis)[0]
        # A line that lies far to one side of its spectral neighbours is a strong stripe, not a run of outliers.
        strong = np.abs(side.sum(axis, dtype=np.int32)) > 0.4 * lengths
        means = (sums[axis - 1] + np.where(strong, cut.sum(axis), 0))[:, lengths > 0] / lengths[lengths > 0]
        shared.append(_shared_excess(leading @ means, np.diff(images, axis=3 - axis), lengths[lengths > 0].mean()))
        means -= deviation[:, None] * scene_part(means / deviation[:, None], 1 / lengths.max())
        excess.append(_excess(residual_of @ means / deviation[:, None], lengths[lengths > 0]))
    for down, across in (excess, shared):
        # A faint excess in both directions is the scene's own grid of fields and streets.
        if max(down, across) > max(_FAINTEST, min(_DOMINANCE * min(down, across), _PLAIN)):
            return "columns" if down > across else "rows"
    return "none"


def _excess(means: Floats, lengths: np.ndarray) -> float:
    """How far neighbouring lines' means differ beyond what noise allows, as a share of the noise variance."""
    if len(lengths) < 2:
        return 0.0
    ratio = (np.diff(means) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])).mean(1)
    chance = np.sqrt(3 / (len(lengths) - 1))
    in_some_bands = np.maximum(ratio - 1.2 - 6 * chance, 0).mean()
    in_all_bands = max(np.median(ratio) - 1.2 - 6 * chance / np.sqrt(len(ratio)), 0)
    return float(max(in_some_bands, in_all_bands) / lengths.mean())


def _shared_excess(profiles: Floats, steps: Floats, length: float) -> float:
    """Stripes that many bands share look like a spectrum, so they show only in the leading components' images."""
    squares = steps.reshape(len(steps), -1)[:, np.isfinite(steps[0]).ravel()] ** 2
    if not squares.size:
        return 0.0
    beyond_chance = comb_variance(np.diff(profiles)) - 3 * squares.mean(1) / length
    ratio = float((beyond_chance / np.maximum(np.median(squares, axis=1) / 0.455, 1)).max())
    return ratio if ratio > _VISIBLE else 0.0
