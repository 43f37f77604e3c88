"""The values that the estimators pass around: rows of data, options, and the GP prior."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.bases import kernels
from tnkalman.validation import Floats


class Rows(NamedTuple):
    """Data for one output. A row's noise variance is `known + share * the model's noise`."""

    X: Floats
    y: Floats
    share: Floats
    known: Floats

    def take(self, index: Any) -> "Rows":
        return Rows(*(column[index] for column in self))

    def join(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self, other)))


class Options(NamedTuple):
    """A `TensorGPRegressor`'s parameters, checked. None means that the data decide."""

    kernel: str
    lengthscale: Floats | None
    signal_variance: float | None
    noise_variance: float | None
    trend: str
    criterion: str
    normalize: bool
    basis_tolerance: float | None
    max_basis: int | None
    mean_rank: Any
    sqrt_rank: Any
    method: str
    forgetting: float
    backend: str
    warmup: int


class Prior(NamedTuple):
    """y = y_offset + h(x)^T beta + f(x) + noise, in the data's own units, with f a GP."""

    kernel: str
    lengthscale: Floats
    signal_variance: float
    noise_variance: float
    trend_variances: Floats
    """Of beta: empty for no trend, one value for a constant, and 1 + D for a linear trend."""
    x_offset: Floats
    x_scale: Floats
    y_offset: float

    def trend_features(self, X: Floats) -> Floats:
        h = np.hstack([np.ones((len(X), 1)), (X - self.x_offset) / self.x_scale])
        return np.ascontiguousarray(h[:, : len(self.trend_variances)])

    def gram(self, A: Floats, B: Floats) -> Floats:
        """The covariance of f."""
        A, B = ((X - self.x_offset) / self.lengthscale for X in (A, B))
        if self.kernel == "squared_exponential":  # the product of factors is one exponential
            return self.signal_variance * np.exp(-0.5 * cdist(A, B, "sqeuclidean"))
        gram = np.full((len(A), len(B)), self.signal_variance)
        for a, b in zip(A.T, B.T):
            gram *= kernels.factor(self.kernel, a, b, 1.0)
        return gram

    def covariance(self, A: Floats, B: Floats) -> Floats:
        """The covariance of the trend plus f."""
        trend = (self.trend_features(A) * self.trend_variances) @ self.trend_features(B).T
        return self.gram(A, B) + trend

    def variance(self, X: Floats) -> Floats:
        return self.signal_variance + self.trend_features(X) ** 2 @ self.trend_variances

    def noise(self, rows: Rows) -> Floats:
        return rows.known + rows.share * self.noise_variance
