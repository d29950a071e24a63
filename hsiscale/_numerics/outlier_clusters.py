"""Impulses strike independently, so outliers that cluster, in space or in wavelength, are the scene's own.

Among a sample's neighbours the number of impulses is binomial. An outlier is kept as signal if more of them are
outliers than that distribution allows.

In a resampled scene one impulse covers 2 x 2 pixels, and a failed element a line two pixels wide. There the neighbours
in space count only within a full block of 3 x 3 outliers.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import bdtrc

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.weighted_fit import MISSING

_REACH = 3  # bands to either side: the width of a narrow absorption feature
_NEIGHBOURS = 8 + 2 * _REACH
_CHANCE = 5e-6  # that a sample is an impulse and has so many such neighbours by accident
_SUSPECT = 1  # any probability, so that the faint rim of a patch counts too


def keep_clustered_outliers(values: Floats, fit: Floats, outlier: Integers, rate: Floats, resampled: bool) -> None:
    """Clears their probability in place. Arrays are (band, y, x)."""
    nearby = np.maximum(uniform_filter1d(rate, 2 * _REACH + 1), rate.mean())
    needed = np.array([_needed(rate, _NEIGHBOURS, np.maximum(rate, nearby)), _needed(rate, 2 * _REACH, nearby)])
    places = np.empty(_suspects(outlier.ravel(), np.empty(0, np.intp)), np.intp)
    if len(places):
        _suspects(outlier.ravel(), places)
        band, y, x = np.unravel_index(places, outlier.shape)
        side = np.zeros(np.add(outlier.shape, (2 * _REACH, 4, 4)), np.int8)
        sign = np.sign(values.ravel()[places] - fit.ravel()[places]).astype(np.int8)
        side[band + _REACH, y + 2, x + 2] = sign
        outlier.ravel()[places[_clustered(side, band + _REACH, y + 2, x + 2, needed, resampled)]] = 0


def _needed(rate: Floats, neighbours: int, their_rate: Floats) -> Integers:
    """How many of so many neighbours must be outliers too, for chance to be ruled out."""
    return 1 + (rate * bdtrc(np.arange(neighbours)[:, None], neighbours, their_rate) > _CHANCE).sum(0)


@kernel
def _suspects(outlier: Integers, places: Integers) -> int:
    """Counts the outliers, and lists them if there is room."""
    count = 0
    for start in range(0, len(outlier), 256):
        part, found = outlier[start : start + 256], 0
        for i in range(len(part)):
            found += int(np.uint8(part[i] + 1) > _SUSPECT)
        if found and len(places):
            for i in range(len(part)):
                if _SUSPECT <= part[i] < MISSING:
                    places[count] = start + i
                    count += 1
        else:
            count += found
    return count


@kernel
def _clustered(
    side: Integers, bands: Integers, ys: Integers, xs: Integers, needed: Integers, resampled: bool
) -> np.ndarray:
    kept = np.zeros(len(bands), np.bool_)
    for i in range(len(bands)):
        band, y, x = bands[i], ys[i], xs[i]
        own, in_a_block = side[band, y, x], False
        around = _alike(side[band], y, x, own) - 1
        for place in range(9 if resampled and around >= 3 else 0):
            in_a_block |= _alike(side[band], y + place // 3 - 1, x + place % 3 - 1, own) == 9
        down = int(side[band, y - 1, x] == own) + int(side[band, y + 1, x] == own)
        across = int(side[band, y, x - 1] == own) + int(side[band, y, x + 1] == own)
        spectral = -1
        for other in range(band - _REACH, band + _REACH + 1):
            spectral += side[other, y, x] != 0
        of_one_flaw = not in_a_block if resampled else around == max(down, across)  # a failing element leaves a line
        in_all, in_spectrum = needed[0, band - _REACH], needed[1, band - _REACH]
        kept[i] = spectral >= in_spectrum or spectral + (0 if of_one_flaw else around) >= in_all
    return kept


@kernel
def _alike(side: Integers, y: int, x: int, own: int) -> int:
    count = 0
    for dy in range(-1, 2):
        for dx in range(-1, 2):
            count += side[y + dy, x + dx] == own
    return count
