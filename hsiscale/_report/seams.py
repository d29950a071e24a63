"""Whether the result shows where tiles met."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, median_filter

from hsiscale._arrays import Floats
from hsiscale._report.overview import Overview
from hsiscale._report.sample import ratio, robust_deviation

LINE_NAMES = ("row", "column")

_NEIGHBOURHOOD = 15  # lines


@dataclass(frozen=True, eq=False)
class Seams:
    """Along one axis. Without a record of the tiles there are no `stretches`, and `removed` is NaN."""

    line: str
    stretches: list[tuple[int, int]]  # first and last line that two tiles share
    removed: float  # how much more was removed on the seams than beside them, as a fraction
    new_steps: Floats  # for each line, how far its step from the last exceeds its neighbours' steps, as a fraction

    @property
    def largest_step(self) -> tuple[float, float]:
        """On the seams, and elsewhere."""
        on = _marked(self.stretches, len(self.new_steps))
        return float(self.new_steps[on].max(initial=0)), float(self.new_steps[~on].max(initial=0))


def measure_seams(overview: Overview, steps: tuple[int, int] | None, overlap: int) -> list[Seams]:
    measured = []
    for axis, line in enumerate(LINE_NAMES):
        change = overview.changes[axis]
        starts = range(steps[axis], len(change), steps[axis]) if steps else ()
        stretches = [(start, start + overlap) for start in starts]
        on, valid = _marked(stretches, len(change)), np.isfinite(change)
        near = binary_dilation(on, iterations=_NEIGHBOURHOOD // 2 + overlap // 2)
        seams, beside = change[on & valid], change[near & ~on & valid]
        removed = float(seams.mean() / beside.mean() - 1) if seams.size and beside.any() else np.nan
        measured.append(Seams(line, stretches, removed, _new_steps(*overview.steps[axis])))
    return measured


def _new_steps(before: Floats, after: Floats) -> Floats:
    """A real edge stands out from its neighbours in the input too, unless noise hides it there. Neither counts."""
    steps, known = np.zeros(len(after)), np.isfinite(before) & np.isfinite(after)
    if known.any():
        usual_before, usual_after = (
            median_filter(side[known], _NEIGHBOURHOOD, mode="mirror") for side in (before, after)
        )
        edges = before[known] - usual_before
        hidden = 3 * robust_deviation(edges[None])[0]
        new = after[known] - usual_after - np.maximum(edges, 0) - hidden
        steps[known] = np.sqrt(1 + np.nan_to_num(ratio(np.maximum(new, 0), usual_after))) - 1
    return steps


def _marked(stretches: list[tuple[int, int]], length: int) -> np.ndarray:
    marked = np.zeros(length, bool)
    for first, last in stretches:
        marked[first : last + 1] = True
    return marked
