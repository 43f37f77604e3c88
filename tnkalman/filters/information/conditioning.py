"""A Gaussian conditioned on some rows, by the exact update of a GP.

With C C^T the covariance of the rows' readings, and e their errors, a new row whose covariance with
them is k has the weights v = C^-1 k. Its mean gains v^T C^-1 e, and its variance loses v^T v.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from tnkalman.backends import NUMPY, Backend
from tnkalman.filters.information.calibration import ScaledVariance
from tnkalman.filters.information.gaussian import Gaussian, RowMoments, tiles_of
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.per_row import joined, larger, per_row
from tnkalman.filters.information.settings import TILE
from tnkalman.filters.information.spare_room import SpareRoom
from tnkalman.filters.information.tangent_space import ProjectedRows
from tnkalman.filters.prediction import Prediction
from tnkalman.trains.stacking import StackedFeatures
from tnkalman.validation import Floats

JITTER = 1e-12
"""The share of a row's variance that is added to its noise, to outweigh rounding."""


class Explained(NamedTuple):
    """Some new rows, with what the rows that are given explain of them."""

    moments: RowMoments
    variance: ScaledVariance
    weights: Floats
    """v, of shape (new rows, given rows)."""
    explained: Floats
    """v^T v, the variance that the given rows explain."""
    prediction: Prediction


class Conditioned(NamedTuple):
    gaussian: Gaussian
    points: ProjectedRows | None = None
    root: Floats = np.empty((0, 0))
    """C, the Cholesky factor of the given rows' covariance with their noise."""
    whitened: Floats = np.empty(0)
    """C^-1 e, the given rows' whitened errors."""
    room: SpareRoom | None = None
    """The arrays of which the others are views."""

    def explain(
        self, ops: Backend, features: StackedFeatures, jointly: bool = False, tolerance: float = 0.0
    ) -> Explained:
        """Explain up to a tile of new rows by the given ones. To observe several, explain
        them `jointly`."""
        moments = self.gaussian.at(ops, features, self.points, jointly, tolerance)
        variance, weights = self.gaussian.scales.apply(moments.parts), moments.cross
        if ops.compiles_each_shape:
            weights = ops.solve_lower(self.root, weights.T).T
        elif count := len(self.whitened):
            root = self.root if self.room is None else self.room.root[:, :count]  # needs no copy
            weights = lapack.dtrtrs(root, weights.T, lower=True)[0].T
        explained = per_row(ops.xp.vecdot(weights, weights))
        gained = per_row(weights @ self.whitened)
        made = Prediction(moments.mean + gained, variance.given(explained))
        return Explained(moments, variance, weights, explained, made)

    def prediction(self, new: Explained, n_given: int) -> Prediction:
        """The new rows' prediction from the first `n_given` rows alone."""
        if not n_given:
            return Prediction(new.moments.mean, new.variance.whole)
        weights = new.weights[:, :n_given]
        mean = new.moments.mean + per_row(weights @ self.whitened[:n_given])
        return Prediction(mean, new.variance.given(per_row(np.vecdot(weights, weights))))

    def observe(self, new: Explained, y: Floats, noise: Floats) -> tuple["Conditioned", Prediction]:
        """The Gaussian given these rows too, and the prediction of each row from all before it."""
        moments, variance, weights, explained, made = new
        jitter = JITTER * (variance.linear + self.gaussian.scales.outside * variance.prior)
        own = larger(variance.linear - explained, 0.0) + noise + jitter + variance.independent
        if len(weights) == 1:
            std = own**0.5
            root, whitened = np.array(std, ndmin=2), np.array((y - made.mean) / std, ndmin=1)
        else:
            assert moments.own is not None
            covariance = moments.own - weights @ weights.T if weights.size else moments.own.copy()
            np.fill_diagonal(covariance, own)
            root = NUMPY.cholesky(covariance.T)  # which lies as LAPACK wants it
            whitened, stds = NUMPY.solve_lower(root, y - made.mean), root.diagonal().copy()
            np.fill_diagonal(root, 0.0)  # leaves each row's weights on the rows before it
            in_turn = variance.given(explained + np.einsum("mn,mn->m", root, root))
            made = Prediction(made.mean + root @ whitened, in_turn)
            np.fill_diagonal(root, stds)
        return self._followed_by(moments.points, weights, root, whitened), made

    def predict(self, ops: Backend, features: Sequence[Floats]) -> Prediction:
        made = [self.explain(ops, tile).prediction for tile in tiles_of(features)]
        return Prediction(*map(joined, zip(*made)))

    def covariance(self, ops: Backend, features: Sequence[Floats]) -> Floats:
        """The latent covariance between rows, whose diagonal is the variance of `predict`."""
        tiles = [self.explain(ops, tile) for tile in tiles_of(features)]
        arrays = zip(*(tile.moments.points.arrays for tile in tiles))
        points = ProjectedRows.of_arrays([np.concatenate(each, axis=1) for each in arrays])
        scaled = ScaledVariance(*map(joined, zip(*(tile.variance for tile in tiles))))
        weights = np.vstack([tile.weights for tile in tiles])
        far, uncut = scaled.after(np.vecdot(weights, weights))
        variance = np.minimum(uncut, scaled.prior)

        linear = [self.gaussian.at(ops, tile, points).cross for tile in tiles_of(features)]
        result = np.vstack(linear) - weights @ weights.T
        result += _rescaled(kernel(ops, features, features), scaled.prior, far)
        result = _rescaled((result + result.T) / 2, uncut, variance)
        np.fill_diagonal(result, variance)
        return result

    def _followed_by(
        self, points: ProjectedRows, weights: Floats, own_root: Floats, whitened: Floats
    ) -> "Conditioned":
        room, start, stop = self.room, len(self.whitened), len(self.whitened) + len(whitened)
        if not start and stop == TILE:  # mostly a whole block, after which no row will come
            return Conditioned(self.gaussian, points, own_root, whitened)
        if room is None or not room.claim(start, stop):
            room = SpareRoom(points.arrays, stop)
            if self.points is not None:
                room.write(0, self.points.arrays, self.root, self.whitened)
        room.write(start, points.arrays, np.concatenate([weights, own_root], axis=1), whitened)
        points = ProjectedRows.of_arrays([each[:, :stop] for each in room.arrays])
        return Conditioned(
            self.gaussian, points, room.root[:stop, :stop], room.whitened[:stop], room
        )


def _rescaled(covariance: Floats, variances: Floats, wanted: Floats) -> Floats:
    """The covariance with the same correlation and other variances."""
    factors = np.sqrt(wanted / np.where(variances > 0, variances, 1.0))
    return np.outer(factors, factors) * covariance
