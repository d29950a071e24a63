"""Where a cube is saved: its files, what is refused there, and their replacement once the new ones are whole."""

import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import xarray as xr

from hsiscale._cube.canonical import source_of
from hsiscale._engine.restoration import DIAGNOSTICS, restoration_of
from hsiscale._errors import HsiscaleError
from hsiscale._io.location import PARTIAL_SUFFIX, Location
from hsiscale._io.opening import LOOKUP_COORDINATE
from hsiscale._io.options import WriteOptions
from hsiscale._io.source import FileSource
from hsiscale._io.text import size_text
from hsiscale._io.zarr.writing import is_our_output
from hsiscale._output.export import check_output, format_of, needs_export, output_files
from hsiscale._output.workspace import State, Workspace, check_workspace, partial_folder, workspace

_COG = 5 / 3  # times the image: its overviews are a third more, and are kept once more until it is whole
_GDAL_NOTES = (".aux.xml", ".ovr")
_COMPANIONS = (".glt.tif", ".loc.tif")  # of a swath; a file of the same stem in another format may own them


class NoRoom(HsiscaleError):
    """Too little disk, which another run may yet give back."""


@dataclass(frozen=True)
class Destination:
    place: Location
    options: WriteOptions
    overwrite: bool = False
    scenes: int = 1

    @property
    def files(self) -> list[Location]:
        beside = [file for layer in self.layer_files.values() for file in output_files(layer)]
        return [*beside, *filter(None, [self.item]), *output_files(self.place)]

    @property
    def layer_files(self) -> dict[str, Location]:
        """Only float32 Zarr holds the quality layers itself. Beside any other output, each is a file of its kind."""
        name = Path(self.place.name)
        layers = self.diagnostics if self.exported else []
        return {layer: self.place.parent / f"{name.stem}.{layer}{name.suffix}" for layer in layers}

    @property
    def item(self) -> Location | None:
        return self.place.parent / f"{Path(self.place.name).stem}.stac.json" if self.options.stac else None

    @property
    def unfinished(self) -> State | None:
        return State.read(partial_folder(self.place))

    @property
    def exported(self) -> bool:
        return needs_export(self.place, self.options) or self.scenes > 1

    @property
    def diagnostics(self) -> list[str]:
        options, planes = self.options, self.options.quality or not self.exported
        asked = {"removed": planes, "replaced": planes, "flags": options.flags, "residual": options.residual}
        return [name for name in DIAGNOSTICS if asked[name]]

    @property
    def layers(self) -> float:
        """The size of the cube with its diagnostics, in float32 cubes."""
        return 1 + self.options.residual + self.options.flags / 4

    @property
    def disk(self) -> Path | None:
        """Where it takes room on this machine. A file for a bucket is written here first."""
        return self.place.local or (None if format_of(self.place) == "zarr" else Path(tempfile.gettempdir(), "file"))

    @property
    def chosen(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = ((field, getattr(self.options, field.name)) for field in fields(self.options) if field.repr)
        return {field.name: value for field, value in values if value != field.default}

    @property
    def kept(self) -> dict[str, Any]:
        """What the finished chunks of an unfinished output are tied to."""
        return {"Zarr format": self.options.zarr_format, "choice of diagnostics": self.diagnostics}

    def disk_needed(self, shape: tuple[int, ...], staged: bool) -> int:
        """Without counting on compression, and less what an earlier run has written."""
        size = 4 * self.layers if staged and (self.place.local or not self.disk) else 0
        if (state := self.unfinished) and state.chunks:
            size *= 1 - state.chunks_done(partial_folder(self.place)) / state.chunks
        if self.exported or not staged:
            sample = self.options.number_format()[0].itemsize + 4 * (self.layers - 1)
            size += sample * (_COG if self.options.cog else 1)
        return int(size * self.scenes * math.prod(shape))

    def check(self, cube: xr.DataArray, staged: bool, identity: dict[str, Any]) -> None:
        check_output(cube, self.place, self.options)
        self.check_not_input(cube)
        self.place.check_writable(PARTIAL_SUFFIX)
        check_workspace(self.place)
        if changed := _changed_input(cube):
            raise HsiscaleError(f"{changed} has changed since it was opened; open it again")
        if not ((state := self.unfinished) and state.publishing):
            self._check_vacant(cube)
            if self.disk and (needed := self.disk_needed(cube.shape, staged)) > (free := free_disk(self.disk)):
                where = "" if self.place.local else f" in {self.disk.parent} (TMPDIR)"
                raise NoRoom(
                    f"writing {self.place} needs up to {size_text(needed)} of disk{where} and {size_text(free)} are "
                    "free; make room, or write elsewhere"
                )
        if state and not self.overwrite:
            state.check_resumable(identity | (self._form if state.publishing else {}), self.place)

    def check_not_input(self, cube: xr.DataArray) -> None:
        for file in input_files(cube):
            if file.name.endswith(".zarr") and file != self.place and file.holds(self.place):
                raise HsiscaleError(f"{self.place} is inside the input {file}; write it elsewhere")
            if any(mine.holds(file) for mine in self.files):
                raise HsiscaleError(
                    f"writing {self.place} would replace the input {file}; give the output another name"
                )

    @contextmanager
    def opened(self, cube: xr.DataArray, identity: dict[str, Any]) -> Iterator[Workspace]:
        """After `check`. The ready files take the output's place when the block ends without an error."""
        with workspace(self.place, self.overwrite) as work:
            if work.complete:
                work.claim(self._form)
            else:
                self._check_vacant(cube)  # again, now that no other run can finish first
            work.claim(identity)
            yield work
            self._publish(cube, work)

    def _publish(self, cube: xr.DataArray, work: Workspace) -> None:
        if not work.complete:
            if changed := _changed_input(cube):
                work.abandon()
                raise HsiscaleError(f"{changed} changed while it was being read; run the same again once it is whole")
            self._check_vacant(cube)  # another program may have written there meanwhile
        replacing = self.files[-1].exists()
        outdated = [file for file in self.files if replacing or not file.name.endswith(_COMPANIONS)]
        work.publish([file.name for file in self.files], outdated, self._form)

    @property
    def _form(self) -> dict[str, Any]:
        return {"form of the output": repr(self.options), "name of the output": [file.name for file in self.files]}

    def _check_vacant(self, cube: xr.DataArray) -> None:
        swath = any(name in cube.coords for name in ("latitude", LOOKUP_COORDINATE))
        no_obstacle = _GDAL_NOTES if swath else _GDAL_NOTES + _COMPANIONS
        places = dict.fromkeys([self.place, *(file for file in self.files if not file.name.endswith(no_obstacle))])
        for place in filter(Location.exists, places):
            if place.names() and not is_our_output(place):
                raise HsiscaleError(
                    f"{place} is a folder that hsiscale did not write, so it is kept; choose another name"
                )
            check_replaceable(place, self.overwrite)


def check_replaceable(place: Location, overwrite: bool) -> None:
    if not overwrite and place.exists():
        raise HsiscaleError(f"{place} already exists; pass `overwrite=True` to replace it, or choose another name")


def check_file(file: Location, overwrite: bool) -> None:
    """For a small file that is written in one go."""
    if file.names() or (file.local and file.local.is_dir()):
        raise HsiscaleError(f"{file} is a folder; give the name of a file")
    file.check_writable()
    check_replaceable(file, overwrite)


def free_disk(path: Path) -> int:
    return shutil.disk_usage(next(folder for folder in path.parents if folder.exists())).free


def input_files(cube: xr.DataArray) -> list[Location]:
    restoration = restoration_of(cube)
    encodings = [array.encoding for array in (restoration.inputs if restoration else [cube])]
    files = [file for encoding in encodings for file in (encoding.get("source"), *encoding.get("files", ()))]
    return [Location.of(str(file)) for file in files if file]


def _changed_input(cube: xr.DataArray) -> str | None:
    """The file that the cube is read from, if it is no longer as it was opened."""
    restoration = restoration_of(cube) if cube.chunks else None
    source = source_of(restoration.source if restoration else cube)
    return source.location if isinstance(source, FileSource) and source.changed() else None
