"""The tensor network Kalman filter of Batselier, Chen and Wong (2017), for comparison."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY, Array, Backend
from tnkalman.backends.ordering import with_own_optimizer
from tnkalman.bases.protocol import Basis
from tnkalman.errors import DefinitenessWarning, warn
from tnkalman.filters.filter import Filter
from tnkalman.filters.inspection import (
    StepCost,
    count_step_cost,
    placeholder_features,
    rows_for_graph,
)
from tnkalman.filters.precision import prior_variance, warn_if_unresolved
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.streaming import Snapshot, row_by_row
from tnkalman.graphs import catalog
from tnkalman.graphs.network import Network
from tnkalman.graphs.operands import Operands
from tnkalman.limits import require_memory
from tnkalman.storage import require_like
from tnkalman.trains.canonical import Cores, canonical, clip_ranks, flatten_legs, inner_ranks
from tnkalman.trains.rounding import add, round_cores
from tnkalman.trains.train import TensorTrain
from tnkalman.validation import Floats, choice, integer

RANGE = 1e6
"""The counterpart of `precision.COVARIANCE_RANGE`. Rounding a covariance's train loses
digits far sooner."""
LADDERS = {
    ladder.name: ladder
    for ladder in (
        catalog.PREDICTIVE_MEAN,
        catalog.COVARIANCE_FEATURES,
        catalog.COVARIANCE_QUADRATIC,
        catalog.COVARIANCE_DOWNDATE,
        catalog.CHANGE_OF_FRAME,
    )
}


class _CovarianceState(NamedTuple):
    mean: Cores
    covariance: Cores


class TNKF(Filter):
    """The tensor network Kalman filter, which holds the covariance itself as a TT matrix.

    It rounds that matrix after each row, which can make it indefinite. The filter then gives a
    `DefinitenessWarning` and carries on, with its negative variances returned as they are.

    Args:
        basis: The features and their prior.
        noise_variance: The variance of the noise on y.
        mean_rank: The mean's highest rank, as a number or one for each bond.
        cov_rank: The covariance's highest rank, in the same form.

    Raises:
        ValueError: If an argument is out of range.
        MemoryLimitError: If a step would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNKF(tk.VolterraBasis(n_inputs=1, degree=2), 1e-4, mean_rank=2, cov_rank=4)
        >>> _ = kf.update([-1.0, 0.0, 1.0], [1.0, 0.0, 1.0])
        >>> kf.predict(2.0).mean.round(1)  # y = x^2
        array([4.])
    """

    def __init__(
        self,
        basis: Basis,
        noise_variance: float,
        mean_rank: int | Sequence[int],
        cov_rank: int | Sequence[int],
    ) -> None:
        super().__init__(basis, noise_variance)
        sizes = [len(factor) for factor in self._prior_factors]
        self._mean_ranks = clip_ranks(mean_rank, sizes, "mean_rank")
        self._cov_ranks = clip_ranks(cov_rank, [size**2 for size in sizes], "cov_rank")
        summed = [rank + rank**2 for rank in self._cov_ranks]
        unrounded = sum(a * size**2 * b for a, size, b in zip(summed, sizes, summed[1:]))
        unrounded += sum(a * size * a for a, size in zip(self._mean_ranks, sizes))
        require_memory(4 * unrounded, "A step", "Lower the ranks")
        mean = tuple(np.zeros((1, size, 1)) for size in sizes)
        covariance = tuple((f @ f.T)[None, :, :, None] for f in self._prior_factors)
        self._snapshot = Snapshot(_CovarianceState(mean, covariance))

    @property
    def mean(self) -> TensorTrain:
        """The weights' posterior mean, as a train with cores of shape (R, I_d, R')."""
        return TensorTrain(self._snapshot.state.mean)

    @property
    def covariance(self) -> TensorTrain:
        """The weights' covariance, as a train with cores of shape (R, I_d, I_d, R')."""
        return TensorTrain(self._snapshot.state.covariance)

    @property
    def ranks(self) -> dict[str, tuple[int, ...]]:
        """The sizes of the bonds of "mean" and "covariance". They grow to the ranks asked for."""
        return {name: inner_ranks(cores) for name, cores in self._state_arrays().items()}

    @property
    def nbytes(self) -> int:
        """The bytes that the posterior's trains take."""
        return sum(core.nbytes for train in self._snapshot.state for core in train)

    @property
    def network_names(self) -> tuple[str, ...]:
        """The names of the graphs that this filter runs, for `network`."""
        return tuple(LADDERS)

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

        Args:
            name: One of `network_names`.
            x: An input row, of shape (n_inputs,), for the graphs that read one.
            y: It is ignored, since none of this filter's graphs reads a target.
            site: The open site of a change of frame, counted from 0. The default is the centre.

        Returns:
            A `Network`, to inspect, contract or draw.

        Raises:
            ValueError: If no graph has this name, or it needs an `x` that is missing or bad.
        """
        ladder = LADDERS[choice(name, "name", LADDERS)]
        X = rows_for_graph(ladder, x, self._as_graph_rows, 1)
        features = placeholder_features(self._prior_factors) if X is None else self._features(X)
        trains = self._state_arrays() | {"phi": [each[0] for each in features]}
        if ladder.frame is None:
            return Network(ladder, trains)
        site = len(features) // 2 if site is None else integer(site, "site", 0, len(features) - 1)
        train = flatten_legs(trains["covariance"])
        return Network(ladder, {"train": train, "frame": canonical(train, site)}, site=site)

    @with_own_optimizer
    def step_cost(self) -> StepCost:
        """Count the operations of one row's step.

        Returns:
            A dict from each graph's name to its floating-point operations. It prints as a table.
        """
        state, row = self._snapshot.state, [f[0] for f in placeholder_features(self._prior_factors)]
        return count_step_cost(lambda ops: self._update(ops, state, row, 1.0, self.noise_variance))

    @row_by_row
    def _advance(
        self, state: _CovarianceState, features: Sequence[Floats], y: float, noise: float
    ) -> tuple[_CovarianceState, Prediction]:
        after, prediction = self._update(NUMPY, state, features, y, noise)
        _warn_if_negative(prediction.variance)
        if prediction.variance >= 0:
            prior = prior_variance(self._prior_factors, features)
            warn_if_unresolved(prior, prediction.variance + noise, RANGE, "use the TNSRKF")
        return after, prediction

    def _update(
        self,
        ops: Backend,
        state: _CovarianceState,
        features: Sequence[Floats],
        y: float,
        noise: float,
    ) -> tuple[_CovarianceState, Prediction]:
        operands = Operands(ops, phi=features, **state._asdict())
        prediction = _moments(operands)
        S = prediction.variance + noise
        gain = operands.train(catalog.COVARIANCE_FEATURES)
        mean = add(state.mean, gain, (y - prediction.mean) / S)
        covariance = add(state.covariance, operands.train(catalog.COVARIANCE_DOWNDATE), -1 / S)
        after = (
            round_cores(mean, self._mean_ranks, ops),
            round_cores(covariance, self._cov_ranks, ops),
        )
        return _CovarianceState(*after), prediction

    def _is_finite(self, state: _CovarianceState) -> bool:
        return all(np.isfinite(np.vdot(train[-1], train[-1])) for train in state)

    def _predict(self, state: _CovarianceState, features: list[Floats]) -> Prediction:
        trains = state._asdict() | {"phi": tuple(features)}
        prediction = _moments(Operands(NUMPY, frozenset({"phi"}), **trains))
        _warn_if_negative(prediction.variance)
        return prediction

    def _floats_per_prediction(self) -> int:
        return sum(core[:, 0].size for train in self._snapshot.state for core in train)

    def _options(self) -> dict[str, Any]:
        return {"mean_rank": self._mean_ranks[1:-1], "cov_rank": self._cov_ranks[1:-1]}

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> _CovarianceState:
        def slices(trains: dict[str, Cores]) -> dict[str, Cores]:  # the ranks may have grown
            return {name: tuple(c[0, ..., 0] for c in cores) for name, cores in trains.items()}

        require_like(slices(arrays), slices(self._state_arrays()), "the filter's state")
        return _CovarianceState(
            **{name: TensorTrain(cores).cores for name, cores in arrays.items()}
        )


def _moments(operands: Operands) -> Prediction:
    ladders = catalog.PREDICTIVE_MEAN, catalog.COVARIANCE_QUADRATIC
    return Prediction(*map(operands.number, ladders))


def _warn_if_negative(variance: Array) -> None:
    if np.any(variance < 0):
        warn(
            "The TNKF's covariance is no longer positive definite: rounding has made a "
            "predictive variance negative. The TNSRKF cannot fail in this way.",
            DefinitenessWarning,
        )
