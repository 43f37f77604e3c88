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


def held_out(n_rows: int) -> Integers:
    """The places of the rows to leave out, in order. There are none if they would be too few."""
    count = min(n_rows // HELD_OUT_EVERY, MOST_ERRORS)
    return np.sort(
        np.random.default_rng(0).choice(n_rows, count * (count >= LEAST_HELD_OUT), False)
    )


def errors_on(
    ops: Backend, mean: Cores, components: Components, rows: WhitenedRows
) -> ErrorHistory:
    predicted, parts = TangentSpace.of(ops, mean, components).at(ops, rows.features)
    return ErrorHistory(rows.y - predicted, rows.noise, *parts)
