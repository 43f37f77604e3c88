"""Long work is written as a generator that pauses between short pieces, and returns its result.

Each pause gives the effort of the piece before it: about its milliseconds, worked out from shapes
and never measured. So work that is paced by its effort ends at the same row on every machine.
"""

from collections.abc import Callable, Generator
from threading import RLock
from typing import Any, Generic, TypeAlias, TypeVar

Result = TypeVar("Result")
Work: TypeAlias = Generator[float, None, Result]

PRODUCTS_A_MILLISECOND = 1e7


def effort(n_products: float = 0.0, n_calls: float = 1.0) -> float:
    """That of so many multiply-adds, in so many rounds of a few dozen small calls."""
    return 0.2 * n_calls + n_products / PRODUCTS_A_MILLISECOND


def run_to_end(work: Work[Result], at_each_pause: Callable[[], object] = lambda: None) -> Result:
    while True:
        try:
            next(work)
        except StopIteration as done:
            return done.value
        at_each_pause()


def with_effort(work: Work[Result]) -> Work[tuple[Result, float]]:
    """The same work, which also returns its whole effort."""
    total = 0.0
    while True:
        try:
            total += (spent := next(work))
        except StopIteration as done:
            return done.value, total
        yield spent


class WorkSoFar(Generic[Result]):
    """How far some work has come. It is only a cache, which copies of a model share: the work is a
    pure function, so where this is lost the work is done again."""

    def __init__(self) -> None:
        self.work: Work[Result] | None = None
        self.result: Result | None = None
        self.spent = 0.0
        self.lock = RLock()  # the copies may be on several threads

    def __reduce__(self) -> Any:
        return WorkSoFar, ()

    def result_within(self, start: Callable[[], Work[Result]], allowed: float) -> Result | None:
        """Go on until the effort passes what is allowed, and give the result if it never does."""
        with self.lock:
            if self.result is None:
                work, self.work = self.work, None  # an interrupt ends a generator for good
                if work is None:
                    work, self.spent = start(), 0.0
                try:
                    while self.spent <= allowed:
                        self.spent += next(work)
                    self.work = work
                except StopIteration as done:
                    self.result = done.value
            return self.result if self.spent <= allowed else None
