"""Saved statistics: one NumPy .npz archive, without pickles."""

import json
import os
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from hsiscale._errors import HsiscaleError
from hsiscale._survey.statistics import Statistics

FORMAT = "hsiscale-statistics"
VERSION = 1
_TEXTURE = "texture."


def write_statistics(stats: Statistics, path: Path, origin: dict[str, Any] | None = None) -> None:
    """`origin` says how the survey was made, for a caller that must later tell whether it still holds."""
    values = {field.name: getattr(stats, field.name) for field in fields(stats)}
    arrays: dict[str, Any] = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    arrays |= {_TEXTURE + name: value for name, value in stats.texture.items()}
    header = {
        "format": FORMAT,
        "version": VERSION,
        "shape": stats.shape,
        "stripes": stats.stripes,
        "notes": stats.notes,
        "origin": origin or {},
    }
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, header=json.dumps(header), **arrays)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read_origin(path: Path) -> dict[str, Any]:
    read_statistics(path)  # for its refusals
    with np.load(path, allow_pickle=False) as archive:
        return json.loads(str(archive["header"])).get("origin", {})


def read_statistics(path: Path) -> Statistics:
    if not path.is_file():
        raise HsiscaleError(f"there is no statistics file at {path}; check the path")
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop("header")))
        if header["format"] != FORMAT:
            raise KeyError("format")
        if header["version"] <= VERSION:
            names = [name for name in arrays if name.startswith(_TEXTURE)]
            texture = {name.removeprefix(_TEXTURE): arrays.pop(name) for name in names}
            return Statistics(
                shape=tuple(header["shape"]),
                stripes=header["stripes"],
                notes=tuple(header["notes"]),
                wavelength=arrays.pop("wavelength", None),
                texture=texture,
                **arrays,
            )
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise HsiscaleError(f"{path} is not a whole hsiscale statistics file; save the survey again") from error
    raise HsiscaleError(f"{path} holds statistics of format version {header['version']}; upgrade hsiscale to read it")
