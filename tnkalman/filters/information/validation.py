"""Errors on rows that a solution has left out, which calibrate a mean that was solved anew."""

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import ErrorHistory
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import MOST_ERRORS
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import Components
from tnkalman.validation import Integers

HELD_OUT_EVERY, LEAST_HELD_OUT = 8, 8
STRETCH = 128
"""Rows are left out in stretches, since along a path a single row is too easy to predict."""


def choose_held_out(n_rows: int) -> Integers:
    """The places of the rows to leave out, in order. There are none if they would be too few."""
    count = min(n_rows // HELD_OUT_EVERY, MOST_ERRORS)
    if count < LEAST_HELD_OUT:
        return np.arange(0)
    n_stretches = -(-count // STRETCH)
    ends = np.arange(1, n_stretches + 1) * n_rows // n_stretches
    return np.ravel(ends[:, None] + np.arange(-(count // n_stretches), 0))


def errors_on(
    ops: Backend, mean: Cores, components: Components, rows: WhitenedRows
) -> ErrorHistory:
    predicted, parts = TangentSpace.of(ops, mean, components).at(ops, rows.features)
    return ErrorHistory(rows.y - predicted, rows.noise, *parts)
