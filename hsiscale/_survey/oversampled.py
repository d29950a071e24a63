"""Takes out of a large scene's sample the patches that are rare in the scene, but fill much of a window.

A fault of 1 % of the pixels can cover a whole window, which is 6 % of the sample and more than screening withstands.
The census has pixels from all over the scene, among which it has only its share, so those are the judges.

With C the covariance of the sample and W the second moments of one window, the leading solutions of W v = s C v are
the filters that best tell that window from the rest (Fisher, 1936). A patch goes if such a filter puts it far beyond
nearly all of the census. If it was real, the sample is left as it would be had the window missed it.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import binary_dilation, binary_propagation, uniform_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.extremes import Bounds
from hsiscale._numerics.images import combine
from hsiscale._survey.impulses import QUARTILES, spectral_median
from hsiscale._survey.robust import BEYOND_A_FLAW, FAULTY_SHARE, narrow, quantiles
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import covariance

_FILTERS = 2  # of each window, since its ground may be unusual too
_FOREIGN = 2.0  # times what all but FAULTY_SHARE of the census stay below, which is 4.7 deviations of Gaussian noise
_CROWD, _CROWDED = 5, 0.45  # the side of a square, and the share of it. Impulses and thin lines take less.
_OF_A_STRIP = 2 / 3  # of a swath's length, which is more than two of its four windows
_TOO_MANY = 0.01  # of the sample, in one window; screening withstands fewer
_OVERSAMPLED = 1.5  # times their share of the census, which chance seldom misses by so much
_ROUNDING = 1e-9  # of a band's variance, for bands that repeat each other


def drop_oversampled(sample: Sample, census: Floats, bounds: Bounds) -> None:
    """In place. `census` is (band, pixel)."""
    live = np.asarray(np.isfinite(sample.image).any(0))
    low, high = np.maximum(bounds.lowest, bounds.fill), np.minimum(bounds.highest, bounds.ceiling)
    census = np.where((low[:, None] < census) & (census < high[:, None]), census, np.nan)
    census = census[:, np.isfinite(census).any(0)]
    if not live.any() or not census.size:
        return
    quartiles = quantiles(census, QUARTILES)
    cube, judges = (_bridged(image, quartiles) for image in (sample.image, census[:, None]))
    mean = cube.mean((1, 2), where=live, dtype=np.float64, keepdims=True).astype(np.float32)
    cube -= mean
    cube *= live
    filters = _filters(cube, sample.windows)
    of_census = combine(filters, judges - mean)[:, 0]
    middle = np.median(of_census, 1, keepdims=True)
    usual = np.quantile(np.abs(of_census - middle), 1 - FAULTY_SHARE, axis=1, keepdims=True) + 1e-30
    shares = (np.abs(of_census - middle) > _FOREIGN * usual).mean(1)
    sizes = np.abs(combine(filters, cube) - middle[:, None]) / usual[:, None] * live
    for size, share in zip(sizes, shares, strict=True):
        sample.image[:, _patches(size, share, live, sample.windows)] = np.nan


def _patches(size: Floats, share: float, live: Mask, windows: list[tuple[slice, slice]]) -> Mask:
    """Those along one filter, if they are oversampled. They have this `share` of the census."""
    core = (size > _FOREIGN) & _crowded(size > _FOREIGN, live)
    most = max(core[window].sum() for window in windows)
    if most < _TOO_MANY * live.sum() or core.sum() < _OVERSAMPLED * share * live.sum():
        return np.zeros_like(live)
    # A fault that scales a band is fainter on dark ground.
    return np.asarray(binary_dilation(binary_propagation(core, mask=_crowded(size > 1, live)), np.ones((3, 3))))


def _crowded(marked: Mask, live: Mask) -> Mask:
    """Except for the runs of a few columns that are marked all along. They stay, or no table would mend them."""
    crowded = uniform_filter(marked.astype(np.float32), _CROWD) > _CROWDED
    return np.asarray(crowded & ~narrow(crowded.sum(0) > _OF_A_STRIP * live.sum(0), BEYOND_A_FLAW // 2))


def _bridged(image: Floats, quartiles: Floats) -> Floats:
    """A copy whose gaps the neighbouring bands have filled."""
    result = spectral_median(image, quartiles)
    np.copyto(result, image, where=np.isfinite(image))
    return result


def _filters(cube: Floats, windows: list[tuple[slice, slice]]) -> Floats:
    """(filter, band)."""
    bands = len(cube)
    moments = [covariance(cube[:, *window].reshape(bands, -1), 1) for window in windows]
    total = np.sum(moments, 0)
    total += np.diag(_ROUNDING * np.diag(total) + 1e-30)
    leading = max(bands - _FILTERS, 0), bands - 1
    return np.hstack([eigh(part, total, subset_by_index=leading)[1] for part in moments]).T
