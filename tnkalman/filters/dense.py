"""The ordinary Kalman filter, with every weight and covariance entry held in memory."""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array
from tnkalman.bases.protocol import Basis
from tnkalman.filters.base import Filter, Progress
from tnkalman.filters.state import Prediction
from tnkalman.limits import require_memory
from tnkalman.validation import Floats, fraction


class _State(NamedTuple):
    mean: Floats
    spread: Floats
    """The covariance, or its square root."""


class KalmanFilter(Filter):
    """The exact posterior over M weights, in O(M^2) memory and time a row.

    With `square_root` it holds L, where P = L L^T, and updates it by Potter's formula.
    `forgetting` is as for the `TNSRKF`.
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
        # Square factors, so that the time update leaves the square root's shape as it is.
        factors = [_square(f) if square_root else f @ f.T for f in self._prior_factors]
        prior = _kronecker(factors)
        self._prior = prior if self._forgetting < 1 else None
        self._progress = Progress(_State(np.zeros(len(prior)), prior))

    @property
    def mean(self) -> Floats:
        """The posterior mean of the weights."""
        return self._progress.state.mean.copy()

    @property
    def covariance(self) -> Floats:
        spread = self._progress.state.spread
        return spread @ spread.T if self._square_root else spread.copy()

    def _step(
        self, state: _State, features: Sequence[Floats], y: float, noise: float
    ) -> tuple[_State, Prediction]:
        phi = _kronecker(features)
        v = phi @ state.spread
        prediction = Prediction(phi @ state.mean, v @ (v if self._square_root else phi))
        S = prediction.variance + noise
        if self._square_root:
            gain = state.spread @ v
            spread = np.outer(gain, v / -(S + np.sqrt(S * noise)))
        else:
            gain = v
            spread = np.outer(v, v)
            spread /= -S
        spread += state.spread
        mean = state.mean + gain * ((y - prediction.mean) / S)
        return self._forget(_State(mean, spread)), prediction

    def _forget(self, state: _State) -> _State:
        if self._prior is None:
            return state
        a = self._forgetting
        if self._square_root:
            spread = _square(np.hstack([a**0.5 * state.spread, (1 - a) ** 0.5 * self._prior]))
        else:
            spread = a * state.spread + (1 - a) * self._prior
        return _State(a**0.5 * state.mean, spread)

    def _is_finite(self, state: _State) -> bool:
        return all(np.isfinite(np.vdot(array, array)) for array in state)

    def _predict(self, state: _State, features: list[Floats]) -> Prediction:
        phi = reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), features)
        v = phi @ state.spread
        return Prediction(phi @ state.mean, (v * (v if self._square_root else phi)).sum(axis=1))

    def _floats_per_prediction(self) -> int:
        return len(self._progress.state.mean)

    def _options(self) -> dict[str, Any]:
        return {"square_root": self._square_root, "forgetting": self._forgetting}


def _kronecker(factors: Sequence[Array]) -> Floats:
    return reduce(np.kron, factors)


def _square(factor: Floats) -> Floats:
    """A square matrix with the same F F^T."""
    padded = np.hstack([factor, np.zeros((len(factor), max(len(factor) - factor.shape[1], 0)))])
    return np.ascontiguousarray(NUMPY.triangle(padded.T).T)
