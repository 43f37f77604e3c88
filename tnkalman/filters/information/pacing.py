"""Spreads the end of a block over the rows that follow it, so that no row waits for a step, a
retuning or a search.

Meanwhile the state goes on answering, and the new rows wait behind the full block. Each of them
allows a fixed effort of the work. The state that results then catches up with them, and takes over.
All of this goes by counts of rows, so nothing depends on the batching or on the machine.
"""

from bisect import bisect_left
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.forecasts import Forecaster
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.state import InformationState, Sighting
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import WorkSoFar
from tnkalman.trains.stacking import StackedFeatures

PACE, MANY_INPUTS = 8.0, 25
"""The effort that a row allows. With more than so many inputs, it grows in proportion."""
ALL_OUTPUTS = 4
"""Several outputs together have at most this many times the pace."""
HURRY = 1024
"""After this many rows the pace has tripled, which bounds the rows that wait."""
AT_ONCE, FEW_ROWS = 1, 16
"""A block that ends within the first so many rows is not paced, and within the next has twice the
pace, since each row still changes much."""
HEAD_START = 3
"""A filter that does not tune itself gives the row that fills a block the effort of so many. That
mostly ends the step, which spares a batch the rows that would be predicted twice."""
CATCH_UP = 32
"""The rows that the new state takes for each one that arrives."""


class BlockJob(NamedTuple):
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
        allowed = partial(self._allowed, settings)
        if self.so_far.result_within(start, allowed(n_later)) is None:
            return None
        return bisect_left(range(n_later + 1), self.so_far.spent, key=allowed)

    def caught_up(
        self, ops: Backend, settings: InformationSettings, count: int
    ) -> InformationState:
        """The successor, once it has had this many of the later rows."""
        state = self.successor or self.so_far.result
        assert state
        columns = [np.concatenate(each) for each in zip(*self.later)]
        for first in range(state.n_rows - self.closed.n_rows, count, CATCH_UP):
            tile = Measurements(*(each[first : first + CATCH_UP] for each in columns))
            state = state.with_all(ops, settings, tile)
        return state

    def _allowed(self, settings: InformationSettings, n_later: int) -> float:
        if (n_rows := self.closed.posterior.n_rows) <= AT_ONCE:
            return np.inf
        pace = PACE * max(len(self.closed.waiting.sizes) / MANY_INPUTS, 1.0)
        pace *= min(2 if n_rows <= FEW_ROWS else 1, ALL_OUTPUTS / settings.n_outputs)
        return pace * (n_later + (1 if settings.tunes else HEAD_START)) * (1 + n_later / HURRY)


class StreamState(NamedTuple):
    """All that a TNIF holds."""

    current: InformationState
    """The state that answers."""
    forecaster: Forecaster
    job: BlockJob | None = None

    @classmethod
    def of(cls, state: InformationState) -> "StreamState":
        return cls(state, Forecaster.first(state.tuning.feature_map.basis.n_inputs))

    @property
    def nbytes(self) -> int:
        (tuning, posterior), forecaster = self.current, self.forecaster
        held = _arrays_in((posterior, tuning[2:], forecaster.follower, forecaster.pending))
        return sum({id(each): each.nbytes for each in held}.values())

    def advance(
        self, ops: Backend, settings: InformationSettings, new: Measurements, seen: Sighting | None
    ) -> tuple["StreamState", Prediction, str]:
        """As `InformationState.advance`, and with the work that those rows allow."""
        (before, forecaster, job), tuning = self, self.current.tuning
        if len(new.y) > 1:
            new = new.take(slice(self._room(ops, settings, len(new.y))))
        current, made, complaint = before.advance(ops, settings, new, seen)
        if not (count := len(made.mean)):
            return self, made, complaint
        new = new if count == len(new.y) else new.take(slice(count))
        if current.tuning.n_repeats > tuning.n_repeats:
            forecaster = forecaster.after_gap(tuning, count)
        else:
            forecaster = forecaster.with_rows(tuning, new, made)
        if job:
            job = job._replace(later=(*job.later, Measurements(*map(np.array, new))))
        elif current.posterior.is_full(settings):
            job = BlockJob(current, (), WorkSoFar())
        return StreamState(current, forecaster, job)._after_work(ops, settings), made, complaint

    def followed_by(self, state: InformationState) -> "StreamState":
        """The stream with another state, which has had the same rows."""
        return StreamState(state, self.forecaster.carried_over(self.current, state))

    def settled(self, ops: Backend, settings: InformationSettings) -> InformationState:
        """The state with its job done at once."""
        if self.job is None:
            return self.current
        self.job.so_far.result_within(partial(self.job.closed.end_block, ops, settings), np.inf)
        return self.job.caught_up(ops, settings, self._n_later)

    @property
    def _n_later(self) -> int:
        return self.current.n_rows - self.job.closed.n_rows if self.job else 0

    def _room(self, ops: Backend, settings: InformationSettings, count: int) -> int:
        """How many of so many rows the present state takes."""
        if self.job is None:
            return self.current.posterior.room(settings)
        finished = self.job.finished_at(ops, settings, self._n_later + count)
        return count if finished is None else max(_caught_up_at(finished) - self._n_later, 1)

    def _after_work(self, ops: Backend, settings: InformationSettings) -> "StreamState":
        job, count = self.job, self._n_later
        if job is None or (finished := job.finished_at(ops, settings, count)) is None:
            return self
        if count < _caught_up_at(finished):
            successor = job.caught_up(ops, settings, CATCH_UP * (count - finished))
            return self._replace(job=job._replace(successor=successor))
        after = self.followed_by(state := job.caught_up(ops, settings, count))
        is_full = state.posterior.is_full(settings)
        return after._replace(job=BlockJob(state, (), WorkSoFar())) if is_full else after


def _caught_up_at(finished: int) -> int:
    """The first count of later rows that is at most `CATCH_UP` times those after `finished`."""
    return -(-CATCH_UP * finished // (CATCH_UP - 1))


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, StackedFeatures):
        yield value.array
    elif isinstance(value, tuple | list):
        for each in value:
            yield from _arrays_in(each)
