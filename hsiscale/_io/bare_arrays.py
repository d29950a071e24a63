"""Arrays saved from MATLAB or NumPy. They name no axes, and are taken as (y, x, band)."""

import math
import threading
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from hsiscale._cube.canonical import WAVELENGTH_NAMES
from hsiscale._cube.wavelengths import in_nanometres
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.location import Location
from hsiscale._io.product import Product, choose_variable, warn_if_bands_seem_first
from hsiscale._io.ranges import checked_raw_array, open_file
from hsiscale._io.stored import Index, Oriented, StoredArray, copy, file_stamp, load

_SIZE_NAMES = (("nrow", "ncol"), ("nrows", "ncols"), ("h", "w"), ("lines", "columns"), ("rows", "cols"))
_NUMERIC = ("double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
_BANDS_LAST = "the last was taken as spectral", "(y, x, band)"
_LOADING = threading.Lock()
# A campaign opens its lines in threads. NumPy reads a header with Python's parser, which in 3.11 they cannot share.
READING_NPY = threading.Lock()


def read_npy(path: Location) -> Product:
    with open_file(path) as file, READING_NPY:
        first = np.lib.format.read_magic(file) == (1, 0)
        shape, fortran, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
            file
        )
        start = file.tell()
    if len(shape) != 3 or dtype.kind not in "fiu":
        raise HsiscaleError(f"it is not an image cube but {dtype} of shape {shape}; save real numbers as (y, x, band)")
    array = checked_raw_array(path, start, shape[::-1] if fortran else shape, dtype)
    warn_if_bands_seem_first(shape, *_BANDS_LAST)
    return Product("NPY", Oriented(array, (0, 2, 1) if fortran else (2, 0, 1)), file_stamp(path))


@dataclass(frozen=True)
class _MatVariable:
    """A variable of a MAT v5 file, with its axes reversed as v7.3 stores them. The format allows no partial read."""

    path: Location
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.shape

    def read_into(self, index: Index, out: np.ndarray) -> None:
        from scipy.io import loadmat  # slow to import, and few runs need it

        with open_file(self.path) as file:
            values = loadmat(file, variable_names=[self.name])[self.name]
        if values.dtype.kind == "c":
            raise HsiscaleError(f"{self.name} in {self.path.name} is complex; save it as real numbers")
        copy(out, values.T[index])


@dataclass(frozen=True)
class _InMemory:
    """An array that is loaded whole on first use, and seen in another shape."""

    array: StoredArray
    shape: tuple[int, ...]
    stamp: Any
    transposed: bool = False
    chunks = None

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def read_into(self, index: Index, out: np.ndarray) -> None:
        with _LOADING:
            values = _loaded(self)
        copy(out, values[index])


@lru_cache(maxsize=2)
def _loaded(held: _InMemory) -> np.ndarray:
    values = load(held.array)
    return (values.T if held.transposed else values).reshape(held.shape)


def read_mat5(path: Location, variable: str | None) -> Product:
    from scipy.io import whosmat

    _check_elements(path)
    with open_file(path) as file:
        listed = [(name, shape, kind) for name, shape, kind in whosmat(file) if kind in _NUMERIC]
    arrays = {name: _MatVariable(path, name, shape[::-1], np.dtype(kind)) for name, shape, kind in listed}
    return read_mat("MAT v5", dict(arrays), file_stamp(path), variable)


def read_mat(kind: str, arrays: dict[str, StoredArray], stamp: Any, variable: str | None) -> Product:
    """`arrays` have MATLAB's axes in reverse."""
    sides = _image_size(arrays)
    cubes = {name: array.shape[::-1] for name, array in arrays.items() if _is_cube(array.shape, sides)}
    usual = "Y" if "Y" in cubes and len(cubes["Y"]) == 2 else None  # beside it lie abundances of the same layout
    name = choose_variable(cubes, variable, usual)
    array = arrays[name]
    if sides is not None and len(array.shape) == 2:
        pixels_first = array.shape[0] == math.prod(sides)
        array = _InMemory(array, (*sides[::-1], array.shape[pixels_first]), stamp, transposed=not pixels_first)
        axes = (2, 1, 0)
    else:
        array, axes = _InMemory(array, array.shape, stamp) if isinstance(array, _MatVariable) else array, (0, 2, 1)
    lists = {math.prod(listed.shape): listed for key, listed in arrays.items() if key.lower() in WAVELENGTH_NAMES}
    if len(cubes[name]) == 3 and cubes[name][2] not in lists and cubes[name][0] in lists:
        axes = (2, 1, 0)  # saved as (band, y, x)
    elif len(cubes[name]) == 3 and cubes[name][2] not in lists:
        warn_if_bands_seem_first(cubes[name], *_BANDS_LAST)
    product = Product(kind, Oriented(array, axes), (stamp, name))
    if isinstance(array, _InMemory):
        product.loaded_bytes = math.prod(array.shape) * array.dtype.itemsize
    bands = product.array.shape[0]
    if bands in lists:
        product.wavelengths = in_nanometres(load(lists[bands]), None, None)[0]
    elif lists:  # published scenes often keep the list from before their bad bands were removed
        message = f"the file's wavelength list has {max(lists)} values for {bands} bands, so it was ignored"
        warnings.warn(message, HsiscaleWarning, stacklevel=2)
    return product


def _image_size(arrays: dict[str, StoredArray]) -> tuple[int, int] | None:
    scalars = {name.lower(): array for name, array in arrays.items() if math.prod(array.shape) == 1}
    for rows, columns in _SIZE_NAMES:
        if rows in scalars and columns in scalars:
            return int(load(scalars[rows]).item()), int(load(scalars[columns]).item())
    return None


def _is_cube(shape: tuple[int, ...], sides: tuple[int, int] | None) -> bool:
    return len(shape) == 3 or (len(shape) == 2 and sides is not None and math.prod(sides) in shape and min(shape) > 1)


def _check_elements(path: Location) -> None:
    """Follow the lengths of the file's variables to its end, so that a cut shows at opening."""
    size, end = path.size(), 128
    with open_file(path) as file:
        little = file.read(end).endswith(b"IM")
        while end + 8 <= size:
            file.seek(end + 4)
            end += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if end > size:
        raise HsiscaleError(f"it is truncated: it has {size:,} bytes and describes at least {end:,}; copy it again")
