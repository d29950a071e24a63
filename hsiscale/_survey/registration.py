"""Bands that are registered or focused differently from the others, whose own edges would pass for noise.

To first order, a band that is shifted by d and blurred by a width w is

    x_b = f_b + d' grad f_b + w^2 / 2 laplace f_b + noise,

where f_b is the band as the others see the ground. They cannot predict those two terms within the pixel, but f_b in the
pixels around does, whereas it says nothing of noise. So those pixels join the band's regression on the others. The
share of its residual that they explain, their squared partial correlation, is the scene's.
"""

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._numerics.images import combine
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey.noise import plausible, positive_definite
from hsiscale._survey.robust import seeded_choice

_REACH = 2  # pixels, as far as the cubic interpolation that shifts a band reaches
_AROUND = (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1), (0, 2), (0, -2), (2, 0), (-2, 0)
_LEADING = 10  # components make f_b. They hold the edges, and little of any one band's noise.
_FAINT = 30.0  # times the noise's variance. A fainter one fades out, since it may be no more than a band's own edges.
# Times the noise of f_b, in each neighbour and in the pixel itself. On smooth ground the pixels around would otherwise
# explain some of the residual merely by averaging that noise.
_RIDGE = 10.0
_MOST_PIXELS = 8000  # give the share to a hundredth
_FEWEST_PIXELS = 400  # beyond the number of bands; chance then explains a thirtieth
_PLAIN = 0.05, 0.12  # of the residual, from ignored to believed. Most bands of real scenes have under 0.01.
_EXPLAINED = 0.4  # the least share that is found of a residual which is all edges, as other images mix into it
_LEAST_NOISE = 0.03  # of the residual's deviation, for a run of such bands, which has no sound neighbours


def most_noise(cube: Floats, weights: Floats, model: Subspace) -> Floats:
    """The largest deviation that each band's noise can have, which is infinite for one without edges of its own.

    `cube` is centred, and its pixels' `weights` are 0 without data. Where the edges hide the noise, it is taken to be
    that of the bands around.
    """
    y, x, weights = _surrounded(weights)
    if len(cube) < FEW_BANDS or len(y) < len(cube) + _FEWEST_PIXELS:
        return np.full(len(cube), np.inf)
    basis, root = model.basis[:, :_LEADING], np.sqrt(weights / weights.sum(), dtype=np.float64)
    images = combine(basis.T / model.noise, cube)
    around = np.vstack([images[:, y + down, x + across] for down, across in _AROUND])
    strong = basis / (1 + _FAINT / model.eigenvalues[:_LEADING])
    variance, share = _explained(cube[:, y, x] * root / model.noise[:, None], around * root, strong)
    believed = np.interp(share, _PLAIN, (0, 1))
    variance *= np.maximum(1 - believed * share / _EXPLAINED, _LEAST_NOISE**2)
    most = np.maximum(plausible(model.noise * np.sqrt(variance), model.mean, model.span, least=1), model.rounding)
    return np.divide(most, believed, out=np.full(len(cube), np.inf), where=believed > 0)


def _surrounded(weights: Floats) -> tuple[Integers, Integers, Floats]:
    """The rows and columns of a seeded choice of the pixels that have data around them, and the least weight there."""
    (rows, columns), padded = weights.shape, np.pad(weights, _REACH)
    least = np.min([padded[_REACH + y :, _REACH + x :][:rows, :columns] for y, x in (*_AROUND, (0, 0))], 0).ravel()
    chosen = seeded_choice(least > 0, _MOST_PIXELS)
    return *np.divmod(chosen, columns), least[chosen]


def _explained(pixels: Floats, around: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The variance of each band's residual, and the share beyond chance that its fit in the pixels around explains.

    `around` holds the coefficients of each neighbour in turn. All bands are regressed at once, from their precision.
    """
    (bands, count), size = pixels.shape, (len(_AROUND), basis.shape[1])
    precision, cross = np.linalg.inv(positive_definite(pixels @ pixels.T)), pixels @ around.T
    slopes, variance = precision @ cross, 1 / np.diag(precision)
    unknown = (around @ around.T - cross.T @ slopes).reshape(size * 2)  # of the pixels around, given the pixel itself
    products = np.einsum("bk,ikjl,bl->bij", basis, unknown, basis, optimize=True)
    products += _RIDGE * (basis**2).sum(1)[:, None, None] * (np.eye(len(_AROUND)) + 1)
    along = np.einsum("bik,bk->bi", slopes.reshape(bands, *size), basis)
    odds = variance * np.abs(np.einsum("bi,bij,bj->b", along, np.linalg.pinv(products, hermitian=True), along))
    return variance, odds / (1 + odds) - len(_AROUND) / (count - bands)
