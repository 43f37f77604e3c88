"""Workers on a `dask.distributed` cluster, any of which may die.

Every task is a pure function of its arguments. So if a worker dies, Dask makes what it held again.
Left to itself, Dask also moves data to idle workers. During the sweeps that would copy partitions
back and forth, so those tasks are pinned to the worker that holds their partition.

A pinned task whose worker has died must be sent again under a new key. Dask counts failures by the
key, so here they are counted by the partition, whose number ends each key. As in Dask, a worker
that retires is no failure.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import dask
from distributed import KilledWorker, wait

from tnkalman.backends.ordering import current_optimizer, ordered_by
from tnkalman.distributed.workers import Held, Result

PATIENCE = 2.0
"""The seconds to wait for results before looking for a lost worker."""


class _WorkerLost(Exception):
    """Tasks are pinned to a worker that has gone, and will never run. The numbers are those of
    the partitions that may have killed it."""

    def __init__(self, numbers: set[int], ran_alone: bool) -> None:
        self.numbers, self.ran_alone = numbers, ran_alone


class ClusterWorkers:
    def __init__(self, client: Any) -> None:
        self.client = client
        self.allowed_failures = client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.allowed_failures
        )
        self.holders: dict[int, str] = {}
        self.on_last_try: set[int] = set()
        """The partitions whose tasks run one at a time, so that a death has one suspect."""

    def hold(self, function: Callable[..., Any], arguments: Sequence[Sequence[Any]]) -> Held:
        task, name = dask.delayed(function), _new_name()
        tasks = [task(*each, dask_key_name=(name, k)) for k, each in enumerate(arguments)]
        return self.client.compute(tasks)

    def map(self, function: Callable[..., Any], *arguments: Held) -> Held:
        function, name, futures = ordered_by(current_optimizer(), function), _new_name(), []
        for each in zip(*arguments):
            number = _number_of(each[0])
            where = {"key": (name, number), "workers": self.holders.get(number)}
            futures.append(self.client.submit(function, *each, **where))
            if number in self.on_last_try:
                self._finish(_wait_for, futures[-1:], ran_alone=True)
        return futures

    def gather(self, values: Held) -> list[Any]:
        results, error = self._finish(self._results_or_error, values)
        if isinstance(error, KilledWorker):
            failed = (each for each in values if each.status == "error")
            raise self._given_up(_number_of(next(failed))) from error
        if error:
            raise error
        return results

    def beside(self, values: Held, work: Callable[[], Result]) -> Result:
        failures = Counter[int]()
        while True:
            wait(values)
            held = self.client.who_has(values)
            found = ((_number_of(each), held.get(each.key)) for each in values)
            self.holders = {number: holders[0] for number, holders in found if holders}
            self.on_last_try = {k for k in self.holders if failures[k] >= self.allowed_failures}
            try:
                return work()
            except _WorkerLost as lost:
                if lost.ran_alone:
                    raise self._given_up(*lost.numbers) from None
                failures.update(lost.numbers)
            finally:
                self.holders, self.on_last_try = {}, set()

    def _finish(self, waiting: Callable[..., Any], values: Held, ran_alone: bool = False) -> Any:
        """Run a coroutine on these futures, and watch for the loss of their workers."""
        patience, numbers = PATIENCE, set(map(_number_of, values))
        while True:
            try:
                return self.client.sync(waiting, list(values), callback_timeout=patience)
            except TimeoutError:
                alive = self.client.nthreads()
                if gone := set(self.holders.values()).difference(alive):
                    dead = set(filter(self._has_died, gone))
                    lost = {k for k, holder in self.holders.items() if holder in dead}
                    is_own = ran_alone and numbers <= lost
                    raise _WorkerLost(numbers if is_own else lost, is_own) from None
                patience *= 1.5  # so that a long transfer gets through

    def _has_died(self, worker: str) -> bool:
        """Whether a worker went without retiring. An earlier one may have had its address."""
        for _, event in reversed(self.client.get_events(worker)):
            if event.get("expected") or event.get("action") == "retired":
                return False
            if event.get("action") == "add-worker":
                break
        return True

    async def _results_or_error(self, values: list[Any]) -> tuple[Any, Exception | None]:
        """A task's error is returned, or its own `TimeoutError` would pass for the polling's."""
        try:
            return await self.client.gather(values, asynchronous=True), None
        except Exception as error:
            return None, error

    def _given_up(self, number: int) -> RuntimeError:
        return RuntimeError(
            f"The work on partition {number} has killed its worker more often than Dask's "
            f"allowed-failures ({self.allowed_failures}). If the workers run out of memory, use "
            "smaller partitions"
        )


async def _wait_for(futures: list[Any]) -> None:
    await wait(futures)


def _new_name() -> str:
    return f"tnkalman-{uuid4().hex}"


def _number_of(future: Any) -> int:
    return future.key[1]
