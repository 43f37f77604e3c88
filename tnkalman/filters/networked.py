"""What the two filters that hold tensor trains share: their graphs can be listed and priced."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.backends.tally import Tally
from tnkalman.filters.base import Filter
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.validation import Floats, as_rows, as_targets, choice


class NetworkedFilter(Filter):
    @property
    def network_names(self) -> tuple[str, ...]:
        """The graphs that this filter runs."""
        return tuple(self._ladders())

    def network(
        self,
        name: str,
        *,
        x: ArrayLike | None = None,
        y: float | None = None,
        site: int | None = None,
    ) -> Network:
        """A graph with the live tensors, for the row (x, y), open at `site` (default: the centre).

        Arguments that the graph does not need are ignored. Only `gain_projection` reads y:
        without it, the innovation is 1 and the graph is G^T K.
        """
        ladder = self._ladders()[choice(name, "name", self._ladders())]
        features = self._typical_features()
        if any(row.tensor in ("phi", "psi") for row in ladder.expanded):
            if x is None:
                raise ValueError(f"the network {name!r} needs an input row x")
            X = as_rows(x, self.basis.n_inputs, "x")
            if len(X) != 1:
                raise ValueError(f"x must be one row, but has {len(X)}")
            features = tuple(each[0] for each in self._features(X))
        reads_y = any(scalar.name == "innovation" for scalar in ladder.scalars)
        y = as_targets(y, 1)[0] if reads_y and y is not None else None
        return self._network(ladder, features, y, site)

    def step_cost(self) -> dict[str, int]:
        """The operations of one step by graph, dearest first, counted in a trial step."""
        tally = Tally()
        with np.errstate(all="ignore"):
            self._trial_step(tally, self._typical_features())
        return dict(tally.flops.most_common())

    def _typical_features(self) -> tuple[Floats, ...]:
        """For when only their shapes matter."""
        return tuple(np.ones(len(factor)) for factor in self._prior_factors)

    @abstractmethod
    def _ladders(self) -> dict[str, Ladder]: ...

    @abstractmethod
    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: float | None, site: int | None
    ) -> Network: ...

    @abstractmethod
    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None: ...
