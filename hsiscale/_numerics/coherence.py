"""Impulses strike alone. Outliers that keep company, in space or in wavelength, are the scene's own."""

import numpy as np
from scipy.special import bdtrc

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.weighted_fit import MISSING

_REACH = 3  # bands to either side
_NEIGHBOURS = 8 + 2 * _REACH
_CHANCE = 5e-6  # that a sample is an impulse and has so much company by accident
_DOUBTED = 32


def spare_coherent_outliers(whitened: Floats, fit: Floats, doubt: Integers, rate: Floats) -> None:
    """Clears their doubt in place. Arrays are (band, y, x)."""
    everywhere = np.full(len(rate), rate.mean())
    needed = np.array([_needed(rate, _NEIGHBOURS, np.maximum(rate, everywhere)), _needed(rate, 2 * _REACH, everywhere)])
    places = np.empty(_doubted(doubt.ravel(), np.empty(0, np.intp)), np.intp)
    if len(places):
        _doubted(doubt.ravel(), places)
        band, y, x = np.unravel_index(places, doubt.shape)
        side = np.zeros(np.add(doubt.shape, (2 * _REACH, 2, 2)), np.int8)
        sign = np.sign(whitened.ravel()[places] - fit.ravel()[places]).astype(np.int8)
        side[band + _REACH, y + 1, x + 1] = sign
        doubt.ravel()[places[_in_company(side, band + _REACH, y + 1, x + 1, needed)]] = 0


def _needed(rate: Floats, neighbours: int, their_rate: Floats) -> Integers:
    """How many of so many neighbours must be outliers too, for chance to be ruled out."""
    return 1 + (rate * bdtrc(np.arange(neighbours)[:, None], neighbours, their_rate) > _CHANCE).sum(0)


@kernel
def _doubted(doubt: Integers, places: Integers) -> int:
    """Counts the outliers, and lists them if there is room."""
    count = 0
    for start in range(0, len(doubt), 256):
        part, found = doubt[start : start + 256], 0
        for i in range(len(part)):
            found += int(np.uint8(part[i] + 1) > _DOUBTED)
        if found and len(places):
            for i in range(len(part)):
                if _DOUBTED <= part[i] < MISSING:
                    places[count] = start + i
                    count += 1
        else:
            count += found
    return count


@kernel
def _in_company(side: Integers, bands: Integers, ys: Integers, xs: Integers, needed: Integers) -> np.ndarray:
    spared = np.zeros(len(bands), np.bool_)
    for i in range(len(bands)):
        band, y, x = bands[i], ys[i], xs[i]
        own, around = side[band, y, x], -1
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                around += side[band, y + dy, x + dx] == own
        down = int(side[band, y - 1, x] == own) + int(side[band, y + 1, x] == own)
        across = int(side[band, y, x - 1] == own) + int(side[band, y, x + 1] == own)
        spectral = -1
        for other in range(band - _REACH, band + _REACH + 1):
            spectral += side[other, y, x] != 0
        along_a_line = around == max(down, across)  # as a failing element leaves them
        in_all, in_spectrum = needed[0, band - _REACH], needed[1, band - _REACH]
        spared[i] = spectral >= in_spectrum or spectral + (0 if along_a_line else around) >= in_all
    return spared
