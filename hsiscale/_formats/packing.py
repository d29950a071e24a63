"""Storing physical values as scaled integers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats

# A few wild samples, such as reflectance in a water-vapour band, must not cost all the others their precision.
_HEADROOM = 30
_SAMPLES_PER_PLANE = 1000


@dataclass(frozen=True)
class Packing:
    """physical value = stored * step"""

    dtype: np.dtype
    step: float = 1.0

    @property
    def is_float(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def nodata(self) -> float:
        if self.is_float:
            return math.nan
        return np.iinfo(self.dtype).min if self.dtype.kind == "i" else np.iinfo(self.dtype).max

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest integers that are not nodata."""
        top = np.iinfo(self.dtype).max
        return (-top, top) if self.dtype.kind == "i" else (0, top - 1)

    @property
    def cf_attrs(self) -> dict[str, float]:
        return {} if self.step == 1 else {"scale_factor": self.step}

    def pack(self, block: Floats) -> tuple[np.ndarray, int]:
        """The stored numbers, and how many samples were clipped."""
        if self.is_float:
            return block.astype(self.dtype, copy=False), 0
        packed, clipped, (low, high) = np.empty(block.shape, self.dtype), 0, self.limits
        for target, plane in zip(packed, block, strict=True):
            steps = np.rint(np.divide(plane, self.step, dtype=np.float64))
            clipped += int(np.count_nonzero((steps < low) | (steps > high)))
            np.clip(steps, low, high, out=steps)
            np.copyto(steps, self.nodata, where=np.isnan(steps))
            target[...] = steps
        return packed, clipped


FLOAT32 = Packing(np.dtype(np.float32))


@dataclass(frozen=True)
class Magnitudes:
    largest: float
    usual: float  # the 99th percentile
    whole: bool


def magnitudes_of(planes: Iterable[Floats]) -> Magnitudes:
    largest, whole, samples = 0.0, True, []
    for plane in planes:
        sizes = np.abs(plane[np.isfinite(plane) & (plane != 0)], dtype=np.float64)
        largest, whole = max(largest, sizes.max(initial=0)), whole and bool((sizes == np.rint(sizes)).all())
        samples.append(sizes[:: max(1, plane.size // _SAMPLES_PER_PLANE)].copy())
    sample = np.concatenate(samples)
    return Magnitudes(float(largest), float(np.percentile(sample, 99)) if sample.size else 0.0, whole)


def fitting_step(dtype: np.dtype, blocks: Iterable[Magnitudes]) -> float:
    """1 for whole numbers that fit; else the finest power of ten that holds the values, or for bytes any step."""
    blocks, top = list(blocks), np.iinfo(dtype).max
    largest = min(max(block.largest for block in blocks), _HEADROOM * max(block.usual for block in blocks))
    if largest <= top and all(block.whole for block in blocks):
        return 1.0
    if dtype.itemsize == 1:
        return largest / (top - 1)
    return 10.0 ** math.ceil(math.log10(largest / (top - 1)))
