"""Estimates of the noise that leave out the model's own error."""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.validation import Floats

CLIP = 25.0
"""A row counts as at most this many times the noise that was assumed."""
LEAST_NOISE = 1e-12
"""The least noise variance, as a share of the variance of y."""
N_ITERATIONS = 50


def noise_from_fit(errors: Floats, residuals: Floats, assumed: float) -> float:
    """Estimate the noise from rows' errors before they were learnt and their residuals afterwards.
    The first exceed the noise by the model's error, and the second fall short of it by the same
    factor, so their product estimates it (Desroziers et al., 2005)."""
    products = np.clip(errors * residuals, -CLIP * assumed, CLIP * assumed)
    return max(float(products.mean()), assumed / CLIP)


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
