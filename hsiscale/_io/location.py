"""A local path or a URL, and all that is done to one through fsspec.

fsspec's own `rm`, `copy` and `cat` take `*`, `?` and `[]` in a name for a pattern, and so does zarr's store on top of
them. Nothing here does. Whatever goes wrong with an object store is tried again, and then raised as a `StorageError`.
A URL may hold a password or a signature. Only `Location.address` has those; its `str` and `repr` and all messages
lack them.
"""

import asyncio
import errno
import os
import re
import stat
import time
import uuid
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, Self, TypeVar
from urllib.parse import quote, unquote

import fsspec
from zarr.abc.store import OffsetByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.storage import LocalStore

from hsiscale._errors import HsiscaleError

Result = TypeVar("Result")

PARTIAL_SUFFIX = ".partial"  # of the folder beside an output in which it is built
_PAUSES = (0.1, 0.5, 2.0)  # seconds before each new try; the libraries beneath have quicker ones of their own
_LASTING = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS, errno.EACCES}
_ABSENT = (FileNotFoundError, NotADirectoryError)
_REQUESTS_AT_ONCE = 16  # enough to hide an object store's latency
_WITH_BUCKETS = ("s3", "s3a", "gs", "gcs", "az", "abfs")
_SECRETS = re.compile(
    r"(?<=://)[^/\s:@]*:[^/\s]*@|(?:(?<=http://)|(?<=https://))[^/\s]*@"  # a user and a password, or a token
)
_QUERY = re.compile(r"(https?://[^?\n]*)\?[^\s'\"]*")
_SMALL_FILE = 2**20  # bytes that may come whole from a server that was asked for their beginning

Span = tuple[int, int]  # of bytes in a file: the first, and the one after the last


class StorageError(HsiscaleError, OSError):
    """A URL that did not answer, however often it was tried."""


class DeniedError(StorageError):
    """A URL that answered with a refusal. Some servers say so of a file that is not there, too."""


class _NoRangesError(Exception):
    def __str__(self) -> str:
        return "its server sends only whole files, and ignores requests for a range of bytes"


@dataclass(frozen=True)
class Status:
    kind: str  # "file", "folder" or "other"
    size: int | None  # a web server need not tell
    mark: Any  # changes when the file does


def without_secrets(text: str) -> str:
    return _QUERY.sub(r"\1", _SECRETS.sub("", text))


def is_url(path: str | os.PathLike[str]) -> bool:
    return re.match(r"([A-Za-z][\w+.-]+::)*[A-Za-z][\w+.-]+://", str(path)) is not None


def retried(action: Callable[[], Result]) -> Result:
    """Repeat a read or a write that fails in a way that may pass, as on a network file system."""
    for pause in _PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _LASTING or isinstance(error, StorageError):
                raise
        time.sleep(pause)
    return action()


@dataclass(frozen=True, repr=False)
class Location:
    address: str
    options: dict[str, Any] | None = field(default=None, repr=False, compare=False)  # they may hold credentials

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: dict[str, Any] | None = None) -> Self:
        """With links followed, so that two names of one file are equal."""
        text = os.fspath(path).removeprefix("file://")
        return cls(text.rstrip("/") if is_url(text) else os.path.realpath(Path(text).expanduser()), options)

    def __str__(self) -> str:
        return without_secrets(self._path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __truediv__(self, name: str) -> Self:
        if self.local:
            return replace(self, address=str(self.local / name))
        return self._at(f"{self._path.rstrip('/')}/{quote(name) if self.is_web else name}".rstrip("/"))

    def with_ending(self, ending: str) -> Self:
        return self._at(self._path + ending)

    @property
    def is_web(self) -> bool:
        return self.address.startswith(("http://", "https://"))

    @property
    def holder(self) -> "Location":
        """The file that the system knows: this one, unless it lies in an archive."""
        return self

    @property
    def local(self) -> Path | None:
        return None if is_url(self.address) else Path(self.address)

    @property
    def name(self) -> str:
        return unquote(self._parts.name) if self.is_web else self._parts.name

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def suffix(self) -> str:
        """In lower case."""
        return PurePosixPath(self.name).suffix.lower()

    @property
    def parent(self) -> Self:
        return self._at(str(self.local.parent) if self.local else self._path.rpartition("/")[0])

    @property
    def enclosing(self) -> list[Self]:
        """Itself and the folders above it."""
        above = len(self._parts.parts) > (1 if self.local else 2)
        return [self, *(self.parent.enclosing if above else ())]

    def holds(self, other: "Location") -> bool:
        """Whether the other is this, by any name, or lies inside it."""
        if (mine := self.local) and (theirs := other.local) and mine.exists():
            return any(place.exists() and mine.samefile(place) for place in (theirs, *theirs.parents))
        return other._parts.is_relative_to(self._parts)

    def exists(self) -> bool:
        with suppress(*_ABSENT):
            return bool(self._call(lambda system, path: system.info(path)))
        return False

    def status(self) -> Status | None:
        """None where there is nothing."""
        with suppress(*_ABSENT):
            if self.local:
                facts = self.local.stat()
                kind = {stat.S_IFREG: "file", stat.S_IFDIR: "folder"}.get(stat.S_IFMT(facts.st_mode), "other")
                return Status(kind, facts.st_size, facts.st_mtime_ns)
            info = self._call(lambda system, path: system.info(path))
            marks = ("ETag", "etag", "LastModified", "Last-Modified", "mtime", "created")
            mark = " ".join(str(info[key]) for key in marks if key in info)
            return Status("folder" if info["type"] == "directory" else "file", info.get("size"), mark)
        return None

    def is_file(self) -> bool:
        """For a file that may or may not be there, so that a refusal to tell counts as no."""
        with suppress(DeniedError):
            return (status := self.status()) is not None and status.kind == "file"
        return False

    def size(self) -> int:
        status = self.status()
        if status is None:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))
        if status.size is None:
            raise StorageError(f"cannot read {self} in parts: its server does not tell its size; download it")
        return status.size

    def beside(self, names: Iterable[str]) -> list[Self]:
        """The files of these names in the same folder, in any letter case.

        A server may not list its folders, so there only the names as given are tried, and with the suffix in capitals.
        """
        if self.local or self.holder is not self:
            wanted = {name.lower() for name in names}
            listed = [path.name for path in self.local.parent.iterdir()] if self.local else self.parent.names()
            found = [self.parent / name for name in sorted(listed) if name.lower() in wanted]
            return [place for place in found if place.is_file()]
        spellings = {re.sub(r"\.\w+$", lambda suffix: suffix[0].upper(), name) for name in names} | set(names)
        tried = [self.parent / name for name in sorted(spellings, reverse=True)]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            there = list(pool.map(Location.is_file, tried))
        # A server that ignores letter case has one file under both names.
        found_once = {place.name.lower(): place for place, is_there in zip(tried, there, strict=True) if is_there}
        return [found_once[name] for name in sorted(found_once)]

    def entries(self) -> list[dict[str, Any]]:
        """What fsspec knows of each thing in this folder. Anything but a folder has none."""
        with suppress(*_ABSENT):
            return self._call(lambda system, path: [e for e in system.ls(path, True) if e["name"].rstrip("/") != path])
        return []

    def names(self) -> list[str]:
        return [PurePosixPath(entry["name"]).name for entry in self.entries()]

    def files(self) -> list[str]:
        """Every file below, by its relative path."""
        return self._call(
            lambda system, path: [PurePosixPath(f).relative_to(path).as_posix() for f in system.find(path)]
        )

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        options = {} if start is None and end is None else self._range_options
        content = self._call(lambda system, path: system.cat_file(path, start=start, end=end, **options))
        return content if start else content[:end]

    def read_spans(self, spans: Sequence[Span]) -> list[bytes]:
        """Several parts of a file, asked for at once. All must lie within it."""

        def read(system: Any, path: str) -> list[bytes]:
            starts, ends = map(list, zip(*spans, strict=True))
            options = self._range_options | ({"batch_size": _REQUESTS_AT_ONCE} if system.async_impl else {})
            parts = system.cat_ranges([path] * len(spans), starts, ends, **options)
            for part, (start, end) in zip(parts, spans, strict=True):
                if isinstance(part, Exception):
                    raise part
                if len(part) != end - start and (start or len(part) < end):
                    raise EOFError(f"{len(part):,} bytes came where {end - start:,} were asked for")
            return [part[: end - start] for part, (start, end) in zip(parts, spans, strict=True)]

        return self._call(read) if spans else []

    def write(self, content: bytes | list[Any], scratch: "Location | None" = None) -> None:
        """All or nothing, of bytes or a list of buffers. A local file is drafted beside its place, or in `scratch`."""
        parts = content if isinstance(content, list) else [content]
        if not (file := self.local):
            return self._call(lambda system, path: system.pipe_file(path, b"".join(parts)))
        draft = Path((scratch or self.parent).address, f".{uuid.uuid4().hex}.draft") if content else file
        try:
            with draft.open("wb") as opened:
                opened.writelines(parts)
            draft.replace(file)
        except BaseException:
            with suppress(OSError):
                draft.unlink()
            raise

    def make_folder(self) -> None:
        if folder := self.local:
            folder.mkdir(parents=True, exist_ok=True)

    def copy_files(self, names: Iterable[str], folder: Self) -> None:
        """Within one object store, which copies them itself."""
        target = folder._system()[1]
        _for_each(
            lambda name: (self / name)._call(lambda system, path: system.cp_file(path, f"{target}/{name}")), names
        )

    def read_files(self, names: Sequence[str]) -> list[bytes]:
        """Small ones in this folder. From an object store, many are fetched at once."""
        if folder := self.local:
            return [retried((folder / name).read_bytes) for name in names]
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(lambda name: (self / name).read(), names))

    def matches(self) -> list[str]:
        """The one place where a URL is a pattern, because a recipe's user says so. A name that exists is itself."""
        if not re.search(r"[*?[]", self.address) or self.address.startswith("http") or self.exists():
            return [self.address]
        return self._call(lambda system, path: sorted(map(system.unstrip_protocol, system.glob(path))))

    def upload(self, file: Path) -> None:
        self._call(lambda system, path: system.put_file(str(file), path))

    def remove_file(self) -> None:
        with suppress(*_ABSENT):
            self._call(lambda system, path: system.rm_file(path))

    def remove(self) -> None:
        """A file, or a folder with all that it holds."""
        if not (place := self.local):
            return _for_each(lambda name: (self if name == "." else self / name).remove_file(), self.files())
        if place.is_symlink() or not place.is_dir():
            return self.remove_file()
        return self._call(lambda system, path: system.rm(path, recursive=True))  # the local one has no patterns

    def check_writable(self, room: str = "") -> None:
        """It leaves nothing behind. `room` is what may be added to the name on the way."""
        if not (file := self.local):
            return self._check_bucket()
        folder = next(place for place in file.parents if os.path.lexists(place))
        longest = os.pathconf(folder, "PC_NAME_MAX") if hasattr(os, "pathconf") and folder.is_dir() else 255
        if not folder.is_dir():
            cause = f"{folder} is not a folder"
        elif not os.access(folder, os.W_OK | os.X_OK):
            cause = f"you may not write in {folder}"
        elif any(len(os.fsencode(part)) > longest for part in Path(f"{file}{room}").relative_to(folder).parts):
            cause = "the name is too long"
        else:
            return None
        raise HsiscaleError(f"cannot write {self}: {cause}; choose another path")

    def zarr_store(self, *, read_only: bool) -> Store:
        return LocalStore(self.local, read_only=read_only) if self.local else _UrlStore(self, read_only=read_only)

    @property
    def _parts(self) -> PurePath:
        return self.local or PurePosixPath(self._path)

    @property
    def _path(self) -> str:
        """The address without a web address's query, which goes along to the files beside it."""
        return self.address.partition("?")[0] if self.is_web else self.address

    def _at(self, path: str) -> Self:
        return replace(self, address=path + self.address[len(self._path) :])

    @property
    def _range_options(self) -> dict[str, Any]:
        return {"raise_for_status": _insist_on_range} if self.is_web else {}

    def _check_bucket(self) -> None:
        protocol, bucket = self.address.partition("://")[0], self.enclosing[-1]
        if protocol in ("http", "https"):
            raise HsiscaleError(f"cannot write {self}: HTTP is only for reading; choose a path or a bucket")
        try:
            self.exists()
            missing = protocol in _WITH_BUCKETS and not bucket.exists()
        except DeniedError:  # one may be allowed to write and not to list
            missing = False
        if missing:
            raise HsiscaleError(f"cannot write {self}: there is no bucket {bucket}; create it, or check the URL")
        if protocol in _WITH_BUCKETS:  # a bucket tells its permissions only to one who tries
            probe = self.with_ending(f".{uuid.uuid4().hex}.probe")
            try:
                probe.write(b"")
            except DeniedError:
                remedy = "check the bucket's permissions, and the credentials in `storage_options`"
                raise DeniedError(f"cannot write {self}: the bucket refuses it; {remedy}") from None
            probe.remove_file()

    def _system(self) -> tuple[fsspec.AbstractFileSystem, str]:
        if self.local:
            return fsspec.filesystem("file"), self.local.absolute().as_posix()
        try:
            system, path = fsspec.url_to_fs(self.address, **(self.options or {}))
        except (ImportError, ValueError, TypeError) as error:
            remedy = (
                "install hsiscale[s3]"
                if self.address.startswith(("s3", "http"))
                else "check the URL and its fsspec package"
            )
            cause = without_secrets(str(error).splitlines()[0])
            raise HsiscaleError(f"cannot use {self}: {cause}; {remedy}") from None
        system.invalidate_cache()  # other processes write here too
        return system, path.rstrip("/")

    def _call(self, action: Callable[[Any, str], Result]) -> Result:
        system, path = self._system()
        if self.local:
            return action(system, path)
        for pause in (*_PAUSES, None):
            try:
                return action(system, path)
            except NotImplementedError:
                raise
            except Exception as error:  # each of fsspec's packages has errors of its own
                failure = self._failure(error)
                if pause is None or type(failure) is not StorageError or isinstance(error, _NoRangesError):
                    raise failure from (error if str(self) == self.address else None)
                time.sleep(pause)
        raise AssertionError

    def _failure(self, error: BaseException) -> OSError:
        if self.is_web and isinstance(error, FileNotFoundError):  # fsspec says so of any failure to get a file's size
            error = error.__cause__ or error
        status = getattr(error, "status", None)
        if isinstance(error, _ABSENT) or status in (404, 410):
            return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))
        cause = without_secrets(" ".join(str(error).split())) or type(error).__name__
        if isinstance(error, _NoRangesError):
            return StorageError(f"cannot read {self}: {cause}; download it, or use a server that honours them")
        if isinstance(error, PermissionError) or status in (401, 403):
            return DeniedError(f"cannot reach {self}: {cause}; check the URL, and the credentials in `storage_options`")
        remedy = "check the URL, the credentials and the network, and run the same again"
        return StorageError(f"cannot reach {self}: {cause}; {remedy}")


async def _insist_on_range(response: Any) -> None:
    """Stop before the body of an answer that is the whole file, which fsspec would pass off as the part."""
    from_the_start = response.request_info.headers.get("Range", "").startswith("bytes=0-")
    if response.status == 200 and not (from_the_start and (response.content_length or 0) <= _SMALL_FILE):
        response.close()
        raise _NoRangesError


def _for_each(action: Callable[[str], None], names: Iterable[str]) -> None:
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(action, names))


class _UrlStore(Store):
    supports_writes = supports_deletes = supports_listing = True

    def __init__(self, root: Location, *, read_only: bool) -> None:
        super().__init__(read_only=read_only)
        self._root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _UrlStore) and other._root == self._root

    def with_read_only(self, read_only: bool = False) -> "_UrlStore":
        return _UrlStore(self._root, read_only=read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        ends: tuple[int, ...] = ()
        match byte_range:
            case RangeByteRequest(start, end):
                ends = start, end
            case OffsetByteRequest(offset):
                ends = (offset,)
            case SuffixByteRequest(suffix):
                ends = (-suffix,)
        with suppress(*_ABSENT):
            return prototype.buffer.from_bytes(await asyncio.to_thread((self._root / key).read, *ends))
        return None

    async def get_partial_values(self, prototype: Any, key_ranges: Any) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self._root / key).exists)

    async def set(self, key: str, value: Any) -> None:
        self._check_writable()
        await asyncio.to_thread((self._root / key).write, value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self._root / key).remove_file)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self._root / prefix).files):
            yield PurePosixPath(prefix, name).as_posix()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self._root / prefix).names):
            yield name
