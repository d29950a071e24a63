"""The counts and extremes that need every line. They merge exactly, so no chunking can change them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.ndimage import find_objects, grey_closing, label

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.filling import nearest_sound
from hsiscale._numerics.gaps import is_value, live_pixels
from hsiscale._survey.robust import WIDEST_FAULT, narrow
from hsiscale._survey.rounding import quanta
from hsiscale._survey.saturation import Peaks

CELL = 48  # side of the sample's windows, in which a heading can be told; live pixels are counted in such squares
_SHORTEST_DEAD_RUN = 8  # pixels; fewer may be equal by chance
_FAULT_ON_A_FILL = 0.2  # of a line; a square of 1 % of the pixels takes half as much


@dataclass(frozen=True, eq=False)
class Lines:
    """What the rows, or the columns, of a block hold."""

    low: Floats  # (band, line)
    high: Floats
    live: Integers  # pixels with a spectrum
    blank: Integers  # pixels with one value in every band
    ties: Integers  # (band, line): see `_ties`

    @classmethod
    def of(cls, block: Floats, live: Mask, blank: Mask, low: Floats, high: Floats) -> "Lines":
        """Of the block's columns, whose extremes are given."""
        return cls(low, high, live.sum(0), blank.sum(0), _ties(block, live, low, high))

    @classmethod
    def merged(cls, parts: Sequence["Lines"]) -> "Lines":
        """Of blocks that cover the same lines."""
        low, high = np.min([part.low for part in parts], 0), np.max([part.high for part in parts], 0)
        counts = ([vars(part)[name] for part in parts] for name in ("live", "blank", "ties"))
        return cls(low, high, *(np.asarray(np.sum(count, 0, np.int32)) for count in counts))

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        """Of blocks that follow each other."""
        return cls(*(np.concatenate([vars(part)[name] for part in parts], -1) for name in vars(parts[0])))

    def dead(self, active: Mask, ceilings: Floats, spectra: Floats) -> Mask:
        """(active band, line): detector elements that never vary. Those with noise on them are found by `elements`."""
        if not active.any():
            return np.zeros((0, len(self.live)), bool)
        judged = self.live >= _SHORTEST_DEAD_RUN
        still = (self.low[active] >= self.high[active]) & (self.low < ceilings[:, None])[active] & judged
        # Where most bands of a line, or most lines of a band, stand still, it is the scene that is flat.
        dead = still & (still.mean(0) <= 0.5) & (still.sum(1, keepdims=True) <= 0.5 * judged.sum())
        if dead.any():  # so it is where most bands hardly vary by more than their rounding
            calm = self.high[active] < self.low[active] + 1.5 * quanta(spectra[active])[:, None]
            dead &= (calm & np.isfinite(self.low[active])).mean(0) <= 0.5
        for index in np.flatnonzero(dead.any(1)):
            runs, _ = label(still[index])  # the middle of a wide one may have no line that varies in its block
            dead[index] &= np.bincount(runs, self.ties[np.flatnonzero(active)[index]])[runs] <= 0
        return dead | self._lost()

    def _lost(self) -> Mask:
        """The narrow runs of lines that hold a fill. A fault may lie on one, but the lines beside it have far more."""
        around = grey_closing(self.live, WIDEST_FAULT + 1, mode="nearest")
        lost = (self.live <= _FAULT_ON_A_FILL * np.minimum(self.blank, around)) & (self.blank >= _SHORTEST_DEAD_RUN)
        padded = np.pad(self.live, 1)
        for (run,) in find_objects(label(lost)[0]):
            beside = min(padded[run.start], padded[run.stop + 1])
            plain = beside >= max(self.live[run].max() / _FAULT_ON_A_FILL, _SHORTEST_DEAD_RUN)
            lost[run] = plain and run.stop - run.start <= WIDEST_FAULT
        return np.asarray(lost)


def _ties(block: Floats, live: Mask, low: Floats, high: Floats) -> Integers:
    """For a column that stands still: its pixels whose value the next varying column has too, less those that differ.

    Above zero it is the ground that stands still, as where it is clipped at a floor or its noise is less than a count.
    """
    ties, still, varies = np.zeros(low.shape, np.int32), (low == high) & (live.sum(0) > 1), low < high
    some = np.flatnonzero(still.any(1) & varies.any(1))
    which, columns = np.nonzero(still[some])
    bands, tied = some[which], np.zeros((len(columns), len(live)), bool)
    for beside in nearest_sound(varies[some], which, columns, varies.shape[1]):
        tied |= block[bands, :, beside] == low[bands, columns, None]
    ties[bands, columns] = 2 * (tied & live.T[columns]).sum(1) - live.sum(0)[columns]
    return ties


@dataclass(frozen=True, eq=False)
class Census:
    rows: Lines
    columns: Lines
    cells: Integers  # live pixels in each CELL x CELL square
    gaps: Mask  # the bands that some live pixel lacks
    peaks: Peaks
    spectra: Floats  # (band, pixel): a uniform sample, in which no patch has more than its share
    beside: Floats  # the same of a diagonal neighbour of each

    @classmethod
    def of(cls, block: Floats, good: Mask, share: float, seed: Sequence[int]) -> "Census":
        """`share` is that of the pixels whose spectra are kept."""
        bands, height, width = block.shape
        live = live_pixels(block, np.flatnonzero(good))
        rows, columns = np.empty((2, bands, height), np.float32), np.empty((2, bands, width), np.float32)
        gaps = np.zeros(bands, bool)
        _extremes(block, live, rows, columns, gaps)
        blank = ~live & np.isfinite(block[np.flatnonzero(good)[[0, good.sum() // 2, -1]]]).any(0)
        cells = np.add.reduceat(live, np.arange(0, height, CELL), 0, np.int32)
        y, x = np.nonzero(live & (np.random.default_rng(seed).random(live.shape, np.float32) < share))
        return cls(
            Lines.of(block.swapaxes(1, 2), live.T, blank.T, *rows),
            Lines.of(block, live, blank, *columns),
            np.add.reduceat(cells, np.arange(0, width, CELL), 1),
            gaps,
            Peaks.of(block, columns[1]),
            block[:, y, x],
            block[:, np.abs(y - 1) % height, np.abs(x - 1) % width],
        )

    @classmethod
    def side_by_side(cls, *parts: "Census") -> "Census":
        rows, columns = Lines.merged([part.rows for part in parts]), Lines.joined([part.columns for part in parts])
        gaps = np.logical_or.reduce([part.gaps for part in parts])
        cells, *pixels = (np.hstack([vars(part)[name] for part in parts]) for name in ("cells", "spectra", "beside"))
        return cls(rows, columns, cells, gaps, Peaks.merged([part.peaks for part in parts]), *pixels)

    @classmethod
    def stacked(cls, *parts: "Census") -> "Census":
        return cls.side_by_side(*(part.transposed() for part in parts)).transposed()

    def transposed(self) -> "Census":
        return Census(self.columns, self.rows, self.cells.T, self.gaps, self.peaks, self.spectra, self.beside)

    def varying_bands(self) -> Mask:
        return self.columns.low.min(1) < self.columns.high.max(1)

    def search_for_ceilings(self) -> Callable[[], Floats]:
        """It holds only the part of the census that it needs, so that it can be sent to a worker."""
        stuck, spectra = np.zeros(len(self.spectra), np.int64), self.spectra.copy()
        for lines in (self.rows, self.columns):
            still = lines.low == lines.high
            at_peak = still & (lines.high == self.peaks.value[:, None])
            stuck += narrow(at_peak) @ lines.live
            below = narrow(still) & ~at_peak & (lines.live >= _SHORTEST_DEAD_RUN)
            for band in np.flatnonzero(below.any(1)):  # such a line would pass for a ceiling that a fault hides
                spectra[band, np.isin(spectra[band], lines.low[band, below[band]])] = np.nan
        return partial(self.peaks.ceilings, self.columns.high, spectra, stuck, int(self.cells.sum()))


@kernel
def _extremes(block: Floats, live: Mask, rows: Floats, columns: Floats, gaps: Mask) -> None:
    bands, height, width = block.shape
    top = np.float32(np.inf)
    for band in range(bands):
        low, high = columns[0, band], columns[1, band]
        for x in range(width):
            low[x], high[x] = top, -top
        for y in range(height):
            line, alive, lacking = block[band, y], live[y], False
            for x in range(width):
                value, valid = line[x], alive[x] & is_value(line[x])
                lacking |= alive[x] != valid
                low[x], high[x] = min(low[x], value if valid else top), max(high[x], value if valid else -top)
            gaps[band] |= lacking
            # Of a row it only matters whether it varies by more than a count, so a third value ends the search.
            least, most = top, -top
            for x in range(width):
                if alive[x] and is_value(line[x]):
                    third = least < most and line[x] != least and line[x] != most
                    least, most = min(least, line[x]), max(most, line[x])
                    if third:
                        break
            rows[0, band, y], rows[1, band, y] = least, most
