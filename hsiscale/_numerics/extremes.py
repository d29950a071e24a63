"""Samples that no estimate and no model may see: those that are clipped, wild, or an undeclared fill.

A clipped sample is only a lower bound, and is kept as it is. A wild one lies so far outside its band's range that it
would sway any fit. Alone or in a line it is a fault, and is filled. In a patch, on a bright object or over a run of
bands it may be a fire or a glint, and is kept. A patch of one value, far below zero and below the band's other values,
is a fill such as -9999, and is kept too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.gaps import FEW_BANDS, LARGEST, RUN, gather
from hsiscale._numerics.images import solid

_WILD = 30  # times the extent of the bulk. Real scenes' glints and roofs reach 7, and cosmic rays 28.
_SHOULDER = 0.25  # of the least wild value is still beyond those 7
_APART = 0.5  # of the bulk's extent. A floor that ground is clipped at has other values right above it.
_RIM = 2  # pixels by which the tips of a fill's outline reach beyond its solid part


@dataclass(frozen=True, eq=False)
class Bounds:
    """For each band, in float32."""

    lowest: Floats
    highest: Floats
    ceiling: Floats
    fill: Floats  # the highest that one may be

    @classmethod
    def around(cls, bulk: Floats, ceiling: Floats | None, reach: float = _WILD) -> Self:
        """`bulk` (2, band) holds most values. A band that is dark nearly everywhere is given the typical extent."""
        extent = np.ptp(bulk.astype(np.float64), axis=0)
        fill = np.where(extent > 0, highest_fill(bulk), -np.inf)
        extent = np.maximum(extent, np.median(extent[extent > 0])) if extent.any() else np.full(len(extent), np.inf)
        ends = [
            *(bulk + np.outer([-reach, reach], extent)),
            np.full(len(extent), np.inf) if ceiling is None else ceiling,
            fill,
        ]
        return cls(*np.clip(ends, -LARGEST, LARGEST).astype(np.float32))


def highest_fill(bulk: Floats) -> Floats:
    return np.asarray(np.minimum(bulk[0], 0) - _APART * np.ptp(bulk.astype(np.float64), axis=0))


@dataclass(frozen=True, eq=False)
class Screened:
    values: Floats  # (band, y, x), with NaN for all that is left out
    live: Mask  # without the pixels that are wild as a whole
    bands: Integers  # those with a sample beyond any bound, which the two masks cover
    clipped: Mask
    kept: Mask  # the clipped samples, the wild patches and the fills

    def near_clipped(self, band: int) -> tuple[Mask, Mask]:
        """Whether each sample has a clipped one within a run of bands; and another, or the end, on its far side."""
        edges = np.searchsorted(self.bands, [band - RUN, band, band + 1, band + RUN + 1])
        before, after = (self.clipped[first:end].any(0) for first, end in edges.reshape(2, 2))
        beside = np.asarray(before | after)
        return beside, beside if band in (0, len(self.values) - 1) else np.asarray(before & after)


def screened(cube: Floats, bands: Integers, live: Mask, bounds: Bounds, shoulder: float = _SHOULDER) -> Screened:
    """The chosen bands of the live pixels. See `_in_company` for `shoulder`."""
    limits = np.maximum(bounds.lowest, bounds.fill), np.minimum(bounds.highest, bounds.ceiling)
    values, exceeded = gather(cube, bands, live, *limits)
    hit = np.flatnonzero(exceeded)
    clipped, kept = np.zeros((2, len(hit), *live.shape), bool)
    run, whole = np.zeros(live.shape, np.uint16), np.zeros(live.shape, bool)
    for index, band in enumerate(hit):
        given = cube[bands[band]]
        present = np.abs(given) < LARGEST
        wild = present & live & ((given <= bounds.lowest[band]) | (given >= bounds.highest[band]))
        clipped[index] = kept[index] = present & (given >= bounds.ceiling[band])
        low = present & live & (given <= bounds.fill[band])
        kept[index] |= solid(wild) | _fill_among(low, given)
        np.copyto(values[band], given, where=low & ~wild & ~kept[index])
        run = (run * bool(exceeded[band - 1]) + 1) * wild
        whole |= run >= RUN  # of either sign, as in a corrupt frame
        y, x = np.nonzero(wild & ~whole)
        whole[y, x] = _in_company(cube, bands, bounds, (int(band), y, x), shoulder)
        kept[index, y, x] |= _on_a_slope(given, bounds.lowest[band], bounds.highest[band], y, x, len(bands))
    values[:, whole] = np.nan
    return Screened(values, live & ~whole, hit, clipped, kept)


def _fill_among(low: Mask, image: Floats) -> Mask:
    """Where their commonest value lies in patches. Scattered ones are left, since they are impulses."""
    if not low.any():
        return low
    values, counts = np.unique(image[low], return_counts=True)
    equal = low & (image == values[counts.argmax()])
    return equal & maximum_filter(patches, 2 * _RIM + 1) if (patches := solid(equal)).any() else patches


def _from_the_middle(samples: Floats, low: Floats, high: Floats) -> Floats:
    """From -1 at the low bound to 1 at the high one."""
    return np.asarray(2 * (samples.astype(np.float64) - low) / (high.astype(np.float64) - low) - 1)


def _on_a_slope(image: Floats, low: Floats, high: Floats, y: Integers, x: Integers, bands: int) -> Mask:
    """Whether more pixels around each sample reach its shoulder than a line has, and some of them are not wild.

    The brightest pixels of an object may be all that is wild of it. With few `bands`, which could not fill it
    well, one such neighbour is enough, as at the tip of a wing.
    """
    rows, columns = (np.arange(-1, 2)[:, None] + at for at in (y, x))
    inside = ((rows >= 0) & (rows < len(image)))[:, None] & ((columns >= 0) & (columns < image.shape[1]))
    size = _from_the_middle(image[(rows % len(image))[:, None], columns % image.shape[1]], low, high)
    alike = inside & np.isfinite(size) & (size / size[1, 1] >= _SHOULDER)
    company = (alike.sum((0, 1)) > 3) | (bands < FEW_BANDS)
    return np.asarray(company & (alike & (np.abs(size) < 1)).any((0, 1)))


def _in_company(
    cube: Floats, bands: Integers, bounds: Bounds, at: tuple[int, Integers, Integers], shoulder: float
) -> Mask:
    """Whether a run of bands around each sample, or a third of all, reach that `shoulder` of it.

    A bright object may be wild in just one band. Fewer bands than a run cannot tell it from a fault. Few bands lie so
    far apart that one other, at a shoulder of that shoulder, is company enough.
    """
    band, y, x = at
    if len(bands) < RUN:
        return np.ones(len(y), bool)
    size = _from_the_middle(cube[bands[:, None], y, x], bounds.lowest[:, None], bounds.highest[:, None])
    if len(bands) < FEW_BANDS:
        return np.asarray((np.isfinite(size) & (size / size[band] >= shoulder**2)).sum(0) > 1)
    alike = np.isfinite(size) & (size / size[band] >= shoulder)
    runs = sliding_window_view(alike[max(band - RUN + 1, 0) : band + RUN], RUN, 0)
    return np.asarray(runs.all(2).any(0) | (alike.sum(0) >= max(len(bands) / 3, RUN)))
