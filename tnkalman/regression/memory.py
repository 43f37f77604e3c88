"""The kept rows and what is fitted to them. This changes once a block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tnkalman.regression import wild
from tnkalman.regression.gp import KeptGP
from tnkalman.regression.options import Options
from tnkalman.regression.predictor import Fit
from tnkalman.regression.rows import Rows, runs_one_way
from tnkalman.validation import Floats

MOST_REMEMBERED, SORTED_ROWS = 1024, 128


@dataclass(frozen=True, eq=False)
class Memory:
    options: Options
    """Those under which the fit was made."""
    rows: Rows
    """In the order of time."""
    fit: Fit
    fences: wild.Fences

    @cached_property
    def tame(self) -> Rows:
        return self.rows.tame()

    @cached_property
    def gp(self) -> KeptGP:
        return self.fit.gp_on(self.tame, self.options)

    @cached_property
    def latest(self) -> Rows:
        return self.rows.take(slice(-wild.STREAM_ROWS, None))

    def with_values(self, rows: Rows) -> Rows:
        return (
            rows._replace(fitted=self.fit.train(rows.X)) if self.fit.train and rows.size else rows
        )

    def judged(self, rows: Rows) -> tuple[Rows, wild.Fences]:
        """The latest rows and then these, each with a new verdict."""
        window = self.latest.joined(rows)
        if self.options.keep_wild:
            return window, self.fences
        is_wild, fences = wild.judged(window, self.options.categorical, in_time=True)
        return window._replace(wild=is_wild), fences

    def first_verdict(self, waiting: Rows) -> Rows:
        """The end of their block may change it."""

        def may_be_wild(k: int) -> bool:
            return self._screen.suspects(waiting.take(slice(k, k + 1)))

        keys = map(np.ndarray.tobytes, np.column_stack(waiting[:4]))
        if self.options.keep_wild or not any(
            self._once(("wild", key), may_be_wild, k) for k, key in enumerate(keys)
        ):
            return waiting
        return self.judged(waiting)[0].take(slice(-waiting.size, None))

    def train_at_one(self, x: Floats) -> float:
        return self._once(x.tobytes(), self._train_at, x)

    @cached_property
    def looks_sorted(self) -> bool:
        """By y; unless an input runs one way too, and so may be the cause."""
        X, y = self.rows[:2]
        return (
            self.rows.size >= SORTED_ROWS
            and bool(runs_one_way(y, 3))
            and not runs_one_way(X, 3).any()
        )

    def _train_at(self, x: Floats) -> float:
        assert self.fit.train
        return float(self.fit.train(x[None])[0])

    @cached_property
    def _screen(self) -> wild.Screen:
        return wild.Screen(self.fences, self.latest)

    @cached_property
    def _remembered(self) -> dict[Any, Any]:
        return {}

    def _once(self, key: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """Each waiting row is looked at alone and once. So a row costs the same wherever it stands
        in its block, and the result does not depend on how the rows came."""
        if (value := self._remembered.get(key)) is None:
            if len(self._remembered) >= MOST_REMEMBERED:
                self._remembered.clear()
            value = self._remembered[key] = function(*arguments)
        return value
