"""The kept rows and what is fitted to them. This changes once a block."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tnkalman.regression.caches import PickledWithoutCaches
from tnkalman.regression.data import outliers
from tnkalman.regression.data.rows import Rows, runs_one_way
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.gp import KeptGP
from tnkalman.regression.prediction.predictor import Fit
from tnkalman.validation import Floats

SORTED_ROWS = 128


@dataclass(frozen=True, eq=False)
class Memory(PickledWithoutCaches):
    options: Options
    """Those under which the fit was made."""
    rows: Rows
    """In the order of time."""
    fit: Fit
    fences: outliers.Fences

    @cached_property
    def gp_rows(self) -> Rows:
        return self.fit.prior.rows_for_gp(self.rows.tame(), self.options)

    @cached_property
    def gp(self) -> KeptGP:
        return self.fit.gp_on(self.gp_rows, self.options)

    @cached_property
    def latest(self) -> Rows:
        return self.rows.take(slice(-outliers.STREAM_ROWS, None))

    def adapted(self, fit: Fit) -> "Memory":
        """With a fit that differs only in its blends and calibrations, so the GP serves again."""
        memory = replace(self, fit=fit)
        vars(memory).update(gp=self.gp, gp_rows=self.gp_rows)
        return memory

    def with_values(self, rows: Rows) -> Rows:
        return (
            rows._replace(fitted=self.fit.train(rows.X)) if self.fit.train and rows.size else rows
        )

    def judged(self, rows: Rows) -> tuple[Rows, outliers.Fences]:
        """The latest rows and then these, each with a new verdict. Past the stream's start, an
        older row can only be cleared."""
        window = self.latest.joined(rows)
        if self.options.keep_wild:
            return window, self.fences
        is_wild, fences = outliers.judged(window, self.options.categorical, in_time=True)
        if self.rows.size >= min(outliers.STREAM_ROWS, self.options.memory):
            is_wild[: self.latest.size] &= self.latest.wild  # or a jump would condemn its past
        return window._replace(wild=is_wild), fences

    def judge_under(self, options: Options, rows: Rows) -> tuple[Rows, outliers.Fences]:
        """The rows with the verdicts that these options ask for, which may not be the memory's."""
        if options.keep_wild:
            return rows._replace(wild=np.zeros(rows.size, dtype=bool)), self.fences
        if not self.options.keep_wild or not rows.size:
            return rows, self.fences
        is_wild, fences = outliers.judged(rows, self.options.categorical, bool(rows.time.any()))
        return rows._replace(wild=is_wild), fences

    def admitted(self, waiting: Rows, rows: Rows) -> Rows:
        """The waiting rows and then these, with the train's values and a first verdict.

        Each row is looked at alone, so the result does not depend on how they came. All are judged
        again whenever a suspect arrives, and at the end of their block.
        """
        if self.fit.train:
            rows = rows._replace(fitted=np.array([self.train_at_one(x) for x in rows.X]))
        joined = waiting.joined(rows._replace(wild=np.zeros(rows.size, dtype=bool)))
        for stop in range(joined.size, waiting.size, -1):
            if self._screen.suspects(joined.take(slice(stop - 1, stop))):
                joined.wild[:stop] = self.judged(joined.take(slice(stop)))[0].wild[-stop:]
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
        """By y; unless an input runs one way too, and so may be the cause."""
        X, y = self.rows[:2]
        return (
            self.rows.size >= SORTED_ROWS
            and bool(runs_one_way(y, 3))
            and not runs_one_way(X, 3).any()
        )

    @cached_property
    def _screen(self) -> outliers.Screen:
        return outliers.Screen(self.fences, self.latest)
