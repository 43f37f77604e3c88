"""The smoother's sweeps over a table on its workers, and over what the filter knew before."""

from collections.abc import Callable
from typing import NamedTuple

from tnkalman.backends import NUMPY
from tnkalman.distributed.partitioned_term import PartitionedTerm
from tnkalman.distributed.workers import Held, Workers
from tnkalman.filters.information.merging import Knowledge
from tnkalman.filters.information.step import MOST_EXACT_STEPS
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.least_squares import LEAST_GAIN, Objective, Problem, Sweeper, is_complete
from tnkalman.trains.row_term import Scaling

MOST_SWEEPS = 10


class TableSweeps(NamedTuple):
    workers: Workers
    loaded: Held
    known: Knowledge
    scaling: Scaling
    n_rows: int
    at_each_site: Callable[[], object]

    def run(self, mean: Cores, holds_out: bool, count: int | None = None) -> Cores:
        """The mean after this many sweeps; or with None, once more would not pay. If a worker is
        lost, they go on from the mean that they had reached."""
        # What the train can still gain is about the noise that its entries absorb.
        least_gain = min(LEAST_GAIN, sum(core.size for core in mean) / self.n_rows)
        n_steps = MOST_EXACT_STEPS if is_complete(mean) else None

        def sweep() -> Cores:
            nonlocal mean
            sweeper = Sweeper(
                NUMPY, self._objective(len(mean), holds_out), canonical(mean, 0), n_steps
            )
            for _ in sweeper.converge(count, MOST_SWEEPS, least_gain):
                mean = sweeper.cores
                self.at_each_site()
            return canonical(mean, 0)

        return self.workers.beside(self.loaded, sweep)

    def _objective(self, n_sites: int, holds_out: bool) -> Objective:
        rows, weights, information, _ = self.known
        center = information[0].mean if information else None
        known = Problem(rows.features, rows.y, weights, center, information)
        objective = Objective.scaled(NUMPY, known, self.scaling)
        table = PartitionedTerm.of(self.workers, self.loaded, n_sites, holds_out)
        return objective._replace(terms=[table, *objective.terms], n_rows=self.n_rows)
