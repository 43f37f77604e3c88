"""A refit that is spread over a stream's rows."""

from dataclasses import dataclass, field
from typing import Any

from tnkalman.pauses import Work
from tnkalman.regression.refitting.refit import Refit, refit
from tnkalman.regression.refitting.spec import RefitSpec

PACE_ROWS, SLOWEST_PACE = 2000, 0.25
"""A piece of work grows with the kept rows, so each row does that many over their number."""


class WorkSoFar:
    """How far the work has come. It is only a cache, which copies of a model share: the work is a
    function of its spec, so where this is lost the work is done again."""

    def __init__(self) -> None:
        self.work: Work[Refit] | None = None
        self.result: Refit | None = None
        self.n_pieces = 0

    def __reduce__(self) -> Any:
        return WorkSoFar, ()

    def result_within(self, spec: RefitSpec, n_pieces: int) -> Refit | None:
        if self.result is None:
            work, self.work = self.work, None  # an interrupt ends a generator for good
            if work is None:
                work, self.n_pieces = refit(spec), 0
            try:
                while self.n_pieces < n_pieces:
                    self.n_pieces += 1
                    next(work)
                self.work = work
            except StopIteration as done:
                self.result = done.value
        return self.result if self.n_pieces <= n_pieces else None


@dataclass(frozen=True, eq=False)
class Job:
    spec: RefitSpec
    first_unseen: int
    """The number of the first row that came too late for it."""
    so_far: WorkSoFar = field(default_factory=WorkSoFar, compare=False)

    def result_at(self, n_rows: int) -> Refit | None:
        """Do the work that is due once this many rows have been learnt, and give its result if
        that ends it."""
        pace = max(PACE_ROWS / self.spec.rows.size, SLOWEST_PACE)
        return self.so_far.result_within(self.spec, int(pace * (n_rows - self.spec.n_rows + 1)))
