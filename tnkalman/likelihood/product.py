"""The search for a plain product kernel, which is the only kind that a filter can take."""

from typing import NamedTuple

from tnkalman.likelihood.hyperparameters import Hyperparameters, Units
from tnkalman.likelihood.kernel import Points
from tnkalman.likelihood.search import Likelihood, sample_indices
from tnkalman.pauses import Work
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

MISSED_SHARE_OF_NOISE = 0.05
TOLERANCES = 1e-10, 1e-3


class ProductKernel(NamedTuple):
    lengthscale: Floats
    signal_variance: float
    noise_variance: float
    """Of a row whose share of the noise is 1."""


def fit_product_kernel(
    points: Points, form: str, first_rows: int, most_rows: int
) -> Work[ProductKernel]:
    """The likeliest kernel of this form for a prior mean of zero. The search starts on at most
    `first_rows` of the points, and ends on at most `most_rows`."""
    center, scale = center_and_scale(points.z)
    (mean,), (spread,) = center_and_scale(points.y[:, None])
    absent = dict.fromkeys(("rough", "level", "slope", "drift", "speed"), 0.0)
    space = Hyperparameters(form, Units(scale, float(spread**2 + mean**2), 1.0, 0.0), absent)

    def likelihood_on(count: int) -> Likelihood:
        sample = points.take(sample_indices(len(points.y), count))
        return Likelihood(space, "marginal_likelihood", sample._replace(z=sample.z - center))

    found = yield from likelihood_on(first_rows).search(may_drop_slope=False)
    if len(points.y) > first_rows:
        found = yield from likelihood_on(most_rows).descend(found.kernel)
    return ProductKernel(1 / found.kernel.axes.diagonal(), found.kernel.smooth, found.kernel.noise)


def tolerance_beside(noise: float, signal: float, n_sites: int) -> float:
    """The share of its kernel's variance that a site's features may miss, beside this noise."""
    low, high = TOLERANCES
    return min(max(MISSED_SHARE_OF_NOISE * noise / signal / n_sites, low), high)
