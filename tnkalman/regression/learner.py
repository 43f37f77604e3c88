"""One output's model as it goes through a stream. It is an immutable value.

A row counts as soon as it arrives. Rows wait until a block is full, and are then judged, kept, and
used to nudge the kernel, the blend and the calibration. Now and then a job fits everything again,
a piece with each row. All of this goes by the count of rows, so batching changes nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Self

import numpy as np

from tnkalman.pauses import Work, finished
from tnkalman.regression.caches import PickledWithoutCaches
from tnkalman.regression.data import outliers
from tnkalman.regression.data.pooling import changes_with_time
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.jumps import Jump, latest_jump
from tnkalman.regression.kernels.prior import typical_prior
from tnkalman.regression.kernels.tuning import Adam
from tnkalman.regression.memory import Memory
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.gp import NearestGP
from tnkalman.regression.prediction.predictor import Fit, Predictor, hidden_for
from tnkalman.regression.refitting.job import Job
from tnkalman.regression.refitting.order import AFRESH, CONTINUE, Order
from tnkalman.regression.refitting.refit import Refit, refit
from tnkalman.regression.refitting.schedule import BLOCK_ROWS, Schedule
from tnkalman.validation import Floats, Integers, Mask

MOST_REPORTED = 1000
JUMP_SURPRISE = 3.0
"""A jump is looked for once a block's squared errors are this many times the expected."""
ROWS_BEFORE_SKIPPING = 4000
"""A search costs in proportion to the kept rows, and with many the fit moves slowly. So from this
many on, ever fewer blocks are used to adapt."""


@dataclass(frozen=True, eq=False)
class Learner(PickledWithoutCaches):
    memory: Memory
    waiting: Rows
    n_rows: int
    n_dropped: int
    """Of those, the ones for which the memory had no room."""
    schedule: Schedule
    job: Job | None
    adam: Adam
    dropped_wild: Integers
    """The numbers of the latest wild rows that are no longer kept."""

    @classmethod
    def blank(cls, n_inputs: int, options: Options) -> Self:
        """Nothing is known, not even a scale."""
        zero = Rows.table(np.zeros((1, n_inputs)), np.zeros(1))
        fit, none = Fit.of(typical_prior(zero, options)), zero.take(slice(0))
        return cls(
            Memory(options, none, fit, outliers.Fences.none()),
            none,
            0,
            0,
            Schedule(),
            None,
            Adam.at_rest(),
            none.number,
        )

    @classmethod
    def of_table(
        cls, rows: Rows, options: Options, random: np.random.RandomState
    ) -> Work["Learner"]:
        """The rows are shuffled, unless the options make their order matter."""
        blank = replace(cls.blank(rows.X.shape[1], options), n_rows=rows.size)
        if (options.forgetting or 1) < 1:
            rows = rows._replace(time=np.arange(1.0 - rows.size, 1))
        elif not options.in_blocks:
            rows = rows.without_copies()
            rows = rows.take(random.permutation(rows.size))
        is_wild, fences = outliers.judged(rows, options.categorical, in_time=False)
        rows = rows._replace(wild=is_wild & (not options.keep_wild))
        order = Order(
            rows.tame(), options, None, rows.size, 0, 0, AFRESH, False, random.randint(2**31)
        )
        learner = replace(blank, memory=replace(blank.memory, rows=rows, fences=fences))
        return learner._adopted(order, (yield from refit(order)), int(rows.number.max()) + 1)

    @cached_property
    def predictor(self) -> Predictor:
        memory, options, waiting = self.memory, self.memory.options, self.waiting.tame()
        gp = memory.gp.extended(memory.fit.points(waiting)) if waiting.size else memory.gp
        times = np.concatenate([memory.rows.time[-1:], self.waiting.time])
        # A noise that is set by hand is raised only where the model is an approximation.
        highest = np.inf if self.n_rows >= options.warmup else 1.0
        lowest = 1.0 * options.in_blocks  # a series' own errors flatter it
        bounds = (lowest, np.inf) if options.noise_variance is None else (1.0, highest)
        return Predictor(
            memory.fit,
            gp,
            float(times.max()) if len(times) else 0.0,
            bounds,
            memory.train_at_one,
            memory.fit.train.answers_after(self.n_rows) if memory.fit.train else None,
        )

    @property
    def held(self) -> Rows:
        return self.memory.rows.joined(self.waiting)

    @property
    def wild_rows(self) -> Integers:
        numbers = [rows.number[rows.wild] for rows in (self.memory.rows, self.waiting)]
        return np.sort(np.concatenate([self.dropped_wild, *numbers]))[-MOST_REPORTED:]

    def updated(self, rows: Rows, options: Options) -> "Learner":
        learner, done = self._with_categorical(options.categorical), 0
        while done < rows.size:
            part = rows.take(slice(done, done + learner._room(rows.size - done, options)))
            learner, done = learner._with(part, options), done + part.size
        return learner

    def refitted(self, options: Options) -> Work["Learner"]:
        if not self.held.tame().size:
            return self
        learner = replace(self, job=None)._kept_waiting()
        job = learner._new_job(options, AFRESH)
        return learner._adopted(job.order, (yield from refit(job.order)), job.first_unseen)

    def widened(self, values: Floats) -> "Learner":
        """For new inputs, which had these values so far. The next refit takes them in."""
        memory = replace(self.memory, rows=self.memory.rows.widened(values))
        return replace(self, memory=memory, waiting=self.waiting.widened(values))

    def with_zeros_missing(self, columns: Mask) -> "Learner":
        """For inputs whose zeros have turned out to be missing values. It calls for a refit."""
        memory = replace(self.memory, rows=self.memory.rows.with_zeros_missing(columns))
        return replace(
            self,
            memory=memory,
            waiting=self.waiting.with_zeros_missing(columns),
            job=None,
            schedule=self.schedule._replace(is_called=True),
        )

    def with_times_scaled(self, factor: float, first_number: int) -> "Learner":
        """For the rows from this number on, when the clock changes its unit."""
        memory, waiting = self.memory, self.waiting.with_times_scaled(factor, first_number)
        if (memory.rows.number >= first_number).any():
            rows = memory.rows.with_times_scaled(factor, first_number).in_time_order()
            memory = replace(memory, rows=rows)
        return replace(self, memory=memory, waiting=waiting, job=None)

    def with_waiting_readmitted(self) -> "Learner":
        """For a memory that is not the one which admitted them."""
        return replace(
            self, waiting=self.memory.admitted(self.waiting.take(slice(0)), self.waiting)
        )

    def _with_categorical(self, columns: tuple[int, ...]) -> "Learner":
        """A column shows that it holds categories with its first value, which may come late."""
        if columns == self.memory.options.categorical:
            return self
        options = self.memory.options._replace(categorical=columns)
        memory = replace(self.memory, options=options)
        encoding = memory.fit.prior.plane.encoding
        if not np.isin(columns, encoding.numeric).any():
            return replace(self, memory=memory)
        # Only a model that has never been fitted takes a column without values for numbers.
        fit = self.blank(encoding.n_inputs, options).memory.fit
        return replace(self, memory=replace(memory, fit=fit), job=None)

    def _room(self, most: int, options: Options) -> int:
        """The rows up to the next event: a full block, a job's start, or its end."""
        most = min(most, BLOCK_ROWS - self.waiting.size)
        if self.job is None:
            return max(min(most, self.schedule.next_due(options, self.memory) - self.n_rows), 1)
        ends = (count for count in range(1, most) if self.job.result_at(self.n_rows + count))
        return next(ends, most)

    def _with(self, rows: Rows, options: Options) -> "Learner":
        n_rows = self.n_rows + rows.size
        if self.waiting.size + rows.size < BLOCK_ROWS:
            after = replace(self, waiting=self.memory.admitted(self.waiting, rows), n_rows=n_rows)
        else:
            after = replace(self, waiting=self.waiting.joined(rows), n_rows=n_rows)
            after = after._after_block(options)
        schedule = after.schedule
        if after.job is None and after.n_rows >= schedule.next_due(options, after.memory):
            after = replace(
                after, job=after._new_job(options, schedule.kind_at(after.n_rows, options))
            )
        if after.job and (result := after.job.result_at(after.n_rows)):
            after = after._adopted(after.job.order, result, after.job.first_unseen)
        return after

    def _after_block(self, options: Options) -> "Learner":
        memory, adam, fit = self.memory, self.adam, self.memory.fit
        n_blocks = 1 + isqrt(memory.rows.size // ROWS_BEFORE_SKIPPING)
        if self.n_rows // BLOCK_ROWS % n_blocks:
            return self._kept_waiting()
        if fit.prior.is_tuned and options.auto_refit and isinstance(memory.gp, NearestGP):
            tuner = fit.prior.tuner(memory.options, memory.gp_rows, memory.gp.points)
            kernel, adam = finished(tuner.nudged(memory.gp.index, adam, self.n_rows))
            fit = fit._replace(prior=fit.prior._replace(kernel=kernel))
        after = replace(self, adam=adam)._kept_waiting(fit)
        after = after._adapted(int(self.waiting.number[0]), n_blocks * BLOCK_ROWS)
        may_refit = options.auto_refit and after.job is None
        if may_refit and fit.prior.pools and changes_with_time(after.memory.rows.tame()):
            # This kernel has no terms in time that could follow, so the refit cannot wait.
            return replace(after, job=after._new_job(options, AFRESH))
        return after

    def _adapted(self, first_number: int, n_since: int) -> "Learner":
        """To the block just kept, a third of which is predicted as if it had not come yet.
        `n_since` rows have come since it last adapted."""
        memory, fit, gp, surprise = self.memory, self.memory.fit, self.memory.gp, 0.0
        places = np.flatnonzero((memory.gp_rows.number >= first_number) & memory.gp_rows.steering())
        if len(places := places[places % 6 < 2]):
            predictor, hidden = Predictor(fit, gp, 0.0), hidden_for(places, gp, memory.options)
            fit, surprise = fit.adapted(predictor.held_out(gp.take(places), hidden))
            jump = surprise > JUMP_SURPRISE and latest_jump(predictor, memory.gp_rows, 2 * n_since)
            if jump:
                return self._across(jump)
        is_outgrown = not fit.prior.is_tuned and isinstance(gp, NearestGP)
        overlooks = fit.prior.plane.encoding.overlooks(memory.latest.X)
        schedule = self.schedule.after_block(surprise, is_outgrown or overlooks)
        return replace(self, memory=memory.adapted(fit), schedule=schedule)

    def _across(self, jump: Jump) -> "Learner":
        """Any job is for the rows as they were, and the train may have learnt some later ones."""
        rows, fit = jump.applied(self.memory.rows, self.memory.fit)
        memory, schedule = replace(self.memory, rows=rows, fit=fit), self.schedule
        return replace(self, memory=memory, job=None, schedule=schedule._replace(is_called=True))

    def _kept_waiting(self, fit: Fit | None = None) -> "Learner":
        memory = self.memory
        window, fences = memory.judged(memory.with_values(self.waiting))
        rows = memory.rows.take(slice(memory.rows.size - memory.latest.size)).joined(window)
        learner = replace(
            self, memory=replace(memory, fences=fences), waiting=self.waiting.take(slice(0))
        )
        return learner._keeping(memory.options, rows.in_time_order(), fit or memory.fit)

    def _keeping(self, options: Options, rows: Rows, fit: Fit) -> "Learner":
        kept = rows.thinned(options.memory)
        gone = np.setdiff1d(rows.number[rows.wild], kept.number[kept.wild])
        dropped = np.r_[self.dropped_wild, gone][-MOST_REPORTED:]
        return replace(
            self,
            memory=Memory(options, kept, fit, self.memory.fences),
            dropped_wild=dropped,
            n_dropped=self.n_dropped + rows.size - kept.size,
        )

    def _new_job(self, options: Options, kind: str) -> Job:
        memory = self.memory
        rows = self.held.in_time_order()
        options = memory.options if kind == CONTINUE else options
        is_same = options == memory.options._replace(auto_refit=options.auto_refit)
        order = Order(
            memory.judge_under(options, rows)[0].tame(),
            options,
            memory.fit,
            self.n_rows,
            self.n_dropped,
            self.schedule.first_fresh,
            kind if is_same else AFRESH,
            is_same,
            self.n_rows % 2**31,
        )
        return Job(order, int(rows.number.max()) + 1)

    def _adopted(self, order: Order, result: Refit, first_unseen: int) -> "Learner":
        memory, fit = self.memory, result.fit
        if order.kind == CONTINUE and memory.fit.train:  # the rest has moved on meanwhile
            fit = memory.fit._replace(train=fit.train)
        rows, fences = memory.judge_under(order.options, memory.rows)
        if fit.train:
            by_number = np.argsort(order.rows.number)
            places = np.searchsorted(order.rows.number, rows.number, sorter=by_number)
            places = by_number[np.minimum(places, order.rows.size - 1)]
            fitted, late = result.fitted[places], order.rows.number[places] != rows.number
            fitted[late] = fit.train(rows.X[late]) if late.any() else 0.0
            rows = rows._replace(fitted=fitted)
        schedule = self.schedule.after_job(order.n_rows, first_unseen, order.kind)
        options = order.options._replace(categorical=memory.options.categorical)
        after = replace(self, memory=replace(memory, fences=fences), job=None, schedule=schedule)
        return after._keeping(options, rows, fit).with_waiting_readmitted()
