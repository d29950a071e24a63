"""Two ways to say what may run at once, without saying where: the steps of a plan, and the loops within a step.

By themselves both run in order. The engine makes tasks of the steps, and lends threads to one that runs alone.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar, TypeVarTuple

Item = TypeVar("Item")
Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")

_lent: ContextVar[tuple[Callable[..., Iterator[Any]], int]] = ContextVar("lent_threads", default=(map, 1))


class Steps:
    """Runs the steps of a plan.

    A subclass may give placeholders for their results. So a plan only hands a result to later steps, as it is, in a
    list or by its attributes, and no step changes its arguments.
    """

    def run(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        return function(*arguments)

    def alone(self, function: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
        """For a step that nothing runs beside, so that it may use more threads."""
        return function(*arguments)

    def parts(self, function: Callable[[Item, int], Result], whole: Item, count: int) -> list[Result]:
        """So many parts of a whole, each of which starts a branch of the plan that may stay on a worker of its own."""
        return [self.run(function, whole, number) for number in range(count)]


IN_ORDER = Steps()


class Ended(Exception):
    """A step raises it to end its plan early. That is no failure, so its arguments are for the plan's caller."""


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
