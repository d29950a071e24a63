"""The last check of a run: what the tiles changed in each band, against what the statistics explain."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from hsiscale._arrays import Floats, Integers, Mask
from hsiscale._models.base import Flag, Model
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.gaps import FEW_BANDS
from hsiscale._survey.statistics import Statistics

# Changes are in units of what noise and stripes explain. Real scenes reach a shift of 0.7 and a removal of 1.9.
_SHIFT, _REMOVED = 1.0, 2.5
_REPLACED = 0.2  # the share of a band's samples, beyond twice its rate of impulses
_OVERSHOOT = 0.25  # of the input's range. A dead element under the brightest object is rightly filled beyond it.
_NOISE_REACH = 4  # deviations, by which a result may pass the input's ends in any case
_ROW_STEP = 4  # a mean needs only some of the rows
_LISTED = 8  # runs of bands that a message names


@dataclass(frozen=True, eq=False)
class Balance:
    """Of a tile or of many, for every band."""

    sums: Floats  # (4, band): the samples that were kept, their change, its square, and the surplus of outliers
    lows: Floats  # (2, band): of the input and of the result
    highs: Floats

    @classmethod
    def of(
        cls, seen: Floats, solved: Floats, flags: Integers, clipped: Integers, stats: Statistics, model: Model
    ) -> Self:
        """The cubes hold the active bands. A sample that was neither seen nor flagged comes back, and does not count.

        The input of the `clipped` bands reaches their ceilings all the same.
        A noise that the user gave is checked too, unless the bands are too few for the survey to know better.
        """
        noise = np.maximum(stats.noise, model.assumed_noise(stats) if len(stats.noise) < FEW_BANDS else 0)
        variance = noise**2 + stats.stripe_level**2
        if not model.has_sparse_term:  # it removes impulses without flagging them
            variance += stats.outlier_rate * (stats.high - stats.low) ** 2
        sums, ends = np.zeros((4, len(stats.active))), np.zeros((4, len(stats.active)))
        sums[:, stats.active], ends[:, stats.active] = _tally(seen, solved, flags, variance**-0.5, Flag.OUTLIER.value)
        sums[3, stats.active] -= 2 * stats.outlier_rate * (sums[0] + sums[3])[stats.active]
        at_ceiling = 1, np.flatnonzero(stats.active)[clipped]
        ends[at_ceiling] = np.maximum(ends[at_ceiling], stats.bounds.ceiling[clipped])
        ends[:2, stats.active] += np.outer([-_NOISE_REACH, _NOISE_REACH], np.sqrt(variance))
        return cls(sums, ends[::2], ends[1::2])

    @classmethod
    def merged(cls, parts: Iterable[Self | None]) -> Self | None:
        """A tile without data has none."""
        if not (known := [(part.sums, part.lows, part.highs) for part in parts if part]):
            return None
        sums, lows, highs = zip(*known, strict=True)
        return cls(np.sum(sums, 0), np.min(lows, 0), np.max(highs, 0))

    def to_bytes(self) -> bytes:
        return np.vstack([self.sums, self.lows, self.highs]).astype("<f8").tobytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        return cls(*np.split(np.frombuffer(content, "<f8").reshape(8, -1), [4, 6]))

    def alarms(self) -> Iterator[str]:
        count, (_, change, square, surplus) = np.maximum(self.sums[0], 1), self.sums
        chance = 5 / np.sqrt(count)
        remedy = "check the parameters, the statistics and any undeclared fill, and look at a report"
        if (shifted := np.abs(change) / count > _SHIFT + chance).any():
            yield f"the mean has shifted in {_listing(shifted)}; {remedy}"
        margin = _OVERSHOOT * np.maximum(self.highs[0] - self.lows[0], 0)
        outside = (self.lows[1] < self.lows[0] - margin) | (self.highs[1] > self.highs[0] + margin)
        if (outside := outside & np.isfinite(self.lows[0])).any():
            yield f"the result leaves the range of the input in {_listing(outside)}; {remedy}"
        overdone = (np.sqrt(square / count) > _REMOVED * (1 + chance)) | (surplus / count > _REPLACED + chance)
        if overdone.any():
            yield f"far more was removed than noise explains in {_listing(overdone)}; {remedy}"


def _listing(bands: Mask) -> str:
    """Numbers from 0, as `bad_bands` takes them."""
    runs = np.flatnonzero(np.diff(bands, prepend=False, append=False)).reshape(-1, 2)
    named = ", ".join(f"{first}" if end == first + 1 else f"{first}-{end - 1}" for first, end in runs[:_LISTED])
    more = f" and {np.ptp(runs[_LISTED:], axis=1).sum()} more" if len(runs) > _LISTED else ""
    return f"band{'s' if bands.sum() > 1 else ''} {named}{more}"


@kernel
def _tally(seen: Floats, solved: Floats, flags: Integers, scale: Floats, outlier: int) -> tuple[Floats, Floats]:
    """The sums, and the low and the high end of the input and then of the result. A lost sample is infinitely high."""
    bands, rows, columns = seen.shape
    sums, ends = np.zeros((4, bands)), np.empty((4, bands), np.int32)
    zero, one, top, bottom = np.float32(0), np.float32(1), _ordered(np.float32(np.inf)), _ordered(np.float32(-np.inf))
    for band in range(bands):
        before, after, marks = seen[band].ravel(), solved[band].ravel(), flags[band].ravel()
        unit = np.float32(scale[band])
        low_in, high_in, low_out, high_out = top, bottom, top, bottom
        for i in range(len(before)):
            given, result = _ordered(before[i]), top if np.isnan(after[i]) else _ordered(after[i])
            low_in = min(low_in, top if np.isnan(before[i]) else given)
            high_in = max(high_in, bottom if np.isnan(before[i]) else given)
            skipped = np.isnan(before[i]) & (marks[i] == 0)
            low_out, high_out = min(low_out, top if skipped else result), max(high_out, bottom if skipped else result)
        for index, end in enumerate((low_in, high_in, low_out, high_out)):
            ends[index, band] = _ordered(np.int32(end).view(np.float32))
        for y in range(0, rows, _ROW_STEP):
            count = total = square = replaced = zero
            for x in range(columns):
                change, mark = (solved[band, y, x] - seen[band, y, x]) * unit, flags[band, y, x]
                kept = (change == change) & (mark == 0)
                change = change if kept else zero
                count += one if kept else zero
                total += change
                square += change * change
                replaced += one if mark == outlier else zero
            for index, amount in enumerate((count, total, square, replaced)):
                sums[index, band] += amount
    return sums, ends.view(np.float32)


@kernel
def _ordered(value: np.float32) -> np.int32:
    """A float's bits, changed so that they sort as it does, or changed back. Only integers' minima are vectorised."""
    bits = np.float32(value).view(np.int32)
    return np.int32(bits ^ ((bits >> 31) & 0x7FFFFFFF))
