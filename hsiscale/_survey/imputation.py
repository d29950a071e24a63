"""A first guess at the samples that a band lacks on much of the ground, as where it is clipped.

The rounds of the fit fill gaps from their own model, which converges too slowly where the gaps are large. Here the
bands are taken from the most complete to the least, and each is regressed on those before it. For gaps that lie within
each other, as clipping leaves them, that is the maximum likelihood estimate (Anderson, 1957).
"""

import numpy as np
from scipy.linalg.lapack import dtrtri

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS, RUN
from hsiscale._numerics.images import solid
from hsiscale._survey.impulses import without_gross_outliers
from hsiscale._survey.robust import FAULTY_MISFIT, MAD, TAIL, median_where
from hsiscale._survey.screening import drop_foreign

_LARGE = 0.03  # of a band; the first model can do without so many pixels
_MANY_BANDS = 0.15  # of a spectrum. A shorter gap is bridged about as well as the noise allows.
_FEW_DEAD = 0.2  # of a band's columns. The rounds recover from a poor first guess at so many, and that is quicker.
_FITTED_ON = 10  # pixels for each band, at which the fit adds a twentieth to the error
_ROUNDS, _ORDINARY = 3, 2.0  # of reweighting, so that a fault cannot bend the fit; deviations that have full weight
_KNEE = 4.0  # times the noise's variance. With less, chance and stripes enter the slopes; with more, faint spectra go.
_ROUNDING = 1e-9  # of a band's variance, for bands that repeat each other
_MEDIAN_OF = 15  # samples of a column, of which a patch takes few
_OF_A_LINE = 1 / 3  # more than a patch of 1 % of the pixels takes
_PLAIN = 2.0, 4.0  # errors over which a column's offset comes to count; a smaller one may be the ground's
_BY_CHANCE = 3  # times the misses that impulses give a pixel; then they pass for corruption in 1 of 200 at most


def screen_with_guess(image: Floats, dead: Mask) -> tuple[Floats | None, Floats]:
    """`drop_foreign` for an image that may have large gaps. Returns the guess at those, and the pixels' weights.

    Screening needs whole spectra, and what it finds has already bent their guess. So that is made a second time.
    """
    _drop_rare_gaps(image, dead)
    if (guess := imputed(image, dead)) is None:
        return None, drop_foreign(image, dead)
    weights, live = drop_foreign(guess, dead), np.asarray(np.isfinite(image).any(0))
    image[np.isnan(guess)] = np.nan
    left = np.isfinite(image).any(0)
    weights[_with_their_lines(live & ~left, live)] = 0  # the rest of a line stays, so that the tables can mend it
    weights *= left.sum() / max(weights.sum(), 1e-30)
    if (again := imputed(image, dead, weights > 0.5)) is not None:
        np.copyto(guess, again, where=np.isfinite(guess) & np.isfinite(again))
    return guess, weights


def _drop_rare_gaps(image: Floats, dead: Mask) -> None:
    """In place, the few pixels that lack far more bands than the others, such as a cloud that is clipped in most.

    Their guess would be an extrapolation. A line stays, so that the tables can mend the bands that it has.
    """
    missing = np.isnan(image).sum(0, np.int32)
    if not (live := missing < len(image)).any():
        return
    lacking = missing - dead.sum(0)
    gappy = live & (lacking > np.quantile(lacking[live], 1 - TAIL) + max(_MANY_BANDS * len(image), RUN))
    image[:, gappy & ~_lines_of(gappy, live)] = np.nan


def imputed(image: Floats, dead: Mask, trusted: Mask | bool = True) -> Floats | None:
    """A copy with the large gaps filled, if there are any, by regressions on the `trusted` pixels.

    `dead` (band, column) marks gaps that count only if they are many. Small gaps stay, and faults leave new ones: a
    patch that the regression misses by far, and a pixel that it misses in more bands than impulses explain.
    """
    missing = np.isnan(image)
    live = np.asarray(~missing.all(0))
    missing &= live
    counted = ~dead | (dead.mean(1, keepdims=True) > _FEW_DEAD)
    lacking = (missing.sum(1, np.int32) * counted).sum(1) / max(live.sum(), 1)
    order, complete = np.argsort(lacking, kind="stable"), np.count_nonzero(lacking <= _LARGE)
    if complete in (0, len(image)):
        return None
    left_open = missing & (lacking <= _LARGE)[:, None, None]
    result = np.where(left_open, without_gross_outliers(image), image) if left_open.any() else image.copy()
    pixels, shuffled = result.reshape(len(image), -1), np.random.default_rng(0).permutation(live.size)
    stripes, surplus, corrupt = np.zeros(dead.shape, np.float32), np.zeros(live.shape), np.zeros(live.shape, bool)
    for place, band in list(enumerate(order))[complete:]:
        sound = np.isfinite(result[band]) & trusted & ~corrupt
        seen = shuffled[sound.ravel()[shuffled]][: _FITTED_ON * len(image)]
        # With few pixels, the nearest bands have to do.
        guides = order[:place][np.argsort(np.abs(order[:place] - band), kind="stable")[: len(seen) // 3]]
        if not len(guides):
            continue
        guess, error = _regression(pixels[np.ix_(guides, seen)], pixels[band, seen], pixels[guides])
        guess = guess.reshape(live.shape)
        stripes[band], missed = _stripes_and_faults(result[band] - guess, sound, error)
        surplus += missed - _BY_CHANCE * sound * np.count_nonzero(missed & sound) / sound.sum()
        corrupt |= _with_their_lines(surplus > RUN - 1, live)
        left_open[band] = solid(missed)
        # Without scatter the band would seem free of noise. Its own seed keeps a change of the order from spreading.
        guess += error * np.random.default_rng(band).standard_normal(live.shape)
        # The bands after it are guessed from it, so it goes without its stripes and faults for now.
        result[band] = np.where(missing[band] | missed, guess, result[band] - stripes[band])
    result += stripes[:, None]  # a stripe that ended at the gap would look like an object, and be screened out
    np.copyto(result, image, where=~missing)
    result[left_open | corrupt] = np.nan
    return result


def _stripes_and_faults(misses: Floats, sound: Mask, error: float) -> tuple[Floats, Mask]:
    """The plain offsets of a band's columns, and the samples that the regression misses by far even with those."""
    known = sound & np.isfinite(misses)
    if not known.any():
        return np.zeros(misses.shape[1]), known
    offsets = median_where(misses, known, 0, 0)[0] * (known.sum(0) >= _MEDIAN_OF)
    offsets *= np.interp(np.abs(offsets) / (error + 1e-30), _PLAIN, (0, 1))
    limit = FAULTY_MISFIT * np.quantile(np.abs(misses[known]), 1 - TAIL)
    return offsets, np.abs(misses - offsets) > limit


def _with_their_lines(corrupt: Mask, live: Mask) -> Mask:
    """A dimmed line shows only where it crosses clipped ground, but the rest of it would bend the fit too."""
    return corrupt | _lines_of(corrupt, live)


def _lines_of(marked: Mask, live: Mask) -> Mask:
    columns, rows = (marked.sum(axis) > np.maximum(_OF_A_LINE * live.sum(axis), _MEDIAN_OF) for axis in (0, 1))
    return np.asarray(columns | rows[:, None])


def _regression(guides: Floats, values: Floats, elsewhere: Floats) -> tuple[Floats, float]:
    """The values that other pixels' guides predict, NaN where one is missing, and the deviation of the error.

    The first guide is the nearest band. It overwrites `elsewhere`.
    """
    whole = np.isfinite(guides).all(0)
    if whole.sum() <= len(guides) + 1:
        return np.full(elsewhere.shape[1], np.nan), 0.0
    known = np.vstack([guides, values], dtype=np.float64).compress(whole, 1)
    # A dark fault on clipped ground has guides like no other pixel's, so a fit on many of them would go through it.
    *_, weights = _reweighted(known[[0, -1]], np.ones(whole.sum()))
    mean, slopes, deviation, _ = _reweighted(known, weights)
    elsewhere -= mean[:-1, None].astype(np.float32)
    return mean[-1] + slopes.astype(np.float32) @ elsewhere, deviation


def _reweighted(known: Floats, weights: Floats) -> tuple[Floats, Floats, float, Floats]:
    """Of the last row on the others: the means, slopes, deviation and new weights. It overwrites `known`."""
    above = known[-1] > np.quantile(known[-1], TAIL)  # samples at a floor show none of their error
    above |= not above.any()
    origin = known @ weights / weights.sum()
    known -= origin[:, None]
    weighted = known * np.sqrt(weights)
    products, counted = weighted @ weighted.T, weights
    largest = np.diag(products) + 1e-50  # that each sum of squares has been, which bounds its rounding
    for _ in range(_ROUNDS):
        changed = known[:, weights != counted]  # most pixels keep their full weight
        products += changed * (weights - counted)[weights != counted] @ changed.T
        mean, counted = known @ weights / weights.sum(), weights
        largest = np.maximum(largest, np.diag(products))
        slopes = _slopes(products - weights.sum() * np.outer(mean, mean) + np.diag(_ROUNDING * largest))
        misses = np.abs(known[-1] - mean[-1] - slopes @ known[:-1] + slopes @ mean[:-1])
        deviation = float(MAD * np.median(misses[above]))
        weights = 1 / np.maximum(misses / (_ORDINARY * deviation + 1e-30), 1) ** 2
    return origin + mean, slopes, deviation, weights


def _slopes(products: Floats) -> Floats:
    """Of the last variable on the guides, from their centred products.

    Along a direction of the guides that has v times the variance of their noise, the slope is shrunk by the factor
    v^2 / (v^2 + _KNEE^2), which is the real part of v / (v + i _KNEE). A plain ridge would shrink the signal's too.
    """
    of_guides = products[:-1, :-1]
    if len(of_guides) >= FEW_BANDS:  # then what the others do not predict of a guide is its noise
        inverse_factor, _ = dtrtri(np.linalg.cholesky(of_guides).T)
        of_guides = of_guides + np.diag(1j * _KNEE / np.square(inverse_factor).sum(1))
    return np.asarray(np.linalg.solve(of_guides, products[:-1, -1]).real)
