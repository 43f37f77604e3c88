"""What the filters that hold tensor trains share: their graphs can be listed and priced."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.backends.ordering import with_own_optimizer
from tnkalman.backends.tally import Tally
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.filters.checkpoints import Filter
from tnkalman.graphs.ladder import ROWS, Ladder
from tnkalman.graphs.network import Network
from tnkalman.tables import table
from tnkalman.validation import Floats, as_rows, as_targets, choice

ROW_TENSORS = "phi", "psi", "Phi", "v"
SHOWN_ROWS = 128
"""The most in a graph of a sweep, whose nodes grow with their cube."""


class StepCost(dict[str, int]):
    """Operations by graph. It prints as a table."""

    def __repr__(self) -> str:
        total = sum(self.values())
        rows = [(name, flops, round(100 * flops / total)) for name, flops in self.items()]
        return str(table(("graph", "flops", "%"), [*rows, ("total", total, 100)]))


class NetworkedFilter(Filter):
    @property
    @abstractmethod
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the D - 1 bonds of each train, by the train's name."""

    @property
    def network_names(self) -> tuple[str, ...]:
        """The names of the graphs that this filter runs, for `network`."""
        return tuple(self._ladders())

    @with_own_optimizer
    def network(
        self,
        name: str,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        site: int | None = None,
    ) -> Network:
        """Make one of the filter's graphs, with its present tensors.

        Arguments that the graph does not need are ignored.

        Args:
            name: One of `network_names`.
            x: An input row, of shape (n_inputs,). With blocks it may hold up to a block of rows,
                and for a sweep's graphs up to 128, in shape (rows, n_inputs).
            y: The target of each row. Without it, each error is taken to be 1.
            site: The open site, counted from 0. The default is the centre.

        Returns:
            A `Network`, to inspect, contract or draw.

        Raises:
            ValueError: If no graph has this name, or it needs an `x` that is missing or bad.
        """
        ladder = self._ladders()[choice(name, "name", self._ladders())]
        features, level = self._typical_features(), np.zeros(())
        if ROWS in ladder.indices or any(row.tensor in ROW_TENSORS for row in ladder.expanded):
            if x is None:
                raise ValueError(f"the network {name!r} needs an input row x")
            X = as_rows(x, self.basis.n_inputs, "x")
            most = SHOWN_ROWS if ROWS in ladder.indices else self._rows_per_step
            if not 1 <= len(X) <= most:
                wanted = "one row" if most == 1 else f"from one row to {most}"
                raise ValueError(f"x must be {wanted}, but has {len(X)}")
            features, level = self._features(X), np.asarray(prior_mean(self.basis, X))
        reads_y = any(scalar.name in ("innovation", "z", "r") for scalar in ladder.scalars)
        targets = as_targets(y, len(features[0])) - level if reads_y and y is not None else None
        return self._network(ladder, features, targets, site)

    @with_own_optimizer
    def step_cost(self) -> StepCost:
        """Count the operations of one step, on a row or a block.

        Returns:
            A dict from each graph's name to its floating-point operations, the largest first. It
            prints as a table.
        """
        tally = Tally()
        with np.errstate(all="ignore"):
            self._trial_step(tally, self._typical_features())
        return StepCost(tally.flops.most_common())

    @property
    def _rows_per_step(self) -> int:
        return 1

    def _typical_features(self) -> list[Floats]:
        """One row, for when only its shapes matter."""
        return [np.ones((1, len(factor))) for factor in self._prior_factors]

    @abstractmethod
    def _ladders(self) -> dict[str, Ladder]:
        """The graphs that this filter runs, by name."""

    @abstractmethod
    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: Floats | None, site: int | None
    ) -> Network:
        """One of them with its tensors, for features of shape (rows, I_d) and y of (rows,)."""

    @abstractmethod
    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        """Run a step on `ops` and keep nothing of it, for features of shape (1, I_d)."""
