"""When a stream's model is refitted, and when its train only learns the latest rows."""

from typing import NamedTuple

from tnkalman.regression.memory import Memory
from tnkalman.regression.options import Options
from tnkalman.regression.refitting.spec import CONTINUE, REQUESTED, ROUTINE

BLOCK_ROWS = 64
GROWTH, MEMORIES = 0.8, 4
"""A refit is due when the rows have grown by that share, or have filled that many memories."""
EXACT_GROWTH = 0.5
"""The exact GP's kernel is not tuned in between."""
EARLY_GROWTH = 0.2
"""It comes sooner if it is requested, but never before they have grown by this share."""
REFRESH_GROWTH, REFRESH_MEMORIES = 0.2, 0.25
SURPRISE = 15.0
"""A block's squared errors request a refit if they are this many times the expected."""


class Schedule(NamedTuple):
    n_refits: int = 0
    last_refit: int = 0
    last_job: int = 0
    """These two are counts of rows."""
    first_fresh: int = 0
    """The number of the first row that the latest job did not see."""
    is_requested: bool = False

    def next_due(self, options: Options, memory: Memory) -> int:
        """The count of rows at which the next job starts. Until a refit takes up the options, the
        train goes by those of the memory."""
        due = self.last_job + _interval(
            self.last_job, REFRESH_GROWTH, REFRESH_MEMORIES * memory.options.memory
        )
        if not memory.fit.train:
            due = memory.options.first_train_at
        return min(due, self._refit_due(options)) if options.auto_refit else due

    def kind_at(self, n_rows: int, options: Options) -> str:
        if not options.auto_refit or n_rows < self._refit_due(options):
            return CONTINUE
        return REQUESTED if self.is_requested else ROUTINE

    def after_block(self, surprise: float, is_outdated: bool) -> "Schedule":
        return self._replace(is_requested=self.is_requested or is_outdated or surprise > SURPRISE)

    def after_job(self, n_rows: int, first_unseen: int, kind: str) -> "Schedule":
        if kind != CONTINUE:
            return Schedule(self.n_refits + 1, n_rows, n_rows, first_unseen)
        return self._replace(last_job=n_rows, first_fresh=first_unseen)

    def _refit_due(self, options: Options) -> int:
        last, growth = self.last_refit, EARLY_GROWTH if self.is_requested else GROWTH
        growth = min(growth, EXACT_GROWTH) if last < options.warmup else growth
        due = last + _interval(last, growth, MEMORIES * options.memory * growth / GROWTH)
        return min(due, options.warmup) if last < options.warmup else due


def _interval(n_rows: int, growth: float, most: float) -> int:
    return max(int(min(growth * n_rows, most)), 1)
