"""The basis from which tuning starts: that of the likeliest stationary kernel."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.bases.axis import Axis
from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.rows import LARGEST
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tuning.coverage import representative
from tnkalman.filters.information.tuning.sites import (
    LEAST_LENGTHSCALE,
    choose_axis,
    make_site,
    periodic_axis,
    shortened_axis,
    straightened_axis,
    with_least_variances,
    with_more_features,
)
from tnkalman.filters.information.tuning.trials import Sample
from tnkalman.likelihood.kernel import SQUARED_EXPONENTIAL, Points
from tnkalman.likelihood.product import ProductKernel, fit_product_kernel, tolerance_beside
from tnkalman.pauses import Work, effort
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers, Mask

FIRST_KERNEL_ROWS, KERNEL_ROWS, ROWS_PER_INPUT = 256, (512, 800), 40
"""The likelihood search starts on the first, and ends on more, with more inputs. The train refines
the kernel on all rows."""
LEAST_RELEVANCE = 0.1
"""The least relevance of all inputs together, if trains are to retune the basis."""
LEAST_SIGNAL = 0.05
"""The least prior variance of a train, as a share of the noise. Later rows could not move the level
of a narrower one."""
SMOOTH = 0.3
"""A length scale along an axis for which few features suffice."""
HEDGE = 30.0
"""The prior variance that a hedge adds, in variances of the noise."""
NEGLIGIBLE = 1e-6
FEW_INPUTS = 12
"""A basis on up to this many inputs can afford more polynomials."""
OPTIMISM = 4.0
"""A kernel flatters the few rows that it was fitted to. So the exact GP's variances grow by this
many times the ratio of the fitted numbers to the rows, which leaves its mean as it is."""


class KernelFit(NamedTuple):
    """A squared exponential kernel on each input's axis, for y less `level` over `spread`."""

    X: Floats
    axes: Sequence[Axis]
    kernel: ProductKernel
    noise: float
    """A typical row's noise variance, in the same units."""
    level: float
    spread: float

    @property
    def is_resolved(self) -> bool:
        """Whether features can follow the kernel along every axis."""
        return bool(self.kernel.lengthscale.min() >= LEAST_LENGTHSCALE)

    def as_noise(self) -> "KernelFit":
        """A smooth kernel so faint that all of y passes for noise."""
        kernel = ProductKernel(np.ones(len(self.axes)), 1 / len(self.X), 1.0, np.inf)
        return self._replace(kernel=kernel, noise=1.0)

    def smoothed(self) -> "KernelFit | None":
        """The kernel without its short length scales, if it has any."""
        if self.kernel.lengthscale.min() >= SMOOTH:
            return None
        kernel = self.kernel._replace(lengthscale=np.maximum(self.kernel.lengthscale, SMOOTH))
        return self._replace(kernel=kernel, noise=max(self.noise, LEAST_SIGNAL))

    def for_exact_gp(self, order: Integers) -> tuple[LearntBasis, float]:
        """The basis, with its sites in this order of the inputs, and the noise variance."""
        return self._basis(order, NEGLIGIBLE, 1 + OPTIMISM * (len(order) + 3) / len(self.X))

    def hedged(self, basis: LearntBasis) -> LearntBasis:
        """A basis for the exact GP, in which every input may bend the function by more than the
        noise. Rows that lie at an input's two ends, as a search for an optimum leaves them, give it
        a long length scale, under which the filter would never look between."""
        relevance = min(HEDGE * self.noise / self.kernel.signal_variance, LEAST_RELEVANCE)
        share = relevance / basis.n_inputs
        sites = [with_least_variances(own, share * own.variances.sum()) for own in basis._sites]
        return basis._with_sites(sites)

    def for_trains(self, order: Integers) -> tuple[LearntBasis, float]:
        """The same with room for what the kernel has missed, which retuning may find."""
        signal = max(self.kernel.signal_variance, LEAST_SIGNAL * self.noise)
        fit = self._replace(kernel=self.kernel._replace(signal_variance=signal))
        return fit._basis(order, LEAST_RELEVANCE, 1.0)

    def _basis(
        self, order: Integers, relevance: float, caution: float
    ) -> tuple[LearntBasis, float]:
        (lengthscale, signal, *_), count = self.kernel, len(order)
        tolerance = tolerance_beside(self.noise, signal, count)
        sites = [
            make_site(k, self.axes[k], self.X[:, k], lengthscale[k], tolerance, relevance / count)
            for k in order.tolist()
        ]
        scale = (caution * signal * self.spread**2) ** (1 / count)
        sites = [site._replace(variances=scale * site.variances) for site in sites]
        return LearntBasis(sites, self.level, self.spread), caution * self.noise * self.spread**2


def fit_kernel(
    settings: InformationSettings, periods: Floats, sample: Sample, has_trials: bool
) -> Work[KernelFit]:
    ordinary = sample.take(sample.ordinary)
    count = int(np.clip(ROWS_PER_INPUT * sample.rows.X.shape[1], *KERNEL_ROWS))
    chosen = representative(ordinary.rows.X, np.arange(ordinary.size), count)
    yield effort(count * ordinary.rows.X.size * 2, count / 40)
    (X, y, known), fading, _, shares = ordinary.take(chosen)
    level = float(np.average(ordinary.rows.y, weights=ordinary.fading))
    spread = float(center_and_scale(y[:, None])[1][0])

    # A train will learn what the kernel cannot, so until then that is noise, also beside a known
    # one.
    share, fading = np.ones(len(y)) if has_trials else 1.0 * (known == 0), fading / shares
    points = Points.plain(X, (y - level) / spread)
    points = points._replace(share=share / fading, known=known / spread**2 / fading)

    def fit_along(axes: Sequence[Axis]) -> Work[KernelFit]:
        along = np.column_stack([np.clip(axis(x), -1, 1) for axis, x in zip(axes, X.T)])
        kernel = yield from _fit_on_circles(points._replace(z=along), periods > 0, count)
        noise = float(np.median(points.known + points.share * kernel.noise_variance))
        return KernelFit(sample.rows.X, axes, kernel, noise, level, spread)

    bounds: Sequence[Sequence[float] | None] = settings.bounds or [None] * X.shape[1]
    columns = list(zip(sample.rows.X.T, bounds))
    axes = [
        periodic_axis(p) if p else choose_axis(*own) for p, own in zip(periods.tolist(), columns)
    ]
    best = yield from fit_along(axes)
    # Clumps of values may be an input's nature or only rests, so the likelihood decides.
    for variant in (straightened_axis, shortened_axis):
        others = [variant(*each, axis) for each, axis in zip(columns, best.axes)]
        if any(new is not old for new, old in zip(others, best.axes)):
            other = yield from fit_along(others)
            best = min(best, other, key=lambda fit: (not fit.is_resolved, fit.kernel.loss))
    return best


def _fit_on_circles(points: Points, is_periodic: Mask, count: int) -> Work[ProductKernel]:
    """A periodic input enters as the two coordinates of its circle. Their rates are then pooled
    into the rate along it."""
    z, angles = points.z.copy(), np.pi * points.z[:, is_periodic]
    z[:, is_periodic] = np.cos(angles) / np.pi
    points = points._replace(z=np.hstack([z, np.sin(angles) / np.pi]))
    kernel = yield from fit_product_kernel(points, SQUARED_EXPONENTIAL, FIRST_KERNEL_ROWS, count)
    lengthscale, of_sines = np.split(kernel.lengthscale, [len(is_periodic)])
    rates = np.hypot(np.sin(angles) / lengthscale[is_periodic], np.cos(angles) / of_sines)
    lengthscale[is_periodic] = np.mean(rates**2, axis=0) ** -0.5
    return kernel._replace(lengthscale=lengthscale)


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


def blank_basis(periods: Floats) -> LearntBasis:
    """Stands in until the first row arrives, for inputs with these periods or 0. Its prior has the
    mean 0 and the variance 1."""
    zero = np.zeros(1)
    axis = choose_axis(zero, (-LARGEST, LARGEST))
    axes = [periodic_axis(period) if period else axis for period in periods.tolist()]
    sites = [LearntSite(k, own, zero, np.ones((1, 1)), np.ones(1)) for k, own in enumerate(axes)]
    return LearntBasis(sites, 0.0, 1.0)
