"""One input's axis and features.

The features are a stationary kernel's eigenfunctions under the input's distribution, with that
kernel's eigenvalues as their first variances. A long length scale leaves only a few, and may just
mean that the kernel's search saw too few rows. So polynomials fill them up, for the train to try.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ive

from tnkalman.bases import kernels
from tnkalman.bases.axis import Axis, Gaps
from tnkalman.bases.learnt import LearntSite
from tnkalman.bases.series import terms_at
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.rows import LARGEST
from tnkalman.validation import Floats

N_QUANTILES = 256
MARGIN, MARGIN_IN_ROWS = 0.04, 4
"""An axis reaches beyond its sample by this share of the range, and by that many rows' share."""
STRAIGHT = 1e6
"""The scale of a warp that is a straight line, in ranges."""
LEAST_WARP_GAIN = 0.15
"""The nats a row by which a warp must bring the sample nearer to a normal one."""
LEAST_WARPED_VALUES = 4
IN_TURN = 0.5
"""The autocorrelation from which an input's values are taken to come one after another."""
WIDE_GAP, MOST_GAPS, LEAST_VALUES_FOR_GAPS = 4.0, 4, 16
"""A gap between values may be shortened if it is this many times all narrower ones together."""
SIZES = 4, 8, 12, 16, 24, 32, 48, 64
"""The numbers of features that a site can have. They are few, since each has plans of its own."""
LEAST_FEATURES, MOST_FEATURES = 8, SIZES[-1]
"""A site starts with the least, unless its input has fewer values."""
LEAST_LENGTHSCALE = 0.04
"""The shortest length scale along an axis. A shorter one would need more than the most features."""
UNIFORM_SHARE = 0.1
"""The features are orthonormal under the sample, mixed with this share of the whole range."""
RESOLVED = 1e-8
"""Rounding spoils an eigenfunction with a lower eigenvalue."""
POLYNOMIAL_DECAY = 1.5
"""How far the logarithm of the least variance falls from one feature to the next."""


def quantiles(x: Floats) -> Floats:
    return np.quantile(x, np.linspace(0, 1, N_QUANTILES), method="nearest")


def choose_axis(
    x: Floats, bounds: Sequence[float] | None = None, gaps: Gaps = (), may_warp: bool = True
) -> Axis:
    """Choose an axis that covers the bounds, or else the values and a margin."""
    x = x if bounds is None else x.clip(bounds[0], bounds[1])
    low, high = bounds or (x.min(), x.max())
    if (largest := max(-low, high)) > LARGEST:
        raise NonFiniteError(f"an input of size {largest:g} is too large to learn a basis for")
    if high - low <= (rounding := 1e-12 * abs(high)):
        width = rounding or 1e-100
        return Axis(low - width, high + width, low, STRAIGHT * width)
    plain = Axis(low, high, np.median(x) if gaps else 0.0, 1.0, gaps)
    values, ends = plain.offset(np.unique(x if may_warp else [])), plain.offset(np.r_[low, high])
    center, scale = _choose_warp(values, *ends)
    tight = plain._replace(center=plain.at_offset(center), scale=scale)
    reach = 1 + 2 * (MARGIN + (0 if bounds else MARGIN_IN_ROWS / len(x)))
    return tight._replace(low=tight.inverse(-reach), high=tight.inverse(reach))


def periodic_axis(period: float) -> Axis:
    return Axis(0.0, period, period / 2, STRAIGHT * period, (), period)


def straightened_axis(x: Floats, bounds: Sequence[float] | None, axis: Axis) -> Axis:
    """The axis without its warp, if the values near the warp's centre came one after another."""
    if axis.scale > axis.high - axis.low:
        return axis
    sizes = abs(axis.warp(x)) - abs(axis.warp(x)).mean()
    if sizes[1:] @ sizes[:-1] <= IN_TURN * sizes @ sizes:
        return axis
    return choose_axis(x, bounds, may_warp=False)


def shortened_axis(x: Floats, bounds: Sequence[float] | None, axis: Axis) -> Axis:
    """The axis with its few widest gaps shortened, if they are far wider than all the rest."""
    values = np.unique(x if bounds is None else x.clip(bounds[0], bounds[1]))
    order = np.argsort(steps := np.diff(values))
    rest = np.cumsum(steps[order])[:-1]
    is_wide = (steps[order[1:]] > WIDE_GAP * rest)[-MOST_GAPS:]
    if axis.period or len(values) < LEAST_VALUES_FOR_GAPS or not is_wide.any():
        return axis
    count = len(is_wide) - int(is_wide.argmax())
    length = rest[-count] / (count + 1)
    gaps = tuple(shortened_gap(values[k], values[k + 1], length) for k in np.sort(order[-count:]))
    return choose_axis(x, bounds, gaps)


def make_site(
    index: int,
    axis: Axis,
    x: Floats,
    lengthscale: float,
    tolerance: float,
    least_relevance: float,
    varying: float = 1.0,
) -> LearntSite:
    """A site whose variances sum to about 1, for the input of this index with the values x.

    The features miss at most `tolerance` of the kernel's variance. Those after the first share at
    least about `least_relevance`, however long the length scale. The kernel is a constant but for
    the share `varying`.
    """
    sample, n_values = quantiles(x), len(values := np.unique(x))
    # Values cannot show a length scale far below their spacing.
    spacing = np.median(np.diff(axis(values))) if n_values > 1 else 2.0
    lengthscale = max(lengthscale, spacing / 2, LEAST_LENGTHSCALE)
    n_degrees = int(6 / lengthscale) + 12
    design = _design(axis, sample, n_degrees)
    root = (_periodic_root if axis.period else _kernel_root)(lengthscale, varying, n_degrees)
    _, stds, rotation = np.linalg.svd(design @ root, full_matrices=False)
    n_needed = int(np.sum(np.cumsum(stds[::-1] ** 2) > tolerance))
    wanted = max(n_needed, min(LEAST_FEATURES, n_values))
    size = next((each for each in SIZES if each >= wanted), MOST_FEATURES)
    size = min(size, n_degrees)
    count = min(int(np.sum(stds**2 > RESOLVED)), size)
    eigenfunctions = root @ rotation[:count].T / stds[:count]
    coefficients = _fill_up(eigenfunctions, design, size, axis)

    variances = np.pad(stds[:count] ** 2, (0, size - count))
    site = LearntSite(index, axis, sample, coefficients, variances)
    return with_least_variances(site, least_relevance)


def with_least_variances(site: LearntSite, least: float) -> LearntSite:
    """The second feature has at least this variance, and each later one a share of that."""
    steps = np.arange(-1, len(site.variances) - 1).clip(0)
    return site._replace(
        variances=np.maximum(site.variances, least * np.exp(-POLYNOMIAL_DECAY * steps))
    )


def with_more_features(site: LearntSite) -> LearntSite:
    """The next few polynomials are added, each with the variance of the last feature."""
    n_degrees, count = site.coefficients.shape
    size = next(each for each in SIZES if each > count)
    present = np.pad(site.coefficients, [(0, max(size - n_degrees, 0)), (0, 0)])
    filled = _fill_up(present, _design(site.axis, site.sample, len(present)), size, site.axis)
    return site._replace(
        coefficients=np.hstack([present, filled[:, count:]]),
        variances=np.pad(site.variances, (0, size - count), mode="edge"),
    )


def with_fewer_features(site: LearntSite, needed: int) -> LearntSite:
    size = next((each for each in SIZES if each >= needed), MOST_FEATURES)
    if size >= len(site.variances):
        return site
    return site._replace(coefficients=site.coefficients[:, :size], variances=site.variances[:size])


def _design(axis: Axis, sample: Floats, n_degrees: int) -> Floats:
    """The series' terms at weighted points, whose products give inner products."""
    points = np.append(np.clip(axis(sample), -1, 1), np.linspace(-1, 1, N_QUANTILES))
    weights = np.repeat([1 - UNIFORM_SHARE, UNIFORM_SHARE], N_QUANTILES) / N_QUANTILES
    return np.sqrt(weights)[:, None] * terms_at(points, n_degrees, axis.period > 0)


def _fill_up(series: Floats, design: Floats, size: int, axis: Axis) -> Floats:
    """These series and then the terms of the next degrees, made orthonormal in that order."""
    terms, count = np.eye(len(series))[:, :size], series.shape[1]
    if axis.period and count % 2 == 0 and count < size:  # the last may be the sine or the cosine
        terms[:, count] = terms[:, count - 1 : count + 1] @ (
            series[[count, count - 1], -1] * [-1, 1]
        )
    filled = np.hstack([series, terms[:, count:]])
    return filled @ np.linalg.inv(np.linalg.qr(design @ filled, mode="r"))


def shortened_gap(start: float, end: float, length: float) -> tuple[float, float, float]:
    """The gap of an axis that brings two values to about this distance. It keeps a margin."""
    start, end = start + length / 4, end - length / 4
    return start, end, length / 2 / (end - start)


def _choose_warp(values: Floats, low: float, high: float) -> tuple[float, float]:
    """The centre and the scale that make distinct values most nearly normal. Repeats are left out,
    since a warp would only stretch the gap around them."""
    best = (low + high) / 2, STRAIGHT * (high - low)
    if len(values) < LEAST_WARPED_VALUES:
        return best
    centers = np.repeat([values[0], np.median(values), values[-1]], 12)
    scales = np.tile(np.ptp(values) * 3.0 ** -np.arange(1, 13), 3)
    offsets = (values[:, None] - centers) / scales
    # The value at the centre itself is left out, or it would reward ever smaller scales.
    stretches = np.log(np.hypot(offsets, 1) * scales)
    stretch = np.average(stretches, axis=0, weights=offsets != 0)
    spread = np.ptp(values) * ((values - values[0]) / np.ptp(values)).std()
    gains = np.log(spread / np.arcsinh(offsets).std(axis=0)) - stretch
    k = gains.argmax()
    return (centers[k], scales[k]) if gains[k] > LEAST_WARP_GAIN + 2 / len(values) else best


def _kernel_root(lengthscale: float, varying: float, n_degrees: int) -> Floats:
    """Chebyshev series whose products sum to the squared exponential kernel on [-1, 1]."""
    nodes = chebyshev.chebpts1(n_degrees)
    values, vectors = np.linalg.eigh(
        1 - varying + varying * kernels.factor("squared_exponential", nodes, nodes, lengthscale)
    )
    at_nodes = vectors * np.sqrt(np.maximum(values, 0.0))
    return np.linalg.solve(chebyshev.chebvander(nodes, n_degrees - 1), at_nodes)


def _periodic_root(lengthscale: float, varying: float, n_degrees: int) -> Floats:
    """The same for the squared exponential of the chord, on a circle of circumference 2."""
    degrees = (np.arange(n_degrees) + 1) // 2
    shares = ive(degrees, (np.pi * lengthscale) ** -2) * np.where(degrees, 2, 1)
    return np.diag(np.sqrt(varying * shares + (1 - varying) * (degrees == 0)))
