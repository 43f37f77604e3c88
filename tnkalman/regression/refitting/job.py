"""A refit that is spread over a stream's rows."""

from dataclasses import dataclass, field

from tnkalman.pauses import Work, WorkSoFar
from tnkalman.regression.refitting.refit import Refit, refit
from tnkalman.regression.refitting.spec import RefitSpec

PACE_ROWS, SLOWEST_PACE = 2000, 0.25
"""A piece of work grows with the kept rows, so each row does that many over their number."""


@dataclass(frozen=True, eq=False)
class Job:
    spec: RefitSpec
    first_unseen: int
    """The number of the first row that came too late for it."""
    so_far: WorkSoFar[Refit] = field(default_factory=WorkSoFar, compare=False)

    def result_at(self, n_rows: int) -> Refit | None:
        """Do the work that is due once this many rows have been learnt, and give its result if
        that ends it."""
        pace = max(PACE_ROWS / self.spec.rows.size, SLOWEST_PACE)
        n_pieces = int(pace * (n_rows - self.spec.n_rows + 1))
        return self.so_far.result_within(self._by_pieces, n_pieces - 1)

    def _by_pieces(self) -> Work[Refit]:
        """The refit, with each piece counted as one."""
        work = refit(self.spec)
        try:
            while True:
                next(work)
                yield 1.0
        except StopIteration as done:
            return done.value
