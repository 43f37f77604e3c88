"""The joint distribution of the function at several inputs: its covariance, and drawn functions.

A prediction is linear in y, so its error is f(x) - w^T (f + noise) at the neighbours. Under the
prior, such errors have a covariance that is always positive, and drawing f and the noise from the
prior draws them (Matheron's rule). Both are scaled at each x to the calibrated variance.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tnkalman.bases.kernels import KERNELS
from tnkalman.likelihood.kernel import Kernel, Points
from tnkalman.regression.prediction.gp import FUNCTION
from tnkalman.regression.prediction.predictor import Predictor
from tnkalman.validation import Floats, Integers

N_WAVES, N_ROUGH_WAVES, N_BUCKETS = 512, 256, 509
PIECE_FLOATS = 2**20
QUERY_ROWS = 256


class Loadings(NamedTuple):
    """How some queries' errors depend on all the points that any of them uses."""

    queries: Points
    indices: Integers
    points: Points
    on_function: csr_array
    on_noise: csr_array
    """The loadings on noise of unit variance."""

    @classmethod
    def of(cls, predictor: Predictor, X: Floats) -> "Loadings":
        queries = predictor.queries(X)
        found = [
            (w.indices, w.values[..., FUNCTION], w.on_noise[..., FUNCTION])
            for _, w in predictor.weights(queries)
        ]
        near, values, on_noise = map(np.vstack, zip(*found))
        indices, columns = np.unique(near.ravel(), return_inverse=True)
        points, layout = (
            predictor.gp.take(indices),
            (columns, np.arange(len(X) + 1) * near.shape[1]),
        )
        on_noise = on_noise.ravel() * np.sqrt(predictor.gp.kernel.noise_of(points))[columns]
        shape = len(X), len(indices)
        return cls(
            queries,
            indices,
            points,
            csr_array((values.ravel(), *layout), shape),
            csr_array((on_noise, *layout), shape),
        )

    def pieces(self, width: int) -> list[slice]:
        size = max(PIECE_FLOATS // max(width, 1), 1)
        return [slice(start, start + size) for start in range(0, len(self.indices), size)]


def covariance(predictor: Predictor, X: Floats, with_noise: bool) -> Floats:
    kernel, loadings = predictor.gp.kernel, Loadings.of(predictor, X)
    queries, _, points, W, on_noise = loadings
    result = kernel.between(queries, queries).lasting + (on_noise @ on_noise.T).toarray()
    for piece in loadings.pieces(len(points.y)):
        part = points.take(piece)
        with_points = (
            W @ kernel.covariance(points, part) - 2 * kernel.between(queries, part).lasting
        )
        result += W[:, piece] @ with_points.T
    _, latent, noise = predictor.moments(X)
    spreads = np.sqrt(np.maximum(result.diagonal(), np.finfo(float).tiny))
    correlation = np.clip((result + result.T) / 2 / np.outer(spreads, spreads), -1, 1)
    result = correlation * np.outer(np.sqrt(latent), np.sqrt(latent))
    np.fill_diagonal(result, latent + with_noise * noise)
    return result


class Draws:
    """Functions that are the same on every call. f is drawn in random Fourier features and the
    noise in hashed ones, so the correlations between inputs are approximate."""

    def __init__(self, predictor: Predictor, count: int, random: np.random.RandomState) -> None:
        self.predictor, self.waves = predictor, _Waves(predictor.gp.kernel, random)
        self.weights = random.standard_normal((self.waves.size + N_BUCKETS, count))

    def __call__(self, X: Floats) -> Floats:
        """Every function at every row: shape (rows, count)."""
        parts = np.array_split(X, -(-len(X) // QUERY_ROWS))
        return np.vstack([self._at(part) for part in parts])

    def _at(self, X: Floats) -> Floats:
        loadings, kernel = Loadings.of(self.predictor, X), self.predictor.gp.kernel
        queries, indices, points, W, on_noise = loadings
        errors = self.waves(queries)
        for piece in loadings.pieces(self.waves.size):
            errors -= W[:, piece] @ self.waves(points.take(piece))
        signs = 1.0 - 2 * (indices // N_BUCKETS % 2)
        buckets = csr_array(
            (signs, (np.arange(len(indices)), indices % N_BUCKETS)), (len(indices), N_BUCKETS)
        )
        errors = np.hstack([errors, ((on_noise + kernel.drift**0.5 * W) @ buckets).toarray()])
        mean, latent, _ = self.predictor.moments(X)
        scales = np.sqrt(latent / np.maximum(np.vecdot(errors, errors), np.finfo(float).tiny))
        return mean[:, None] + scales[:, None] * errors @ self.weights


class _Waves:
    """Features whose products are, on average, the kernel without its drift."""

    def __init__(self, kernel: Kernel, random: np.random.RandomState) -> None:
        n_features = len(kernel.axes)
        smooth = random.standard_normal((n_features + 1, N_WAVES))
        if np.isfinite(degrees := KERNELS[kernel.form].degrees):
            smooth[:-1] /= np.sqrt(random.chisquare(degrees, smooth[:-1].shape) / degrees)
        rough = random.standard_normal((n_features + 1, N_ROUGH_WAVES))
        rough *= kernel.roughness / abs(random.standard_normal(N_ROUGH_WAVES))  # a Cauchy's
        frequencies, counts = np.hstack([smooth, rough]), [N_WAVES, N_ROUGH_WAVES]
        self.kernel, self.in_z = kernel, kernel.axes @ frequencies[:-1]
        self.in_time = kernel.speed * frequencies[-1] + kernel.fade_rate * random.standard_cauchy(
            sum(counts)
        )
        self.phases = random.uniform(0, 2 * np.pi, sum(counts))
        self.heights = np.repeat(
            np.sqrt(2 * np.divide([kernel.smooth, kernel.rough], counts)), counts
        )
        self.size = sum(counts) + 1 + n_features

    def __call__(self, points: Points) -> Floats:
        kernel, angles = self.kernel, points.z @ self.in_z + np.outer(points.time, self.in_time)
        level = np.full(len(angles), kernel.level**0.5)
        slopes = kernel.slope**0.5 * points.z / kernel.scale
        return np.column_stack([self.heights * np.cos(angles + self.phases), level, slopes])
