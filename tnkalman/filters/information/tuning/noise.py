"""Estimates of the noise that leave out the model's own error."""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

CLIP = 25.0
"""A row counts as at most this many times the noise that was assumed, or as its residual."""
LEAST_NOISE = 1e-12
"""The least noise variance, as a share of the variance of y."""
CLEAR_CORRELATION = 3.0
"""The least autocorrelation that counts, in standard errors."""
N_ITERATIONS = 50


def least_noise(y: Floats) -> float:
    """The floor of a learnt noise variance, for a stream with these values."""
    return LEAST_NOISE * float(center_and_scale(y[:, None])[1][0]) ** 2


def noise_from_fit(errors: Floats, residuals: Floats, assumed: float) -> float:
    """Estimate the noise from rows' errors before they were learnt and their residuals afterwards.
    The first exceed the noise by the model's error, and the second fall short of it by the same
    factor, so their product estimates it (Desroziers et al., 2005)."""
    limits = np.maximum(CLIP * assumed, residuals**2)
    return max(float(np.clip(errors * residuals, -limits, limits).mean()), assumed / CLIP)


def persistence_of(residuals: Floats, X: Floats, others: Floats) -> float:
    """How many of these adjacent rows tell as much as a single one would. It is the integrated
    autocorrelation of their residuals, summed for as long as that is clear (Geyer, 1992).

    An error that persists while the inputs jump about averages out as noise does. So each lag also
    counts by the correlation of the inputs, as measured against the spread of the `others`.
    """
    total, count, scale = 1.0, len(residuals), center_and_scale(others)[1]
    for lag in range(1, count // 2):
        correlation = residuals[lag:] @ residuals[:-lag] / (residuals @ residuals + TINY)
        if correlation < CLEAR_CORRELATION / count**0.5:
            break
        nearness = 1 - np.mean(((X[lag:] - X[:-lag]) / scale) ** 2) / 2
        total += 2 * float(correlation * max(nearness, 0.0))
    return total


def exact_noise(rows: WhitenedRows) -> float:
    """The likeliest under the exact GP of a given prior, by MacKay's fixed point. One more row with
    a small share of y's mean square keeps it from zero while the rows are few."""
    values, vectors = np.linalg.eigh(kernel(NUMPY, rows.features, rows.features))
    squares = (rows.y @ vectors) ** 2
    noise = typical = float(squares.mean()) or float(values.mean()) or 1.0
    guess = 0.01 * typical / len(squares) ** 2
    for _ in range(N_ITERATIONS):
        left = noise / (values.clip(0) + noise)
        noise = (left**2 @ squares + guess) / (left.sum() + 1 / len(squares))
    return max(float(noise), LEAST_NOISE * typical)
