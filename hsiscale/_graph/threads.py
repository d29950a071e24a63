"""One BLAS thread per task: tasks already fill the cores, and sums then do not depend on how many there are."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController


class _Limit:
    """The limit is one for the process, so the first thread in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._in_force = ExitStack()
        self._holders = 0
        self._modules = 0

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            # Finding the libraries is slow, and only an import can bring a new one.
            if imported := self._modules != len(sys.modules):
                self._libraries, self._modules = ThreadpoolController(), len(sys.modules)
            if imported or not self._holders:
                self._in_force.enter_context(self._libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._in_force.close()


single_threaded = _Limit().held


def call_single_threaded(function: Callable[..., Any], *arguments: Any) -> Any:
    """For tasks. A closure over `single_threaded` holds a lock, so it cannot be sent to a cluster."""
    with single_threaded():
        return function(*arguments)
