"""The folder `OUT.partial`, in which an output is built, so that it can be resumed and appears only once it is whole.

state.json         what is being made, and of which attempt
ATTEMPT/done/      an empty file ROW.COLUMN.ITERATIONS.CONVERGED for each finished chunk
ATTEMPT/balance/   what the tile ROW.COLUMN changed in each band
ATTEMPT/ready/     the files that will take the output's place
"""

import errno
import hashlib
import json
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import locket

from hsiscale._engine.executor import TaskError
from hsiscale._engine.tiles import Outcome
from hsiscale._engine.windows import run_all
from hsiscale._errors import HsiscaleError, HsiscaleWarning
from hsiscale._io.envi.reading import envi_files
from hsiscale._io.location import PARTIAL_SUFFIX, Location, StorageError
from hsiscale._io.stored import pieces
from hsiscale._models.guard import Balance
from hsiscale._output.identity import first_change
from hsiscale._tiling import Index

FORMAT_VERSION = 1
_BALANCES_AT_ONCE = 256  # a few megabytes
_REPLACED = "old-"  # begins the name under which a replaced output waits to be deleted
_DELETIONS_IN_A_TASK = 128  # a fifth of a second on a local disk
_OWN_FILES = {"lock", "state.json"}
_ZARR_METADATA = {".zarray", ".zattrs", ".zgroup", ".zmetadata", "zarr.json"}
_NO_LOCKS = {errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}  # 524: Linux's ENOTSUPP


@dataclass(frozen=True)
class State:
    attempt: str
    identity: dict[str, Any]
    chunks: int = 0
    publishing: bool = False

    def check_resumable(self, identity: dict[str, Any], target: Location) -> None:
        """Refuse to give up finished chunks because the run has changed."""
        changed = first_change(self.identity, identity)
        if changed and (self.publishing or self.chunks_done(partial_folder(target))):
            raise HsiscaleError(
                f"cannot resume {target}: the {changed} changed since it was begun; "
                f"go back to the earlier {changed}, or pass `overwrite=True` to start afresh"
            )

    def chunks_done(self, folder: Location) -> int:
        return self.chunks if self.publishing else len((folder / self.attempt / "done").names())

    @classmethod
    def read(cls, folder: Location) -> Self | None:
        try:
            values = json.loads((folder / "state.json").read())
            if values.pop("format_version") <= FORMAT_VERSION:
                return cls(**values) if values["attempt"].isalnum() else None
        except HsiscaleError:
            raise
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
            return None
        raise HsiscaleError(f"{folder} was left by a newer hsiscale; upgrade to resume it, or delete it")


def partial_folder(target: Location) -> Location:
    """An ENVI output has one, by whichever of its two files it is named."""
    named = target.parent / envi_files(Path(target.name))[0].name if target.name else target
    return named.with_ending(PARTIAL_SUFFIX)


def progress_of(place: Location) -> str | None:
    """How far an unfinished run for this output got, or None if there is none. A path inside its folder will do."""
    for folder in [partial_folder(place), *(above for above in place.enclosing if above.name.endswith(PARTIAL_SUFFIX))]:
        if (state := State.read(folder)) and state.identity:
            if not state.chunks:
                return "0% done, no chunk is written yet"
            done = state.chunks_done(folder)
            return f"{100 * done // state.chunks}% done, {done} of {state.chunks} chunks are written"
    return None


class Workspace:
    def __init__(self, target: Location, overwrite: bool) -> None:
        self.target, self._overwrite = target, overwrite
        self._folder = partial_folder(target)
        self._state = State.read(self._folder) or State(_new_name(), {})
        self._declared: dict[str, Any] = {}

    @property
    def attempt(self) -> Location:
        """Each attempt has its own folder, so a straggler of an abandoned one cannot spoil the next."""
        return self._folder / self._state.attempt

    @property
    def ready(self) -> Location:
        return self.attempt / "ready"

    @property
    def staged(self) -> Location:
        """The Zarr store from which another format is exported."""
        return self.attempt / "staged.zarr"

    @property
    def scenes(self) -> Location:
        """The folder of a stack's restored scenes."""
        return self.attempt / "scenes"

    @property
    def statistics(self) -> Location:
        return self.attempt / "statistics.npz"

    @property
    def complete(self) -> bool:
        """Whether all that is left to do is `publish`."""
        return self._state.publishing

    def claim(self, identity: dict[str, Any]) -> None:
        """Go on with the work that is here if it agrees with `identity`, which may be declared a part at a time."""
        self._declared |= json.loads(json.dumps(identity))
        if not self._overwrite:
            self._state.check_resumable(self._declared, self.target)
        if first_change(self._state.identity, self._declared):
            self._state = State(_new_name(), {})
        self._update(identity=self._state.identity | self._declared)
        for name in set(self._folder.names()) - _OWN_FILES - {self._state.attempt}:
            (self._folder / name).remove()
        for folder in (self.attempt / "done", self.attempt / "balance", self.ready):
            folder.make_folder()

    def cleared(self) -> Location:
        """The output's place among the ready files, emptied of what an interrupted writer left."""
        self.ready.remove()
        self.ready.make_folder()
        return self.ready / self.target.name

    def expect(self, chunks: int) -> None:
        self._update(chunks=chunks)

    def finished_chunks(self) -> dict[Index, Outcome]:
        marks = (map(int, name.split(".")) for name in (self.attempt / "done").names() if name[0].isdigit())
        return {(i, j): Outcome(iterations, bool(converged)) for i, j, iterations, converged in marks}

    def balance(self) -> Balance | None:
        """Of all the chunks, whichever run solved them."""
        folder, total = self.attempt / "balance", None
        names = sorted(name for name in folder.names() if name[-1].isdigit())
        for part in pieces(len(names), _BALANCES_AT_ONCE):
            total = Balance.merged([total, *map(Balance.from_bytes, folder.read_files(names[part]))])
        return total

    def publish(self, names: list[str], outdated: list[Location], form: dict[str, Any]) -> None:
        """Put the ready files in the output's place, and delete the outdated ones that none of them replaces.

        The last name is the one by which readers know the rest. `form` is what these files, unlike the work that
        led to them, are tied to; it joins the identity.
        """
        if not self._ours():
            raise HsiscaleError(f"another run took over {self.target}; let it finish, or choose another output")
        waiting = [name for name in names if (self.ready / name).exists()]
        for file in [] if self.complete else outdated:
            if file.name not in waiting:
                file.remove_file()
        self._update(publishing=True, identity=self._state.identity | form)
        # These go now, since a run that is killed once its output is there is not resumed.
        for used in (self.staged, self.scenes):
            _remove_in_tasks(used)
        if (ready := self.ready.local) and (target := self.target.local):
            _swap(ready, target.parent, waiting)
        elif waiting:
            _copy_into_place(self.ready, self.target.parent, waiting)
        self.abandon()

    def abandon(self) -> None:
        # Deleting what is left may take long, and a run that finds it must not take it for work of its own.
        replaced = [self.attempt / name for name in self.attempt.names() if name.startswith(_REPLACED)]
        self._update(attempt=_new_name(), identity={}, chunks=0, publishing=False)
        for old in replaced:
            _remove_in_tasks(old)
        self._discard()

    def give_up(self, error: BaseException) -> None:
        """Leave nothing behind, unless there is work that the same command can use."""
        refused = isinstance(error, HsiscaleError) and not isinstance(error, TaskError | StorageError)
        useful = self.complete or self.finished_chunks() or self.scenes.names()
        if not useful and (refused or not self.statistics.exists()) and self._ours():
            self._discard()

    def _ours(self) -> bool:
        found = State.read(self._folder)
        return found is not None and found.attempt == self._state.attempt

    def _discard(self) -> None:
        for name in sorted(self._folder.names(), key=_OWN_FILES.__contains__):
            if name != "lock":
                (self._folder / name).remove()

    def _update(self, **changes: Any) -> None:
        self._state = replace(self._state, **changes)
        content = json.dumps({"format_version": FORMAT_VERSION, **asdict(self._state)})
        (self._folder / "state.json").write(content.encode())


def mark_finished(attempt: Location, index: Index, outcome: Outcome) -> None:
    if outcome.balance:
        (attempt / "balance" / f"{index[0]}.{index[1]}").write(outcome.balance.to_bytes())
    (attempt / "done" / f"{index[0]}.{index[1]}.{outcome.iterations}.{outcome.converged:d}").write(b"")


def check_workspace(target: Location) -> None:
    folder = partial_folder(target)
    others = {name for name in folder.names() if not name.endswith(".draft")} - _OWN_FILES
    if (State.read(folder) is None and others) or (folder.local and folder.local.is_file()):
        raise HsiscaleError(
            f"{folder} is in the way and is not an unfinished output; move it, or choose another output"
        )


@contextmanager
def workspace(target: Location, overwrite: bool) -> Iterator[Workspace]:
    with _locked(partial_folder(target), target):
        work = Workspace(target, overwrite)
        try:
            yield work
        except BaseException as error:
            with suppress(OSError):  # for the same cause, which it would hide
                work.give_up(error)
            raise


@contextmanager
def _locked(folder: Location, target: Location) -> Iterator[None]:
    """The operating system frees the lock when its holder dies. For a URL it keeps out runs on this machine."""
    folder.make_folder()
    digest = hashlib.sha256(folder.address.encode()).hexdigest()[:24]
    file = folder.local / "lock" if folder.local else Path(tempfile.gettempdir(), f"hsiscale-{digest}.lock")
    with ExitStack() as held:
        try:
            held.enter_context(locket.lock_file(str(file), timeout=0))
        except (locket.LockError, FileNotFoundError) as error:
            raise HsiscaleError(f"another run is writing {target}; let it finish, or choose another output") from error
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            message = f"the file system of {file.parent} has no locks, so take care that no other run writes {target}"
            warnings.warn(message, HsiscaleWarning, stacklevel=1)
        try:
            yield
        finally:
            with suppress(OSError):
                if not folder.local or folder.names() == ["lock"]:
                    file.unlink()
                    if folder.local:
                        folder.local.rmdir()


def _remove_in_tasks(folder: Location) -> None:
    """Deleting takes about a second a gigabyte, which the one client of a campaign cannot spare."""
    if len(files := folder.files()) > _DELETIONS_IN_A_TASK:
        with suppress(TaskError):  # a cluster that has gone leaves the rest to this process
            run_all([partial(_remove_files, folder, files[part]) for part in pieces(len(files), _DELETIONS_IN_A_TASK)])
    folder.remove()


def _remove_files(folder: Location, names: list[str]) -> None:
    for name in names:
        (folder / name).remove_file()


def _new_name() -> str:
    return uuid.uuid4().hex[:12]


def _swap(ready: Path, folder: Path, names: list[str]) -> None:
    """Renames only, and safe to repeat from any point."""
    for name in reversed(names):
        old = folder / name
        if old.is_dir() or (old.exists() and len(names) > 1):
            old.rename(ready.parent / (_REPLACED + _new_name()))
    for name in names:
        (ready / name).replace(folder / name)


def _copy_into_place(ready: Location, folder: Location, names: list[str]) -> None:
    """Object stores cannot rename. What makes an output readable goes first and comes last, so half opens nowhere."""
    files, main = ready.files(), folder / names[-1]
    if names[-1] not in files:  # a Zarr store
        for name in _ZARR_METADATA:
            (main / name).remove_file()
    for name in reversed(names) if len(files) > 1 else ():
        (folder / name).remove()

    def turn(file: str) -> tuple[int, int]:
        parts = Path(file).parts
        return names.index(parts[0]), (parts[-1] in _ZARR_METADATA) * (1 + (len(parts) == 2))

    for batch in sorted(set(map(turn, files))):
        ready.copy_files([file for file in files if turn(file) == batch], folder)
