"""Runs a function on each partition, and leaves the results where they were made."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeAlias, TypeVar

import dask

from tnkalman.backends.ordering import current_optimizer, ordered_by

Result = TypeVar("Result")
Held: TypeAlias = Sequence[Any]
"""A value for each partition, which may be on a worker."""


class Workers(Protocol):
    def hold(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> Held:
        """Start the function on each partition's arguments, which may hold delayed values."""

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        """The function of each partition's arguments."""

    def gather(self, values: Held) -> list[Any]:
        """The values themselves, in the order of the partitions."""

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        """Do work whose tasks take one of these values first, and run where that value is. If a
        worker is lost, the work is called again once its values have been made anew."""


class LocalWorkers:
    """Dask's local scheduler. The values are held in this process."""

    def hold(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> Held:
        return dask.compute(*(dask.delayed(function)(*each) for each in arguments))

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        function = ordered_by(current_optimizer(), function)
        # Bound by `partial`, the arguments are not searched for tasks.
        return dask.compute(*(dask.delayed(partial(function, *each))() for each in zip(*arguments)))

    def gather(self, values: Held) -> list[Any]:
        return list(values)

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        return work()


def current_workers() -> Workers:
    """The workers of the user's client, or else Dask's local scheduler."""
    try:
        from distributed import get_client

        from tnkalman.distributed.cluster import ClusterWorkers

        return ClusterWorkers(get_client())
    except (ImportError, ValueError):
        return LocalWorkers()
