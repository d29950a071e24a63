"""How much may be removed from a pixel before it is more than noise."""

import numpy as np
from scipy.ndimage import maximum_filter

from hsiscale._arrays import Floats
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.subspace import FOREIGN_DISTANCE

_DEVIATIONS = 4.5  # by which an energy must exceed that of noise: chance does it once in ten tiles
_LEAST_LIMIT = 1.4  # noise deviations; what lies beyond is a twentieth of the noise's variance
_FAR = 80.0  # the squared distance beyond the rank at which the limit is one deviation more. Under 25, it is over 4.5.
_OF_A_NEIGHBOUR = 0.25  # of its distance. One that is halfway to being set aside then gives a limit of 1.5.
_NEARBY, _FEWEST_NEARBY = 4, 16  # pixels to each side, and samples there. Noise about zero would make one negative.


def beyond_noise(samples: int, deviations: float = _DEVIATIONS) -> float:
    """The mean square that so many Gaussian samples hardly ever reach (Wilson and Hilferty, 1931)."""
    return float((1 - 2 / (9 * samples) + deviations * np.sqrt(2 / (9 * samples))) ** 3)


def most_to_remove(strangeness: Floats, rank: int) -> Floats:
    """From any one sample of each pixel, in noise deviations: a limited translation (Efron and Morris, 1971).

    The further a pixel is from the scene's spectra, the less the statistics know of it and of its noise. Beside a pixel
    that is far enough to be set aside, the smoothing depends on whether it was. A distance can double as the
    sample gains or loses a rare material, so the limit falls only gently until it is near its least.
    """
    strangeness = np.maximum(strangeness, _OF_A_NEIGHBOUR * maximum_filter(strangeness, 3))
    excess = np.maximum(strangeness * FOREIGN_DISTANCE - rank, 1)
    return np.asarray(_LEAST_LIMIT + np.minimum(_FAR / excess, (_FAR / excess) ** 2), np.float32)


def share_set_aside(strangeness: Floats) -> Floats:
    """Of what was removed from each pixel. It is given back, so that nothing jumps when the pixel turns foreign."""
    return np.clip(2 * strangeness - 1, 0, 1)


@kernel
def keep_non_negative(result: Floats, given: Floats) -> None:
    """In place, wherever no sample of that band is negative nearby, as in a reflectance that was clipped at zero."""
    bands, rows, columns = result.shape
    for band in range(bands):
        for y in range(rows):
            line, below = result[band, y], np.int32(0)
            for x in range(columns):
                below = np.int32(below | np.int32(line[x] < 0))
            for x in range(columns if below else 0):
                if line[x] < 0 and not given[band, y, x] < 0 and _none_negative(given[band], y, x):
                    line[x] = 0


@kernel
def _none_negative(image: Floats, y: int, x: int) -> bool:
    known = 0
    for row in range(max(y - _NEARBY, 0), min(y + _NEARBY + 1, image.shape[0])):
        for column in range(max(x - _NEARBY, 0), min(x + _NEARBY + 1, image.shape[1])):
            if image[row, column] < 0:
                return False
            known += image[row, column] >= 0
    return known >= _FEWEST_NEARBY
