"""Errors on rows that a solution has left out, which calibrate a mean that was solved anew."""

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import VarianceParts, fit_scales
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.outliers import Deviations
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import MOST_ERRORS
from tnkalman.filters.information.step import Estimate
from tnkalman.pauses import Work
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


def errors_on(ops: Backend, estimate: Estimate, rows: WhitenedRows) -> Work[ErrorHistory]:
    """The errors of an estimate whose mean and components have not had these rows."""
    gaussian = yield from estimate.gaussian(ops)
    found = []
    for tile in rows.tiles(gaussian.tile):
        mean, parts = gaussian.marginals(ops.host, tile.features)
        found.append((mean, *parts))
        yield gaussian.effort_of(len(tile.y))
    predicted, *columns = np.concatenate(found, axis=1)
    parts = VarianceParts(*columns)
    scales = fit_scales(rows.y - predicted, rows.noise, parts, estimate.independent_share)
    deviations = Deviations.of(rows.y, predicted, scales.variance(parts), rows.noise, parts.prior)
    history = ErrorHistory.of(ops.host, rows, deviations, parts)
    return history.thin(history, 0)
