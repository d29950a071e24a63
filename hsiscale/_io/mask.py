"""A mask in a file or at a URL: a raster of one band, a NumPy array, or the one plane of a NetCDF file."""

import io
import os
from typing import Any

import numpy as np
import xarray as xr

from hsiscale._errors import HsiscaleError
from hsiscale._io.bare_arrays import READING_NPY
from hsiscale._io.location import Location, StorageError
from hsiscale._io.netcdf.classic import CLASSIC_MARKS
from hsiscale._io.opening import open_cube
from hsiscale._io.recognition import HDF5_MARK, located
from hsiscale._io.stored import DAMAGE

_LARGEST_FETCH = 2**30  # bytes; a plane is fetched with its whole file, and no mask's file is larger


def open_mask(path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> xr.DataArray:
    """With the dimensions that the file has. A raster is read lazily."""
    file = located(path, storage_options)
    if file.suffix == ".npy" and file.is_file():
        mask = _array(file)
    else:
        try:
            return open_cube(path, storage_options=storage_options)
        except StorageError:
            raise
        except HsiscaleError as refusal:
            if (plane := _plane(file)) is None:
                raise HsiscaleError(f"cannot use the mask: {refusal}") from refusal
            mask = plane
    mask.encoding["source"] = str(file)
    return mask


def _array(file: Location) -> xr.DataArray:
    content = None if file.local else io.BytesIO(file.read())
    try:
        with READING_NPY:
            return xr.DataArray(np.load(file.address, mmap_mode="r") if content is None else np.load(content))
    except (ValueError, EOFError) as error:
        raise HsiscaleError(f"the mask {file} is not a whole NumPy array; save it again") from error


def _plane(file: Location) -> xr.DataArray | None:
    """The only two-dimensional variable of a NetCDF or HDF5 file."""
    if not file.is_file() or not 0 < file.size() <= _LARGEST_FETCH:
        return None
    if not (start := file.read(0, len(HDF5_MARK))).startswith((HDF5_MARK, *CLASSIC_MARKS)):
        return None
    options: dict[str, Any] = (
        {"engine": "h5netcdf", "phony_dims": "sort"} if start == HDF5_MARK else {"engine": "scipy"}
    )
    content = file.local or io.BytesIO(file.read())
    try:
        with xr.open_dataset(content, decode_coords="all", **options) as dataset:
            planes = [plane for plane in dataset.data_vars.values() if plane.ndim == 2]
            return planes[0].load() if len(planes) == 1 else None
    except DAMAGE:
        return None
