"""Whether the fine detail of a band is surely noise, in a scene of under 16 bands.

Waves and tree crowns can be as rough from pixel to pixel as noise, and show in one band alone. So a band is left as it
is, unless its own detail hardly grows with the scale (see `few_bands`) and there is a sign of noise too:

- the detail that the bands share grows far more, so this ground is smooth;
- the own detail is several times the shared, among more bands than the ground has colours; or
- it reaches below zero on the darkest ground, which no texture can.

Pairs of limits are the ends of a ramp, so that a few pixels cannot switch a band.
"""

import numpy as np

from hsiscale._arrays import Floats

_SMOOTH = 2.5, 3.0  # the growth of the shared detail. Over waves it is less.
_SHARED_BY_CHANCE = 0.05  # of the own variance; less is too uncertain to divide by
_OF_SMOOTHER = 0.3  # of the shared growth beyond the first limit is the least that a band's own texture adds to 1
_TEXTURE = 0.3, 0.6  # the share of the own detail that such texture explains. From a half, smoothing gains nothing.
_GROWTH_ERROR = 6.0  # over the root of the pixels is about the standard error of a growth
_WHITE = 1.3, 1.6  # the growth of the own detail. Noise on ordinary ground stays below the first.
_MORE_THAN_COLOURS = 5  # bands; of fewer, one may be alone in showing the waves
_UNSHARED = 0.15, 0.35  # the shared variance over the own. Among so many bands, waves seldom have less than the second.
_NEAR_ZERO = 2.0, 3.0  # deviations. Texture that was scaled to start at zero has the second.


def noise_evidence(growth: Floats, shared: Floats, shared_growth: Floats, darkest: Floats, pixels: int) -> Floats:
    """From 0 to 1 for each band, by the best of the signs. `growth` is that of its own detail.

    `shared` is the variance that the other bands predict, and `darkest` the level of its darkest ground, in units in
    which the own detail has a variance of 1.
    """
    of_ground = shared_growth * np.minimum(shared / _SHARED_BY_CHANCE, 1)
    of_texture = np.clip(_OF_SMOOTHER * (of_ground - _SMOOTH[0]), 1e-3, 1)
    texture = (growth + _GROWTH_ERROR / np.sqrt(pixels) - 1) / of_texture
    smooth = np.interp(texture, _TEXTURE, (1, 0)) * np.interp(of_ground, _SMOOTH, (0, 1))
    unshared = np.interp(shared, _UNSHARED, (1, 0)) * (len(growth) >= _MORE_THAN_COLOURS)
    below_zero = np.interp(np.abs(darkest), _NEAR_ZERO, (1, 0))
    return np.maximum(smooth, np.maximum(unshared, below_zero) * np.interp(growth, _WHITE, (1, 0)))
