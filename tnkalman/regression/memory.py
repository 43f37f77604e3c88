"""The kept rows and what is fitted to them. This changes once a block."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.regression.caches import PickledWithoutCaches
from tnkalman.regression.data import outliers
from tnkalman.regression.data.rows import Rows, runs_one_way
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.gp import KeptGP
from tnkalman.regression.prediction.predictor import Fit
from tnkalman.regression.prediction.train import Train
from tnkalman.validation import Floats

SORTED_ROWS = 128


@dataclass(frozen=True, eq=False)
class Memory(PickledWithoutCaches):
    options: Options
    """The options under which the fit was made."""
    rows: Rows
    """The rows are in the order of time."""
    fit: Fit
    fences: outliers.Fences

    @cached_property
    def gp_rows(self) -> Rows:
        return self.fit.prior.rows_for_gp(self.rows.drop_outliers(), self.options)

    @cached_property
    def gp(self) -> KeptGP:
        return self.fit.gp_on(self.gp_rows, self.options)

    @cached_property
    def latest(self) -> Rows:
        return self.rows.take(slice(-outliers.STREAM_ROWS, None))

    @cached_property
    def whole_filter(self) -> TNSRKF | None:
        """The filter that the user sees as `filter_`. It is made only on request, since no answer
        of the model needs its square root."""
        if not isinstance(train := self.fit.train, Train):
            return train.filter if train else None
        return train.whole_filter(self.rows.drop_outliers())

    def adapt(self, fit: Fit) -> "Memory":
        """Take a fit that differs only in its blends and calibrations, so the GP serves again."""
        memory = replace(self, fit=fit)
        vars(memory).update(gp=self.gp, gp_rows=self.gp_rows)
        return memory

    def with_values(self, rows: Rows) -> Rows:
        return (
            rows._replace(fitted=self.fit.train(rows.X)) if self.fit.train and rows.size else rows
        )

    def flag_outliers(self, rows: Rows) -> tuple[Rows, outliers.Fences]:
        """Return the latest rows and then these, screened anew. Past the stream's start, an older
        row can lose its flag but not gain one, or a jump would make outliers of its past."""
        window = self.latest.join(rows)
        if self.options.keep_wild:
            return window, self.fences
        is_outlier, fences = outliers.detect(window, self.options.categorical, in_time=True)
        if self.rows.size >= min(outliers.STREAM_ROWS, self.options.memory):
            is_outlier[: self.latest.size] &= self.latest.is_outlier
        return window._replace(is_outlier=is_outlier), fences

    def flag_outliers_under(self, options: Options, rows: Rows) -> tuple[Rows, outliers.Fences]:
        """Flag the outliers as these options ask, which may differ from the memory's own."""
        if options.keep_wild:
            return rows._replace(is_outlier=np.zeros(rows.size, dtype=bool)), self.fences
        if not self.options.keep_wild or not rows.size:
            return rows, self.fences
        is_outlier, fences = outliers.detect(rows, self.options.categorical, bool(rows.time.any()))
        return rows._replace(is_outlier=is_outlier), fences

    def admit(self, waiting: Rows, rows: Rows) -> Rows:
        """The waiting rows and then these, with the train's values and a first screening.

        Each row is looked at alone, so the result does not depend on how they came. All are
        screened again whenever a possible outlier arrives, and at the end of their block.
        """
        if self.fit.train:
            rows = rows._replace(fitted=np.array([self.train_at_one(x) for x in rows.X]))
        joined = waiting.join(rows._replace(is_outlier=np.zeros(rows.size, dtype=bool)))
        for stop in range(joined.size, waiting.size, -1):
            if self._screen.suspects(joined.take(slice(stop - 1, stop))):
                joined.is_outlier[:stop] = self.flag_outliers(joined.take(slice(stop)))[
                    0
                ].is_outlier[-stop:]
                break
        return joined

    def train_at_one(self, x: Floats) -> float:
        """The latest answer is remembered, since a row is often forecast just before it arrives."""
        assert self.fit.train
        key, value = vars(self).get("_latest_answer", (None, 0.0))
        if key != x.tobytes():
            value = float(self.fit.train(x[None])[0])
            vars(self)["_latest_answer"] = x.tobytes(), value
        return value

    @cached_property
    def looks_sorted(self) -> bool:
        """Whether y runs one way, while no input that could be the cause does so."""
        X, y = self.rows[:2]
        return (
            self.rows.size >= SORTED_ROWS
            and bool(runs_one_way(y, 3))
            and not runs_one_way(X, 3).any()
        )

    @cached_property
    def _screen(self) -> outliers.Screen:
        return outliers.Screen(self.fences, self.latest)
