"""The quantum of each band: the step between the whole numbers that it was stored as, after any scaling.

Where the noise is below it, even ground has one value over long stretches. Equal samples are then no sign of a dead
element or of a ceiling, and the band errs by its rounding however little it seems to vary.
"""

import numpy as np

from hsiscale._arrays import Floats

ROUNDING = 12**-0.5  # the deviation of its error, in quanta (Bennett, 1948)
_FEWEST_STEPS = 16  # equal ones, which the few levels of a drawing do not have
_EQUAL = 0.01  # of a step; float32 holds that much of the quantum of 16 bits
_COMMON = 3  # samples of one value. Faults and filled gaps lie between the whole numbers, but hardly repeat.


def quanta(pixels: Floats) -> Floats:
    """Of (band, pixel), and 0 where none shows. A dark band of a few levels has one if a brighter band has the same."""
    steps, counts = np.zeros((2, len(pixels)))
    for band, line in enumerate(pixels):
        values, repeats = np.unique(line[np.isfinite(line)], return_counts=True)
        if len(gaps := np.sort(np.diff(values[repeats >= _COMMON].astype(np.float64)))):
            step = gaps[(len(gaps) - 1) // 2]
            equal = np.count_nonzero(np.abs(gaps - step) <= _EQUAL * step)
            steps[band], counts[band] = (step, equal) if 2 * equal >= len(gaps) else (0, 0)
    plain = steps[counts >= _FEWEST_STEPS]
    return steps * (np.abs(steps[:, None] - plain) <= _EQUAL * plain).any(1)
