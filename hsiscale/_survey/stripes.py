"""Whether there are stripes, and which way they run."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.spectral import covariance, regression_filter
from hsiscale._survey.statistics import Direction

_SHORTEST_LINE = 8
_DOMINANCE = 3.0
_FAINTEST, _PLAIN = 0.001, 0.05  # stripe variance as a share of the noise variance


def without_line_means(cube: Floats, known: Mask, axis: int) -> Floats:
    """Takes each line's mean out in place, and zeroes what is not known."""
    cube *= known
    cube -= cube.sum(axis, keepdims=True) / np.maximum(known.sum(axis, keepdims=True, dtype=np.float32), 1)
    cube *= known
    return cube


def stripe_direction(panel: Floats) -> Direction:
    """Regressing each band on the others removes the scene, roads and edges included, but leaves the stripes."""
    bands, rows, columns = panel.shape
    if min(rows, columns) < _SHORTEST_LINE:
        return "none"
    known = np.isfinite(panel)
    live = known.any(0, keepdims=True)
    filled = without_gross_outliers(panel)
    cut = np.subtract(panel, filled, out=np.zeros_like(filled), where=known)
    side = (cut > 0).view(np.int8) - (cut < 0).view(np.int8)
    filled -= filled.mean((1, 2), keepdims=True, where=live)
    filled *= live
    texture = without_line_means(without_line_means(filled.copy(), live, 1), live, 2)
    count = int(live.sum())
    residual_of, deviation = regression_filter(covariance(texture.reshape(bands, -1), count), count)
    excess = []
    for axis in (1, 2):
        lengths = live.sum(axis)[0]
        # A line that lies far to one side of its spectral neighbours is a strong stripe, not a run of outliers.
        strong = np.abs(side.sum(axis, dtype=np.int32)) > 0.4 * lengths
        sums = filled.sum(axis, dtype=np.float64) + np.where(strong, cut.sum(axis), 0)
        means = sums[:, lengths > 0] / lengths[lengths > 0]
        excess.append(_excess(residual_of @ means / deviation[:, None], lengths[lengths > 0]))
    # A faint excess in both directions is the scene's own grid of fields and streets.
    if max(excess) <= max(_FAINTEST, min(_DOMINANCE * min(excess), _PLAIN)):
        return "none"
    return "columns" if excess[0] > excess[1] else "rows"


def _excess(means: Floats, lengths: np.ndarray) -> float:
    """How far neighbouring lines' means differ beyond what noise allows, as a share of the noise variance."""
    if len(lengths) < 2:
        return 0.0
    ratio = (np.diff(means) ** 2 / (1 / lengths[1:] + 1 / lengths[:-1])).mean(1)
    chance = np.sqrt(3 / (len(lengths) - 1))
    in_some_bands = np.maximum(ratio - 1.2 - 6 * chance, 0).mean()
    in_all_bands = max(np.median(ratio) - 1.2 - 6 * chance / np.sqrt(len(ratio)), 0)
    return float(max(in_some_bands, in_all_bands) / lengths.mean())
