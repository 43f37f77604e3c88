"""The methods that the TNSRKF and the TNIF share, beyond those of every filter."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from tnkalman.backends import Backend, by_name
from tnkalman.backends.ordering import DEFAULT, Optimizer, with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.filters.filter import Filter
from tnkalman.filters.inspection import (
    StepCost,
    count_step_cost,
    placeholder_features,
    rows_for_graph,
)
from tnkalman.filters.smoothing.solving import Measurements, Sweeps, check_rows, check_sweeps
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.limits import require_memory
from tnkalman.pauses import Work, run_to_end
from tnkalman.questions.expansion import Addition
from tnkalman.questions.function import TrainFunction, function_of
from tnkalman.trains.sums import TrainSum
from tnkalman.validation import Floats, as_generator, as_targets, choice, integer

SMOOTHING_OVERFLOWS = "smoothing these rows would make the filter's mean overflow"


class BlockwiseFilter(Filter):
    _settings: Any
    _covariance_copies: int
    """How many matrices of its result's size `_covariance` holds at once."""

    @property
    def backend(self) -> str:
        """The library that runs the steps, "numpy" or "jax".

        It can be set at any time, because the state is held as numpy arrays between calls.
        """
        return self._backend

    @backend.setter
    def backend(self, name: str) -> None:
        by_name(name)
        self._backend = name

    @property
    def n_waiting(self) -> int:
        """How many of the `n_rows` learnt are waiting for their block to fill."""
        return self._snapshot.state.n_waiting

    @on_one_blas_thread
    @with_own_optimizer
    def predict_covariance(self, X: ArrayLike) -> Floats:
        """Predict the latent function's covariance between the rows of X.

        Its diagonal is the variance of `predict`.

        Args:
            X: The inputs, of shape (rows, n_inputs).

        Returns:
            An array of shape (rows, rows).

        Raises:
            ValueError: If X has the wrong shape, or a value that is not finite.
            MemoryLimitError: If the matrix would pass the memory limit.
        """
        X, _ = self._read_rows(X)
        size = len(X) * (self._covariance_copies * len(X) + 4 * self._floats_per_prediction())
        require_memory(size, f"The covariance of {len(X):,} rows", "Ask for fewer rows")
        return self._covariance(X) if len(X) else np.empty((0, 0))

    @on_one_blas_thread
    @with_own_optimizer
    def mean_function(self) -> TrainFunction:
        """Take the posterior mean as a function, to evaluate, integrate or minimise.

        Returns:
            A `TrainFunction` that equals the mean of `predict`, and stays as it is from now on.

        Raises:
            ValueError: If the filter learns its basis, and has had no row yet.
        """
        return self._function(1, None)

    @on_one_blas_thread
    @with_own_optimizer
    def sample_functions(self, n: int, random_state: Any = 0) -> TrainFunction:
        """Draw functions from the posterior, which give each answer an error bar.

        The draws have the covariance of `predict_covariance`, also far from all rows.

        Args:
            n: The number of functions.
            random_state: A seed, a numpy `Generator` or a `RandomState`.

        Returns:
            A `TrainFunction`, each of whose answers has a last axis of length n.

        Raises:
            ValueError: If `n` is below 1; or if the filter learns its basis, and has had no row.
            MemoryLimitError: If the functions would pass the memory limit.
        """
        return self._function(integer(n, "n"), as_generator(random_state))

    @on_one_blas_thread
    @with_own_optimizer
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
        """Solve the mean again for all or some of the rows that the filter has learnt.

        The present mean stands in for the rows that are not given, and no row is counted twice.
        A TNSRKF's square root stays as it is. A TNIF's variance is calibrated anew, on rows that a
        trial solution leaves out. An error or an interrupt leaves the filter as it was.

        Args:
            X: The inputs, of shape (rows, n_inputs). With forgetting, they must be the latest
                rows, in their order.
            y: The targets, of shape (rows,).
            noise_variance: The noise variance that `update` was given for these rows.
            rank: A new mean rank, for all bonds or for each; or "auto", to choose each bond's.
            sweeps: How often to go over the sites and back. By default, the sweeps stop once
                another would gain little.
            skip_missing: Whether to leave out the rows whose y is NaN.
            progress: Whether to show a progress bar.

        Raises:
            ValueError: If a row is bad, or there are more rows than the filter has learnt.
            MemoryLimitError: If the rank would pass the memory limit.
            NonFiniteError: If the mean would overflow.
        """
        work = smooth_copy(self, X, y, noise_variance, check_sweeps(rank, sweeps), skip_missing)
        with np.errstate(all="ignore"), tqdm(unit="site", disable=not progress) as bar:
            after = run_to_end(work, bar.update)
        self.__dict__ = after.__dict__

    @property
    @abstractmethod
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the D - 1 bonds of each train, by the train's name."""

    @property
    def network_names(self) -> tuple[str, ...]:
        """The names of the graphs that this filter runs, for `network`."""
        return tuple(self._ladders())

    @with_own_optimizer
    def network(
        self,
        name: str,
        *,
        x: ArrayLike | None = None,
        y: ArrayLike | None = None,
        site: int | None = None,
    ) -> Network:
        """Make one of the filter's graphs, with its present tensors.

        Arguments that the graph does not need are ignored.

        Args:
            name: One of `network_names`.
            x: An input row, of shape (n_inputs,). With blocks it may hold up to a block of rows,
                and for a sweep's graphs up to 128, in shape (rows, n_inputs).
            y: The target of each row. Without it, each error is taken to be 1.
            site: The open site, counted from 0. The default is the centre.

        Returns:
            A `Network`, to inspect, contract or draw.

        Raises:
            ValueError: If no graph has this name, or it needs an `x` that is missing or bad.
        """
        ladder = self._ladders()[choice(name, "name", self._ladders())]
        features, level = placeholder_features(self._prior_factors), np.zeros(())
        if (X := rows_for_graph(ladder, x, self._as_graph_rows, self._rows_per_step)) is not None:
            features, level = self._features(X), np.asarray(prior_mean(self.basis, X))
        reads_y = any(scalar.name in ("innovation", "z", "r") for scalar in ladder.scalars)
        targets = as_targets(y, len(features[0])) - level if reads_y and y is not None else None
        return self._network(ladder, features, targets, site)

    @with_own_optimizer
    def step_cost(self) -> StepCost:
        """Count the operations of one step, on a row or a block.

        Returns:
            A dict from each graph's name to its floating-point operations, the largest first. It
            prints as a table.
        """
        features = placeholder_features(self._prior_factors)
        return count_step_cost(lambda ops: self._trial_step(ops, features))

    @property
    def _rows_per_step(self) -> int:
        return 1

    @property
    def _ops(self) -> Backend:
        return by_name(self._backend)

    @property
    def _known_rows(self) -> Floats:
        """The inputs of the rows that the filter keeps."""
        return np.empty((0, self.basis.n_inputs))

    @property
    def _optimizer(self) -> Optimizer:
        return self._settings.optimizer

    def _function(self, count: int, random: np.random.Generator | None) -> TrainFunction:
        basis, weights = self.basis, self._function_weights(count, random)
        additions = () if random is None else self._drawn_additions(count, random)
        rows, labels = self._known_rows, self._known_labels
        return function_of(basis, weights, additions, random is None, rows, labels)

    def _drawn_additions(self, count: int, random: np.random.Generator) -> Sequence[Addition]:
        """Draws of the part of the posterior that the basis cannot express."""
        return ()

    def _options(self) -> dict[str, Any]:
        return asdict(self._settings) | {"backend": self._backend}

    def _record(self) -> dict[str, Any]:
        """A checkpoint holds no code, so an optimiser that is an object is not saved."""
        record, optimizer = super()._record(), self._optimizer
        record["options"]["optimizer"] = optimizer if isinstance(optimizer, str) else DEFAULT
        return record

    @abstractmethod
    def _ladders(self) -> dict[str, Ladder]:
        """The graphs that this filter runs, by name."""

    @abstractmethod
    def _network(
        self, ladder: Ladder, features: Sequence[Floats], y: Floats | None, site: int | None
    ) -> Network:
        """One graph with its tensors, for features of shape (rows, I_d) and y of shape (rows,)."""

    @abstractmethod
    def _trial_step(self, ops: Backend, features: Sequence[Floats]) -> None:
        """Run a step on `ops` and keep nothing of it, for features of shape (1, I_d)."""

    @abstractmethod
    def _covariance(self, X: Floats) -> Floats:
        """The latent covariance between one or more checked rows."""

    @abstractmethod
    def _function_weights(self, count: int, random: np.random.Generator | None) -> TrainSum:
        """The weights of `count` drawn functions, or without `random` those of the mean."""

    @abstractmethod
    def _smooth(self, rows: Measurements, sweeps: Sweeps) -> Work[None]:
        """Replace the posterior by the smoothed one. It is called on a shallow copy."""


AnyBlockwise = TypeVar("AnyBlockwise", bound=BlockwiseFilter)


def smooth_copy(
    kf: AnyBlockwise,
    X: ArrayLike,
    y: ArrayLike,
    noise_variance: ArrayLike | None,
    sweeps: Sweeps,
    skip_missing: bool = False,
) -> Work[AnyBlockwise]:
    """Do what `smooth` does, on a copy and with pauses."""
    noise = kf.noise_variance if noise_variance is None else noise_variance
    rows = check_rows(kf._read_rows(X)[0], y, noise, skip_missing, kf.n_rows)
    rows = rows._replace(y=rows.y - prior_mean(kf.basis, rows.X))
    after = copy.copy(kf)
    yield from after._smooth(rows, sweeps)
    stays_auto = isinstance(sweeps.rank, str) and isinstance(kf._settings.mean_rank, str)
    if sweeps.rank is not None and not stays_auto:
        rank = after.ranks["mean"] if isinstance(sweeps.rank, str) else sweeps.rank
        after._settings = replace(kf._settings, mean_rank=rank)
    return after
