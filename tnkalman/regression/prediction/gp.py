"""The GP on the kept rows, as weights on their y: on all of them, or on each query's nearest.

Both kinds take the rows that wait for their block as a small extension, so that the large part of
the work is done once a block.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cho_solve, lapack

from tnkalman.backends import NUMPY
from tnkalman.errors import NonFiniteError
from tnkalman.likelihood.kernel import Kernel, Points, add_to_diagonal
from tnkalman.regression.kernels.neighbours import (
    N_IN_TIME,
    Hidden,
    Index,
    merge_neighbours,
    tie_breaks,
)
from tnkalman.regression.prediction import fading
from tnkalman.validation import Floats, Integers

FUNCTION, MEASUREMENT = 0, 1
"""The last axis of `Weights`: for the function of x alone, and with the drift."""
N_NEAREST, N_NEAREST_IN_A_STREAM = 96, 56
N_COMPANIONS = 12


class Weights(NamedTuple):
    indices: Integers
    """The neighbours' indices, of shape (queries, neighbours)."""
    near: Points
    values: Floats
    """Shape (queries, neighbours, 2)."""
    on_noise: Floats
    """The weights on the noise. The noise of a neighbour which is fading out counts for more."""
    variance: Floats
    """The latent variances, of shape (queries, 2)."""

    def of(self, values: Floats) -> Floats:
        """Applied to one of the neighbours' fields: shape (queries, 2)."""
        return (values[..., None, :] @ self.values)[:, 0]


class KeptGP:
    """What the two kinds share."""

    def __init__(self, kernel: Kernel, points: Points) -> None:
        self.kernel, self.points, self.waiting = kernel, points, points.take(slice(0))

    @property
    def size(self) -> int:
        return len(self.points.y) + len(self.waiting.y)

    def extend(self, waiting: Points) -> Self:
        longer = copy.copy(self)
        longer.waiting = waiting
        return longer

    def take(self, indices: Integers) -> Points:
        n_kept, parts = len(self.points.y), [self.points, self.waiting]
        if not n_kept or not len(self.waiting.y):
            return parts[not n_kept].take(indices)
        late = indices >= n_kept
        result, extra = parts[0].take(indices * ~late), parts[1].take(indices[late] - n_kept)
        if extra.missing_variance.shape[-1] > result.missing_variance.shape[-1]:
            result = result._replace(missing_variance=np.zeros(result.z.shape))
        for whole, part in zip(result, extra):
            if part.size:
                whole[late] = part
            else:
                whole[late] = 0.0
        return result

    def weigh(self, queries: Points, hidden: Hidden | None = None) -> Weights:
        raise NotImplementedError

    def slopes(self, queries: Points, on_y: Floats, on_fitted: Floats) -> Floats:
        """The gradient in z of the FUNCTION weights times each query's mix of y and `fitted`."""
        raise NotImplementedError

    def _with_queries(self, queries: Points, near: Points) -> tuple[Floats, Floats]:
        """The covariance of each query with the points, and its own variance."""
        terms = self.kernel.between(queries, near)
        cross = np.concatenate([terms.lasting[..., None], terms.total[..., None]], axis=-1)
        return cross, self.kernel.variance(queries)[..., None] + [0.0, self.kernel.passing_drift]


class ExactGP(KeptGP):
    def __init__(self, kernel: Kernel, points: Points) -> None:
        super().__init__(kernel, points)
        self.root = (
            self._root_of(kernel.covariance(points, points), points)
            if self.size
            else np.empty((0, 0))
        )

    def extend(self, waiting: Points) -> Self:
        longer, n = super().extend(waiting), self.size
        own = self.kernel.covariance(waiting, waiting)
        root = np.zeros((longer.size, longer.size), order="F")
        if n:
            border = NUMPY.solve_lower(self.root, self.kernel.covariance(waiting, self.points).T)
            root[:n, :n], root[n:, :n], own = self.root, border.T, own - border.T @ border
        root[n:, n:] = self._root_of(own, waiting)
        longer.root = root
        return longer

    def weigh(self, queries: Points, hidden: Hidden | None = None) -> Weights:
        indices = np.arange(self.size)
        near, shape = self.take(indices), (self.size, len(queries.y), 2)
        cross, prior = self._with_queries(queries, near)
        if not self.size:
            return Weights(np.empty(cross.shape[:2], dtype=np.int64), near, cross, cross, prior)
        half = NUMPY.solve_lower(self.root, cross.transpose(1, 0, 2).reshape(self.size, -1))
        half = half.reshape(shape)
        if hidden is not None:
            self._hide(half, hidden)
        flat = NUMPY.solve_lower(self.root, half.reshape(self.size, -1), transposed=True)
        values, variance = flat.reshape(shape).transpose(1, 0, 2), prior - (half**2).sum(axis=0)
        every = np.broadcast_to(indices, values.shape[:2])
        return Weights(every, near, values, values, np.maximum(variance, 0.0))

    def slopes(self, queries: Points, on_y: Floats, on_fitted: Floats) -> Floats:
        near = self.take(np.arange(self.size))
        alpha = on_y * self.solve(near.y) + on_fitted * self.solve(near.fitted)
        return self.kernel.slopes_in_z(queries, near, alpha)

    def solve(self, values: Floats) -> Floats:
        return cho_solve((self.root, True), values, check_finite=False)

    def _hide(self, half: Floats, hidden: Hidden) -> None:
        """Take out of each root^-1 k what the hidden points' columns of root^-1 span. For the
        latest points, those are just the last entries."""
        inverse = NUMPY.solve_lower(
            self.root, np.eye(self.size)[:, : self.size * (hidden.stop < self.size).any()]
        )
        for start, stop in np.unique(np.column_stack(hidden), axis=0):
            queries = (hidden.start == start) & (hidden.stop == stop)
            if stop == self.size:
                half[start:, queries] = 0.0
            else:
                span = np.linalg.qr(inverse[:, start:stop])[0]
                part = half[:, queries].reshape(self.size, -1)
                half[:, queries] = (part - span @ (span.T @ part)).reshape(self.size, -1, 2)

    def _root_of(self, covariance: Floats, points: Points) -> Floats:
        """The Cholesky factor. It adds jitter if rounding errors outweigh a tiny noise."""
        noise, prior = self.kernel.noise_of(points), self.kernel.variance(points)
        for share in (0.0, 1e-10, 1e-8, 1e-6):
            root = NUMPY.cholesky(covariance + np.diag(noise + share * prior))
            if np.isfinite(root[-1, -1]):
                return root
        raise NonFiniteError("a row is so large that the model would overflow, and was refused")


class Neighbourhoods(NamedTuple):
    indices: Integers
    """Each query's nearest points in order, and then any that are nearest in time."""
    near: Points
    taper: Floats
    """A neighbour's noise is divided by the square of this."""
    offsets: Floats
    squares: Floats
    """The offsets and squared distances of the candidates from their query, in order, which decide
    the taper."""


class NearestGP(KeptGP):
    def __init__(self, kernel: Kernel, points: Points) -> None:
        super().__init__(kernel, points)
        self.index = Index(kernel, points)
        self.n_nearest = N_NEAREST_IN_A_STREAM if kernel.moves else N_NEAREST

    def weigh(self, queries: Points, hidden: Hidden | None = None) -> Weights:
        found = self._neighbourhoods(queries, hidden)
        cross, prior = self._with_queries(queries.take((slice(None), None)), found.near)
        on_noise = self._solve(found, cross[:, 0])
        values = found.taper[..., None] * on_noise
        variance = prior[:, 0] - (values * cross[:, 0]).sum(axis=1)
        return Weights(found.indices, found.near, values, on_noise, np.maximum(variance, 0.0))

    def slopes(self, queries: Points, on_y: Floats, on_fitted: Floats) -> Floats:
        found, alone = self._neighbourhoods(queries, None), queries.take((slice(None), None))
        near, count = found.near, self.n_nearest
        cross = self.kernel.between(alone, near).lasting[:, 0]
        both = np.stack([cross, on_y * near.y + on_fitted * near.fitted], axis=-1)
        weights, alpha = np.moveaxis(self._solve(found, both), -1, 0)
        direct = self.kernel.slopes_in_z(alone, near, (found.taper * alpha)[:, None])[:, 0]

        # Neighbours that are fading move the mean too. Their taper is cheap, and is differenced.
        by_taper = (
            2 * self.kernel.noise_of(near) * weights * alpha / np.maximum(found.taper, 1e-300)
        )
        offsets, squares = found.offsets, found.squares
        step = 1e-7 * np.sqrt(squares[:, -1:] - squares[:, :1])[..., None]
        rises = 2 * step * offsets[..., :-1].mT
        ahead, behind = (fading.taper(squares[:, None] + sign * rises, count) for sign in (-1, 1))
        in_u = np.vecdot((ahead - behind) / (2 * step), by_taper[:, None, :count])
        return direct + in_u @ self.kernel.axes.T

    def _solve(self, found: Neighbourhoods, right: Floats) -> Floats:
        """(P K P + noise)^-1 P right, for the tapers P."""
        taper, K = found.taper, self.kernel.covariance(found.near, found.near)
        K *= taper[:, None]
        K *= taper[..., None]
        K, result = (
            add_to_diagonal(K, self.kernel.noise_of(found.near)),
            taper[..., None] * right,
        )
        for matrix, columns in zip(K, result):  # twice as quick as numpy's solve
            _, solved, failed = lapack.dposv(matrix.T, columns, lower=True)
            columns[...] = np.linalg.lstsq(matrix, columns)[0] if failed else solved
        return result

    def _neighbourhoods(self, queries: Points, hidden: Hidden | None) -> Neighbourhoods:
        index, rows = self.index, np.arange(len(queries.y))[:, None]
        at, count = index.coordinates(queries), fading.n_candidates(self.n_nearest)
        waiting, located = (
            np.arange(index.size, self.size) + 0 * rows,
            index.coordinates(self.waiting),
        )
        if self.kernel.moves:
            latest = index.nearest_in_time(queries.time, hidden)
            times = np.concatenate([index.times[latest], self.waiting.time + 0 * rows], 1)
            order = abs(times - queries.time[:, None]).argsort()[:, :N_IN_TIME]
            latest = np.concatenate([latest, waiting], 1)[rows, order]
            last = np.array(
                [
                    index.located[k] if k < index.size else located[k - index.size]
                    for k in latest[:, 0]
                ]
            )
            indices, companions = index.nearest_with_companions(
                at, last, count, N_COMPANIONS, hidden
            )
        else:
            indices = index.nearest(at, count, hidden)

        # The search rounds, so its finds and the waiting rows are measured and ranked here.
        offsets = np.concatenate([index.located[indices] - at[:, None], located - at[:, None]], 1)
        indices = np.concatenate([indices, waiting], 1)
        squares = np.vecdot(offsets, offsets) + tie_breaks(indices)
        ranked = rows, squares.argsort()[:, :count]
        indices, squares = indices[ranked][:, : self.n_nearest], squares[ranked]
        taper = fading.taper(squares, self.n_nearest)
        if self.kernel.moves:
            indices, taper = merge_neighbours(
                indices, taper, np.concatenate([latest, companions], 1)
            )
        if hidden is not None:
            taper[hidden.covers(indices)] = 0.0
        return Neighbourhoods(indices, self.take(indices), taper, offsets[ranked], squares)
