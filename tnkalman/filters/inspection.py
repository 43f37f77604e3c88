"""What every filter with graphs needs to show one and to price a step."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.backends.tally import Tally
from tnkalman.graphs.ladder import ROWS, Ladder
from tnkalman.tables import table
from tnkalman.validation import Floats

ROW_TENSORS = "phi", "psi", "Phi", "v"
SHOWN_ROWS = 128
"""The most in a graph of a sweep, whose nodes grow with their cube."""


class StepCost(dict[str, int]):
    """Operations by graph. It prints as a table."""

    def __repr__(self) -> str:
        total = sum(self.values())
        rows = [(name, flops, round(100 * flops / total)) for name, flops in self.items()]
        return str(table(("graph", "flops", "%"), [*rows, ("total", total, 100)]))


def count_step_cost(step: Callable[[Backend], object]) -> StepCost:
    tally = Tally()
    with np.errstate(all="ignore"):
        step(tally)
    return StepCost(tally.flops.most_common())


def placeholder_features(prior_factors: Sequence[Floats]) -> list[Floats]:
    """One row's features, for when only their shapes matter."""
    return [np.ones((1, len(factor))) for factor in prior_factors]


def rows_for_graph(
    ladder: Ladder, x: ArrayLike | None, read: Callable[[ArrayLike], Floats], rows_per_step: int
) -> Floats | None:
    """The checked rows of `x`, or None if the graph reads no row."""
    if ROWS not in ladder.indices and all(row.tensor not in ROW_TENSORS for row in ladder.expanded):
        return None
    if x is None:
        raise ValueError(f"the network {ladder.name!r} needs an input row x")
    X, most = read(x), SHOWN_ROWS if ROWS in ladder.indices else rows_per_step
    if not 1 <= len(X) <= most:
        wanted = "one row" if most == 1 else f"from one row to {most}"
        raise ValueError(f"x must be {wanted}, but has {len(X)}")
    return X
