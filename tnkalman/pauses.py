"""Long work is written as a generator that pauses between short pieces, and returns its result."""

from collections.abc import Callable, Generator
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")
Work: TypeAlias = Generator[None, None, Result]


def run_to_end(work: Work[Result], at_each_pause: Callable[[], object] = lambda: None) -> Result:
    while True:
        try:
            next(work)
        except StopIteration as done:
            return done.value
        at_each_pause()
