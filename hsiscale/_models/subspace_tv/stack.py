"""How the spatial step holds its images: as (y, image, x), so that one row of them all is one stretch of memory.

A row is mirrored on to a whole number of vectors, and a reflected border lies around that.
"""

from dataclasses import dataclass

import numpy as np

from hsiscale._arrays import Floats, Integers
from hsiscale._numerics.compiled import kernel
from hsiscale._numerics.lanes import LANES

BORDER = 4  # pixels: the reach of the Wiener filter's window, and of the neighbours of its outermost pixels


@dataclass(frozen=True)
class Frame:
    rows: int
    columns: int

    def stacked(self, images: Floats) -> Floats:
        """From (image, y, x)."""
        width = self.columns + -self.columns % LANES
        stack = np.empty((self.rows + 2 * BORDER, len(images), width + 2 * BORDER), np.float32)
        self.images(stack)[:] = images
        return self.bordered(stack)

    def images(self, stack: Floats) -> Floats:
        """A view (image, y, x)."""
        return stack[BORDER : BORDER + self.rows, :, BORDER : BORDER + self.columns].swapaxes(0, 1)

    def bordered(self, stack: Floats) -> Floats:
        """Renews all that lies around the images, in place."""
        across = np.pad(np.arange(self.columns), (0, -self.columns % LANES), "symmetric")
        _copy_lines(stack, *(np.pad(own, BORDER, "reflect") + BORDER for own in (np.arange(self.rows), across)))
        return stack


@kernel
def _copy_lines(stack: Floats, rows: Integers, columns: Integers) -> None:
    """Each row and each column takes the values of the one that is listed for it."""
    count, width = stack.shape[1:]
    outside = [x for x in range(width) if columns[x] != x]
    for y in range(len(rows)):
        for k in range(count if rows[y] == y else 0):
            for x in outside:
                stack[y, k, x] = stack[y, k, columns[x]]
    for y in range(len(rows)):
        for k in range(count if rows[y] != y else 0):
            for x in range(width):
                stack[y, k, x] = stack[rows[y], k, x]
