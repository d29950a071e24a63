"""Saved statistics: one NumPy .npz archive, without pickles."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from hsiscale._errors import HsiscaleError
from hsiscale._io.bare_arrays import READING_NPY
from hsiscale._io.location import Location
from hsiscale._numerics.interference import Interference
from hsiscale._numerics.line_steps import StepFilter
from hsiscale._numerics.streaks import Streaks
from hsiscale._survey.statistics import Fingerprint, Statistics

FORMAT = "hsiscale-statistics"
VERSION = 2  # version 1 is the same without the fields that `Statistics` marks as later ones
_ZIP = b"PK"
_PARTS = {
    "texture": dict,
    "streaks": Streaks,
    "filter": StepFilter,
    "interference": Interference,
    "fingerprint": Fingerprint,
}


def write_statistics(stats: Statistics, path: Location, origin: dict[str, Any] | None = None) -> None:
    """`origin` says how the survey was made, for a caller that must later tell whether it still holds."""
    arrays: dict[str, Any] = stats.arrays()
    header = {
        "format": FORMAT,
        "version": VERSION,
        "shape": stats.shape,
        "stripes": stats.stripes,
        "notes": stats.notes,
        "origin": origin or {},
    }
    content = io.BytesIO()
    np.savez(content, header=json.dumps(header), **arrays)
    path.parent.make_folder()
    path.write(content.getvalue())


def read_statistics(path: Location) -> Statistics:
    return _read(path)[0]


def read_origin(path: Location) -> dict[str, Any]:
    return _read(path)[1]


def _read(path: Location) -> tuple[Statistics, dict[str, Any]]:
    try:
        content = io.BytesIO(path.read() if path.read(0, len(_ZIP)) == _ZIP else b"")  # a cube is not read by mistake
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise HsiscaleError(f"there is no statistics file at {path}; check the path") from None
    try:
        with READING_NPY, np.load(content, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != FORMAT:
            raise KeyError("format")
        if header["version"] <= VERSION:
            values = _nested({"wavelength": None, **arrays})
            values |= {"shape": tuple(header["shape"]), "stripes": header["stripes"], "notes": tuple(header["notes"])}
            return Statistics(**values), header.get("origin", {})
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise HsiscaleError(f"{path} is not a whole hsiscale statistics file; save the survey again") from error
    raise HsiscaleError(f"{path} holds statistics of format version {header['version']}; upgrade hsiscale to read it")


def _nested(arrays: dict[str, Any]) -> dict[str, Any]:
    """Undoes `Statistics.arrays`."""
    values: dict[str, Any] = {}
    parts: dict[str, dict[str, Any]] = {}
    for name, array in arrays.items():
        part, dot, rest = name.partition(".")
        if dot:
            parts.setdefault(part, {})[rest] = array
        else:
            values[name] = array.item() if array is not None and not array.ndim else array
    return values | {name: _PARTS[name](**_nested(inner)) for name, inner in parts.items()}
