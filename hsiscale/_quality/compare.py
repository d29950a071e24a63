import math
import warnings
from functools import reduce
from operator import add

import numpy as np

from hsiscale._arrays import Floats, Mask
from hsiscale._cube.canonical import good_bands
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._graph.batches import cover, map_windows
from hsiscale._graph.windows import WindowReader
from hsiscale._quality.levels import measure_levels
from hsiscale._quality.metrics import SSIM_RADIUS, Scores, Sums, window_sums
from hsiscale._quality.pairs import CubeOrPath, as_cube, check_pair
from hsiscale._tiling import within


def compare(reference: CubeOrPath, estimate: CubeOrPath, *, peak: float | None = None) -> Scores:
    """MPSNR, MSSIM, ERGAS and SAM of `estimate` against `reference`, streamed.

    `peak` is the dynamic range that PSNR and SSIM assume; by default it is each band's range in the reference.
    Samples that either cube lacks are left out, and so are bands marked bad and, without a `peak`, constant ones.
    """
    if peak is not None and not 0 < peak < math.inf:
        raise HsiscaleError(f"the peak is {peak}; give a positive number, such as 1 for reflectance")
    cubes = as_cube(reference), as_cube(estimate)
    check_pair(*cubes)
    readers = [WindowReader(cube) for cube in cubes]
    bands, rows, columns = readers[0].shape
    peaks = measure_levels(readers[0]).span if peak is None else np.full(bands, peak, float)
    peaks = peaks * good_bands(cubes[0]) * good_bands(cubes[1])
    cores = cover(readers[0].shape)
    windows = [(_with_rim(core[0], rows), _with_rim(core[1], columns)) for core in cores]

    def score(number: int, truth: Floats, guess: Floats) -> Sums:
        core, window = cores[number], windows[number]
        inner = np.outer(_inner(rows)[core[0]], _inner(columns)[core[1]])
        return window_sums(truth, guess, peaks, (within(core[0], window[0]), within(core[1], window[1])), inner)

    sums = reduce(add, map_windows("comparing", score, readers, windows))
    if not sums.count.any():
        raise HsiscaleError("the cubes share no valid sample in a band that varies; check their nodata and bad bands")
    if lost := int(sums.lost.sum()):
        message = f"{lost:,} samples of the reference are missing from the estimate, and were not scored"
        warnings.warn(message, HsiscaleWarning, stacklevel=2)
    return sums.scores(peaks)


def _with_rim(part: slice, length: int) -> slice:
    return slice(max(0, part.start - SSIM_RADIUS), min(length, part.stop + SSIM_RADIUS))


def _inner(length: int) -> Mask:
    """SSIM leaves out the scene's border, unless that is all there is."""
    rim = SSIM_RADIUS if length > 2 * SSIM_RADIUS else 0
    return np.pad(np.ones(length - 2 * rim, bool), rim)
