"""The basis from which tuning starts: that of the likeliest stationary kernel."""

from collections.abc import Sequence

import numpy as np

from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.rows import LARGEST
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tuning.sites import choose_axis, make_site, with_more_features
from tnkalman.filters.information.tuning.trials import Sample
from tnkalman.likelihood.kernel import SQUARED_EXPONENTIAL, Points
from tnkalman.likelihood.product import fit_product_kernel, tolerance_beside
from tnkalman.pauses import Work
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers

KERNEL_ROWS = 256, 800
"""The most on which the likelihood search starts, and ends. The train refines the kernel on all."""
LEAST_RELEVANCE = 0.1
"""The least relevance of all inputs together, if trains are to retune the basis."""
NEGLIGIBLE = 1e-6
FEW_INPUTS = 12
"""A basis on up to this many inputs can afford more polynomials."""
OPTIMISM = 4.0
"""A kernel flatters the few rows that it was fitted to. So the exact GP's variances grow by this
many times the ratio of the fitted numbers to the rows, which leaves its mean as it is."""


def fit_first_basis(
    settings: InformationSettings, sample: Sample, order: Integers, has_trials: bool
) -> Work[tuple[LearntBasis, float]]:
    """The basis, with its sites in this order of the inputs, and the noise variance."""
    bounds: Sequence[Sequence[float] | None] = settings.bounds or [None] * len(order)
    axes = [choose_axis(x, own) for x, own in zip(sample.rows.X.T, bounds)]
    (X, y, known), fading, _ = sample.take(np.flatnonzero(sample.added == 0))
    (level,), (spread,) = center_and_scale(y[:, None])

    # A train will learn what the kernel cannot, so until then that is noise, also beside a known
    # one.
    share = np.ones(len(y)) if has_trials else 1.0 * (known == 0)
    along = np.column_stack([np.clip(axis(x), -1, 1) for axis, x in zip(axes, X.T)])
    points = Points.plain(along, (y - level) / spread)
    points = points._replace(share=share / fading, known=known / spread**2 / fading)
    kernel = yield from fit_product_kernel(points, SQUARED_EXPONENTIAL, *KERNEL_ROWS)

    noise = float(np.median(points.known + points.share * kernel.noise_variance))
    tolerance = tolerance_beside(noise, kernel.signal_variance, len(order))
    least = (LEAST_RELEVANCE if has_trials else NEGLIGIBLE) / len(order)
    caution = 1.0 if has_trials else 1 + OPTIMISM * (len(order) + 3) / len(y)
    scale = (caution * kernel.signal_variance * spread**2) ** (1 / len(order))
    sites = [
        make_site(k, axes[k], sample.rows.X[:, k], kernel.lengthscale[k], tolerance, least)
        for k in order.tolist()
    ]
    sites = [site._replace(variances=scale * site.variances) for site in sites]
    return LearntBasis(sites, level, spread), caution * noise * spread**2


def smooth_basis(X: Floats, variance: float) -> LearntBasis:
    """Plain polynomials, as a start that needs no search, for a y with the mean 0. All inputs
    together vary about as much as the constant does."""
    count = X.shape[1]
    scale = variance ** (1 / count)
    sites = [
        make_site(k, choose_axis(x), x, np.inf, NEGLIGIBLE, 1 / count, varying=0.0)
        for k, x in enumerate(X.T)
    ]
    if count <= FEW_INPUTS:
        sites = list(map(with_more_features, sites))
    sites = [site._replace(variances=scale * site.variances) for site in sites]
    return LearntBasis(sites, 0.0, variance**0.5)


def blank_basis(n_inputs: int) -> LearntBasis:
    """Stands in until the first row arrives. Its prior has the mean 0 and the variance 1."""
    zero = np.zeros(1)
    axis = choose_axis(zero, (-LARGEST, LARGEST))
    sites = [LearntSite(k, axis, zero, np.ones((1, 1)), np.ones(1)) for k in range(n_inputs)]
    return LearntBasis(sites, 0.0, 1.0)
