"""What a user may choose about an output file."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hsiscale._errors import HsiscaleError, unknown_name

INTERLEAVES = {"bsq": (0, 1, 2), "bil": (1, 0, 2), "bip": (2, 0, 1)}  # where band, y and x are stored
_DTYPES = ("float32", "int16", "uint16", "uint8", "int32", "uint32")


@dataclass(frozen=True)
class WriteOptions:
    zarr_format: int = 2
    dtype: Any = None  # a type or its name, or "NAME:STEP" to fix the physical value of one integer step
    interleave: str | None = None
    cog: bool = False
    ortho: bool = False
    storage_options: dict[str, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.zarr_format not in (2, 3):
            raise HsiscaleError(f"there is no Zarr format {self.zarr_format!r}; choose 2 or 3")
        if self.interleave is not None and str(self.interleave).lower() not in INTERLEAVES:
            raise unknown_name("interleave", str(self.interleave), INTERLEAVES)
        self.number_format()

    def number_format(self) -> tuple[np.dtype, float | None]:
        """The stored type, and the step between its integers if the user fixed one."""
        given = self.dtype or "float32"
        name, _, text = str(np.dtype(given) if isinstance(given, type) else given).lower().partition(":")
        if name not in _DTYPES:
            raise unknown_name("dtype", name, _DTYPES)
        if not text:
            return np.dtype(name), None
        try:
            step = float(text)
        except ValueError:
            step = math.nan
        if name == "float32" or not 0 < step < math.inf:
            raise HsiscaleError(f"cannot use dtype {given!r}; give an integer type and a step, as in int16:0.0001")
        return np.dtype(name), step
