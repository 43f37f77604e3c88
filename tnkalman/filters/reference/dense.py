"""The ordinary Kalman filter, with every weight and covariance entry held in memory."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Array, Number
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis
from tnkalman.errors import NonFiniteError
from tnkalman.filters.dynamics import check_dynamics
from tnkalman.filters.filter import Filter
from tnkalman.filters.precision import COVARIANCE_RANGE, SQRT_RANGE, warn_if_unresolved
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.streaming import Snapshot, row_by_row
from tnkalman.limits import require_memory
from tnkalman.validation import Floats, fraction


class _DenseState(NamedTuple):
    mean: Floats
    spread: Floats
    """The covariance, or its square root."""


class KalmanFilter(Filter):
    """The ordinary Kalman filter: the exact posterior over M weights, in O(M^2) memory and time.

    Args:
        basis: The features and their prior. M is the product of its sites' sizes.
        noise_variance: The variance of the noise on y.
        square_root: If true, it holds L, where P = L L^T, and updates it by Potter's formula.
        forgetting: As for the `TNSRKF`.

    Raises:
        ValueError: If an argument is out of range.
        MemoryLimitError: If the covariance would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.KalmanFilter(tk.VolterraBasis(n_inputs=1, degree=1), noise_variance=1e-6)
        >>> _ = kf.update([0.0, 1.0], [1.0, 3.0])
        >>> kf.mean.round(2)  # y = 1 + 2 x
        array([1., 2.])
    """

    def __init__(
        self,
        basis: Basis,
        noise_variance: float,
        *,
        square_root: bool = False,
        forgetting: float = 1.0,
    ) -> None:
        super().__init__(basis, noise_variance)
        self._square_root, self._forgetting = bool(square_root), fraction(forgetting, "forgetting")
        size = prod(max(factor.shape) for factor in self._prior_factors)
        copies = 3 if self._forgetting == 1 else 8
        require_memory(copies * size**2, "A dense Kalman filter", "Use TNSRKF or ExactFilter")
        prior = self._spread_of(self._prior_factors)
        self._prior_variances = _kronecker([np.vecdot(f, f) for f in self._prior_factors])
        self._prior = prior if self._forgetting < 1 else None
        self._snapshot = Snapshot(_DenseState(np.zeros(len(prior)), prior))

    @property
    def mean(self) -> Floats:
        """The weights' posterior mean, as an array of shape (M,)."""
        return self._snapshot.state.mean.copy()

    @property
    def covariance(self) -> Floats:
        """The weights' posterior covariance, as an array of shape (M, M)."""
        spread = self._snapshot.state.spread
        return spread @ spread.T if self._square_root else spread.copy()

    @on_one_blas_thread
    def propagate(self, transition: Sequence[ArrayLike], noise_sqrt: Sequence[ArrayLike]) -> None:
        """Move the weights one step in time.

        The time update is::

            w <- A w        P <- A P A^T + N N^T

        Args:
            transition: The Kronecker factors of A: a matrix of shape (I_d, I_d) for each site.
            noise_sqrt: The Kronecker factors of N: a matrix with I_d rows for each site.

        Raises:
            ValueError: If a matrix has the wrong shape or is not finite.
            MemoryLimitError: If the update would pass the memory limit.
            NonFiniteError: If the state would overflow. The filter stays as it was.
        """
        factors, roots = check_dynamics(transition, noise_sqrt, map(len, self._prior_factors))
        mean, spread = self._snapshot.state
        require_memory(8 * spread.size, "A dense time update", "Use TNSRKF")
        with np.errstate(all="ignore"):
            A = _kronecker(factors)
            moved = A @ spread if self._square_root else A @ spread @ A.T
            after = _DenseState(A @ mean, self._sum(moved, self._spread_of(roots)))
        if not self._is_finite(after):
            raise NonFiniteError("this time update would make the filter's state overflow")
        self._snapshot = self._snapshot._replace(state=after)

    @row_by_row
    def _advance(
        self, state: _DenseState, features: Sequence[Floats], y: float, noise: float
    ) -> tuple[_DenseState, Prediction]:
        phi = _kronecker(features)
        v = phi @ state.spread
        prediction = Prediction(phi @ state.mean, v @ (v if self._square_root else phi))
        S = prediction.variance + noise
        self._warn_if_unresolved(phi, S)
        if self._square_root:
            gain = state.spread @ v
            spread = np.outer(gain, v / -(S + np.sqrt(S * noise)))
        else:
            gain = v
            spread = np.outer(v, v)
            spread /= -S
        spread += state.spread
        mean = state.mean + gain * ((y - prediction.mean) / S)
        return self._forget(_DenseState(mean, spread)), prediction

    def _warn_if_unresolved(self, phi: Floats, S: Number) -> None:
        prior = (phi * phi) @ self._prior_variances
        if self._square_root:
            warn_if_unresolved(prior, S, SQRT_RANGE)
        else:
            warn_if_unresolved(prior, S, COVARIANCE_RANGE, "use square_root=True")

    def _forget(self, state: _DenseState) -> _DenseState:
        if self._prior is None:
            return state
        a = self._forgetting
        power = 0.5 if self._square_root else 1
        spread = self._sum(a**power * state.spread, (1 - a) ** power * self._prior)
        return _DenseState(a**0.5 * state.mean, spread)

    def _sum(self, first: Floats, second: Floats) -> Floats:
        """The sum of two covariances, each in the form that this filter holds."""
        return _square(np.hstack([first, second])) if self._square_root else first + second

    def _spread_of(self, factors: Sequence[Floats]) -> Floats:
        """The covariance whose root has these Kronecker factors. A root is kept square, so that
        a time update leaves its shape as it is."""
        return _kronecker([_square(f) if self._square_root else f @ f.T for f in factors])

    def _is_finite(self, state: _DenseState) -> bool:
        return all(np.isfinite(np.vdot(array, array)) for array in state)

    def _predict(self, state: _DenseState, features: list[Floats]) -> Prediction:
        phi = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), features)
        v = phi @ state.spread
        return Prediction(phi @ state.mean, (v * (v if self._square_root else phi)).sum(axis=1))

    def _floats_per_prediction(self) -> int:
        return len(self._snapshot.state.mean)

    def _options(self) -> dict[str, Any]:
        return {"square_root": self._square_root, "forgetting": self._forgetting}


def _kronecker(factors: Sequence[Array]) -> Floats:
    return reduce(np.kron, factors)


def _square(factor: Floats) -> Floats:
    """A square matrix with the same F F^T."""
    padded = np.hstack([factor, np.zeros((len(factor), max(len(factor) - factor.shape[1], 0)))])
    return np.ascontiguousarray(NUMPY.triangle(padded.T).T)
