"""A learner for each output, the stream's clock, and what the user is warned of."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tnkalman.errors import warn
from tnkalman.pauses import Work
from tnkalman.regression.data.clock import Clock, Times
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.learner import Learner
from tnkalman.regression.options import Options
from tnkalman.validation import Floats, Mask


class Model(NamedTuple):
    learners: tuple[Learner, ...]
    n_given: int = 0
    """All rows so far, the skipped ones too."""
    clock: Clock = Clock()
    n_reported: int = 0
    """The number of outliers at the last warning about them."""
    order_reported: bool = False

    @classmethod
    def unfitted(cls, n_inputs: int, n_outputs: int, options: Options) -> "Model":
        return cls((Learner.unfitted(n_inputs, options),) * n_outputs)

    @classmethod
    def fit_table(
        cls, outputs: Sequence[Rows], options: Options, randoms: Sequence[np.random.RandomState]
    ) -> Work["Model"]:
        """In `outputs`, a y of NaN marks a row to skip."""
        tables, learners = [_drop_missing_targets(rows) for rows in outputs], []
        if not all(rows.size for rows in tables):
            raise ValueError("there is no row to fit: every weight is zero or every y is missing")
        for rows, random in zip(tables, randoms):
            learners.append((yield from Learner.fit_table(rows, options, random)))
        return cls(tuple(learners), outputs[0].size)

    @property
    def n_inputs(self) -> int:
        return self.learners[0].n_inputs

    @property
    def categorical(self) -> tuple[int, ...]:
        return self.learners[0].memory.options.categorical

    def times_of(self, times: Times | None, count: int) -> Floats:
        """The model's own times for the stream's next rows."""
        return self.clock.convert(times, self.n_given, count)

    def update(self, outputs: Sequence[Rows], times: Times | None, options: Options) -> "Model":
        model, done = self, 0
        if not self.clock.kind:
            counts_steps = any(each.memory.rows.time.any() for each in self.learners)
            model = self._replace(clock=self.clock.start(times, self.n_given, counts_steps))
        for index in model.clock.find_new_times(times):
            assert times
            model = model._learn(outputs, times, slice(done, index), options)
            model, done = model._add_time(float(times.values[index])), index
        return model._learn(outputs, times, slice(done, outputs[0].size), options)

    def _learn(
        self, outputs: Sequence[Rows], times: Times | None, part: slice, options: Options
    ) -> "Model":
        count = int(part.stop - part.start)
        if count < outputs[0].size:
            outputs, times = [rows.take(part) for rows in outputs], times and times.take(part)
        stamps: dict[str, Any] = {
            "number": self.n_given + np.arange(count),
            "time": self.times_of(times, count),
        }
        learners = tuple(
            learner.update(_drop_missing_targets(rows._replace(**stamps)), options)
            for learner, rows in zip(self.learners, outputs)
        )
        return self._replace(learners=learners, n_given=self.n_given + count)

    def _add_time(self, time: float) -> "Model":
        clock = self.clock.add_time(time)
        if (factor := self.clock.unit / clock.unit) == 1:
            return self._replace(clock=clock)
        learners = (each.with_times_scaled(factor, clock.first_number) for each in self.learners)
        return self._replace(learners=tuple(learners), clock=clock)

    def refit(self, options: Options) -> Work["Model"]:
        learners = []
        for learner in self.learners:
            learners.append((yield from learner.refit(options)))
        return self._replace(learners=tuple(learners))

    def widen(self, values: Floats) -> "Model":
        return self._replace(learners=tuple(each.widen(values) for each in self.learners))

    def with_zeros_missing(self, columns: Mask) -> "Model":
        learners = tuple(each.with_zeros_missing(columns) for each in self.learners)
        return self._replace(learners=learners)

    def issue_warnings(self) -> "Model":
        """Warn of the first outlier and each tenfold rise in their count, and once of sorted y."""
        model, outliers = self, np.concatenate([each.outlier_rows for each in self.learners])
        if len(outliers) > 10 * self.n_reported:
            model = model._replace(n_reported=len(outliers))
            rows = max(self.learners, key=lambda each: len(each.outlier_rows)).held
            weights = 1 / (rows.known + rows.share)
            before, after = (
                np.average(rows.y, weights=w) for w in (weights, weights * ~rows.is_outlier)
            )
            opening = f"{len(outliers)} rows look like outliers. The latest is"
            if len(outliers) == 1:
                opening = "One row looks like an outlier:"
            warn(
                f"{opening} row {outliers.max()} of all those "
                f"given. Setting such rows aside moves the mean of y from {before:.4g} to "
                f"{after:.4g}. wild_rows_ lists them, and keep_wild=True learns them."
            )
        if (
            self.clock.kind
            and not self.order_reported
            and any(each.memory.looks_sorted for each in self.learners)
        ):
            model = model._replace(order_reported=True)
            warn(
                "This stream looks sorted by y, which cannot be told from a drift in time. If the "
                "rows are a table whose order means nothing, use fit, or shuffle them."
            )
        return model


def _drop_missing_targets(rows: Rows) -> Rows:
    return rows.take(~np.isnan(rows.y))
