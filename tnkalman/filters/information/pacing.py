"""Spreads the end of a block over the rows that follow it, so that no row waits for a step, a
retuning or a search.

Meanwhile the state goes on answering, and the new rows wait behind the full block. Each of them
allows a fixed effort of the work. The state that results then catches up with them, and takes over.
All of this goes by counts of rows, so nothing depends on the batching or on the machine.
"""

from bisect import bisect_left
from functools import partial
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.state import InformationState, Sighting
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import WorkSoFar

PACE, MANY_INPUTS = 8.0, 25
"""The effort that a row allows. With more than so many inputs, it grows in proportion."""
HURRY = 1024
"""After this many rows the pace has tripled, which bounds the rows that wait."""
FEW_ROWS = 16
"""Up to here a block ends at once. That is quick, and each row changes much."""
CATCH_UP = 32
"""The rows that the new state takes for each one that arrives."""


class Job(NamedTuple):
    """The work of ending a block, which is a pure function of `closed`."""

    closed: InformationState
    """The state as its block became full."""
    later: tuple[Measurements, ...]
    """The rows since, in the batches in which they were taken."""
    so_far: WorkSoFar[InformationState]
    successor: InformationState | None = None
    """The result, with some tiles of the later rows."""

    def finished_at(self, ops: Backend, settings: InformationSettings, n_later: int) -> int | None:
        """Do the work that so many later rows allow. If that ends it, tell how many it took."""
        start = partial(self.closed.end_block, ops, settings)
        if self.so_far.result_within(start, self._allowed(n_later)) is None:
            return None
        return bisect_left(range(n_later + 1), self.so_far.spent, key=self._allowed)

    def caught_up(self, ops: Backend, settings: InformationSettings, count: int) -> "Job":
        """The job whose successor has had this many of the later rows."""
        state = self.successor or self.so_far.result
        assert state
        if count:
            rows = Measurements(*map(np.concatenate, zip(*self.later)))
        while (done := state.n_rows - self.closed.n_rows) < count:
            tile = rows.take(slice(done, min(done - done % CATCH_UP + CATCH_UP, count)))
            state, made, _ = state.advance(ops, settings, tile)
            if not len(made.mean):  # it would overflow in the new units, and can be refused no more
                state = state._replace(tuning=state.tuning.without_a_row())
        return self._replace(successor=state)

    def _allowed(self, n_later: int) -> float:
        if self.closed.posterior.n_rows <= FEW_ROWS:
            return np.inf
        width = max(len(self.closed.waiting.sizes) / MANY_INPUTS, 1.0)
        return PACE * width * (n_later + 1) * (1 + n_later / HURRY)


class PacedState(NamedTuple):
    current: InformationState
    """The state that answers."""
    job: Job | None = None

    def advance(
        self, ops: Backend, settings: InformationSettings, new: Measurements, seen: Sighting | None
    ) -> tuple["PacedState", Prediction, str]:
        """As `InformationState.advance`, and with the work that those rows allow."""
        if len(new.y) > 1:
            new = new.take(slice(self._room(ops, settings, len(new.y))))
        after, made, complaint = self.with_rows(ops, settings, new, seen)
        return after._after_work(ops, settings) if len(made.mean) else self, made, complaint

    def with_rows(
        self,
        ops: Backend,
        settings: InformationSettings,
        new: Measurements,
        seen: Sighting | None = None,
    ) -> tuple["PacedState", Prediction, str]:
        """Let some of these rows wait, and do no work."""
        job, (current, made, complaint) = self.job, self.current.advance(ops, settings, new, seen)
        if job:
            taken = Measurements(*(column[: len(made.mean)].copy() for column in new))
            job = job._replace(later=(*job.later, taken))
        return PacedState(current, job), made, complaint

    def with_job(self) -> "PacedState":
        return PacedState(self.current, Job(self.current, (), WorkSoFar()))

    def settled(self, ops: Backend, settings: InformationSettings) -> InformationState:
        """The state with its job done at once."""
        if self.job is None:
            return self.current
        self.job.so_far.result_within(partial(self.job.closed.end_block, ops, settings), np.inf)
        successor = self.job.caught_up(ops, settings, self._n_later).successor
        assert successor
        return successor

    @property
    def _n_later(self) -> int:
        return self.current.n_rows - self.job.closed.n_rows if self.job else 0

    def _room(self, ops: Backend, settings: InformationSettings, count: int) -> int:
        """How many of so many rows the present state takes."""
        if self.job is None:
            return self.current.posterior.room(settings)
        finished = self.job.finished_at(ops, settings, self._n_later + count)
        return count if finished is None else max(_caught_up_at(finished) - self._n_later, 1)

    def _after_work(self, ops: Backend, settings: InformationSettings) -> "PacedState":
        if self.job is None:
            is_full = self.current.posterior.is_full(settings)
            return self.with_job()._after_work(ops, settings) if is_full else self
        if (finished := self.job.finished_at(ops, settings, count := self._n_later)) is None:
            return self
        if count < _caught_up_at(finished):
            job = self.job.caught_up(ops, settings, CATCH_UP * (count - finished))
            return self._replace(job=job)
        after = PacedState(self.settled(ops, settings))
        return after.with_job() if after.current.posterior.is_full(settings) else after


def _caught_up_at(finished: int) -> int:
    """The first count of later rows that is at most `CATCH_UP` times those after `finished`."""
    return -(-CATCH_UP * finished // (CATCH_UP - 1))
