"""Long work reports here, and whoever shows progress listens here, so that neither knows the other."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, int, int], None]

_listener: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reporting(progress: Progress) -> Iterator[None]:
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


def advance(stage: str, done: int, total: int) -> None:
    """Say that `done` of `total` voxels are through a stage. Call it from the thread that started the work."""
    if listener := _listener.get():
        listener(stage, done, total)
