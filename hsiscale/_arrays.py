from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Integers = NDArray[np.integer[Any]]


class Source(Protocol):
    """A cube that is read by window. It is small, can be pickled, and may be read from several threads."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """Bands, rows, columns."""

    def read(self, rows: slice, columns: slice) -> Floats:
        """A new C-ordered float32 array (band, y, x) in physical units, NaN where missing."""
