"""The tensor network square-root Kalman filter: the pure step, with a state kept for it."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Backend
from tnkalman.backends.ordering import with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis
from tnkalman.errors import NonFiniteError
from tnkalman.filters.blockwise import SMOOTHING_OVERFLOWS, BlockwiseFilter
from tnkalman.filters.dynamics import check_dynamics
from tnkalman.filters.inspection import StepCost
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing import networks
from tnkalman.filters.smoothing.solving import Measurements, Sweeps
from tnkalman.filters.square_root import checkpoints, inspection, losses, runner, step, time_update
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.functions import function_weights
from tnkalman.filters.square_root.smoothing import smooth_mean
from tnkalman.filters.square_root.state import Settings, State, apply_scales, init
from tnkalman.filters.square_root.waiting import Posterior, empty_block, pad_block
from tnkalman.filters.streaming import NO_ROWS, Snapshot
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.pauses import Work
from tnkalman.trains.canonical import Cores, canonical, flatten_legs, inner_ranks
from tnkalman.trains.sums import TrainSum
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, integer


class TNSRKF(BlockwiseFilter):
    """Online GP regression, with the weights' mean and covariance square root as tensor trains.

    This is the paper's filter. The weights' posterior is N(w, L L^T), so no truncation can make a
    variance negative. At full ranks it gives the exact posterior.

    Args:
        basis: The features and their prior.
        noise_variance: The variance of the noise on y.
        mean_rank: The rank of w, as a number or one for each of the D - 1 bonds. It is clipped to
            what the sizes allow.
        sqrt_rank: The rank of L, in the same form.
        method: "augmented" is the paper's update. "potter" adds no columns to L, and is quicker.
        doublings: The paper's p: the centre core keeps 2^p times its prior's columns. With
            None it keeps enough to lose nothing.
        center: The site that takes new columns, counted from 0. The default is the middle one.
        backend: "numpy" or "jax".
        sweeps: The most sweeps of alternating least squares in a step.
        tolerance: The sweeps stop once one improves the fit's squared norm by less than this share.
        forgetting: A factor a in (0, 1]. After each row, `P <- a P + (1 - a) P_0` and
            `w <- sqrt(a) w`. With 1, nothing is forgotten.
        optimizer: The opt_einsum optimiser that orders each column of each graph, by name or as
            an object. A checkpoint holds a name, and "dp" in place of an object.
        block: With Potter's method, the rows that one step takes. Rows wait until their block is
            full, and predictions count them exactly meanwhile.

    Raises:
        TypeError: If `basis` is not a `Basis`.
        ValueError: If an argument is out of range.
        MemoryLimitError: If a step would pass the memory limit.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> X = np.random.default_rng(0).uniform(-1, 1, (60, 2))
        >>> kf = tk.TNSRKF(tk.MercerBasis(X, lengthscale=1.0), noise_variance=1e-4, sqrt_rank=16)
        >>> _ = kf.update(X, np.sin(X.sum(axis=1)))
        >>> kf.predict([0.5, 0.5]).mean.round(1)  # sin(1) is 0.84
        array([0.8])
    """

    _settings: Settings
    _covariance_copies = 1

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
        optimizer: Any = "dp",
        block: int = 1,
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
            block,
        )
        self.backend = backend
        trains = init(self._settings, self._prior_factors)
        self._no_rows = empty_block(self._prior_factors)
        self._snapshot = Snapshot(Posterior(trains, self._no_rows))
        self._last_step: tuple[State, Block] | None = None

    @property
    def settings(self) -> Settings:
        """The ranks, the method and the other options, for `tnkalman.functional`."""
        return self._settings

    @property
    @with_own_optimizer
    def state(self) -> State:
        """The posterior as an immutable value, for `tnkalman.functional`.

        Like `mean` and `sqrt`, it counts the waiting rows: a copy takes them as a short block.
        """
        state = self._snapshot.state.absorb_waiting(self._settings)
        scalars = state.n_rows, state.peak_variance
        for array in (*state.mean, *state.sqrt, *state.prior, state.scales, *scalars):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        return state._replace(made_for=self._settings.layout(len(state.mean)))

    @property
    def mean(self) -> TensorTrain:
        """The weights' posterior mean w, as a train with cores of shape (R, I_d, R')."""
        state = self.state
        return TensorTrain(apply_scales(state, state.mean))

    @property
    def sqrt(self) -> TensorTrain:
        """The root L of the covariance L L^T, as a train with cores of shape (R, I_d, J_d, R')."""
        state = self.state
        return TensorTrain(apply_scales(state, state.sqrt))

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the D - 1 bonds after clipping, under the keys "mean" and "sqrt"."""
        return {"mean": inner_ranks(self._trains.mean), "sqrt": inner_ranks(self._trains.sqrt)}

    @property
    def nbytes(self) -> int:
        """The bytes that the posterior's trains take."""
        return sum(core.nbytes for core in (*self._trains.mean, *self._trains.sqrt))

    @property
    @with_own_optimizer
    def discarded(self) -> losses.Discarded | None:
        """The share of its squared norm that each truncation of the latest step lost.

        It has the fields `mean`, `sqrt`, `columns` and `forgetting`, each from 0 to 1. It is worked
        out on request, by redoing that step. It is None until the filter has taken a step since it
        was made, loaded or smoothed.
        """
        return self._last_step and losses.measure_losses(self._settings, *self._last_step)

    @on_one_blas_thread
    @with_own_optimizer
    def propagate(self, transition: Sequence[ArrayLike], noise_sqrt: Sequence[ArrayLike]) -> None:
        """Move the weights one step in time, after taking in any waiting rows.

        The time update is::

            w <- A w        P <- A P A^T + N N^T

        Args:
            transition: The Kronecker factors of A: a matrix of shape (I_d, I_d) for each site.
            noise_sqrt: The Kronecker factors of N: a matrix with I_d rows for each site.

        Raises:
            ValueError: If a matrix has the wrong shape or is not finite; or if the filter uses
                Potter's method without forgetting, which keeps no room for new columns.
            NonFiniteError: If the state would overflow. The filter stays as it was.
        """
        factors = check_dynamics(transition, noise_sqrt, map(len, self._prior_factors))
        factors = time_update.prepare_dynamics(NUMPY, self._settings, self._trains, *factors)
        with np.errstate(all="ignore"):
            before = self._snapshot.state.absorb_waiting(self._settings)
            after = runner.propagate(self._backend, self._settings, before, *factors)
        if not self._is_finite(posterior := Posterior(after, self._no_rows)):
            raise NonFiniteError("this time update would make the filter's state overflow")
        self._snapshot = self._snapshot._replace(state=posterior)

    @with_own_optimizer
    def sweep_cost(self, n_rows: int) -> StepCost:
        """Count the operations of `smooth` with one sweep.

        Args:
            n_rows: The number of rows to smooth.

        Returns:
            A dict from each graph's name to its floating-point operations. It prints as a table.

        Raises:
            ValueError: If `n_rows` is below 1.
        """
        trains, n_rows = self._trains, integer(n_rows, "n_rows")
        return networks.count_sweep_cost(trains.prior, tuple(trains.mean), n_rows)

    @property
    def _trains(self) -> State:
        return self._snapshot.state.trains

    def _features(self, X: Floats) -> list[Floats]:
        return list(apply_scales(self._trains, super()._features(X)))

    def _advance(
        self, posterior: Posterior, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[Posterior, Prediction]:
        size, waited = self._settings.block, posterior.n_waiting
        new = Block(features, y, noise)
        after, rows, made = runner.advance(self._backend, self._settings, posterior, new)
        if not len(made.mean) or not np.isfinite(made.mean + made.variance).all():
            if size == 1 or len(y) == 1:
                return posterior, NO_ROWS
            return self._advance(posterior, features, y[:1], noise[:1])  # to find the row at fault
        runner.warn_if_unresolved(self._settings, after.trains, rows, made.variance)
        if not after.n_waiting:
            self._last_step = (posterior.trains, rows) if len(rows.y) == size else None
        return after, Prediction(made.mean[waited:], made.variance[waited:])

    def _is_finite(self, posterior: Posterior) -> bool:
        return bool(step.is_finite(NUMPY, self._settings, posterior.trains))

    def _predict(self, posterior: Posterior, features: list[Floats]) -> Prediction:
        if self._backend == "numpy" or posterior.n_waiting:
            return posterior.predict(self._settings, features)
        return runner.import_compiled().predict(posterior.trains, features, self._predict_rows())

    def _covariance(self, X: Floats) -> Floats:
        return self._snapshot.state.covariance(self._settings, self._features(X))

    def _function_weights(self, count: int, random: np.random.Generator | None) -> TrainSum:
        return function_weights(self._settings, self._snapshot.state, count, random)

    def _smooth(self, rows: Measurements, sweeps: Sweeps) -> Work[None]:
        settings, state = self._settings, self._snapshot.state.absorb_waiting(self._settings)
        mean = yield from smooth_mean(self._ops, settings, state, self._features, rows, sweeps)
        posterior = Posterior(state._replace(mean=mean), self._no_rows)
        if not self._is_finite(posterior):
            raise NonFiniteError(SMOOTHING_OVERFLOWS)
        self._snapshot, self._last_step = self._snapshot._replace(state=posterior), None

    def _floats_per_prediction(self) -> int:
        sqrt, mean = self._trains.sqrt, self._trains.mean
        against_waiting = (self._settings.block - 1) * max(core[:, 0].size for core in sqrt)
        own = sum(core[:, 0].size for core in sqrt) + max(core.size for core in mean)
        return own + against_waiting

    @property
    def _rows_per_step(self) -> int:
        return self._settings.block

    def _ladders(self) -> dict[str, Ladder]:
        return inspection.ladders(self._settings)

    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: Floats | None, site: int | None
    ) -> Network:
        return inspection.live_network(
            self._settings, self.state, ladder, features, y, self.noise_variance, site, self.backend
        )

    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        rows = Block(features, np.ones(1), np.full(1, self.noise_variance))
        block = pad_block(rows, self._settings.block)
        step.step(ops, self._settings, self._trains, *step.arguments(block))

    def _state_arrays(self) -> dict[str, Any]:
        return checkpoints.to_arrays(self._snapshot.state)

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> Posterior:
        return checkpoints.from_arrays(self._settings, self._snapshot.state, arrays, n_rows)


def with_mean(kf: TNSRKF, mean: Cores, n_rows: int) -> TNSRKF:
    """A copy with another mean, which has learnt this many rows. The square root stays.

    The cores are in the units of `kf.state`, and may have other ranks.
    """
    state, after = kf.state, copy.copy(kf)
    site, shapes = (
        kf.settings.canonical_site(len(mean), n_rows),
        [core.shape for core in state.sqrt],
    )
    sqrt = tuple(map(np.reshape, canonical(flatten_legs(state.sqrt), site), shapes))
    trains = state._replace(mean=canonical(mean, site), sqrt=sqrt, n_rows=np.array(n_rows))
    if inner_ranks(mean) != kf.ranks["mean"]:
        after._settings = replace(kf.settings, mean_rank=inner_ranks(mean))
    after._snapshot = kf._snapshot._replace(state=Posterior(trains, kf._no_rows), n_rows=n_rows)
    after._last_step = None
    return after
