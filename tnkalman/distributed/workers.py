"""Runs a function on each partition, and leaves the results where they were made.

Every task is a pure function of its arguments. So if a worker dies, Dask makes what it held again.
Left to itself, Dask also moves data to idle workers. During the sweeps that would copy partitions
back and forth, so those tasks are pinned to the worker that holds their partition.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, Protocol, TypeAlias, TypeVar

import dask

from tnkalman.backends.ordering import current_optimizer, ordered_by

PATIENCE = 2.0
"""The seconds to wait for results before looking for a lost worker."""

Result = TypeVar("Result")
Held: TypeAlias = Sequence[Any]
"""A value for each partition, which may be on a worker."""


class Workers(Protocol):
    def hold(self, tasks: Sequence[Any]) -> Held:
        """Start these delayed tasks."""

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        """The function of each partition's arguments."""

    def gather(self, values: Held) -> list[Any]:
        """The values themselves, in the order of the partitions."""

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        """Do work whose tasks take one of these values first, and run where that value is. If a
        worker is lost, the work is called again once its values have been made anew."""


class _WorkerLost(Exception):
    """A task is pinned to a worker that has gone, and will never run."""


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.holders: dict[Any, list[str]] = {}

    def hold(self, tasks: Sequence[Any]) -> Held:
        return self.client.compute(list(tasks))

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        function = ordered_by(current_optimizer(), function)
        return [
            self.client.submit(function, *each, pure=False, workers=self.holders.get(each[0].key))
            for each in zip(*arguments)
        ]

    def gather(self, values: Held) -> list[Any]:
        patience = PATIENCE
        while True:
            try:
                return self.client.sync(self._gathered, list(values), callback_timeout=patience)
            except TimeoutError:
                if set(chain(*self.holders.values())) - set(self.client.nthreads()):
                    raise _WorkerLost from None
                patience *= 1.5  # so that a long transfer gets through

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        from distributed import wait

        while True:
            wait(values)
            held = self.client.who_has(values)
            self.holders = {key: list(found[:1]) for key, found in held.items() if found}
            try:
                return work()
            except _WorkerLost:
                continue
            finally:
                self.holders = {}

    async def _gathered(self, values: list[Any]) -> list[Any]:
        return await self.client.gather(values, asynchronous=True)


class LocalWorkers:
    """Dask's local scheduler. The values are held in this process."""

    def hold(self, tasks: Sequence[Any]) -> Held:
        return dask.compute(*tasks)

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        function = ordered_by(current_optimizer(), function)
        # Bound by `partial`, the arguments are not searched for tasks.
        return self.hold([dask.delayed(partial(function, *each))() for each in zip(*arguments)])

    def gather(self, values: Held) -> list[Any]:
        return list(values)

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        return work()


def current_workers() -> Workers:
    """Those of the user's client, if there is one."""
    try:
        from distributed import get_client

        return ClusterWorkers(get_client())
    except (ImportError, ValueError):
        return LocalWorkers()
