"""Putting a swath on the map with its geometric lookup table."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike
from rasterio.crs import CRS

from hsiscale._arrays import Floats, Integers, Source
from hsiscale._cube.georeference import compose
from hsiscale._errors import HsiscaleError

_LARGEST_READ = 2**24  # voxels


@dataclass(frozen=True)
class LookupTable:
    """For each map pixel, the swath's row and column, counted from 1; 0 where the swath does not reach."""

    rows: Integers
    columns: Integers
    crs: CRS | None
    transform: Affine

    def cropped_to(self, cube: xr.DataArray) -> "LookupTable":
        """The table for a selection of the swath, whose `y` and `x` still count the whole swath's pixels."""
        rows, columns = _renumbered(self.rows, cube["y"].values), _renumbered(self.columns, cube["x"].values)
        inside = (rows > 0) & (columns > 0)
        if not inside.any():
            raise HsiscaleError("the lookup table puts none of the chosen pixels on the map; choose a larger window")
        rows, columns = rows * inside, columns * inside
        if np.array_equal(inside, (self.rows > 0) & (self.columns > 0)):
            return replace(self, rows=rows, columns=columns)
        down, across = span(inside.any(1)), span(inside.any(0))
        transform = compose(self.transform, Affine.translation(across.start, down.start))
        return LookupTable(rows[down, across], columns[down, across], self.crs, transform)


@dataclass(frozen=True)
class OrthoSource:
    """A swath seen on the map. Each window reads only the part of the swath that it shows."""

    swath: Source
    table: LookupTable

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.swath.shape[0], self.table.rows.shape[0], self.table.rows.shape[1]

    def read(self, rows: slice, columns: slice) -> Floats:
        from_row, from_column = self.table.rows[rows, columns] - 1, self.table.columns[rows, columns] - 1
        result = np.full((self.shape[0], *from_row.shape), np.nan, np.float32)
        inside = np.flatnonzero(from_row >= 0)
        if inside.size:
            self._gather(result.reshape(len(result), -1), inside, from_row.flat[inside], from_column.flat[inside])
        return result

    def _gather(self, result: Floats, targets: Integers, rows: Integers, columns: Integers) -> None:
        top, left = int(rows.min()), int(columns.min())
        height, width = int(rows.max()) + 1 - top, int(columns.max()) + 1 - left
        if height * width * len(result) > _LARGEST_READ:
            first = rows < top + height // 2 if height > width else columns < left + width // 2
            for half in (first, ~first):
                self._gather(result, targets[half], rows[half], columns[half])
            return
        part = self.swath.read(slice(top, top + height), slice(left, left + width))
        origins = (rows - top) * width + columns - left
        for band, plane in zip(result, part, strict=True):
            band[targets] = plane.take(origins)


def span(flags: ArrayLike) -> slice:
    """From the first true flag to the last."""
    where = np.flatnonzero(flags)
    return slice(int(where[0]), int(where[-1]) + 1)


def _renumbered(table: Integers, kept: Integers) -> Integers:
    numbers = np.zeros(int(kept.max()) + 3, np.int32)
    numbers[kept.astype(np.intp) + 1] = np.arange(1, kept.size + 1)
    return numbers.take(table, mode="clip")
