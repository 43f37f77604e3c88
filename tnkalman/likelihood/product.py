"""The search for a plain product kernel, which is the only kind that a filter can take."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from tnkalman.bases.kernels import factor
from tnkalman.likelihood.hyperparameters import Hyperparameters, Units
from tnkalman.likelihood.kernel import Points, add_to_diagonal
from tnkalman.likelihood.search import Likelihood, sample_indices
from tnkalman.pauses import Work
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

MISSED_SHARE_OF_NOISE = 0.05
TOLERANCES = 1e-10, 1e-3
N_SEGMENTS = 16


class ProductKernel(NamedTuple):
    lengthscale: Floats
    signal_variance: float
    noise_variance: float
    """The noise variance of a row whose share of the noise is 1."""
    loss: float
    """The negative logarithm of the likelihood, but for a constant."""


def fit_product_kernel(
    points: Points, form: str, first_rows: int, most_rows: int
) -> Work[ProductKernel]:
    """The likeliest kernel of this form for a prior mean of zero. The search starts on at most
    `first_rows` of the points, and ends on at most `most_rows`.

    If the points have times, their noise may persist for a while. It is then fitted as a drift, and
    counts as noise in the result.
    """
    center, scale = center_and_scale(points.z)
    (mean,), (spread,) = center_and_scale(points.y[:, None])
    step = float(np.ptp(points.time)) / max(len(points.y) - 1, 1)
    absent = dict.fromkeys(["rough", "level", "slope", "speed"] + ["drift"] * (not step), 0.0)
    space = Hyperparameters(form, Units(scale, float(spread**2 + mean**2), 1.0, step), absent)

    def likelihood_on(count: int) -> Likelihood:
        sample = points.take(sample_indices(len(points.y), count))
        return Likelihood(space, "marginal_likelihood", sample._replace(z=sample.z - center))

    found = yield from likelihood_on(first_rows).search(may_drop_slope=False)
    if len(points.y) > first_rows:
        # More rows may lie closer than the first ones' noise allows. From a start that is worse
        # than pure noise, the descent would leap to that and stay.
        larger, start = likelihood_on(most_rows), found.kernel
        while start.noise < space.units.variance and larger.loss(start)[0] > len(larger.points.y):
            start = start._replace(noise=10 * start.noise)
            yield larger.effort
        yield larger.effort
        found = yield from larger.descend(start)
    loss, kernel = yield from likelihood_on(most_rows).retry_shorter(found)
    noise = kernel.noise + kernel.drift
    return ProductKernel(1 / kernel.axes.diagonal(), kernel.smooth, noise, loss)


def fit_kernel_on_path(
    points: Points, form: str, first_rows: int, most_rows: int
) -> Work[ProductKernel]:
    """Fit a product kernel to points in the order of a path.

    An error that persists along a path passes for fine detail of the function. A drift can take it
    up, but may take up real detail too. So the kernels with and without one are compared, by how
    well each predicts segments of the path from the rest.
    """
    kernels = []
    for time in (np.zeros(len(points.y)), np.arange(float(len(points.y)))):
        timed = points._replace(time=time)
        kernels.append((yield from fit_product_kernel(timed, form, first_rows, most_rows)))
    sample = points.take(sample_indices(len(points.y), most_rows))
    return min(kernels, key=lambda kernel: _error_on_segments(kernel, form, sample))


def _error_on_segments(kernel: ProductKernel, form: str, points: Points) -> float:
    factors = (factor(form, x, x, scale) for x, scale in zip(points.z.T, kernel.lengthscale))
    covariance = kernel.signal_variance * reduce(np.multiply, factors)
    inverse = np.linalg.inv(add_to_diagonal(covariance, kernel.noise_variance * points.share))
    weights, segments = inverse @ points.y, np.array_split(np.arange(len(inverse)), N_SEGMENTS)
    errors = [np.linalg.solve(inverse[np.ix_(rows, rows)], weights[rows]) for rows in segments]
    return float(np.sum(np.concatenate(errors) ** 2))


def tolerance_beside(noise: float, signal: float, n_sites: int) -> float:
    """The share of its kernel's variance that a site's features may miss, beside this noise."""
    low, high = TOLERANCES
    return min(max(MISSED_SHARE_OF_NOISE * noise / signal / n_sites, low), high)
