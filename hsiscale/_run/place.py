import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import fsspec

from hsiscale._errors import HsiscaleError


@dataclass(frozen=True)
class Place:
    """A local path or a URL. Unlike fsspec's own calls, it never takes a name for a pattern."""

    address: str
    storage_options: dict[str, Any] | None = field(default=None, repr=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], storage_options: dict[str, Any] | None = None) -> Self:
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else str(Path(text).expanduser().resolve()), storage_options)

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.address}/{name}", self.storage_options)

    def with_ending(self, ending: str) -> Self:
        return type(self)(self.address + ending, self.storage_options)

    @property
    def local(self) -> Path | None:
        return None if "://" in self.address else Path(self.address)

    @property
    def name(self) -> str:
        return Path(self.address).name

    def exists(self) -> bool:
        system, path = self._opened()
        return system.exists(path)

    def names(self) -> list[str]:
        system, path = self._opened()
        return [Path(entry).name for entry in system.ls(path, detail=False)] if system.isdir(path) else []

    def files(self) -> list[str]:
        """Every file below, by its relative path."""
        system, path = self._opened()
        return [file.removeprefix(f"{path}/") for file in system.find(path)]

    def read(self) -> bytes:
        system, path = self._opened()
        return system.cat_file(path)

    def write(self, content: bytes) -> None:
        """All or nothing."""
        if file := self.local:
            draft = file.with_name(f"{file.name}.draft") if content else file
            draft.write_bytes(content)
            draft.replace(file)
        else:
            system, path = self._opened()
            system.pipe_file(path, content)

    def make_folder(self) -> None:
        if folder := self.local:
            folder.mkdir(parents=True, exist_ok=True)

    def copy_files(self, names: list[str], folder: Self) -> None:
        system, path = self._opened()
        sources, targets = ([f"{root}/{name}" for name in names] for root in (path, folder._opened()[1]))
        system.copy(sources, targets, on_error="raise")

    def remove(self) -> None:
        system, path = self._opened()
        if self.local and system.exists(path):
            system.rm(path, recursive=True)
        elif files := system.find(path):
            system.rm(files)

    def _opened(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.local:
            return fsspec.filesystem("file"), self.local.as_posix()
        try:
            system, path = fsspec.url_to_fs(self.address, **(self.storage_options or {}))
        except (ImportError, ValueError) as error:
            raise HsiscaleError(f"cannot reach {self}: {error}; check the URL and its fsspec package") from error
        system.invalidate_cache()  # other processes write here too
        return system, path
