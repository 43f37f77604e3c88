"""The untruncated posterior in kernel form: what the TNSRKF would give at unlimited rank.

Its kernel is written by hand, and not as a graph, so that it is an independent reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from tnkalman.backends import Array
from tnkalman.bases.protocol import Basis
from tnkalman.filters.filter import Filter
from tnkalman.filters.precision import COVARIANCE_RANGE, warn_if_unresolved
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.streaming import Snapshot, row_by_row
from tnkalman.limits import require_memory
from tnkalman.storage import require_like
from tnkalman.validation import Floats


@dataclass
class _Buffers:
    """Arrays with room to grow. They are only appended to, so earlier states stay valid."""

    cholesky: Floats
    """The rows of the factor C of K + noise, one after another."""
    features: Floats
    """For each row, all sites' F_d^T phi_d side by side."""
    whitened: Floats
    """C^-1 y, the whitened targets."""
    filled: int


class _ExactState(NamedTuple):
    buffers: _Buffers
    n: int


class ExactFilter(Filter):
    """The exact posterior in kernel form, for any number of weights and a few thousand rows.

    Row n costs O(n^2) time and memory, so `update` raises `MemoryLimitError` once the rows would
    pass the memory limit.

    Args:
        basis: The features and their prior.
        noise_variance: The variance of the noise on y.

    Raises:
        TypeError: If `basis` is not a `Basis`.
        ValueError: If the noise variance is not positive.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.ExactFilter(tk.VolterraBasis(n_inputs=1, degree=2), noise_variance=1e-6)
        >>> _ = kf.update([-1.0, 0.0, 1.0], [1.0, 0.0, 1.0])
        >>> kf.predict(2.0).mean.round(2)  # y = x^2
        array([4.])
    """

    def __init__(self, basis: Basis, noise_variance: float) -> None:
        super().__init__(basis, noise_variance)
        widths = [factor.shape[1] for factor in self._prior_factors]
        self._starts, self._width = np.cumsum([0, *widths[:-1]]), sum(widths)
        self._snapshot = Snapshot(_ExactState(self._empty(0), 0))

    def _features(self, X: Floats) -> list[Floats]:
        # Row by row, so that a row's features do not depend on the length of its batch.
        features = zip(super()._features(X), self._prior_factors)
        return [(site[:, None] @ factor)[:, 0] for site, factor in features]

    @row_by_row
    def _advance(
        self, state: _ExactState, features: Sequence[Floats], y: float, noise: float
    ) -> tuple[_ExactState, Prediction]:
        buffers, n = self._with_room(state), state.n
        buffers.features[n] = row = np.concatenate(features)
        kernel = np.add.reduceat(buffers.features[: n + 1] * row, self._starts, axis=1).prod(axis=1)
        v = blas.dtpsv(n, buffers.cholesky, kernel[:n], trans=1) if n else kernel[:0]
        prediction = Prediction(v @ buffers.whitened[:n], np.maximum(kernel[n] - v @ v, 0.0))
        S = prediction.variance + noise
        warn_if_unresolved(kernel[n], S, COVARIANCE_RANGE, "use a square-root filter")
        std = np.sqrt(S)
        buffers.cholesky[_packed_size(n) : _packed_size(n + 1)] = np.append(v, std)
        buffers.whitened[n], buffers.filled = (y - prediction.mean) / std, n + 1
        return _ExactState(buffers, n + 1), prediction

    def _is_finite(self, state: _ExactState) -> bool:
        whitened = state.buffers.whitened[: state.n]
        return bool(np.isfinite(whitened @ whitened))

    def _predict(self, state: _ExactState, features: list[Floats]) -> Prediction:
        buffers, n = state
        prior = np.prod([(site**2).sum(axis=1) for site in features], axis=0)
        if not n:
            return Prediction(np.zeros_like(prior), prior)
        kernel = np.ones((n, len(prior)))
        for seen, site in zip(np.split(buffers.features[:n], self._starts[1:], axis=1), features):
            kernel *= seen @ site.T
        upper = lapack.dtpttr(n, buffers.cholesky[: _packed_size(n)])[0]
        v = solve_triangular(upper, kernel, trans="T", check_finite=False)
        return Prediction(buffers.whitened[:n] @ v, np.maximum(prior - (v**2).sum(axis=0), 0.0))

    def _floats_per_prediction(self) -> int:
        return self._width  # the factor itself outweighs any chunk of the kernel

    def _require_room(self, n_rows: int) -> None:
        total = self.n_rows + n_rows
        require_memory(2 * total**2, f"An exact filter on {total:,} rows", "Use TNSRKF")

    def _empty(self, rows: int) -> _Buffers:
        return _Buffers(
            np.zeros(_packed_size(rows)), np.zeros((rows, self._width)), np.zeros(rows), 0
        )

    def _with_room(self, state: _ExactState) -> _Buffers:
        """New buffers if these are full, or if another state has already appended to them."""
        buffers = state.buffers  # joblib hands large arrays to its workers read-only
        writable = buffers.cholesky.flags.writeable and buffers.features.flags.writeable
        if writable and buffers.filled == state.n < len(buffers.whitened):
            return buffers
        buffers = self._empty(state.n + state.n // 4 + 64)
        for name, array in _filled_arrays(state).items():
            getattr(buffers, name)[: len(array)] = array
        return buffers

    def _options(self) -> dict[str, Any]:
        return {}

    def _state_arrays(self) -> dict[str, Any]:
        return _filled_arrays(self._snapshot.state)

    def _state_from(self, arrays: dict[str, Array], n_rows: int) -> _ExactState:
        self._require_room(n_rows)
        require_like(
            arrays, _filled_arrays(_ExactState(self._empty(n_rows), n_rows)), "the filter's state"
        )
        if (arrays["cholesky"][_packed_size(np.arange(1, n_rows + 1)) - 1] <= 0).any():
            raise ValueError("the filter's Cholesky factor has a diagonal that is not positive")
        return _ExactState(_Buffers(**arrays, filled=n_rows), n_rows)


def _packed_size(rows: Any) -> Any:
    return rows * (rows + 1) // 2


def _filled_arrays(state: _ExactState) -> dict[str, Floats]:
    buffers, n = state
    return {
        "cholesky": buffers.cholesky[: _packed_size(n)],
        "features": buffers.features[:n],
        "whitened": buffers.whitened[:n],
    }
