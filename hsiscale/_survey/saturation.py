"""Finds the ceiling at which a band's samples are clipped.

A ceiling is a band's highest value, if samples pile up at it. Impulses and stuck elements pile up too, but clipped
samples lie together: in patches, or over a run of bands in one pixel. The counts are of the whole scene, since a
sample would miss a small glint. A fault above the ceiling hides it from these counts, so a sample is searched too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.gaps import FEW_BANDS, RUN
from hsiscale._survey.robust import FAULTY_SHARE, FEWEST_LEVELS, with_room_for_a_line
from hsiscale._survey.rounding import quanta

_SMALLEST_PILE = 8  # samples. Whole numbers tie a few times at the top of real scenes' bright patches.
_APART = 0.2  # of the spread of the columns' highs: a pile so far above the next value is no tie by chance
_RIVALS, _ABOVE_RIVALS = 8, 4  # values on either side of a pile, and how many times as frequent as any of them it is
_PASSING, _THINNER = 2, 12  # values just above a pile, and how many times as dense the tail just below it may be
_TOGETHER = 0.2  # the share of a pile that lies together, beyond chance; a ragged patch has twice that


@dataclass(frozen=True, eq=False)
class Peaks:
    """Each band's highest value."""

    value: Floats
    count: Integers  # the samples that have it
    together: Integers  # those of them that are in a patch or in a run of bands

    @classmethod
    def of(cls, block: Floats, column_highs: Floats) -> Self:
        value = column_highs.max(1)
        return cls(value, *_counts(block, column_highs, value))

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        values, counts, together = (np.array([vars(part)[name] for part in parts]) for name in vars(parts[0]))
        highest = values == values.max(0)
        return cls(values.max(0), (counts * highest).sum(0), (together * highest).sum(0))

    def ceilings(self, column_highs: Floats, spectra: Floats, stuck: Integers, pixels: int) -> Floats:
        """Infinite where there is none. `stuck` counts the samples that narrow, constant lines add to each pile.

        `spectra` (band, pixel) are a sample of the scene.
        """
        count, together = self.count - stuck, self.together - stuck
        density = count / max(pixels, 1)
        clustered = together > count * _by_chance(density)
        ordered = np.sort(spectra, 1)
        levels = np.count_nonzero(ordered[:, 1:] > ordered[:, :-1], 1)
        varied = levels >= min(FEWEST_LEVELS, spectra.shape[1] // 8)
        clustered &= (count > 0) & varied
        # A scene that repeats its pixels, or has few levels, has as many of its second highest value.
        at_top = column_highs == self.value[:, None]
        second = np.where(at_top, -np.inf, column_highs)
        next_value = second.max(1)
        with np.errstate(invalid="ignore"):  # a band without values
            apart = self.value - next_value > _APART * (next_value - np.median(column_highs, 1))
        rivals = (~at_top & (second == next_value[:, None])).sum(1)
        piled = (count >= _SMALLEST_PILE) & (at_top.sum(1) > np.where(apart, 1, 2) * rivals)
        # A glint of one pixel makes its pile over many bands.
        over_bands = (self.value == self.value[:, None]) @ (together * clustered)
        level = clustered[1:] & clustered[:-1] & (self.value[1:] == self.value[:-1])
        shared = self.value[1:][level & (over_bands[1:] >= _SMALLEST_PILE) & (over_bands > 2 * together)[1:]]
        shared = self._beyond_chance(shared, spectra)
        found = np.where(clustered & piled, self.value, np.float32(np.inf))
        columns = column_highs.shape[1]
        faulty = with_room_for_a_line(FAULTY_SHARE, min(columns, pixels // columns)) * spectra.shape[1]
        found = np.where(varied, np.minimum(found, _hidden_ceilings(spectra, self.value, faulty)), found)
        if self._stretched(varied):
            return found
        values, bands = np.unique(np.append(found[np.isfinite(found)], shared), return_counts=True)
        # A converter clips all bands at one value, also those that seldom reach it or have a fault above it.
        for value in np.union1d(values[bands > 1], shared).astype(np.float32)[::-1]:
            fewest = 1 if (found == value).sum() >= _SMALLEST_PILE else _SMALLEST_PILE // 2
            piled_below = (column_highs == value).sum(1) >= fewest
            piled_below &= (spectra > value).sum(1) <= faulty
            found[((self.value == value) | piled_below) & (count > 0) & (found > value)] = value
        return found

    def _stretched(self, varied: Mask) -> bool:
        """Whether the bands were each scaled to one maximum, which most of them then reach just once."""
        same = varied.sum() >= FEW_BANDS and len(np.unique(self.value[varied])) == 1
        return bool(same and np.median(self.count[varied]) < _SMALLEST_PILE / 2)

    def _beyond_chance(self, shared: Floats, spectra: Floats) -> Floats:
        """Peaks that often differ by a single count also tie by chance. Then only the highest is a converter's."""
        with np.errstate(invalid="ignore"):  # a band without values
            steps = np.abs(np.diff(self.value))
        if len(shared) and np.count_nonzero((steps > 0) & (steps < 1.5 * quanta(spectra)[1:])) >= RUN:
            return shared[shared == self.value.max()]
        return shared


def _by_chance(density: Floats) -> Floats:
    """The share of a pile that must lie together, where it holds this share of the pixels."""
    return np.minimum(_TOGETHER + 2 * density, 0.6 + 0.3 * density)


def _hidden_ceilings(spectra: Floats, top: Floats, faulty: float) -> Floats:
    """The lowest pile with at most so many samples above it, if its pixels are as bright in a neighbouring band."""
    piles = top.copy()
    for band, line in enumerate(spectra):
        values, counts = np.unique(line[np.isfinite(line)], return_counts=True)
        near_top = counts.sum() - counts.cumsum() <= faulty
        for place in np.flatnonzero(near_top & (counts >= _SMALLEST_PILE)).tolist():
            rivals = np.append(counts[max(place - _RIVALS, 0) : place], counts[place + 1 : -1][:_RIVALS])
            if counts[place] > _ABOVE_RIVALS * rivals.max(initial=1) and not _goes_on(line, values, place):
                piles[band] = values[place]
                break
    at_pile = spectra == piles[:, None]
    count, hidden = at_pile.sum(1), np.array(piles < top)
    for band in np.flatnonzero(hidden).tolist():
        beside = np.nan_to_num(spectra[[other for other in (band - 1, band + 1) if 0 <= other < len(top)]], nan=-np.inf)
        bright = np.asarray(beside >= np.sort(beside)[:, -count[band], None])
        hidden[band] = bright[:, at_pile[band]].any(0).mean() > _by_chance(bright.mean(1).max(initial=0))
    return np.where(hidden, piles, np.float32(np.inf))


def _goes_on(line: Floats, values: Floats, place: int) -> bool:
    """Whether the ground's values pass a small pile, which is then a flat patch. Faults above a ceiling lie thinner."""
    below = np.sort(line[line < values[place]]).astype(np.float64)
    if place + _PASSING >= len(values) or not len(below) or (line == values[place]).mean() > FAULTY_SHARE:
        return False
    pile = float(values[place])
    reach = min(pile - below[-min(_THINNER * _PASSING, len(below))], (pile - np.median(below)) / 2)
    return bool(values[place + _PASSING] <= pile + reach)


@kernel
def _counts(block: Floats, column_highs: Floats, top: Floats) -> Integers:
    bands, rows, columns = block.shape
    counts = np.zeros((2, bands), np.int64)
    for band in range(bands):
        image, value = block[band], top[band]
        for x in range(columns):
            for y in range(rows if column_highs[band, x] == value and value > -np.inf else 0):
                if image[y, x] != value:
                    continue
                down = (y > 0 and image[y - 1, x] == value) or (y + 1 < rows and image[y + 1, x] == value)
                across = (x > 0 and image[y, x - 1] == value) or (x + 1 < columns and image[y, x + 1] == value)
                run = longest = 0
                for other in range(max(band - RUN + 1, 0), min(band + RUN, bands)):
                    run = run + 1 if block[other, y, x] == top[other] else 0
                    longest = max(longest, run)
                counts[0, band] += 1
                counts[1, band] += (down and across) or longest >= RUN
    return counts
