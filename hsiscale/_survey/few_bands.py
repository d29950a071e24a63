"""The noise of a scene with too few bands to predict each other, which has to be told in space.

The diagonal detail of 2 x 2 pixels holds a pixel's noise, no stripes and little of the scene (Donoho and Johnstone,
1994). It is taken on the flattest ground, and each band's is regressed on the others'. What remains has the variance
n + s, of noise and of texture. At twice the scale it has n + k s, since texture grows with the distance and noise does
not. That gives n. Too high a noise would smooth the scene away, so k is the least that ordinary texture has.

Tree crowns and waves of about a pixel's size grow less. Four signs give such texture away, and then less of it counts
as noise: the detail that the bands share grows little too, some ground is far calmer than the rest, the detail is
less at twice the scale, or it has longer tails than a normal's. Some texture shows none of them, so with under 16
bands nothing counts as noise without `noise_evidence`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._numerics.gaps import FEW_BANDS, RUN
from hsiscale._numerics.images import BLOCK, diagonal_details, window_means
from hsiscale._numerics.subspace import Subspace
from hsiscale._survey.noise_evidence import noise_evidence
from hsiscale._survey.robust import MAD

SOME_BANDS = 64  # fewer may still leave fine texture unpredicted; of more, it adds under a third to real noise
_PHOTON_BANDS = 12  # with fewer, the texture of bright ground would pass for photon noise in most of them
_FLATTEST, _FEWEST_WINDOWS = 0.15, 24  # the share of the ground that is used; in less, k s is lost in chance
_FAULTY = 2.5  # times the detail of the median window in its worst band, which noise and even texture hardly reach
_REWEIGHTINGS = 3  # since a fault bends the first regression, and so hides
_PIXELS_PER_BAND = 4  # of fewer, the regression leaves nothing
_GROWTH = 2.5  # k. Towns at a few metres a pixel have 3, and fields 10.
_OF_SHARED = 0.8  # of the shared detail's growth is the most that a band's own has, since the smoothest is shared
_TELLING = 1.25, 1.75  # k, from too near the noise's 1 to be told from it
_SHRINKING = 0.5, 0.8  # a growth that noise does not have, and the least that chance and the regression give it
# The calmest windows of that side, and what chance leaves of white noise's variance at that quantile. A flat fault of
# 1 % of the pixels holds fewer of them.
_CALM_WINDOW, _CALMEST, _BY_CHANCE = 6, 0.01, 0.27
_UNEVEN = 0.3, 0.75  # of that, from surely texture to what photon noise gives dark ground
_PEAKED = 3.4, 4.0  # kurtosis, from what chance and photon noise give to surely texture. A normal's is 3.
_IMPULSE = 4.0, 5.0  # robust deviations, over which a detail is left out of that
_UNSURE = 0.2  # a share of noise that chance gives pure texture. It fades out between this and twice as much.
_VERY_SMOOTH = 15, 30  # the growth of the shared detail, which is below the first unless the ground is blurred
_DARKEST = 0.05  # the quantile of the windows that tells the level of dark ground
_LEAST_SHARE = 1e-3  # of the detail's variance is taken for noise. With less, a band would keep its streaks too.
_PASSING_SHARE = 1e-4  # the same under 16 bands, where a band that passes through should change next to nothing
_PASSING_OF_GROUND = 1e-6  # the same of the ground's variance, in a scene too narrow to have such detail


def spatial_noise(cube: Floats, mean: Floats, level: Floats, live: Mask, streaked: bool, mended: bool) -> Floats | None:
    """Each band's deviation, or None for a scene of many bands that is too small. The cube is less its `mean`.

    `level` is each sample's relative variance. In a `streaked` scene the fine detail is uneven and shared by the bands
    anyway, which then tells nothing. Nor do its tails, until the rounds have `mended` what impulses they can.
    """
    if live.sum() < _PIXELS_PER_BAND * len(cube) or not (whole := _whole(live, BLOCK)).any():
        return None if len(cube) >= FEW_BANDS else np.sqrt(_PASSING_OF_GROUND * _unpredicted(cube[:, live]))
    common = level.mean(0)  # with a scale of its own in each band, the ground's detail would no longer cancel
    details: list[Floats] = [
        detail / np.sqrt(window_means(common, side), dtype=np.float64)
        for detail, side in zip(diagonal_details(cube), (2, 4), strict=True)
    ]
    weights = _without_faults(details[0], _flatness(cube, details, whole))
    fine, coarse = (_weighted_covariance(detail, weights) for detail in details)
    at_fine, at_coarse = (_Regression.of(guide, fine, coarse) for guide in (fine, coarse))
    used = at_coarse if len(cube) >= RUN else at_fine  # the ground is plainest there, but two bands cannot cancel it
    growth = used.coarse / used.fine
    share = np.minimum(_noise_share(growth, _GROWTH), np.interp(growth, _SHRINKING, (0, 1)))
    shared = np.maximum(np.diag(fine) - at_fine.fine, 1e-9 * at_fine.fine)
    shared_growth = (np.diag(coarse) - at_coarse.coarse) / shared
    if not streaked:
        of_ground = _OF_SHARED * shared_growth
        # However it grows, a band has no more texture of its own than it shares.
        share = np.minimum(share, np.maximum(_noise_share(growth, of_ground), (at_fine.fine - shared) / used.fine))
        own = np.tensordot(used.filters, details[0], 1) ** 2
        local = window_means(own, _CALM_WINDOW - 1)
        calmest = np.quantile(local[:, _whole(live, _CALM_WINDOW)], _CALMEST, 1)
        share *= np.interp(calmest / (_BY_CHANCE * used.fine), _UNEVEN, (0, 1))
        share *= np.interp(_kurtosis(own, weights), _PEAKED, (1, 0)) if mended else 1
    share *= np.clip(share / _UNSURE - 1, 0, 1)
    if len(cube) < FEW_BANDS:
        darkest = mean + np.quantile(window_means(cube, BLOCK)[:, whole], _DARKEST, 1)
        shared, dark = shared / at_fine.fine, darkest / np.sqrt(at_fine.fine)
        # A regression at the coarse scale flatters that scale, but one at the fine scale misses very smooth ground.
        growth += (at_fine.coarse / at_fine.fine - growth) * np.interp(shared_growth, _VERY_SMOOTH, (1, 0))
        share *= noise_evidence(growth, shared, shared_growth, dark, int(whole.sum()))
    share = np.maximum(share, _PASSING_SHARE if len(cube) < FEW_BANDS else _LEAST_SHARE)
    # The details were scaled by the common level, which is not each band's own on the flat ground.
    share /= np.tensordot(window_means(level / common, 2), _weights_of(details[0], weights))
    return np.sqrt(share * used.fine**2 / (used.filters**2 @ used.fine))  # the regression adds the other bands' noise


def photon_share(measured: Subspace, earlier: Subspace) -> Floats:
    """Of the growth of each band's residual with its signal, what counts as photon noise, under 16 bands.

    The texture of bright ground gives that too, in the bands that the others predict worst. So over the range of its
    signal, no band's variance grows by a larger part than the median band's.
    """
    growth = measured.photon / measured.noise**2 * earlier.noise * np.sqrt(1 + earlier.signal_variance)
    return np.minimum(np.median(growth) / (growth + 1e-30), 1) * (len(growth) >= _PHOTON_BANDS)


def measured_ground(live: Mask, gappy: Mask) -> Mask:
    """What fills a wide gap has no noise, and would be the flattest ground, so that the band passed through.

    That is the safer course where most ground is a gap, since the subspace then lacks some of the band's signal.
    """
    rest = live & ~gappy
    enough = gappy.any() and 2 * rest.sum() > live.sum() and _whole(rest, BLOCK).sum() >= _FEWEST_WINDOWS * BLOCK**2
    return rest if enough else live


@dataclass(frozen=True, eq=False)
class _Regression:
    """Of each band on the others, and the variances that it leaves of the two details."""

    filters: Floats
    fine: Floats
    coarse: Floats

    @classmethod
    def of(cls, guide: Floats, fine: Floats, coarse: Floats) -> Self:
        inverse = np.linalg.inv(guide + np.diag(1e-9 * np.diag(guide) + 1e-60))
        filters = inverse / np.diag(inverse)[:, None]
        return cls(filters, *(np.maximum((filters @ part * filters).sum(1), 1e-60) for part in (fine, coarse)))


def _unpredicted(pixels: Floats) -> Floats:
    """The variance of each band (band, pixel) that the others leave."""
    moments = np.atleast_2d(np.cov(pixels))
    return _Regression.of(moments, moments, moments).fine


def _noise_share(growth: Floats, of_texture: Floats | float) -> Floats:
    """n / (n + s), from (n + k s) / (n + s) and k."""
    share = np.clip((of_texture - growth) / np.maximum(of_texture - 1, 1e-3), 0, 1)
    return share * np.interp(of_texture, _TELLING, (0, 1))


def _whole(live: Mask, side: int) -> Mask:
    return window_means(live * 1.0, side) > 1 - 0.5 / side**2


def _flatness(cube: Floats, details: list[Floats], whole: Mask) -> Floats:
    """The weight of the window at each place. It falls by degrees with its rank, so that no one window decides."""
    # Flatness is judged on the means of a window's quarters, so that the choice does not favour little noise.
    half = BLOCK // 2
    means, halves = window_means(cube, half), (np.s_[:-half], np.s_[half:])
    spread = np.var([means[:, y, x][:, whole] for y in halves for x in halves], 0)
    rank = (spread / (spread.mean(1, keepdims=True) + 1e-30)).sum(0).argsort(kind="stable").argsort()
    count = max(_FLATTEST * len(rank), max(_FEWEST_WINDOWS, len(cube)) * BLOCK**2)
    # Most of the detail of a window that holds a small object is that object's.
    energy = np.add(*(window_means(detail**2, detail.shape[1] + 1 - len(whole))[:, whole] for detail in details))
    relative = (energy / (np.median(energy[:, rank < count], 1, keepdims=True) + 1e-30)).mean(0)
    weights = np.zeros(whole.shape)
    weights[whole] = np.clip(1.5 - rank / count, 0, 1) / np.maximum(relative, 1) ** 2
    return weights


def _without_faults(fine: Floats, flatness: Floats) -> Floats:
    """Those weights, lowered for the windows in which one band has far more detail of its own than in the others.

    Garbage that is slight beside the ground's detail may dwarf that, and it is as white as noise.
    """
    weights, flat = flatness.copy(), flatness > 0
    for _ in range(_REWEIGHTINGS):
        moments = _weighted_covariance(fine, weights)
        own = np.tensordot(_Regression.of(moments, moments, moments).filters, fine, 1)
        energy = window_means(own**2, BLOCK - 1)[:, flat]
        worst = (energy / (np.median(energy, 1, keepdims=True) + 1e-30)).max(0)
        weights[flat] = flatness[flat] / np.maximum(worst / (_FAULTY * np.median(worst) + 1e-30), 1) ** 2
    return weights


def _weights_of(detail: Floats, of_windows: Floats) -> Floats:
    side = detail.shape[1] + 1 - len(of_windows)
    weights = window_means(np.pad(of_windows, side - 1), side)
    return np.asarray(weights / weights.sum())


def _weighted_covariance(detail: Floats, of_windows: Floats) -> Floats:
    return np.tensordot(detail * _weights_of(detail, of_windows), detail, ((1, 2), (1, 2)))


def _kurtosis(squares: Floats, of_windows: Floats) -> Floats:
    """Of each band's details, given their squares. Those far beyond the median are impulses', and fade out."""
    weights = _weights_of(squares, of_windows)
    squares, weights = squares[:, weights > 0], weights[weights > 0]
    squares = np.minimum(squares / (MAD**2 * np.median(squares, 1, keepdims=True) + 1e-60), _IMPULSE[1] ** 2)
    weights = weights * np.interp(np.sqrt(squares), _IMPULSE, (1, 0))
    total, second, fourth = ((weights * squares**power).sum(1) for power in range(3))
    return np.asarray(total * fourth / np.maximum(second**2, 1e-60))
