"""How much may be removed from a pixel before it is more than noise. All is in noise units."""

import numpy as np
from scipy.ndimage import maximum_filter

from hsiscale._arrays import Floats
from hsiscale._numerics.subspace import FOREIGN_DISTANCE

_DEVIATIONS = 4.5  # by which an energy must exceed that of noise: chance does it once in ten tiles
_LEAST_LIMIT = 1.4  # noise deviations; what lies beyond is a twentieth of the noise's variance
_FAR = 80.0  # the squared distance beyond the rank at which the limit is one deviation more. Under 25, it is over 11.
_OF_A_NEIGHBOUR = 0.25  # of its distance. One that is halfway to being set aside then gives a limit of 1.5.


def beyond_noise(samples: int, deviations: float = _DEVIATIONS) -> float:
    """The mean square that so many Gaussian samples hardly ever reach (Wilson and Hilferty, 1931)."""
    return float((1 - 2 / (9 * samples) + deviations * np.sqrt(2 / (9 * samples))) ** 3)


def most_to_remove(strangeness: Floats, rank: int) -> Floats:
    """From any one sample of each pixel, in noise deviations: a limited translation (Efron and Morris, 1971).

    The further a pixel is from the scene's spectra, the less the statistics know of it and of its noise. Beside a pixel
    that is far enough to be set aside, the smoothing depends on whether it was.
    """
    strangeness = np.maximum(strangeness, _OF_A_NEIGHBOUR * maximum_filter(strangeness, 3))
    excess = np.maximum(strangeness * FOREIGN_DISTANCE - rank, 1)
    return np.asarray(_LEAST_LIMIT + (_FAR / excess) ** 2, np.float32)
