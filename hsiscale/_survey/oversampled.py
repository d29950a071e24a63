"""Takes out of a large scene's sample the patches that are rare in the scene, but fill much of a window.

A fault of 1 % of the pixels can cover a whole window, which is 6 % of the sample and more than screening withstands.
The census has pixels from all over the scene, among which it has only its share, so those are the judges.

With C the covariance of the sample and W the second moments of one window, the leading solutions of W v = s C v are
the filters that best tell that window from the rest (Fisher, 1936). A patch goes if such a filter puts it far beyond
nearly all of the census. Both are judged by the lesser of two diagonal neighbours, since an impulse or a stripe seldom
strikes both. If the patch was real, the sample is left as it would be had the window missed it.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import binary_dilation, binary_propagation, uniform_filter

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.extremes import Bounds
from hsiscale._numerics.images import combine
from hsiscale._survey.impulses import QUARTILES, spectral_median, without_gross_outliers
from hsiscale._survey.robust import FAULTY_SHARE, quantiles
from hsiscale._survey.sample import Sample
from hsiscale._survey.spectral import covariance

_MOST_WINDOWS = 32  # a narrow scene has more, and screening withstands a fault that fills one of those
_FILTERS = 2  # of each window, since its ground may be unusual too
# Times what all but FAULTY_SHARE of the census stay below, and the share of the sample that must exceed that in one
# window. Screening withstands a hundredth of plain faults, and a patch that is only just unusual must fill half of it.
_FOREIGN = (2.0, 0.01), (1.3, 0.03)
_CROWD, _CROWDED = 5, 0.45  # the side of a square, and the share of it. Impulses and thin lines take less.
_OVERSAMPLED = 1.5  # times their share of the census, which chance seldom misses by so much
_ROUNDING = 1e-9  # of a band's variance, for bands that repeat each other


def drop_oversampled(sample: Sample, census: Floats, bounds: Bounds) -> None:
    """In place. `census` (band, 2, pair) holds diagonal neighbours."""
    if len(sample.windows) > _MOST_WINDOWS:
        return
    live = np.asarray(np.isfinite(sample.image).any(0))
    low, high = np.maximum(bounds.lowest, bounds.fill), np.minimum(bounds.highest, bounds.ceiling)
    census = np.where((low[:, None, None] < census) & (census < high[:, None, None]), census, np.nan)
    census = census[:, :, np.isfinite(census).any(0).all(0)]
    if not live.any() or not census.size:
        return
    quartiles = quantiles(census[:, 0], QUARTILES)
    cube, census = (_bridged(image, quartiles) for image in (sample.image, census))
    mean = cube.mean((1, 2), where=live, dtype=np.float64, keepdims=True).astype(np.float32)
    cube -= mean
    cube *= live
    # Impulses blunt a filter, but a patch of garbage goes with them.
    mended = without_gross_outliers(sample.image)
    mended -= mean
    mended *= live
    filters = np.vstack([_filters(image, sample.windows) for image in (cube, mended)])
    for in_sample, in_census in zip(combine(filters, cube), combine(filters, census - mean), strict=True):
        middle = np.median(in_census)
        sizes = np.abs(in_sample - middle) * live, np.abs(in_census - middle).min(0)
        sample.image[:, _patches(*sizes, int(live.sum()), sample.windows)] = np.nan


def _patches(size: Floats, in_census: Floats, pixels: int, windows: list[tuple[slice, slice]]) -> Mask:
    """The oversampled ones along one filter, given the sizes of the sample's pixels and of the census's pairs."""
    usual, found = np.quantile(in_census, 1 - FAULTY_SHARE), np.zeros(size.shape, bool)
    of_pairs = np.pad(np.minimum(size[1:, 1:], size[:-1, :-1]), (1, 0))
    for times, too_many in _FOREIGN:
        core = (of_pairs > times * usual) & _crowded(of_pairs > times * usual)
        share, in_one_window = core.sum() / pixels, max(core[window].sum() for window in windows) / pixels
        # A strip crosses a few windows, whereas what is scattered over many is ground.
        if share * in_one_window > too_many**2 and share > _OVERSAMPLED * (in_census > times * usual).mean():
            found |= core
    if not found.any():
        return found
    # A fault that scales a band is fainter on dark ground.
    return np.asarray(binary_dilation(binary_propagation(found, mask=_crowded(size > usual)), np.ones((3, 3))))


def _crowded(marked: Mask) -> Mask:
    return np.asarray(uniform_filter(marked.astype(np.float32), _CROWD) > _CROWDED)


def _bridged(image: Floats, quartiles: Floats) -> Floats:
    """A copy whose gaps the neighbouring bands have filled."""
    result = spectral_median(image, quartiles)
    np.copyto(result, image, where=np.isfinite(image))
    return result


def _filters(cube: Floats, windows: list[tuple[slice, slice]]) -> Floats:
    """(filter, band), from every second row."""
    bands = len(cube)
    moments = [covariance(cube[:, *window][:, ::2].reshape(bands, -1), 1) for window in windows]
    total = np.sum(moments, 0)
    total += np.diag(_ROUNDING * np.diag(total) + 1e-30)
    leading = max(bands - _FILTERS, 0), bands - 1
    return np.hstack([eigh(part, total, subset_by_index=leading)[1] for part in moments]).T
