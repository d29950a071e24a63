"""Whether there are stripes, and which way they run."""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.spectral import FINEST_NOISE, covariance, regression_filter
from hsiscale._survey.statistics import Direction

_SHORTEST_LINE = 8
_PEELS = 2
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
        narrow = (profiles**4).sum(1) * left.shape[1] > 6  # the kurtosis; a Gaussian's is 3
        smooth = (profiles[:, 1:] * profiles[:, :-1]).sum(1) > 0.4
        scene = strong & continuous & (narrow | smooth)
        if not scene.any():
            break
        left -= (spectra[:, scene] * sizes[scene]) @ profiles[scene]
    return levels - left


def stripe_direction(panel: Floats) -> Direction:
    """Regressing each band on the others removes the scene, roads and edges included, but leaves the stripes."""
    bands, rows, columns = panel.shape
    if min(rows, columns) < _SHORTEST_LINE:
        return "none"
    known = np.isfinite(panel)
    live = np.asarray(known.any(0, keepdims=True))
    filled = without_gross_outliers(panel)
    cut = np.subtract(panel, filled, out=np.zeros_like(filled), where=known)
    side = (cut > 0).view(np.int8) - (cut < 0).view(np.int8)
    filled -= filled.mean((1, 2), keepdims=True, where=live)
    filled *= live
    sums = [filled.sum(axis, dtype=np.float64) for axis in (1, 2)]
    for axis in (1, 2):
        take_line_means(filled, live, axis)
    count = int(live.sum())
    residual_of, deviation = regression_filter(covariance(filled.reshape(bands, -1), count), count)
    deviation = np.maximum(deviation, FINEST_NOISE * np.abs(sums[0]).max(1) / rows)
    excess = []
    for axis in (1, 2):
        lengths = live.sum(axis)[0]
        # A line that lies far to one side of its spectral neighbours is a strong stripe, not a run of outliers.
        strong = np.abs(side.sum(axis, dtype=np.int32)) > 0.4 * lengths
        means = (sums[axis - 1] + np.where(strong, cut.sum(axis), 0))[:, lengths > 0] / lengths[lengths > 0]
        means -= deviation[:, None] * scene_part(means / deviation[:, None], 1 / lengths.max())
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
