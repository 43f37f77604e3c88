"""The base class of all filters."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from itertools import chain, islice
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from tnkalman.backends.ordering import DEFAULT, Optimizer, ordered_by, with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.protocol import Basis, check_basis, compute_features, labels_of
from tnkalman.bases.reach import shortfall
from tnkalman.errors import NonFiniteError, warn
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.streaming import Snapshot, running_mean
from tnkalman.reading import Labels, check_labels, read_rows
from tnkalman.storage import Persistent, require_like
from tnkalman.validation import Floats, as_targets, integer, positive, positive_each

CHUNK_ROWS = 1024
KEPT_FEATURES = 2**21
SHORTFALL = "rows beyond the basis"


class Filter(Persistent, ABC):
    """A filter checks the rows, splits them into chunks, commits each step and writes checkpoints.
    A subclass supplies only its algebra."""

    _snapshot: Snapshot
    _takes_whole_batches = False
    """Whether an update that is cut short is undone."""
    _warned_of: frozenset[str] = frozenset()

    def __init__(self, basis: Basis, noise_variance: float) -> None:
        self._given = basis, check_basis(basis)
        self.noise_variance = noise_variance

    @property
    def basis(self) -> Basis:
        """The features and their prior, as given to the constructor."""
        return self._basis

    @property
    def _basis(self) -> Basis:
        return self._given[0]

    @property
    def _prior_factors(self) -> tuple[Floats, ...]:
        return self._given[1]

    @property
    def noise_variance(self) -> float:
        """The variance of the noise on y. A new value holds for the rows that follow."""
        return self._noise_variance

    @noise_variance.setter
    def noise_variance(self, value: float) -> None:
        self._noise_variance = positive(value, "noise_variance")

    @property
    def n_rows(self) -> int:
        """The number of rows learnt so far."""
        return self._snapshot.n_rows

    @property
    def normalized_innovation(self) -> float:
        """The mean of (y - mean)^2 / (variance + noise) over about the last 200 rows.

        It is near 1 if the model knows its errors, above 1 if it is overconfident, and NaN
        before the first row.
        """
        return self._snapshot.normalized_innovation if self.n_rows else math.nan

    @on_one_blas_thread
    @with_own_optimizer
    def update(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        noise_variance: ArrayLike | None = None,
        skip_missing: bool = False,
        progress: bool = False,
    ) -> Prediction:
        """Learn one row or many, in order.

        Bad input anywhere leaves the filter as it was. After an interrupt or a `NonFiniteError`,
        it holds the rows before that point, and `n_rows` counts them; a TNIF is then as it was. The
        first rows beyond the sample of a `MercerBasis` give a `UserWarning`.

        Args:
            X: The inputs, of shape (rows, n_inputs), or (n_inputs,) for one row. The first frame
                fixes the columns' names, and later ones with those names may come in any order.
            y: The targets, of shape (rows,), or a number for one row. A TNIF also takes shape
                (rows, outputs).
            noise_variance: It overrides the filter's for these rows: a number, or one for each row.
            skip_missing: If true, a row whose y is NaN is predicted and not learnt.
            progress: Whether to show a progress bar.

        Returns:
            A `Prediction` of each row from before it was learnt, with arrays of shape (rows,).

        Raises:
            ValueError: If a shape is wrong, a value is not finite, or the basis refuses a row.
            NonFiniteError: If a row would make the state overflow.
        """
        X, labels = self._read_rows(X, y)
        level = self._prior_mean(X)
        y = as_targets(y, len(X), allow_nan=skip_missing) - level
        noise = self._noise_of_rows(noise_variance, len(X))
        self._require_room(len(X))
        chunks = self._check_chunks(X)

        before = self._snapshot
        try:
            if labels and len(X) and not (before.labels and before.n_rows):
                self._snapshot = before._replace(labels=labels)
            if len(y) == 1 and not (progress or math.isnan(y[0])):
                result = self._commit(next(chunks)[1], y, noise, 0)
            else:
                result = self._learn_all(chunks, y, noise, progress)
        except BaseException as error:
            if self._takes_whole_batches or self.n_rows == before.n_rows:
                self._snapshot = before
            taken = self.n_rows - before.n_rows
            error.add_note(f"The filter took {taken} of this batch's {len(X)} rows.")
            raise
        return Prediction(result.mean + level, result.variance)

    @on_one_blas_thread
    @with_own_optimizer
    def predict(self, X: ArrayLike) -> Prediction:
        """Predict the latent function's mean and variance, without noise.

        Args:
            X: The inputs, of shape (rows, n_inputs), or (n_inputs,) for one row.

        Returns:
            A `Prediction`, with arrays of shape (rows,).

        Raises:
            ValueError: If the shape is wrong, a value is not finite, or the basis refuses a row.
        """
        return self._predict_checked(self._read_rows(X)[0])

    def _predict_checked(self, X: Floats) -> Prediction:
        state = self._snapshot.state
        if len(X) == 1:
            result = Prediction(*map(np.array, self._predict(state, self._step_inputs(X))))
        else:
            result = Prediction(np.empty(len(X)), np.empty(len(X)))
            for rows, features in self._chunks(X, self._predict_rows()):
                result.mean[rows], result.variance[rows] = self._predict(state, features)
        return Prediction(result.mean + self._prior_mean(X), result.variance)

    @property
    def _optimizer(self) -> Optimizer:
        return DEFAULT

    @property
    def _known_labels(self) -> tuple[Labels, Labels]:
        return self._snapshot.labels, labels_of(self._basis)

    def _read_rows(self, X: ArrayLike, y: ArrayLike | None = None) -> tuple[Floats, Labels]:
        return read_rows(X, self._basis.n_inputs, self._known_labels)

    def _as_graph_rows(self, x: ArrayLike) -> Floats:
        return read_rows(x, self.basis.n_inputs, self._known_labels, "x")[0]

    def _prior_mean(self, X: Floats) -> Floats | float:
        """What is taken off y before `_advance`, and added to the means that it gives."""
        return prior_mean(self._basis, X)

    def _noise_of_rows(self, given: ArrayLike | None, count: int) -> Floats:
        if given is None:
            return np.full(count, self.noise_variance)
        return positive_each(given, count, "noise_variance", "row")

    def _warn_once(self, complaint: str, topic: str = SHORTFALL) -> None:
        if complaint and topic not in self._warned_of:
            warn(complaint)
            self._warned_of |= {topic}

    def _check_chunks(self, X: Floats) -> Iterator[tuple[slice, list[Floats]]]:
        """A row that the basis refuses must come to light before any row is learnt. So all
        features are computed now, and those that are too many to keep are computed again."""
        size = CHUNK_ROWS
        n_kept = max(KEPT_FEATURES // (size * sum(map(len, self._prior_factors))), 1)
        chunks = self._chunks(X, size)
        kept = list(islice(chunks, n_kept))
        for _ in chunks:
            pass
        self._warn_once(shortfall(self._basis, X).complaint)
        return chain(kept, self._chunks(X, size, start=n_kept * size))

    def _chunks(self, X: Floats, size: int, start: int = 0) -> Iterator[tuple[slice, list[Floats]]]:
        for first in range(start, len(X), size):
            rows = slice(first, min(first + size, len(X)))
            yield rows, self._step_inputs(X[rows])

    def _step_inputs(self, X: Floats) -> list[Floats]:
        """The arrays that `_advance` and `_predict` get for these rows."""
        return self._features(X)

    def _features(self, X: Floats) -> list[Floats]:
        return compute_features(self._basis, X, [len(factor) for factor in self._prior_factors])

    @np.errstate(all="ignore")
    def _learn_all(
        self, chunks: Iterator[tuple[slice, list[Floats]]], y: Floats, noise: Floats, progress: bool
    ) -> Prediction:
        result = Prediction(np.empty(len(y)), np.empty(len(y)))
        with tqdm(total=len(y), unit="row") if progress else nullcontext() as bar:
            for rows, features in chunks:
                for done in self._learn(features, y, noise, rows, result):
                    if bar is not None:
                        bar.update(done - bar.n)
        return result

    def _learn(
        self, features: list[Floats], y: Floats, noise: Floats, chunk: slice, result: Prediction
    ) -> Iterator[int]:
        """Work through a chunk, and yield the number of rows done after each commit."""
        missing = np.isnan(y[chunk])
        changes = (missing[1:] != missing[:-1]).nonzero()[0].tolist()
        row = chunk.start
        for stop in [*(chunk.start + 1 + each for each in changes), chunk.stop]:
            while row < stop:
                rest = [site[row - chunk.start : stop - chunk.start] for site in features]
                if math.isnan(y[row]):
                    count = self._predict_rows()
                    made = self._predict(self._snapshot.state, [site[:count] for site in rest])
                    state = self._after_gap(self._snapshot.state, len(made.mean))
                    self._snapshot = self._snapshot._replace(state=state)
                else:
                    made = self._commit(rest, y[row:stop], noise[row:stop], row)
                rows = slice(row, row + len(made.mean))
                result.mean[rows], result.variance[rows] = made
                yield (row := rows.stop)

    @np.errstate(all="ignore")
    def _commit(self, features: list[Floats], y: Floats, noise: Floats, row: int) -> Prediction:
        state, n_rows, running, labels = self._snapshot
        state, made = self._advance(state, features, y, noise)
        if not len(made.mean):
            raise NonFiniteError(
                f"row {row} (y = {y[0]:g}) would make the filter's state overflow, and was refused"
            )
        taken, usual = slice(len(made.mean)), self.noise_variance
        columns = (y[taken] - made.mean).tolist(), made.variance.tolist(), noise[taken].tolist()
        for error, variance, own in zip(*columns):
            n_rows += 1
            total = abs(variance + (own or usual))  # a noise of 0 is to be learnt
            running = running_mean(running, error * error / total if total else math.inf, n_rows)
        self._snapshot = Snapshot(state, n_rows, running, labels)
        return made

    @abstractmethod
    def _advance(
        self, state: Any, features: list[Floats], y: Floats, noise: Floats
    ) -> tuple[Any, Prediction]:
        """The state after some leading rows, and each one's prediction from before it.

        `features` has shape (rows, I_d) at each site, and `y` and `noise` (rows,). It gives
        `NO_ROWS` if the first row would not leave a finite state. `state` must stay valid.
        """

    def _after_gap(self, state: Any, n_rows: int) -> Any:
        """The state after so many rows without a y."""
        return state

    @abstractmethod
    def _is_finite(self, state: Any) -> bool:
        """Whether the squared norms of the mean and of the covariance or its root are finite."""

    @abstractmethod
    def _predict(self, state: Any, features: list[Floats]) -> Prediction:
        """phi^T w and phi^T P phi, of shape (rows,), for features of shape (rows, I_d)."""

    @abstractmethod
    def _floats_per_prediction(self) -> int:
        """About how many floats `_predict` holds for each row."""

    def _predict_rows(self) -> int:
        """Enough rows to spread the overhead, and few enough to stay near 8 MiB."""
        return min(max(2**20 // self._floats_per_prediction(), 1), CHUNK_ROWS)

    def _require_room(self, n_rows: int) -> None:
        """Check the memory for this many more rows. Only a filter that grows with its rows
        needs to."""

    @abstractmethod
    def _options(self) -> dict[str, Any]:
        """The constructor's arguments after the basis and the noise."""

    def _state_arrays(self) -> dict[str, Any]:
        return self._snapshot.state._asdict()

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> Any:
        """The inverse of `_state_arrays`, on a new filter of the same options."""
        require_like(arrays, self._state_arrays(), "the filter's state")
        return type(self._snapshot.state)(**arrays)

    def _record(self) -> dict[str, Any]:
        return {
            "basis": self._basis,
            "prior_factors": self._prior_factors,
            "noise_variance": self.noise_variance,
            "options": self._options(),
            "state": self._state_arrays(),
            "n_rows": self.n_rows,
            "labels": self._snapshot.labels,
            "normalized_innovation": self._snapshot.normalized_innovation,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        _require_same_prior(record["prior_factors"], check_basis(record["basis"]))
        model = cls._before_any_row(record)
        n_rows, running = integer(record["n_rows"], "n_rows", 0), record["normalized_innovation"]
        if running < 0:
            raise ValueError(f"normalized_innovation must not be negative, got {running}")
        state = ordered_by(model._optimizer, model._state_from)(record["state"], n_rows)
        if not model._is_finite(state):
            raise ValueError("the filter's state is not finite")
        labels = check_labels(record["labels"], record["basis"].n_inputs)
        model._snapshot = Snapshot(state, n_rows, float(running), labels)
        return model

    @classmethod
    def _before_any_row(cls, record: dict[str, Any]) -> Self:
        return cls(record["basis"], record["noise_variance"], **record["options"])

    def _given_arguments(self) -> list[str]:
        """The basis and the noise, as they stand in a call of the constructor."""
        return [repr(self._basis), f"noise_variance={self.noise_variance:g}"]

    def __repr__(self) -> str:
        options = [f"{name}={value!r}" for name, value in self._options().items()]
        return f"{type(self).__name__}({', '.join(self._given_arguments() + options)})"


AnyFilter = TypeVar("AnyFilter", bound=Filter)


def quiet_copy(kf: AnyFilter) -> AnyFilter:
    """A copy that does not warn of rows beyond its basis, for a model that makes up for them."""
    result = copy.copy(kf)
    result._warned_of |= {SHORTFALL}
    return result


def _require_same_prior(saved: Sequence[Floats], given: Sequence[Floats]) -> None:
    same = [a.shape for a in saved] == [b.shape for b in given] and all(
        np.abs(a - b).max() <= 1e-9 * np.abs(a).max() for a, b in zip(saved, given)
    )
    if not same:
        raise ValueError("the basis has another prior than the one that the filter was made with")
