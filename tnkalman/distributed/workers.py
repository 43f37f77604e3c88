"""Runs a function on each partition, and leaves the results where they were made.

Every task is a pure function of its arguments. So if a worker dies, Dask makes what it held again.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias

import dask

Held: TypeAlias = Sequence[Any]
"""A value for each partition, which may be on a worker."""


class Workers(Protocol):
    def hold(self, tasks: Sequence[Any]) -> Held:
        """Start these delayed tasks."""

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        """The function of each partition's arguments."""

    def gather(self, values: Held) -> list[Any]:
        """The values themselves, in the order of the partitions."""


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self.client = client

    def hold(self, tasks: Sequence[Any]) -> Held:
        return self.client.compute(list(tasks))

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        return self.client.map(function, *arguments, pure=False)

    def gather(self, values: Held) -> list[Any]:
        return self.client.gather(list(values))


class LocalWorkers:
    """Dask's local scheduler. The values are held in this process."""

    def hold(self, tasks: Sequence[Any]) -> Held:
        return dask.compute(*tasks)

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        # Bound by `partial`, the arguments are not searched for tasks.
        return self.hold([dask.delayed(partial(function, *each))() for each in zip(*arguments)])

    def gather(self, values: Held) -> list[Any]:
        return list(values)


def current_workers() -> Workers:
    """Those of the user's client, if there is one."""
    try:
        from distributed import get_client

        return ClusterWorkers(get_client())
    except (ImportError, ValueError):
        return LocalWorkers()
