"""The tensor network square-root Kalman filter: the pure step, with a state kept for it."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Backend, Sites, by_name
from tnkalman.bases.protocol import Basis
from tnkalman.filters import inspection, step
from tnkalman.filters.base import Progress
from tnkalman.filters.networked import NetworkedFilter
from tnkalman.filters.state import Prediction, Settings, State, init
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.limits import require_memory
from tnkalman.trains.canonical import inner_ranks, padded
from tnkalman.trains.rounding import sum_of_products
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, as_rows


class TNSRKF(NetworkedFilter):
    """Online GP regression, with the weights' mean and covariance square root as tensor trains.

    Args:
        basis: The features and their prior.
        noise_variance: Of the noise on y.
        mean_rank, sqrt_rank: A number or one for each bond, clipped to what the sizes allow.
        method: "augmented" is the paper's update; "potter" adds no columns and is quicker.
        doublings: The paper's p: the centre core keeps 2^p times its prior's columns. With
            None it keeps as many as lose nothing.
        center: The site that takes new columns, from 0. Default: the middle.
        backend: "numpy" or "jax".
        sweeps, tolerance: At most this many ALS sweeps a row, stopping once a sweep improves
            the fit's squared norm by less than this share.
        forgetting: After each row P <- a P + (1 - a) P_0 and w <- sqrt(a) w. 1 forgets nothing.
        optimizer: The opt_einsum optimiser that orders each column of each graph.
    """

    def __init__(
        self,
        basis: Basis,
        noise_variance: float,
        mean_rank: int | Sequence[int] = 10,
        sqrt_rank: int | Sequence[int] = 4,
        *,
        method: str = "augmented",
        doublings: int | None = None,
        center: int | None = None,
        backend: str = "numpy",
        sweeps: int = 1,
        tolerance: float = 1e-10,
        forgetting: float = 1.0,
        optimizer: str = "dp",
    ) -> None:
        super().__init__(basis, noise_variance)
        self._settings = Settings(
            mean_rank,
            sqrt_rank,
            method,
            doublings,
            center,
            sweeps,
            tolerance,
            forgetting,
            optimizer,
        )
        self.backend = backend
        self._progress = Progress(init(self._settings, self._prior_factors))
        self._last_step: tuple[State, Sites, float, float] | None = None

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def backend(self) -> str:
        """Set it at any time: the state is held as numpy arrays between calls."""
        return self._backend

    @backend.setter
    def backend(self, name: str) -> None:
        by_name(name)
        self._backend = name

    @property
    def state(self) -> State:
        """The posterior as an immutable value, for `tnkalman.functional`."""
        state = self._progress.state
        for core in (*state.mean, *state.sqrt):
            core.flags.writeable = False
        return state

    @property
    def mean(self) -> TensorTrain:
        """The posterior mean of the weights."""
        return TensorTrain(step.scaled(self.state, self.state.mean))

    @property
    def sqrt(self) -> TensorTrain:
        """The square root L of the weights' covariance L L^T."""
        return TensorTrain(step.scaled(self.state, self.state.sqrt))

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of each train's bonds, after clipping."""
        return {"mean": inner_ranks(self.state.mean), "sqrt": inner_ranks(self.state.sqrt)}

    @property
    def nbytes(self) -> int:
        """The memory that the posterior takes."""
        return sum(core.nbytes for core in (*self.state.mean, *self.state.sqrt))

    @property
    def discarded(self) -> inspection.Discarded | None:
        """What each truncation of the latest row discarded; None before any row since loading.

        It is worked out on request, by redoing that step, so updates do not pay for it.
        """
        return self._last_step and inspection.discarded(self._settings, *self._last_step)

    def predict_covariance(self, X: ArrayLike) -> Floats:
        """The latent function's covariance between the rows of X."""
        X = as_rows(X, self.basis.n_inputs)
        size = len(X) * (len(X) + 4 * self._floats_per_prediction())
        require_memory(size, f"The covariance of {len(X):,} rows", "Ask for fewer rows")
        if not len(X):
            return np.empty((0, 0))
        return step.covariance(self._settings.optimizer, self.state, tuple(self._features(X)))

    def _set_mean(self, X: Floats, coefficients: Floats) -> None:
        """Make the mean function sum_n coefficients_n k(x, X_n), as nearly as its ranks allow."""
        state = self.state
        terms = [phi @ f @ f.T for phi, f in zip(self._features(X), state.prior)]
        terms[0] *= coefficients[:, None]
        cores = sum_of_products(terms, (1, *inner_ranks(state.mean), 1))
        site = self._settings.canonical_site(len(cores), self.n_rows)
        mean = padded(cores, NUMPY.shapes(state.mean), site)
        self._progress = self._progress._replace(state=state._replace(mean=mean))

    def _features(self, X: Floats) -> list[Floats]:
        return list(step.scaled(self._progress.state, super()._features(X)))

    def _advance(
        self, state: State, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[State, Prediction]:
        if self._backend == "numpy":
            after, made = super()._advance(state, features, y, noise)
        else:
            from tnkalman.filters import compiled

            # The last row goes alone, so that the state before it is at hand for `discarded`.
            ahead = y[: max(len(y) - 1, 1)]
            after, made = compiled.advance(self._settings, state, features, ahead, noise)
        if len(made.mean):
            row = tuple([site[0].copy() for site in features])
            self._last_step = (state, row, y[0], noise[0]) if len(made.mean) == 1 else None
        return after, made

    def _step(
        self, state: State, features: Sequence[Floats], y: float, noise: float
    ) -> tuple[State, Prediction]:
        return step.step(NUMPY, self._settings, state, features, y, noise)

    def _is_finite(self, state: State) -> bool:
        return step.is_finite(NUMPY, self._settings, state)

    def _predict(self, state: State, features: list[Floats]) -> Prediction:
        if self._backend == "numpy":
            return step.predict(NUMPY, self._settings.optimizer, state, tuple(features))
        from tnkalman.filters import compiled

        return compiled.predict(self._settings.optimizer, state, features, self._predict_rows())

    def _floats_per_prediction(self) -> int:
        state = self._progress.state
        return sum(core[:, 0].size for core in state.sqrt) + max(core.size for core in state.mean)

    def _ladders(self) -> dict[str, Ladder]:
        return inspection.ladders(self._settings)

    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: float | None, site: int | None
    ) -> Network:
        noise = self.noise_variance
        return inspection.live_network(self._settings, self.state, ladder, features, y, noise, site)

    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        step.step(ops, self._settings, self.state, features, 1.0, self.noise_variance)

    def _state_arrays(self) -> dict[str, Any]:
        return super()._state_arrays() | {"n_rows": np.array(self.n_rows)}

    def _options(self) -> dict[str, Any]:
        return asdict(self._settings) | {"backend": self._backend}
