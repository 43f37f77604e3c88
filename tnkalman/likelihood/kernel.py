"""The covariance of y. With u = z @ axes and r^2 = |u - u'|^2 + speed^2 (t - t')^2:

    k = smooth exp(-r^2 / 2) + rough exp(-roughness r) + level + slope (z / scale)^T (z' / scale)
        + drift exp(-drift_rate |t - t'|) + noise

Everything is in the data's own units. A term that is off has a variance of zero. All functions
also take stacks of point sets, along leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.bases.kernels import KERNELS, NEGLIGIBLE_SQUARE, at_offsets
from tnkalman.validation import Floats

SQUARED_EXPONENTIAL = "squared_exponential"
LASTING_ROWS = 150
ROUNDING = 1e-12
"""The least noise that float64 resolves, as a share of the prior's variance."""
CANCELLED = 1e-6
"""A difference below this share of its terms has lost too many digits."""


class Points(NamedTuple):
    """Rows as a GP sees them."""

    z: Floats
    """The features, centred."""
    missing_variance: Floats
    """The variance of each imputed feature. It has no columns if no value is missing."""
    time: Floats
    y: Floats
    """The target, less the linear trend."""
    share: Floats
    known: Floats
    fitted: Floats
    """The train's value, less the linear trend."""

    @classmethod
    def plain(cls, z: Floats, y: Floats) -> "Points":
        """Make points of equal weight, without times or missing values."""
        zeros = np.zeros(len(z))
        return cls(z, np.empty((len(z), 0)), zeros, y, np.ones(len(z)), zeros, zeros)

    def take(self, index: Any) -> "Points":
        return Points._make([column[index] for column in self])


class Terms(NamedTuple):
    """The terms of the covariance between two sets of points. One that is off is the number 0."""

    smooth: Floats
    rough: Any
    linear: Any
    """The level and the slopes."""
    drift: Any
    distance: Any
    gaps: Any
    lasting_share: float

    @property
    def lasting(self) -> Floats:
        """The function's covariance."""
        return self.smooth + (
            self.rough + self.linear + (self.lasting_share and self.lasting_share * self.drift)
        )

    @property
    def total(self) -> Floats:
        return self.smooth + (self.rough + self.linear + self.drift)


class Kernel(NamedTuple):
    form: str
    """The smooth term's form. A Matern's is a product over the features, and has diagonal axes."""
    axes: Floats
    scale: Floats
    smooth: float
    rough: float
    roughness: float
    level: float
    slope: float
    noise: float
    drift: float = 0.0
    drift_rate: float = 0.0
    speed: float = 0.0
    fade_rate: float = 0.0
    """Forgetting that is set by hand: all but the drift is times exp(-fade_rate |t - t'|)."""
    step: float = 0.0
    """The typical time between rows."""

    @property
    def moves(self) -> bool:
        return bool(self.drift or self.speed or self.fade_rate)

    @property
    def lasting_share(self) -> float:
        """The share of the drift that counts as part of the function. A drift that is slower than
        `LASTING_ROWS` is a change of level."""
        return (
            1 / (1 + (self.drift_rate * self.step * LASTING_ROWS) ** 6)
            if self.drift and self.step
            else 0.0
        )

    @property
    def passing_drift(self) -> float:
        return self.drift * (1 - self.lasting_share)

    @property
    def signal(self) -> float:
        return self.smooth + self.rough

    def between(self, a: Points, b: Points) -> Terms:
        # Measured from a point of b, the squares below lose few digits.
        origin = b.z[..., :1, :] if b.z.size else 0.0
        v = (b.z - origin) @ self.axes
        u = v if a is b else (a.z - origin) @ self.axes
        squares = _squared_distances(u, v)
        gaps = abs(a.time[..., None] - b.time[..., None, :]) if self.moves else 0.0
        in_time = self.speed and (self.speed * gaps) ** 2
        if self.speed:
            squares += in_time
        if self.form == SQUARED_EXPONENTIAL:
            smooth = _decay(self.smooth, 0.5, squares)
        else:
            smooth = _decay(self.smooth, 0.5, in_time + 0 * squares)
            for d in range(u.shape[-1]):
                smooth *= at_offsets(self.form, u[..., d, None] - v[..., None, :, d])
        distance = np.sqrt(squares, out=squares) if self.rough else 0.0
        rough: Any = self.rough and _decay(self.rough, self.roughness, distance)
        linear: Any = self.level + (self.slope and (a.z * (self.slope / self.scale**2)) @ b.z.mT)
        if self.fade_rate:
            faded = _decay(1.0, self.fade_rate, gaps)
            smooth, rough, linear = smooth * faded, rough * faded, linear * faded
        drift = self.drift and _decay(self.drift, self.drift_rate, gaps)
        return Terms(smooth, rough, linear, drift, distance, gaps, self.lasting_share)

    def covariance(self, a: Points, b: Points) -> Floats:
        """The covariance with the drift, and without the noise."""
        return self.between(a, b).total

    def variance(self, points: Points) -> Floats:
        """The function's, before any data."""
        standard = points.z / self.scale
        return (
            self.signal
            + self.level
            + self.drift * self.lasting_share
            + self.slope * np.vecdot(standard, standard)
        )

    def noise_of(self, points: Points) -> Floats:
        noise = points.known + points.share * self.noise + self.imputation_noise(points)
        return np.maximum(noise, ROUNDING * self.variance(points))

    def imputation_noise(self, points: Points) -> Any:
        """About how far the function varies over the values that the missing inputs might have."""
        if not points.missing_variance.size:
            return 0.0
        of_slopes = points.missing_variance @ (self.slope / self.scale**2)
        return self.signal * variance_from_missing(points.missing_variance, self.axes) + of_slopes

    def slopes_in_z(self, a: Points, b: Points, weights: Floats) -> Floats:
        """The gradient of sum_j weights_ij lasting(a_i, b_j) in each a_i."""
        terms = self.between(a, b)
        by_square = weights * self._by_square(terms)
        in_u = 2 * (by_square.sum(axis=-1)[..., None] * a.z - by_square @ b.z) @ self.axes
        for d, offsets, log_slopes in self._matern_factors(a, b):
            in_u[..., d] += (weights * terms.smooth * np.sign(offsets) * log_slopes).sum(axis=-1)
        faded = _decay(1.0, self.fade_rate, terms.gaps) if self.fade_rate else 1.0
        return in_u @ self.axes.T + (weights * faded) @ b.z * (self.slope / self.scale**2)

    def slopes_in_fields(self, points: Points, terms: Terms, by_entry: Floats) -> dict[str, Any]:
        """A loss's slopes in `axes` and in the logarithm of each number. They follow from its
        slopes in the entries of the points' own covariance, which must be symmetric."""

        def total(term: Any, *others: Any) -> float:
            for other in others:
                term = term * other
            return float(np.vdot(by_entry, term)) if np.ndim(term) else term * by_entry.sum()

        on_diagonal = np.diagonal(by_entry, axis1=-2, axis2=-1)
        by_square, z = by_entry * self._by_square(terms), points.z - points.z[..., :1, :]
        weighted_offsets = by_square.sum(axis=-1)[..., None] * z - by_square @ z
        n_features = z.shape[-1]
        axes = (
            4 * z.reshape(-1, n_features).T @ weighted_offsets.reshape(-1, n_features) @ self.axes
        )
        for d, offsets, log_slopes in self._matern_factors(points, points):
            axes[d, d] += total(terms.smooth, abs(offsets), log_slopes) / self.axes[d, d]
        by_signal = (
            np.sum(on_diagonal * self._replace(slope=0.0).imputation_noise(points)) / self.signal
        )
        by_slope = np.sum(on_diagonal * self.imputation_noise(points)) - by_signal * self.signal
        if points.missing_variance.size:
            spread = points.missing_variance @ np.vecdot(self.axes, self.axes)
            by_spread = (on_diagonal * 4 * self.signal / (2 + spread) ** 2).ravel()
            axes += (
                2
                * (by_spread @ points.missing_variance.reshape(-1, n_features))[:, None]
                * self.axes
            )
        if self.form != SQUARED_EXPONENTIAL:
            by_square -= 0.5 * by_entry * terms.smooth  # in time it is a squared exponential
        level = total(
            self.level * _decay(1.0, self.fade_rate, terms.gaps) if self.fade_rate else self.level
        )
        return {
            "axes": axes,
            "smooth": total(terms.smooth) + by_signal * self.smooth,
            "rough": self.rough and total(terms.rough) + by_signal * self.rough,
            "roughness": self.rough and -self.roughness * total(terms.rough, terms.distance),
            "level": level,
            "slope": self.slope and total(terms.linear) - level + by_slope,
            "noise": self.noise * np.vdot(on_diagonal, points.share),
            "drift": self.drift and total(terms.drift),
            "drift_rate": self.drift and -self.drift_rate * total(terms.drift, terms.gaps),
            "speed": self.speed and 2 * np.vdot(by_square, (self.speed * terms.gaps) ** 2),
        }

    def _by_square(self, terms: Terms) -> Floats:
        """The slope in r^2, without a Matern's. At the rough term's cusp it is taken as zero."""
        slope = terms.smooth * (-0.5 * (self.form == SQUARED_EXPONENTIAL))
        if self.rough:
            apart = np.where(terms.distance > 1e-6, terms.distance, np.inf)
            slope -= 0.5 * self.roughness * terms.rough / apart
        return slope

    def _matern_factors(self, a: Points, b: Points) -> Any:
        """For each feature: the offsets, and the slope of its factor's logarithm in their size."""
        for d in range(len(self.axes) * (self.form != SQUARED_EXPONENTIAL)):
            offsets = (a.z[..., d, None] - b.z[..., None, :, d]) * self.axes[d, d]
            yield d, offsets, -KERNELS[self.form].decay(np.minimum(abs(offsets), 1e3))


def variance_from_missing(missing_variance: Floats, axes: Floats) -> Floats:
    """The variance that missing values leave in a function of unit variance on these axes."""
    spread = missing_variance @ np.vecdot(axes, axes)
    return 2 * spread / (2 + spread)


def _squared_distances(u: Floats, v: Floats) -> Floats:
    """Compute the distances by one product of matrices. That leaves only rounding noise of a
    distance near zero, which a root would magnify, so those few are measured again from their
    differences."""
    of_u = np.vecdot(u, u)
    squares = u @ (-2 * v).mT
    squares += of_u[..., None]
    squares += (of_u if u is v else np.vecdot(v, v))[..., None, :]
    (close,) = (squares < CANCELLED * of_u[..., None]).ravel().nonzero()
    if len(close):
        *stack, i, j = np.unravel_index(close, squares.shape)
        offsets = u[*stack, i] - v[*stack, j]
        squares.put(close, np.vecdot(offsets, offsets))
    return squares


def _decay(height: float, rate: float, x: Any) -> Floats:
    """height exp(-rate x), held above the subnormal numbers, which would slow every product."""
    result = np.maximum(x * -rate, -NEGLIGIBLE_SQUARE / 2)
    np.exp(result, out=result)
    result *= height
    return result


def add_to_diagonal(matrices: Floats, added: Floats) -> Floats:
    """Add in place, and return the matrices."""
    np.einsum("...ii->...i", matrices)[...] += added
    return matrices
