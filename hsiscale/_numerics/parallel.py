"""Lets a step that runs alone share its loops among threads. Without `lent_threads` they are plain loops."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_lent: ContextVar[tuple[Callable[..., Iterator[Any]], int]] = ContextVar("lent_threads", default=(map, 1))


@contextmanager
def lent_threads(count: int) -> Iterator[None]:
    with ThreadPoolExecutor(count) as pool:
        token = _lent.set((pool.map if count > 1 else map, count))
        try:
            yield
        finally:
            _lent.reset(token)


def each(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `map`. The results keep their order, so their sum does not depend on the threads."""
    return _lent.get()[0](function, items)


def in_parts(function: Callable[[slice], Result], size: int) -> list[Result]:
    """One part of `range(size)` for each thread. It is for work whose values do not depend on where it is cut."""
    count = max(min(_lent.get()[1], size), 1)
    edges = (size * number // count for number in range(count + 1))
    return list(each(function, (slice(*ends) for ends in pairwise(edges))))
