"""Errors on rows that a solution has left out, which calibrate a mean that was solved anew."""

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import ErrorHistory
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import MOST_ERRORS
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import Components
from tnkalman.trains.rank_choice import HELD_OUT_EVERY, LEAST_HELD_OUT
from tnkalman.validation import Integers

SEGMENT_ROWS = 128
"""Rows are left out in segments, since along a path a single row is too easy to predict."""


def choose_held_out(n_rows: int) -> Integers:
    """The indices of the rows to leave out, in order. There are none if they would be too few."""
    count = min(n_rows // HELD_OUT_EVERY, MOST_ERRORS)
    if count < LEAST_HELD_OUT:
        return np.arange(0)
    n_segments = -(-count // SEGMENT_ROWS)
    ends = np.arange(1, n_segments + 1) * n_rows // n_segments
    return np.ravel(ends[:, None] + np.arange(-(count // n_segments), 0))


def errors_on(
    ops: Backend, mean: Cores, components: Components, rows: WhitenedRows
) -> ErrorHistory:
    predicted, parts = TangentSpace.of(ops, mean, components).at(ops, rows.features)
    return ErrorHistory(rows.y - predicted, rows.noise, *parts)
