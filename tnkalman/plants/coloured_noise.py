"""Least squares whose residuals follow an autoregression.

A sensor's noise enters both a row and its target, which colours the residuals and biases plain
least squares. For a stable plant, tuning to free runs removes that bias. An unstable plant has no
free run, so the residuals are whitened instead (generalised least squares).
"""

import numpy as np
from scipy.linalg import lstsq

from tnkalman.validation import Floats, Integers

ORDER, ROWS_PER_LAG = 12, 8
ITERATIONS = 30
COLOURED = 3.0
"""Residuals are so if their own past explains this many times what it would by chance."""


def whitened_variances(errors: Floats, times: Integers) -> Floats:
    """Each output's variance that its own past errors leave. `times` are those of the rows."""
    windows = _find_windows(times)
    return np.array([np.mean((own[windows] @ _fit_filter(own[windows])) ** 2) for own in errors.T])


def remove_bias(phi: Floats, y: Floats, times: Integers, weights: Floats) -> Floats:
    """The weights of a regression of y on phi, from those of plain least squares."""
    windows, weights, errors = _find_windows(times), weights.copy(), y - phi @ weights
    variances = np.mean(errors[windows[:, 0]] ** 2, axis=0)
    by_chance = variances * windows.shape[1] / len(windows)
    for k in np.flatnonzero(variances - whitened_variances(errors, times) > COLOURED * by_chance):
        for _ in range(ITERATIONS):
            taps = _fit_filter((y[:, k] - phi @ weights[:, k])[windows])
            filtered = sum(tap * phi[rows] for tap, rows in zip(taps, windows.T))
            weights[:, k] = lstsq(filtered, y[windows, k] @ taps, lapack_driver="gelsy")[0]
    return weights


def _find_windows(times: Integers) -> Integers:
    """Each row's number and those of the rows just before it in time, as many as are affordable."""
    for order in range(ORDER, -1, -1):
        rows = np.arange(order, len(times))
        rows = rows[times[rows] - times[rows - order] == order]
        if len(rows) >= ROWS_PER_LAG * order:
            break
    return rows[:, None] - np.arange(order + 1)


def _fit_filter(errors: Floats) -> Floats:
    """The taps that take a window of errors, the latest first, to what is new in the latest."""
    return np.r_[1.0, -np.linalg.lstsq(errors[:, 1:], errors[:, 0])[0]]
