"""What a filter commits after each step, and a step of one row as a step of several."""

import math
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

import numpy as np

from tnkalman.filters.prediction import Prediction
from tnkalman.reading import Labels
from tnkalman.validation import Floats

INNOVATION_DECAY = 0.995
NO_ROWS = Prediction(np.empty(0), np.empty(0))


class Snapshot(NamedTuple):
    """All that an update changes. It is replaced whole, so an interrupt cannot tear it."""

    state: Any
    n_rows: int = 0
    normalized_innovation: float = 0.0
    labels: Labels = ()
    """The columns' names in the first table that had any."""


def row_by_row(
    step: Callable[[Any, Any, Sequence[Floats], float, float], tuple[Any, Prediction]],
) -> Callable[..., tuple[Any, Prediction]]:
    """Makes a filter's `_advance` from a method that takes one row, with features of shape (I_d,).
    That method returns the state after the row, and the row's prediction from before it:

    S = phi^T P phi + noise,   w <- w + P phi (y - phi^T w) / S,   P <- P - P phi phi^T P / S
    """

    @wraps(step)
    def advance(
        kf: Any, state: Any, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[Any, Prediction]:
        row = tuple([site[0] for site in features])
        after, (mean, variance) = step(kf, state, row, y[0], noise[0])
        if math.isfinite(mean + variance) and kf._is_finite(after):
            return after, Prediction(np.array([mean]), np.array([variance]))
        return state, NO_ROWS

    return advance


def running_mean(mean: float, value: float, count: int) -> float:
    """An exponentially weighted mean after its `count`th value. One huge value fades too."""
    share = (1 - INNOVATION_DECAY) / (1 - INNOVATION_DECAY**count)
    return float(mean + share * (min(value, 1e300) - mean))
