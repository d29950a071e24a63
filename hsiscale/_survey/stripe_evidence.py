"""Whether lines have stripes, from their levels (band, line) outside the subspace, in noise units.

The measure is the covariance between the two halves of the lines, which neither noise nor oblique stripes have. A few
bad lines are evidence for themselves alone: correcting the others too would change the whole scene for a local fault.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._survey.robust import TAIL, median_where

FAINTEST_STRIPES = 0.02  # stripe variance as a share of the noise's; correcting less would gain under 0.1 dB
_IN_ONE_BAND = 4  # times the faintest stripes, for those that only some bands have
_CERTAIN = 5.0  # standard errors
_FULL = 1.5  # times the least evidence. What a slower fade leaves of faint stripes would be taken for streaks.
_DWARFING = 2.0, 3.0  # times what all but a few lines stay below. The first is 4.3 deviations of Gaussian stripes.


@dataclass(frozen=True, eq=False)
class Evidence:
    """A variance is that of the stripes in the average band, or 0 if it is slight or chance could explain it.

    A strength is 1 where chance is just ruled out, in that band or in all together.
    """

    variance: float
    widespread: float  # that variance without the few lines that dwarf the rest
    strength: Floats  # (band, line)
    gross: Floats  # (line,): from 0 to 1 for a line that dwarfs the rest over the whole spectrum

    @classmethod
    def of(cls, levels: Floats, split: Floats, known: Mask, faintest: float) -> Self:
        """`split` is half the difference between the halves' levels, and `faintest` the least variance that counts."""
        size = np.abs(levels - median_where(levels, known, 1, 0)) * known
        gross = dwarfing(np.linalg.norm(size, axis=0), faintest**0.5)
        lone = np.maximum(dwarfing(size), gross)
        variance, of_all = _lasting(levels, split, known, faintest)
        widespread, of_most = _lasting(levels * (1 - lone), split * (1 - lone), known, faintest)
        of_lone = lone * np.maximum(of_all[:, None], gross * of_all.max())
        return cls(variance, widespread, np.maximum(of_most[:, None], of_lone), gross)

    def share(self, of_shared: Floats) -> Floats:
        """How much of each correction is made, given also each line's strength of stripes that bands share."""
        return np.interp(np.maximum(self.strength, of_shared), (1, _FULL), (0, 1))


def dwarfing(size: Floats, least: float = 1e-30) -> Floats:
    """From 0 to 1 for the lines (..., line) whose size is far beyond that of all but a few.

    That counts as no less than `least`. With as many components as bands, the levels are mere rounding.
    """
    return np.interp(size / np.maximum(np.quantile(size, 1 - TAIL, -1, keepdims=True), least), _DWARFING, (0, 1))


def _lasting(levels: Floats, split: Floats, known: Mask, faintest: float) -> tuple[float, Floats]:
    """The variance, and each band's strength."""
    both = known[:, 1:] & known[:, :-1]
    mean, half = np.diff(levels) * both, np.diff(split) * both
    count = np.maximum(both.sum(1), 1)
    variance = (mean**2 - half**2).sum(1) / count / 2
    error = np.sqrt(3 * (mean**2).sum(1) * (half**2).sum(1) / count**3) / 2
    in_a_band = variance / (_IN_ONE_BAND * faintest + _CERTAIN * error)
    usual, its_error = (np.minimum(part, np.quantile(part, 1 - TAIL)) for part in (variance, error))  # of most bands
    in_all = usual.mean() / (faintest + _CERTAIN * np.linalg.norm(its_error) / len(error))
    strength = np.maximum(in_a_band, in_all)
    size = max(variance.mean(), variance[in_a_band > 1].sum() / len(variance))
    return float(size) if strength.max() > 1 else 0.0, strength
