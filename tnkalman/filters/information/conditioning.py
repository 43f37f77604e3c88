"""A Gaussian conditioned on some rows, by the exact update of a GP.

With C C^T the covariance of the rows' readings, and e their errors, a new row whose covariance with
them is k has the weights v = C^-1 k. Its mean gains v^T C^-1 e, and its variance loses v^T v.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.filters.information.calibration import VarianceParts
from tnkalman.filters.information.gaussian import (
    NO_ROWS_GIVEN,
    Gaussian,
    ProjectedRows,
    RowMoments,
    tiles_of,
)
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.prediction import Prediction
from tnkalman.validation import Floats

JITTER = 1e-12
"""The share of a row's variance that is added to its noise, to outweigh rounding."""


class Explained(NamedTuple):
    """Some new rows, with what the rows that are given explain of them."""

    moments: RowMoments
    weights: Floats
    """v, of shape (given rows, new rows)."""


class Conditioned(NamedTuple):
    gaussian: Gaussian
    points: ProjectedRows = NO_ROWS_GIVEN
    root: Floats = np.empty((0, 0))
    """C."""
    whitened: Floats = np.empty(0)
    """C^-1 e."""

    def explain(
        self,
        ops: Backend,
        features: Sequence[Floats],
        jointly: bool = False,
        tolerance: float = 0.0,
    ) -> Explained:
        """For up to a tile of rows. They can be observed only if they are explained `jointly`."""
        moments = self.gaussian.at(ops, features, self.points, jointly, tolerance)
        return Explained(moments, NUMPY.solve_lower(self.root, moments.cross.T))

    def prediction(self, new: Explained, n_given: int | None = None) -> Prediction:
        """From the first `n_given` rows, or from all."""
        return self._prediction(new.moments, new.weights[:n_given], self.whitened[:n_given])

    def observe(self, new: Explained, y: Floats, noise: Floats) -> tuple["Conditioned", Prediction]:
        """With these rows given too; and the prediction of each from all before it."""
        (moments, weights), scales = new, self.gaussian.scales
        assert moments.own is not None
        covariance = moments.own - weights.T @ weights
        linear = scales.linear_variance(moments.parts)
        jitter = JITTER * (linear + scales.outside * moments.parts.prior)
        left = np.maximum(linear - np.vecdot(weights.T, weights.T), 0.0)
        np.fill_diagonal(
            covariance, left + noise + jitter + scales.independent_variance(moments.parts)
        )
        own_root = NUMPY.cholesky(covariance)

        count = len(self.whitened)
        root = np.zeros((count + len(y),) * 2, order="F")
        root[:count, :count], root[count:] = self.root, np.hstack([weights.T, own_root])
        errors = y - moments.mean - self.whitened @ weights
        whitened = np.append(self.whitened, NUMPY.solve_lower(own_root, errors))
        after = Conditioned(self.gaussian, self.points.followed_by(moments.points), root, whitened)
        return after, self._prediction(moments, np.tril(root[count:], count - 1).T, whitened)

    def predict(self, ops: Backend, features: Sequence[Floats]) -> Prediction:
        made = [self.prediction(self.explain(ops, tile)) for tile in tiles_of(features)]
        return Prediction(*np.concatenate(made, axis=1))

    def covariance(self, ops: Backend, features: Sequence[Floats]) -> Floats:
        """Its diagonal is the variance of `predict`."""
        tiles = [self.explain(ops, tile) for tile in tiles_of(features)]
        points = reduce(ProjectedRows.followed_by, [tile.moments.points for tile in tiles])
        parts = VarianceParts(*np.hstack([tile.moments.parts for tile in tiles]))
        weights = np.hstack([tile.weights for tile in tiles])
        far, uncut = self.gaussian.scales.after(parts, np.vecdot(weights.T, weights.T))
        variance = np.minimum(uncut, parts.prior)

        linear = [self.gaussian.at(ops, tile, points).cross for tile in tiles_of(features)]
        result = np.vstack(linear) - weights.T @ weights
        result += _rescaled(kernel(ops, features, features), parts.prior, far)
        result = _rescaled((result + result.T) / 2, uncut, variance)
        np.fill_diagonal(result, variance)
        return result

    def _prediction(self, moments: RowMoments, weights: Floats, whitened: Floats) -> Prediction:
        explained = np.vecdot(weights.T, weights.T)
        variance = self.gaussian.scales.variance(moments.parts, explained)
        return Prediction(moments.mean + whitened @ weights, variance)


def _rescaled(covariance: Floats, variances: Floats, wanted: Floats) -> Floats:
    """The covariance with the same correlation and other variances."""
    factors = np.sqrt(wanted / np.where(variances > 0, variances, 1.0))
    return np.outer(factors, factors) * covariance
