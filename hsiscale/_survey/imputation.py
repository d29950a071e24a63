"""A first guess at the samples that a band lacks on much of the ground, as where it is clipped.

The rounds of the fit fill gaps from their own model, which converges too slowly where the gaps are large. Here the
bands are taken from the most complete to the least, and each is regressed on those before it. For gaps that lie within
each other, as clipping leaves them, that is the maximum likelihood estimate (Anderson, 1957).
"""

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.images import solid
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.robust import FAULTY_MISFIT, MAD, TAIL

_LARGE = 0.03  # of a band; the first model can do without so many pixels
_FITTED_ON = 10  # pixels for each band, at which the fit adds a twentieth to the error
_ROUNDS, _ORDINARY = 3, 2.0  # of reweighting, so that a fault cannot bend the fit; deviations that have full weight
_RIDGE = 1e-9  # of a band's variance, for bands that repeat each other


def imputed(image: Floats, dead: Mask) -> Floats | None:
    """A copy with the large gaps filled, if there are any. `dead` (band, column) marks the gaps that do not count.

    Small gaps stay, and so do those where a faulty patch was taken out of a band with large ones.
    """
    missing = np.isnan(image)
    live = ~missing.all(0)
    missing &= live
    lacking = (missing.sum(1, np.int32) * ~dead).sum(1) / max(live.sum(), 1)
    order, complete = np.argsort(lacking, kind="stable"), np.count_nonzero(lacking <= _LARGE)
    if complete in (0, len(image)):
        return None
    left_open = missing & (lacking <= _LARGE)[:, None, None]
    result = np.where(left_open, without_gross_outliers(image), image) if left_open.any() else image.copy()
    random = np.random.default_rng(0)
    pixels, shuffled = result.reshape(len(image), -1), random.permutation(live.size)
    for place, band in list(enumerate(order))[complete:]:
        seen = shuffled[np.isfinite(pixels[band, shuffled])][: _FITTED_ON * len(image)]
        scatter = random.standard_normal(live.size)
        # With few pixels, the nearest bands have to do.
        guides = order[:place][np.argsort(np.abs(order[:place] - band), kind="stable")[: len(seen) // 3]]
        if len(guides):
            guess, error = _regression(pixels[np.ix_(guides, seen)], pixels[band, seen], pixels[guides])
            faulty = _faulty(np.abs(pixels[band] - guess).reshape(live.shape))
            gaps = np.flatnonzero(missing[band] | faulty)
            pixels[band, gaps] = guess[gaps] + error * scatter[gaps]  # without it the band would seem free of noise
            left_open[band] = faulty
    result[left_open] = np.nan
    return result


def _faulty(misses: Floats) -> Mask:
    """Patches that the other bands miss by far. Left in, they would pass into the guesses of the bands after them."""
    if not (known := np.isfinite(misses)).any():
        return known
    return solid(misses > FAULTY_MISFIT * np.quantile(misses[known], 1 - TAIL))


def _regression(guides: Floats, values: Floats, elsewhere: Floats) -> tuple[Floats, float]:
    """The values that other pixels' guides predict, NaN where one is missing, and the deviation of the error.

    The first guide is the nearest band.
    """
    whole = np.isfinite(guides).all(0)
    if (freedom := 1 - (len(guides) + 1) / max(whole.sum(), 1)) <= 0:
        return np.full(elsewhere.shape[1], np.nan), 0.0
    known, weights = np.vstack([guides[:, whole], values[whole]], dtype=np.float64), np.ones(whole.sum())
    # A dark fault on clipped ground has guides like no other pixel's, so a fit on many of them would go through it.
    for fitted in (known[[0, -1]],) * _ROUNDS + (known,) * _ROUNDS:
        mean = (fitted @ weights / weights.sum())[:, None]
        centred = fitted - mean
        weighted = centred * np.sqrt(weights)
        products = weighted @ weighted.T
        ridge = np.diag(_RIDGE * np.diag(products)[:-1] + 1e-60)
        slopes = np.linalg.solve(products[:-1, :-1] + ridge, products[:-1, -1])
        misses = np.abs(centred[-1] - slopes @ centred[:-1])
        deviation = MAD * np.median(misses)
        weights = 1 / np.maximum(misses / (_ORDINARY * deviation + 1e-30), 1) ** 2
    return mean[-1] + slopes @ (elsewhere - mean[:-1]), float(deviation / np.sqrt(freedom))
