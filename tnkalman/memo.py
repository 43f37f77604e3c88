"""Remembers one result, for as long as the same objects ask for it."""

from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


class Memo:
    """A cache of one result. It is safe between threads, and empty in a pickle or a deep copy."""

    def __init__(self) -> None:
        self._latest: tuple[object, object, Any] = None, None, None

    def get(self, owner: object, key: object, compute: Callable[[], Result]) -> Result:
        """`owner` is compared by identity and must never change, and `key` by equality."""
        latest = self._latest
        if latest[0] is not owner or latest[1] != key:
            latest = self._latest = owner, key, compute()
        return latest[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()
