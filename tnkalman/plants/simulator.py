"""A small model of a plant that is linear in its weights: a linear part plus a sparse GP."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from tnkalman.likelihood.hyperparameters import Hyperparameters, Units
from tnkalman.likelihood.kernel import SQUARED_EXPONENTIAL, Points
from tnkalman.likelihood.search import Likelihood
from tnkalman.pauses import run_to_end
from tnkalman.plants.free_runs import Step
from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import evenly_spaced
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

SAMPLE_ROWS, CANDIDATE_ROWS = 500, 1000
UNEXPLAINED_SHARE = 0.01
"""The inducing points may leave this share of the noise's variance unexplained."""
MOST_INDUCING_POINTS, JITTER = 300, 3e-11
SMALLEST_DIRECTION = 1e-9
LINEAR_PRECISION = 1e-12


class Features(NamedTuple):
    """A constant, the whitened columns, and the sparse GP's features, with weights N(0, I)."""

    offset: Floats
    whitening: Floats
    ridge: Floats
    """The penalty on each whitened column's weight."""
    metric: Floats
    """Takes the columns, less the offset, to where the kernel has length scales of 1."""
    inducing_points: Floats
    mixing: Floats
    """Takes the kernel's values at the inducing points to their features."""
    noise: float
    """The one-step noise's variance, in the units of these features' prior."""

    @classmethod
    def linear(cls, X: Floats, ridge: float = 0.0) -> "Features":
        """Whitening keeps the nearly equal columns of a finely sampled plant apart. `ridge` is on
        the standardised columns' weights, for each row."""
        offset, scale = center_and_scale(X)
        _, spreads, directions = np.linalg.svd((X - offset) / scale, full_matrices=False)
        kept = spreads > SMALLEST_DIRECTION * max(spreads[0], 1.0)
        whitening = (directions[kept] / scale).T / spreads[kept] * len(X) ** 0.5
        nothing = np.empty((0, 0))
        return cls(
            offset,
            np.ascontiguousarray(whitening),
            ridge * len(X) ** 2 / spreads[kept] ** 2,
            np.empty((len(scale), 0)),
            nothing,
            nothing,
            1.0,
        )

    def with_a_gp(self, X: Floats, residuals: Floats, coordinates: Floats) -> "Features":
        """Add a sparse GP. Its hyperparameters are fitted to the linear part's residuals, each
        output's scaled to unit variance, as a function of X @ coordinates."""
        Z = (X - self.offset) @ coordinates
        sample, scale = evenly_spaced(len(Z), SAMPLE_ROWS), center_and_scale(Z)[1]
        fixed = {"rough": 0.0, "drift": 0.0, "speed": 0.0, "level": 1.0, "slope": 100.0}
        space = Hyperparameters(SQUARED_EXPONENTIAL, Units(scale, 1.0, 1.0, 0.0), fixed, True)
        likelihood = Likelihood(space, "blocked_cv", Points.plain(Z[sample], residuals[sample]))
        kernel = run_to_end(
            likelihood.descend(space.typical()._replace(smooth=1.0, noise=0.5), steps=25)
        ).kernel

        # The inducing points are the first pivots of a Cholesky factorisation.
        candidates = Z[evenly_spaced(len(Z), CANDIDATE_ROWS)]
        points = Points.plain(candidates, np.zeros(len(candidates)))
        tolerance = max(UNEXPLAINED_SHARE * kernel.noise, JITTER * kernel.smooth)
        factor, order, rank, _ = lapack.dpstrf(
            kernel.between(points, points).smooth, tolerance, lower=True
        )
        rank = min(rank, MOST_INDUCING_POINTS)
        mixing = solve_triangular(factor[:rank, :rank], kernel.smooth * np.eye(rank), lower=True).T
        return self._replace(
            metric=coordinates @ kernel.axes,
            inducing_points=candidates[order[:rank] - 1] @ kernel.axes,
            mixing=np.ascontiguousarray(mixing),
            noise=kernel.noise,
        )

    def with_linear_part(self, linear: "Features") -> "Features":
        """The same GP, beside another set of whitened columns."""
        shift = (self.offset - linear.offset) @ self.metric
        return self._replace(
            offset=linear.offset,
            whitening=linear.whitening,
            ridge=linear.ridge,
            inducing_points=self.inducing_points + shift,
        )

    @property
    def n_linear(self) -> int:
        return 1 + self.whitening.shape[1]

    def __call__(self, X: Floats) -> Floats:
        centered = X - self.offset
        parts = centered @ self.whitening, self.kernel_values(centered) @ self.mixing
        return np.column_stack([np.ones(len(X)), *parts])

    def kernel_values(self, centered: Floats) -> Floats:
        z = centered @ self.metric
        exponent = z @ self.inducing_points.T
        exponent -= 0.5 * np.vecdot(z, z)[:, None]
        exponent -= 0.5 * np.vecdot(self.inducing_points, self.inducing_points)
        return np.exp(np.maximum(exponent, -100.0, out=exponent), out=exponent)

    def precisions(self, prior_scale: float) -> Floats:
        """The weights' prior precisions. `prior_scale` multiplies the GP's variance."""
        on_slopes = LINEAR_PRECISION + self.ridge / self.noise
        return np.r_[LINEAR_PRECISION, on_slopes, np.full(len(self.mixing), 1 / prior_scale)]


class Simulator(NamedTuple):
    lags: Lags
    features: Features
    weights: Floats
    """The weights, of shape (features, outputs)."""
    noise: Floats
    """Each output's variance one step ahead."""
    spread: Floats
    """For each output, a square root of its weights' covariance; empty until it is needed."""

    def stepper(self) -> Step:
        features, (level, slopes, heights) = self.features, self._unfold(self.weights)

        def step(X: Floats) -> Floats:
            centered = X - features.offset
            linear = level + centered @ slopes
            return linear + features.kernel_values(centered) @ heights if len(heights) else linear

        return step

    def jacobian(self, X: Floats) -> Floats:
        features, (_, slopes, heights) = self.features, self._unfold(self.weights)
        centered = X - features.offset
        z, kernel_values = centered @ features.metric, features.kernel_values(centered)
        by_output = [
            (
                (kernel_values * each) @ features.inducing_points
                - (kernel_values @ each)[:, None] * z
            )
            @ features.metric.T
            for each in heights.T
        ]
        return slopes + np.stack(by_output, axis=-1)

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        latent = ((self.features(X) @ self.spread) ** 2).sum(axis=2).T
        return latent, np.broadcast_to(self.noise, latent.shape)

    def draw(self, count: int, random: np.random.RandomState) -> Step:
        weights = (
            self.weights + (self.spread @ random.standard_normal((*self.spread.shape[:2], count))).T
        )
        features, (level, slopes, heights) = self.features, self._unfold(weights)

        def step(X: Floats) -> Floats:
            centered = X - features.offset
            moved = centered[:, None] @ slopes + features.kernel_values(centered)[:, None] @ heights
            return random.normal(level + moved[:, 0], np.sqrt(self.noise))

        return step

    def slopes_in_weights(self, X: Floats) -> Floats:
        """Shape (rows, outputs, all weights)."""
        phi, n_outputs = self.features(X), len(self.noise)
        result = np.zeros((len(X), n_outputs, self.weights.size))
        for output in range(n_outputs):
            result[:, output, output::n_outputs] = phi
        return result

    def move(self, step: Floats) -> "Simulator":
        return self._replace(weights=self.weights + step.reshape(self.weights.shape))

    def _unfold(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The level, the slopes in the columns, and each inducing point's coefficient."""
        features, n_linear = self.features, self.features.n_linear
        slopes = features.whitening @ weights[..., 1:n_linear, :]
        return weights[..., 0, :], slopes, features.mixing @ weights[..., n_linear:, :]
