"""A basis and a noise variance for the bare filters, by the likelihood search."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.derivative import VALUE
from tnkalman.bases.kernels import KERNELS
from tnkalman.bases.mercer import MercerBasis
from tnkalman.errors import warn
from tnkalman.likelihood.kernel import Points
from tnkalman.likelihood.product import fit_kernel_on_path, fit_product_kernel, tolerance_beside
from tnkalman.pauses import run_to_end
from tnkalman.reading import read_numbers
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, as_rows, as_targets, choice, integer

SEARCH_ROWS, REFINING_ROWS, BASIS_ROWS = 500, 1500, 20_000
"""The most rows on which the search starts, on which it ends, and which place the features."""
FAR_FROM_ZERO = 30.0
"""A mean of y beyond this many standard deviations gets a warning."""
PATH_STEP = 0.25
"""Rows form a path if their typical step is below this many standard deviations."""


@on_one_blas_thread
def fit_basis(
    X: ArrayLike, y: ArrayLike, *, kernel: str = "squared_exponential", max_basis: int = 64
) -> tuple[MercerBasis, float]:
    """Fit a kernel to data, for any of the filters.

    The length scales, the signal variance and the noise variance maximise the exact GP's marginal
    likelihood, under weak priors. That uses at most 1,500 rows from all over the table, so more
    rows cost hardly any more time. The same data always give the same result.

    Give the rows of a sensor's path in their order. Errors that persist from row to row are then
    told from the function, and count as noise.

    Args:
        X: Shape (rows, inputs), in any units. A vector is one input.
        y: Shape (rows,). A filter's prior mean is zero, so subtract a large mean first.
        kernel, max_basis: As for `MercerBasis`.

    Returns:
        A `MercerBasis` with enough features to miss little beside the noise, and the noise
        variance, which includes that little. Both are in the data's own units.

    Raises:
        ValueError: If there are fewer than two rows, the shapes do not agree, or a value is not
            finite.

    Example:
        >>> import tnkalman as tk
        >>> random = np.random.default_rng(0)
        >>> X = random.uniform(-3, 3, (200, 2))
        >>> y = np.sin(X[:, 0]) + 0.1 * random.normal(size=200)
        >>> basis, noise_variance = tk.fit_basis(X, y)
        >>> round(noise_variance**0.5, 1)
        0.1
        >>> bool(basis.lengthscale[1] > 10 * basis.lengthscale[0])  # y ignores the second input
        True
        >>> kf = tk.TNSRKF(basis, noise_variance)
    """
    X, labels = read_numbers(X, "X", one_row=False)
    if X.ndim not in (1, 2) or len(X) < 2 or not X.size:
        raise ValueError(
            f"X must have shape (rows, inputs), with at least two rows, but has shape {X.shape}"
        )
    X = as_rows(X, X.size // len(X))
    y, max_basis = as_targets(y, len(X)), integer(max_basis, "max_basis")
    choice(kernel, "kernel", KERNELS)
    _warn_of_large_mean(y)
    _warn_of_derivative_rows(X)
    fit = fit_kernel_on_path if _is_a_path(X) else fit_product_kernel
    search = fit(Points.plain(X, y), kernel, SEARCH_ROWS, REFINING_ROWS)
    lengthscale, signal, noise, _ = run_to_end(search)

    sample = X[np.random.RandomState(0).permutation(len(X))[:BASIS_ROWS]]
    if len(sample) < len(X):
        sample = np.vstack([sample, X.min(axis=0), X.max(axis=0)])
    tolerance = tolerance_beside(noise, signal, X.shape[1])
    table: Any = dict(zip(labels, sample.T)) if len(set(labels)) == X.shape[1] else sample
    basis = MercerBasis(
        table, lengthscale, signal, kernel=kernel, tolerance=tolerance, max_basis=max_basis
    )
    return basis, noise + float(basis.residual_variance(sample[:REFINING_ROWS]).mean())


def _is_a_path(X: Floats) -> bool:
    """Where every input runs one way, nothing could tell a drift in time from the function."""
    steps = np.diff(X, axis=0) / center_and_scale(X)[1]
    turns = ((steps > 0).any(axis=0) & (steps < 0).any(axis=0)).any()
    return bool(turns and np.median(np.mean(steps**2, axis=1)) < PATH_STEP**2)


def _warn_of_large_mean(y: Floats) -> None:
    (mean,), (spread,) = center_and_scale(y[:, None])
    if abs(mean) > FAR_FROM_ZERO * spread:
        warn(
            f"The mean of y is {abs(mean) / spread:.0f} times its standard deviation, and a "
            "filter's prior mean is zero, so the kernel may fit poorly. Subtract the mean from y."
        )


def _warn_of_derivative_rows(X: Floats) -> None:
    """A design in which all factors are coded as -1, 0 and 1 is left alone."""
    is_code = [np.isin(x, np.arange(VALUE, X.shape[1] - 1)).all() for x in X.T]
    if is_code[-1] and not all(is_code) and (X[:, -1] == VALUE).any():
        warn(
            "The last column of X looks like that of a DerivativeBasis, but fit_basis takes it for "
            "an input, and each derivative for a value. Pass only the rows that are values, "
            "without that column, and wrap the basis afterwards."
        )
