"""A TNSRKF's posterior as the arrays of a checkpoint, and the checks on those that come back."""

from typing import Any

import numpy as np

from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings
from tnkalman.filters.square_root.waiting import Posterior, pad_block
from tnkalman.storage import require_like


def to_arrays(posterior: Posterior) -> dict[str, Any]:
    arrays = posterior.trains._asdict() | {"waiting": tuple(posterior.waiting)}
    arrays |= {name: np.array(arrays[name]) for name in ("n_rows", "peak_variance")}
    del arrays["made_for"]
    return arrays


def from_arrays(
    settings: Settings, prior: Posterior, arrays: dict[str, Any], n_rows: int
) -> Posterior:
    """`prior` is the posterior of a new filter, whose shapes the arrays must have."""
    waiting = Block(*arrays["waiting"])
    count = len(waiting.y)
    expected = to_arrays(prior._replace(waiting=pad_block(prior.waiting, count)))
    require_like(arrays, expected, "the filter's state")
    trains = prior.trains._replace(**{k: v for k, v in arrays.items() if k != "waiting"})
    if count >= settings.block or trains.n_rows + count != n_rows:
        raise ValueError("the filter's counts of rows do not agree")
    if (waiting.noise <= 0).any():
        raise ValueError("a waiting row's noise variance is not positive")
    return Posterior(trains, waiting)
