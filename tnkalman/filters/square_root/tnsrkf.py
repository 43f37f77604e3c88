"""The tensor network square-root Kalman filter: the pure step, with a state kept for it."""

import copy
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from tnkalman.backends import NUMPY, Backend, by_name
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis
from tnkalman.errors import NonFiniteError
from tnkalman.filters import precision
from tnkalman.filters.dynamics import checked_dynamics, for_state
from tnkalman.filters.networked import NetworkedFilter, StepCost
from tnkalman.filters.smoothing import networks, solving
from tnkalman.filters.square_root import inspection, losses, step, time_update
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Prediction, Settings, State, init, scaled
from tnkalman.filters.square_root.waiting import Posterior, empty_block, filled_up, joined
from tnkalman.filters.streaming import NO_ROWS, Progress
from tnkalman.graphs import smoothing_catalog
from tnkalman.graphs.catalog import PREDICTIVE_MEAN
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.operands import Operands
from tnkalman.limits import require_memory
from tnkalman.pauses import Work, finished
from tnkalman.storage import require_like
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, as_rows, integer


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
        sweeps, tolerance: At most this many ALS sweeps a step, stopping once a sweep improves
            the fit's squared norm by less than this share.
        forgetting: After each row P <- a P + (1 - a) P_0 and w <- sqrt(a) w. 1 forgets nothing.
        optimizer: The opt_einsum optimiser that orders each column of each graph.
        block: With Potter's method, the rows that one step takes. Rows wait until their block is
            full, and predictions count them exactly meanwhile.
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
        self._progress = Progress(Posterior(trains, self._no_rows))
        self._last_step: tuple[State, Block] | None = None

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
    def n_waiting(self) -> int:
        """Of the `n_rows` learnt, those that wait for their block to fill."""
        return self._progress.state.n_waiting

    @property
    def state(self) -> State:
        """The posterior as an immutable value, for `tnkalman.functional`.

        Like `mean` and `sqrt`, it counts the waiting rows: a copy takes them as a short block.
        """
        state = self._progress.state.folded(self._settings)
        scalars = state.n_rows, state.peak_variance
        for array in (*state.mean, *state.sqrt, *state.prior, state.scales, *scalars):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False
        return state._replace(made_for=self._settings.layout(len(state.mean)))

    @property
    def mean(self) -> TensorTrain:
        """The posterior mean of the weights."""
        state = self.state
        return TensorTrain(scaled(state, state.mean))

    @property
    def sqrt(self) -> TensorTrain:
        """The square root L of the weights' covariance L L^T."""
        state = self.state
        return TensorTrain(scaled(state, state.sqrt))

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of each train's bonds, after clipping."""
        return {"mean": inner_ranks(self._trains.mean), "sqrt": inner_ranks(self._trains.sqrt)}

    @property
    def nbytes(self) -> int:
        """The memory that the posterior's trains take."""
        return sum(core.nbytes for core in (*self._trains.mean, *self._trains.sqrt))

    @property
    def discarded(self) -> losses.Discarded | None:
        """What each truncation of the latest row or full block discarded; None before the first
        since loading. It is worked out on request, by redoing that step."""
        return self._last_step and losses.discarded(self._settings, *self._last_step)

    def predict_covariance(self, X: ArrayLike) -> Floats:
        """The latent function's covariance between the rows of X."""
        X = as_rows(X, self.basis.n_inputs)
        size = len(X) * (len(X) + 4 * self._floats_per_prediction())
        require_memory(size, f"The covariance of {len(X):,} rows", "Ask for fewer rows")
        if not len(X):
            return np.empty((0, 0))
        return self._progress.state.covariance(self._settings, self._features(X))

    @on_one_blas_thread
    def propagate(self, transition: Sequence[ArrayLike], noise_sqrt: Sequence[ArrayLike]) -> None:
        """The time update w <- A w and P <- A P A^T + N N^T.

        A is the Kronecker product of `transition`, a matrix of shape (I_d, I_d) for each site,
        and N that of `noise_sqrt`, a matrix with I_d rows for each. Waiting rows are taken first.
        """
        factors = checked_dynamics(transition, noise_sqrt, map(len, self._prior_factors))
        factors = for_state(NUMPY, self._settings, self._trains, *factors)
        with np.errstate(all="ignore"):
            before = self._progress.state.folded(self._settings)
            if self._backend == "numpy":
                after = time_update.propagate(NUMPY, self._settings, before, *factors)
            else:
                after = _compiled().propagate(self._settings, before, *factors)
        if not self._is_finite(posterior := Posterior(after, self._no_rows)):
            raise NonFiniteError("this time update would make the filter's state overflow")
        self._progress = self._progress._replace(state=posterior)

    @on_one_blas_thread
    def smooth(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise_variance: ArrayLike | None = None,
        rank: int | Sequence[int] | str | None = None,
        sweeps: int | None = None,
        skip_missing: bool = False,
        progress: bool = False,
    ) -> None:
        """Solve the mean again for rows that the filter has learnt: all of them, or some.

        The present mean stands in for the rows that are not given. The square root stays as it is,
        and no row is counted twice. An error or an interrupt leaves the filter as it was.

        Args:
            noise_variance, skip_missing: As they were for `update`.
            rank: A new mean rank, for all bonds or for each; or "auto", to choose each bond's.
            sweeps: How often to go over the sites and back. Default: until more would not pay.

        With forgetting, the rows must be the latest ones, in their order.
        """
        chosen = solving.checked_sweeps(rank, sweeps)
        work = smoothed(self, X, y, noise_variance, chosen, skip_missing)
        with np.errstate(all="ignore"), tqdm(unit="site", disable=not progress) as bar:
            after = finished(work, bar.update)
        self.__dict__ = after.__dict__

    def sweep_cost(self, n_rows: int) -> StepCost:
        """The operations of `smooth` with one sweep over this many rows, by graph."""
        return networks.cost(self._trains, integer(n_rows, "n_rows"))

    @property
    def _trains(self) -> State:
        return self._progress.state.trains

    def _features(self, X: Floats) -> list[Floats]:
        return list(scaled(self._trains, super()._features(X)))

    def _advance(
        self, posterior: Posterior, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[Posterior, Prediction]:
        size, waited = self._settings.block, posterior.n_waiting
        n_steps = (waited + len(y)) // size
        if self._backend == "jax" and n_steps > 1:
            # The last step goes alone, so that the state before it is at hand for `discarded`.
            n_steps = min(n_steps - 1, _compiled().STEPS_PER_CALL)
        else:
            n_steps = 1
        rows = joined(posterior.waiting, Block(features, y, noise), n_steps * size)
        if len(rows.y) < size:
            after = Posterior(posterior.trains, rows)
            made = Prediction(*(m[: len(rows.y)] for m in after.see(self._settings).prediction))
        else:
            trains, made = self._run(posterior.trains, rows)
            after = Posterior(trains, self._no_rows)
        if not len(made.mean) or not np.isfinite(made.mean + made.variance).all():
            if size == 1 or len(y) == 1:
                return posterior, NO_ROWS
            return self._advance(posterior, features, y[:1], noise[:1])  # to find the row at fault
        self._warn_if_unresolved(after.trains, rows, made.variance)
        if not after.n_waiting:
            self._last_step = (posterior.trains, rows) if len(rows.y) == size else None
        return after, Prediction(made.mean[waited:], made.variance[waited:])

    def _warn_if_unresolved(self, trains: State, rows: Block, variance: Floats) -> None:
        """A block forms the covariance of its rows, which has half the range of a square root."""
        innovation = variance + rows.noise[: len(variance)]
        row, peak = innovation.argmin(), trains.peak_variance
        if self._settings.block == 1:
            reach, remedy = precision.SQRT_RANGE, ""
        else:
            reach, remedy, peak = (
                precision.COVARIANCE_RANGE,
                "use block=1",
                max(peak, variance.max()),
            )
        if peak > reach * innovation[row]:  # it spares most rows the cost of the prior's variance
            prior = precision.prior_variance(trains.prior, [site[row] for site in rows.features])
            precision.warn_if_unresolved(prior, innovation[row], reach, remedy)

    def _run(self, trains: State, rows: Block) -> tuple[State, Prediction]:
        """Take whole steps, and predict the rows of those that left a finite state."""
        if self._backend == "jax":
            return _compiled().advance(self._settings, trains, rows)
        after, made = step.step(NUMPY, self._settings, trains, *step.arguments(rows))
        finite = step.is_finite(NUMPY, self._settings, after)
        return after, Prediction(made.mean.ravel(), made.variance.ravel()) if finite else NO_ROWS

    def _is_finite(self, posterior: Posterior) -> bool:
        return bool(step.is_finite(NUMPY, self._settings, posterior.trains))

    def _predict(self, posterior: Posterior, features: list[Floats]) -> Prediction:
        if self._backend == "numpy" or posterior.n_waiting:
            return posterior.predict(self._settings, features)
        optimizer, most = self._settings.optimizer, self._predict_rows()
        return _compiled().predict(optimizer, posterior.trains, features, most)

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
        if ladder in smoothing_catalog.LADDERS:
            return networks.live_network(
                self._settings, self.state, ladder, features, y, site, self.backend
            )
        return inspection.live_network(
            self._settings, self.state, ladder, features, y, self.noise_variance, site, self.backend
        )

    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        rows = Block(features, np.ones(1), np.full(1, self.noise_variance))
        block = filled_up(rows, self._settings.block)
        step.step(ops, self._settings, self._trains, *step.arguments(block))

    def _options(self) -> dict[str, Any]:
        return asdict(self._settings) | {"backend": self._backend}

    def _state_arrays(self) -> dict[str, Any]:
        trains, waiting = self._progress.state
        arrays = trains._asdict() | {"waiting": tuple(waiting)}
        arrays |= {name: np.array(arrays[name]) for name in ("n_rows", "peak_variance")}
        del arrays["made_for"]
        return arrays

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> Posterior:
        waiting = Block(*arrays["waiting"])
        count = len(waiting.y)
        expected = self._state_arrays() | {"waiting": tuple(filled_up(self._no_rows, count))}
        require_like(arrays, expected, "the filter's state")
        trains = self._trains._replace(**{k: v for k, v in arrays.items() if k != "waiting"})
        if count >= self._settings.block or trains.n_rows + count != n_rows:
            raise ValueError("the filter's counts of rows do not agree")
        if (waiting.noise <= 0).any():
            raise ValueError("a waiting row's noise variance is not positive")
        return Posterior(trains, waiting)


def smoothed(
    kf: TNSRKF,
    X: ArrayLike,
    y: ArrayLike,
    noise_variance: ArrayLike | None,
    sweeps: solving.Sweeps,
    skip_missing: bool = False,
) -> Work[TNSRKF]:
    """`TNSRKF.smooth` on a copy, with pauses."""
    noise, rank = kf.noise_variance if noise_variance is None else noise_variance, sweeps.rank
    rows = solving.checked_rows(as_rows(X, kf.basis.n_inputs), y, noise, skip_missing, kf.n_rows)
    settings, state = kf.settings, kf._progress.state.folded(kf.settings)
    ops = by_name(kf.backend)
    mean = yield from solving.smoothed_mean(ops, settings, state, kf._features, rows, sweeps)
    after = copy.copy(kf)
    if rank is not None:
        chosen = inner_ranks(mean) if isinstance(rank, str) else rank
        after._settings = replace(settings, mean_rank=chosen)
    posterior = Posterior(state._replace(mean=mean), kf._no_rows)
    if not kf._is_finite(posterior):
        raise NonFiniteError("smoothing these rows would make the filter's mean overflow")
    after._progress, after._last_step = kf._progress._replace(state=posterior), None
    return after


def mean_at(kf: TNSRKF, features: Sequence[Floats]) -> Floats:
    """phi^T w alone, for a filter in which no row waits."""
    mean, phi = kf._trains.mean, tuple(scaled(kf._trains, features))
    if len(phi[0]) == 1:  # plain products are quicker than stacks of one
        alone = Operands(NUMPY, "dp", mean=mean, phi=tuple([site[0] for site in phi]))
        return alone.number(PREDICTIVE_MEAN)[None]
    return Operands(NUMPY, "dp", frozenset({"phi"}), mean=mean, phi=phi).number(PREDICTIVE_MEAN)


def counted_as(kf: TNSRKF, n_rows: int) -> TNSRKF:
    """A copy that counts about this many rows, since those that it learnt stood for more. Pairs of
    blocks are added, which leaves the canonical site where it is."""
    added = (n_rows - kf.n_rows) // (2 * kf.settings.block) * 2 * kf.settings.block
    after, trains = copy.copy(kf), kf._trains._replace(n_rows=kf._trains.n_rows + added)
    posterior = kf._progress.state._replace(trains=trains)
    after._progress = kf._progress._replace(state=posterior, n_rows=kf.n_rows + added)
    return after


def _compiled() -> Any:
    from tnkalman.filters.square_root import compiled

    return compiled
