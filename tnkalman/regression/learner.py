"""One output's model as it goes through a stream. It is an immutable value.

A row counts as soon as it arrives. Rows wait until a block is full. They are then screened for
outliers, stored, and used to adapt the kernel, the blend and the calibration. Now and then a job
fits everything again, a piece with each row. All of this goes by the count of rows, so batching
changes nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Self

import numpy as np

from tnkalman.likelihood.kernel import Kernel
from tnkalman.pauses import Work, run_to_end
from tnkalman.regression.caches import PickledWithoutCaches
from tnkalman.regression.data import outliers
from tnkalman.regression.data.pooling import changes_with_time
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.jumps import Jump, find_latest_jump
from tnkalman.regression.kernels.prior import Prior, guess_prior
from tnkalman.regression.kernels.tuning import Adam
from tnkalman.regression.memory import Memory
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.gp import NearestGP
from tnkalman.regression.prediction.predictor import Fit, Predictor, choose_hidden
from tnkalman.regression.refitting.job import Job
from tnkalman.regression.refitting.refit import Refit, refit
from tnkalman.regression.refitting.schedule import BLOCK_ROWS, Schedule
from tnkalman.regression.refitting.spec import CONTINUE, FROM_SCRATCH, RefitSpec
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
    """The number of rows for which the memory had no room."""
    schedule: Schedule
    job: Job | None
    adam: Adam
    dropped_outliers: Integers
    """The numbers of the latest outliers that are no longer kept."""

    @classmethod
    def unfitted(cls, n_inputs: int, options: Options) -> Self:
        """Nothing is known, not even a scale."""
        zero = Rows.table(np.zeros((1, n_inputs)), np.zeros(1))
        fit, none = Fit.of(guess_prior(zero, options)), zero.take(slice(0))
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
    def fit_table(
        cls, rows: Rows, options: Options, random: np.random.RandomState
    ) -> Work["Learner"]:
        """The rows are shuffled, unless the options make their order matter."""
        unfitted = replace(cls.unfitted(rows.X.shape[1], options), n_rows=rows.size)
        if (options.forgetting or 1) < 1:
            rows = rows._replace(time=np.arange(1.0 - rows.size, 1))
        elif not options.in_blocks:
            rows = rows.merge_duplicates()
            rows = rows.take(random.permutation(rows.size))
        is_outlier, fences = outliers.detect(rows, options.categorical, in_time=False)
        rows = rows._replace(is_outlier=is_outlier & (not options.keep_wild))
        spec = RefitSpec(
            rows.drop_outliers(),
            options,
            None,
            rows.size,
            0,
            0,
            FROM_SCRATCH,
            False,
            random.randint(2**31),
        )
        learner = replace(unfitted, memory=replace(unfitted.memory, rows=rows, fences=fences))
        return learner._adopt(spec, (yield from refit(spec)), int(rows.number.max()) + 1)

    @cached_property
    def predictor(self) -> Predictor:
        memory, options, waiting = self.memory, self.memory.options, self.waiting.drop_outliers()
        gp = memory.gp.extend(memory.fit.points(waiting)) if waiting.size else memory.gp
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
    def fit(self) -> Fit:
        return self.memory.fit

    @property
    def prior(self) -> Prior:
        return self.fit.prior

    @property
    def kernel(self) -> Kernel:
        return self.prior.kernel

    @property
    def n_inputs(self) -> int:
        return self.waiting.X.shape[1]

    @property
    def held(self) -> Rows:
        return self.memory.rows.join(self.waiting)

    @property
    def outlier_rows(self) -> Integers:
        numbers = [rows.number[rows.is_outlier] for rows in (self.memory.rows, self.waiting)]
        return np.sort(np.concatenate([self.dropped_outliers, *numbers]))[-MOST_REPORTED:]

    def update(self, rows: Rows, options: Options) -> "Learner":
        learner, done = self._with_categorical(options.categorical), 0
        while done < rows.size:
            part = rows.take(
                slice(done, done + learner._count_rows_to_event(rows.size - done, options))
            )
            learner, done = learner._add_rows(part, options), done + part.size
        return learner

    def refit(self, options: Options) -> Work["Learner"]:
        if not self.held.drop_outliers().size:
            return self
        learner = replace(self, job=None)._store_waiting()
        job = learner._start_job(options, FROM_SCRATCH)
        return learner._adopt(job.spec, (yield from refit(job.spec)), job.first_unseen)

    def widen(self, values: Floats) -> "Learner":
        """Add new inputs, which had these values so far. The next refit takes them in."""
        memory = replace(self.memory, rows=self.memory.rows.widen(values))
        return replace(self, memory=memory, waiting=self.waiting.widen(values))

    def with_zeros_missing(self, columns: Mask) -> "Learner":
        """Treat the zeros of these inputs as missing values, and request a refit."""
        memory = replace(self.memory, rows=self.memory.rows.with_zeros_missing(columns))
        return replace(
            self,
            memory=memory,
            waiting=self.waiting.with_zeros_missing(columns),
            job=None,
            schedule=self.schedule._replace(is_requested=True),
        )

    def with_times_scaled(self, factor: float, first_number: int) -> "Learner":
        """Scale the times from this row number on, as when the clock changes its unit."""
        memory, waiting = self.memory, self.waiting.with_times_scaled(factor, first_number)
        if (memory.rows.number >= first_number).any():
            rows = memory.rows.with_times_scaled(factor, first_number).in_time_order()
            memory = replace(memory, rows=rows)
        return replace(self, memory=memory, waiting=waiting, job=None)

    def readmit_waiting(self) -> "Learner":
        """Admit the waiting rows again, after the memory has been replaced."""
        return replace(self, waiting=self.memory.admit(self.waiting.take(slice(0)), self.waiting))

    def _with_categorical(self, columns: tuple[int, ...]) -> "Learner":
        """A column shows that it holds categories with its first value, which may come late."""
        if columns == self.memory.options.categorical:
            return self
        options = self.memory.options._replace(categorical=columns)
        memory = replace(self.memory, options=options)
        encoding = self.prior.encoding
        if not np.isin(columns, encoding.numeric).any():
            return replace(self, memory=memory)
        # Only a model that has never been fitted takes a column without values for numbers.
        fit = self.unfitted(encoding.n_inputs, options).fit
        return replace(self, memory=replace(memory, fit=fit), job=None)

    def _count_rows_to_event(self, most: int, options: Options) -> int:
        """The rows up to the next event: a full block, a job's start, or its end."""
        most = min(most, BLOCK_ROWS - self.waiting.size)
        if self.job is None:
            return max(min(most, self.schedule.next_due(options, self.memory) - self.n_rows), 1)
        ends = (count for count in range(1, most) if self.job.result_at(self.n_rows + count))
        return next(ends, most)

    def _add_rows(self, rows: Rows, options: Options) -> "Learner":
        n_rows = self.n_rows + rows.size
        if self.waiting.size + rows.size < BLOCK_ROWS:
            after = replace(self, waiting=self.memory.admit(self.waiting, rows), n_rows=n_rows)
        else:
            after = replace(self, waiting=self.waiting.join(rows), n_rows=n_rows)
            after = after._finish_block(options)
        schedule = after.schedule
        if after.job is None and after.n_rows >= schedule.next_due(options, after.memory):
            after = replace(
                after, job=after._start_job(options, schedule.kind_at(after.n_rows, options))
            )
        if after.job and (result := after.job.result_at(after.n_rows)):
            after = after._adopt(after.job.spec, result, after.job.first_unseen)
        return after

    def _finish_block(self, options: Options) -> "Learner":
        memory, adam, fit = self.memory, self.adam, self.fit
        n_blocks = 1 + isqrt(memory.rows.size // ROWS_BEFORE_SKIPPING)
        if self.n_rows // BLOCK_ROWS % n_blocks:
            return self._store_waiting()
        if fit.prior.is_tuned and options.auto_refit and isinstance(memory.gp, NearestGP):
            tuner = fit.prior.tuner(memory.options, memory.gp_rows, memory.gp.points)
            kernel, adam = run_to_end(tuner.tune_online(memory.gp.index, adam, self.n_rows))
            fit = fit._replace(prior=fit.prior._replace(kernel=kernel))
        after = replace(self, adam=adam)._store_waiting(fit)
        after = after._adapt(int(self.waiting.number[0]), n_blocks * BLOCK_ROWS)
        may_refit = options.auto_refit and after.job is None
        if may_refit and fit.prior.pools and changes_with_time(after.memory.rows.drop_outliers()):
            # This kernel has no terms in time that could follow, so the refit cannot wait.
            return replace(after, job=after._start_job(options, FROM_SCRATCH))
        return after

    def _adapt(self, first_number: int, n_since: int) -> "Learner":
        """Adapt to the block just stored. A third of it is predicted as if it had not come yet.
        `n_since` rows have come since it last adapted."""
        memory, fit, gp, surprise = self.memory, self.fit, self.memory.gp, 0.0
        indices = np.flatnonzero(
            (memory.gp_rows.number >= first_number) & memory.gp_rows.tuning_mask()
        )
        if len(indices := indices[indices % 6 < 2]):
            predictor, hidden = Predictor(fit, gp, 0.0), choose_hidden(indices, gp, memory.options)
            fit, surprise = fit.adapt(predictor.predict_held_out(gp.take(indices), hidden))
            jump = surprise > JUMP_SURPRISE and find_latest_jump(
                predictor, memory.gp_rows, 2 * n_since
            )
            if jump:
                return self._apply_jump(jump)
        is_outgrown = not fit.prior.is_tuned and isinstance(gp, NearestGP)
        overlooks = fit.prior.encoding.overlooks(memory.latest.X)
        schedule = self.schedule.after_block(surprise, is_outgrown or overlooks)
        return replace(self, memory=memory.adapt(fit), schedule=schedule)

    def _apply_jump(self, jump: Jump) -> "Learner":
        """Shift the earlier rows. Any job is for the rows as they were, so it is dropped. A refit
        is requested, since the train may have learnt some rows from after the jump."""
        rows, fit = jump.apply(self.memory.rows, self.fit)
        memory, schedule = replace(self.memory, rows=rows, fit=fit), self.schedule
        return replace(self, memory=memory, job=None, schedule=schedule._replace(is_requested=True))

    def _store_waiting(self, fit: Fit | None = None) -> "Learner":
        memory = self.memory
        window, fences = memory.flag_outliers(memory.with_values(self.waiting))
        rows = memory.rows.take(slice(memory.rows.size - memory.latest.size)).join(window)
        learner = replace(
            self, memory=replace(memory, fences=fences), waiting=self.waiting.take(slice(0))
        )
        return learner._store(memory.options, rows.in_time_order(), fit or memory.fit)

    def _store(self, options: Options, rows: Rows, fit: Fit) -> "Learner":
        kept = rows.thin(options.memory)
        gone = np.setdiff1d(rows.number[rows.is_outlier], kept.number[kept.is_outlier])
        dropped = np.r_[self.dropped_outliers, gone][-MOST_REPORTED:]
        return replace(
            self,
            memory=Memory(options, kept, fit, self.memory.fences),
            dropped_outliers=dropped,
            n_dropped=self.n_dropped + rows.size - kept.size,
        )

    def _start_job(self, options: Options, kind: str) -> Job:
        memory = self.memory
        rows = self.held.in_time_order()
        options = memory.options if kind == CONTINUE else options
        is_same = options == memory.options._replace(auto_refit=options.auto_refit)
        spec = RefitSpec(
            memory.flag_outliers_under(options, rows)[0].drop_outliers(),
            options,
            memory.fit,
            self.n_rows,
            self.n_dropped,
            self.schedule.first_fresh,
            kind if is_same else FROM_SCRATCH,
            is_same,
            self.n_rows % 2**31,
        )
        return Job(spec, int(rows.number.max()) + 1)

    def _adopt(self, spec: RefitSpec, result: Refit, first_unseen: int) -> "Learner":
        memory, fit = self.memory, result.fit
        if spec.kind == CONTINUE and memory.fit.train:  # the rest has moved on meanwhile
            fit = memory.fit._replace(train=fit.train)
        rows, fences = memory.flag_outliers_under(spec.options, memory.rows)
        if fit.train:
            by_number = np.argsort(spec.rows.number)
            indices = np.searchsorted(spec.rows.number, rows.number, sorter=by_number)
            indices = by_number[np.minimum(indices, spec.rows.size - 1)]
            fitted, late = result.fitted[indices], spec.rows.number[indices] != rows.number
            fitted[late] = fit.train(rows.X[late]) if late.any() else 0.0
            rows = rows._replace(fitted=fitted)
        schedule = self.schedule.after_job(spec.n_rows, first_unseen, spec.kind)
        options = spec.options._replace(categorical=memory.options.categorical)
        after = replace(self, memory=replace(memory, fences=fences), job=None, schedule=schedule)
        return after._store(options, rows, fit).readmit_waiting()
