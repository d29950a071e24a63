"""Finds where a line's large correction does not hold, since its element failed for only a part of the way.

There the correction would spoil sound samples by its whole size. So each sample of a line whose correction dwarfs those
beside it is compared with what is expected there: the mean of the pixels to its left and right, plus the regression on
how two other bands depart from theirs. Where most samples of a stretch are far nearer to that as they came than as
corrected, the correction lapses.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.filling import nearest_sound
from hsiscale._numerics.subspace import Subspace

LARGE = 3.0  # noise deviations; a smaller correction harms little, and single samples could not contradict it
_DWARFS, _AROUND = 4.0, 25  # times the median correction of so many lines, of which a scratch takes up to a dozen
_PLAINLY = 1.0, 1.4  # times those limits, over which a lapse sets in. It would otherwise come whole at a nudge.
_REACH = 7  # lines, within which a neighbour with a smaller correction is sought. That is half of such a scratch.
STRETCH = 9  # samples, so that neither an impulse nor a small object decides
_NEARER = 0.75, 1.5  # times as near to the expectation as it came, from no vote for a lapse to a whole one
_BY_CHANCE = 4.0  # deviations of the expectation are added to the nearer one, since rough ground may cancel a stripe
_QUARTILE_STEP = 0.45  # of those deviations, which a quarter of the steps along a line stay below
_NEARBY = 33  # samples, which reach as far as tiles overlap
# Shares of a stretch. From the first, a sample's own vote counts, which keeps a switch sharp. From the second, the
# stretch decides for it.
_AT_A_SWITCH, _WITHIN = (0.3, 0.5), (0.55, 0.75)


@dataclass(frozen=True, eq=False)
class Stretches:
    """Where some elements (band, column) are sound as they came."""

    bands: Integers
    columns: Integers
    shares: Floats  # (element, y), from 0 to 1

    def of(self, elements: Mask) -> Mask:
        """(element, y) for those that are marked (band, column), in their order."""
        sound = np.zeros((np.count_nonzero(elements), self.shares.shape[1]), bool)
        marked, number = elements[self.bands, self.columns], np.cumsum(elements).reshape(elements.shape) - 1
        sound[number[self.bands, self.columns][marked]] = self.shares[marked] > 0.5
        return sound

    def undone(self, data: Floats, given: Floats, gain: Floats, offset: Floats) -> Floats:
        """The data, moved by these shares toward what the corrections turn into the `given` samples."""
        if not (some := np.isfinite(offset[self.bands, self.columns]) & self.shares.any(1)).any():
            return data
        bands, columns, shares = self.bands[some], self.columns[some], self.shares[some]
        wanted = gain[bands, columns, None] * given[bands, :, columns] + offset[bands, columns, None]
        lines, data = data[bands, :, columns], data.copy(order="K")
        data[bands, :, columns] = np.where(shares > 0, lines + shares * (wanted - lines), lines)
        return data


def with_lapses(data: Floats, gain: Floats, offset: Floats, model: Subspace) -> Floats:
    """The data (band, y, x), changed so that (data - offset) / gain gives a sample back where its correction lapses.

    The tables (band, x) are of the columns, and NaN masks one. Without any lapse it is the same array.
    """
    sizes, masked = correction_sizes(gain, offset, model), np.isnan(offset)
    large = dwarfing_corrections(sizes, LARGE)
    if not large.any():
        return data

    def corrected(bands: Integers, columns: Integers) -> Floats:
        """(line, y), in noise units."""
        scale, start = (model.noise[bands] * gain[bands, columns]).astype(np.float32), offset[bands, columns]
        return (data[bands, :, columns] - start.astype(np.float32)[:, None]) / scale[:, None]

    def between(bands: Integers) -> Floats:
        return (corrected(bands, left) + corrected(bands, right)) / 2

    bands, columns = np.nonzero(large)
    left, right = nearest_sound(~(large | masked), bands, columns, _REACH)
    guides = np.array(nearest_sound(~(large | masked).T, columns, bands, len(data)))
    with np.errstate(over="ignore", invalid="ignore"):
        expected = between(bands)
        bends = np.array([corrected(guide, columns) - between(guide) for guide in guides])
        of_both, alone = _slopes(model, bands, guides)[..., None]
        # Where one guide is clipped, the other has to tell all of the ground's bend.
        expected += (np.where(np.isnan(bends[::-1]), alone, of_both) * np.nan_to_num(bends)).sum(0)
        as_given = np.asarray(data[bands, :, columns] / model.noise[bands, None], np.float32)
        share = _lapsed(as_given - expected, corrected(bands, columns) - expected)
    usual = np.median(_around(sizes)[bands, columns], 1)
    share *= ramp(sizes[bands, columns] / np.maximum(_DWARFS * usual, LARGE), _PLAINLY)[:, None]
    return Stretches(bands, columns, share).undone(data, data, gain, offset)


def correction_sizes(gain: Floats, offset: Floats, model: Subspace) -> Floats:
    """(band, x): their RMS over the scene in noise deviations, which is 0 for a masked element."""
    signal, at_the_mean = np.sqrt(model.signal_variance)[:, None], model.at_the_mean(gain, offset)
    return np.fmax(np.sqrt(at_the_mean**2 + ((gain - 1) * signal) ** 2) / gain, 0).astype(np.float32)


def dwarfing_corrections(sizes: Floats, least: float) -> Mask:
    """Those that exceed so many noise deviations and dwarf those beside them."""
    around, dwarfed = _around(_DWARFS * sizes), np.zeros(sizes.shape, np.uint8)
    for place in range(_AROUND):  # a count is far quicker than a median
        dwarfed += around[:, :, place] < sizes
    return (sizes > least) & (dwarfed > _AROUND // 2)


def _around(table: Floats) -> Floats:
    return sliding_window_view(np.pad(table, ((0, 0), (_AROUND // 2,) * 2), "reflect"), _AROUND, 1)


def _slopes(model: Subspace, bands: Integers, guides: Integers) -> Floats:
    """(2, guide, line): of each band's regression on both its guides, and on each alone. It is no guide to itself."""
    loadings = model.basis * np.sqrt(model.eigenvalues)
    of_guides = loadings[guides.T] * (bands[:, None] != guides.T)[:, :, None]
    moments = of_guides @ of_guides.swapaxes(1, 2) + np.eye(2)
    products = of_guides @ loadings[bands, :, None]
    slopes = np.linalg.solve(moments, products)[:, :, 0], products[:, :, 0] / np.einsum("lgg->lg", moments)
    return np.array(slopes, np.float32).swapaxes(1, 2)


def _lapsed(as_given: Floats, as_corrected: Floats) -> Floats:
    """The share of each sample's correction that lapses, from its two departures (line, y) from the expectation."""
    known, steps = np.isfinite(as_given + as_corrected), np.sort(np.abs(np.diff(as_given, append=np.nan)), 1)
    quartile = np.take_along_axis(steps, np.isfinite(steps).sum(1, keepdims=True) // 4, 1)
    deviation, count = np.fmax(quartile / _QUARTILE_STEP, 1), uniform_filter1d(known.astype(np.float32), STRETCH)

    def share(by_chance: Floats | float) -> Floats:
        votes = ramp(np.where(known, np.abs(as_corrected) / (np.abs(as_given) + by_chance * deviation), 0), _NEARER)
        return carried(votes, count)

    # Near a plain lapse, the correction no longer has the benefit of the doubt.
    return share(_BY_CHANCE * (1 - maximum_filter1d(share(_BY_CHANCE), _NEARBY)) + 1e-3)


def carried(votes: Floats, count: Floats) -> Floats:
    """The verdict on each sample (line, y), from the votes of its stretch. `count` is the share of that which votes."""
    most = uniform_filter1d(votes, STRETCH) / np.maximum(count, 0.5)
    return np.maximum(votes * ramp(most, _AT_A_SWITCH), ramp(most, _WITHIN))


def ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)
