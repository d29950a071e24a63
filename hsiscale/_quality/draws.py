"""Random numbers addressed by place, for noise that neighbours share: any window looks up the same ones."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hsiscale._arrays import Floats

# SplitMix64's increment and mixing steps (Steele, Lea and Flood), which turn a counter into independent bits.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_STEPS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))
_LAST_SHIFT = 31
_DIGITS = 24  # bits that a float32 holds exactly


class Draws:
    """One number for each tuple of whole numbers, which may be negative. The indices broadcast."""

    def __init__(self, random: np.random.Generator) -> None:
        self._key = random.integers(2**64, size=1, dtype=np.uint64)

    def uniform(self, *indices: ArrayLike) -> Floats:
        return _fraction(self._bits(indices))

    def normal(self, *indices: ArrayLike) -> Floats:
        """The Box-Muller transform of two parts of the same bits."""
        bits = self._bits(indices)
        radius = np.sqrt(-2 * np.log(1 - _fraction(bits)))
        return radius * np.cos(2 * np.pi * _fraction(bits << np.uint64(_DIGITS)))

    def _bits(self, indices: tuple[ArrayLike, ...]) -> NDArray[np.uint64]:
        bits = self._key
        for index in indices:
            bits = bits + np.atleast_1d(index).astype(np.int64).view(np.uint64) * _INCREMENT
            for shift, factor in _STEPS:
                bits ^= bits >> shift
                bits *= factor
            bits ^= bits >> _LAST_SHIFT
        return bits


def _fraction(bits: NDArray[np.uint64]) -> Floats:
    return (bits >> (64 - _DIGITS)).astype(np.int32).astype(np.float32) / 2**_DIGITS
