"""Nonlinear system identification: y_t as a function of past outputs and inputs."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.metrics import r2_score
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.estimators.identification import Identified, Procedure
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.estimators.signals import Signals
from tnkalman.limits import require_memory
from tnkalman.plants.dynamics import Dynamics
from tnkalman.plants.samples import Samples, Stretches
from tnkalman.storage import Persistent
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.tables import Text
from tnkalman.validation import Floats, fraction, integer, require_finite


class Band(NamedTuple):
    y: Floats
    lower: Floats
    upper: Floats


class NARX(BaseEstimator, Persistent):
    """A model of the columns of y, which feed back into each other, from the columns of u.

    Args:
        input_lags: "auto"; a number n for lags 1 to n; a list, which may hold 0; or a list for
            each input.
        output_lags: "auto", a number or a list, likewise.
        max_lag: The longest lag that "auto" may choose.
        regressor: A `TensorGPRegressor` whose settings to use. It is cloned.
        skip_missing: Whether u and y may hold NaN. Rows that need such a sample are then skipped.

    A search by free runs on held-out samples chooses any "auto" lags, and the plant's model, which
    makes `simulate`, `dynamics` and predictions of more than one step. With lags set by hand, it
    runs when one of those is first asked for.

    Attributes:
        regressor_: The fitted regressor, which predicts one step ahead.
        input_lags_, output_lags_: The lags in use: a list for each input, and a list.
        n_samples_seen_: The samples taken so far.
    """

    _fitted: Identified

    def __init__(
        self,
        input_lags: Any = 3,
        output_lags: Any = 3,
        *,
        max_lag: int = 20,
        regressor: TensorGPRegressor | None = None,
        skip_missing: bool = False,
    ) -> None:
        self.input_lags = input_lags
        self.output_lags = output_lags
        self.max_lag = max_lag
        self.regressor = regressor
        self.skip_missing = skip_missing

    @on_one_blas_thread
    def fit(self, u: ArrayLike | None, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Start afresh. u is None for a plain series. `groups` labels each sample's experiment,
        and no lag crosses from one to another."""
        samples, signals, _ = self._read(Signals(), u, y, groups)
        with np.errstate(all="ignore"):
            self._fitted = Procedure(self.get_params(deep=False), signals).fit(samples)
        return self

    @on_one_blas_thread
    def partial_fit(self, u: ArrayLike | None, y: ArrayLike, *, new_record: bool = False) -> Self:
        """Learn from the samples that follow those of the last call, however few they are; or with
        `new_record`, from the start of another experiment."""
        fitted = getattr(self, "_fitted", None)
        samples, signals, _ = self._read(fitted.signals if fitted else Signals(), u, y)
        procedure = Procedure(self.get_params(deep=False), signals)
        fitted = fitted or procedure.blank()
        if new_record:
            fitted = replace(fitted, is_record_closed=True)
        samples = samples._replace(age=samples.age + fitted.next_age)
        before, done = fitted.n_samples, 0
        try:
            while done < samples.size:
                with np.errstate(all="ignore"):
                    fitted = procedure.advance(fitted, samples.take(slice(done, None)))
                done = fitted.n_samples - before
        except KeyboardInterrupt as interrupt:
            self._fitted, done = fitted, fitted.n_samples - before
            interrupt.add_note(f"The model took the first {done} of these {samples.size} samples.")
            raise
        self._fitted = fitted
        return self

    @on_one_blas_thread
    def refit(self) -> Self:
        """Search again on the kept samples, and refit the regressor, now."""
        fitted = self._require_fitted()
        with np.errstate(all="ignore"):
            self._fitted = Procedure(self.get_params(deep=False), fitted.signals).refit_now(fitted)
        return self

    @on_one_blas_thread
    def dynamics(self) -> Dynamics:
        """The model that `simulate` runs, frozen, with a state to step and to linearise."""
        fitted = self._require_fitted()
        with np.errstate(all="ignore"):
            u, y = fitted.signals
            return Dynamics(fitted.plant.chosen.model, y.width or 1, u.labels, y.labels)

    @on_one_blas_thread
    def predict(
        self,
        u: ArrayLike | None,
        y: ArrayLike,
        return_std: bool = False,
        include_noise: bool = True,
        *,
        steps: int = 1,
        groups: ArrayLike | None = None,
    ) -> Any:
        """Each y_t from the outputs up to y_(t - steps); NaN where this record lacks that history.

        The standard deviation is that of a new measurement, unless `include_noise` is False.
        To forecast, append `steps` samples to y with any value: they do not predict themselves.
        """
        fitted, steps = self._require_fitted(), integer(steps, "steps")
        samples, _, order = self._read(fitted.signals, u, y, groups, n_unread=steps)
        times = fitted.lags.predictable(samples, steps)
        mean, std = np.full((2, *samples.y.shape), np.nan)
        if len(times) and steps > 1:
            with np.errstate(all="ignore"):
                fitted.warn_of_new_inputs(samples)
                made = fitted.plant.predict_ahead(
                    samples, times, steps, include_noise if return_std else None
                )
            mean[order[times]], std[order[times]] = made[0], np.sqrt(made[1])
        elif len(times):
            fitted.warn_of_first_moves(samples)
            X = fitted.lags.table(samples, times)
            made = fitted.regressor.predict(X, return_std, include_noise=include_noise)
            for whole, part in zip((mean, std), made if return_std else [made]):
                whole[order[times]] = part.reshape(len(X), -1)
        return (_flat(mean), _flat(std)) if return_std else _flat(mean)

    @on_one_blas_thread
    def simulate(
        self,
        u: ArrayLike | None,
        y_initial: ArrayLike = (),
        *,
        length: int | None = None,
        return_band: bool = False,
        level: float = 0.95,
        n_samples: int = 200,
        random_state: Any = 0,
    ) -> Any:
        """A free run as long as u, or as `length`: `y_initial`, and then its own means fed back.

        With `return_band` it gives (y, lower, upper). The band holds `level` of `n_samples` runs,
        each of one drawn function, scaled to the errors of runs on the training samples. An
        unstable run falls back on a linear model; if that blows up too, it is a `NonFiniteError`.
        It warns if the plant is unstable, or if the training record never moved an input as u does.
        """
        samples, start = self._to_simulate(u, y_initial, length)
        level, count = fraction(level, "level"), integer(n_samples, "n_samples", 2)
        require_memory(
            4 * count * samples.y.size * return_band, f"{count:,} runs", "Lower n_samples"
        )
        y, bounds = samples.y.copy(), np.stack([samples.y] * 2)
        if start < samples.size:
            with np.errstate(all="ignore"):
                plant = self._fitted.plant
                self._fitted.warn_if_unstable()
                self._fitted.warn_of_new_inputs(
                    samples.take(slice(start - self._fitted.lags.longest, None))
                )
                y[start:], maker = plant.simulate(samples, start)
                if return_band:
                    random = check_random_state(random_state)
                    bounds[:, start:] = plant.band(maker, samples, y[start:], level, count, random)
        return Band(_flat(y), *map(_flat, bounds)) if return_band else _flat(y)

    @on_one_blas_thread
    def score(self, u: ArrayLike | None, y: ArrayLike, groups: ArrayLike | None = None) -> float:
        """R^2 of a free run from the first samples, started again after a gap or in a new group."""
        fitted = self._require_fitted()
        samples, *_ = self._read(fitted.signals, u, y, groups)
        stretches = Stretches.within(samples.usable(fitted.lags.longest), max(samples.size, 1))
        if stretches.lengths.sum() < 2:
            raise ValueError(
                f"a score needs two samples after the {fitted.lags.longest} of the lags"
            )
        with np.errstate(all="ignore"):
            fitted.warn_if_unstable()
            runs, _ = fitted.plant.free_runs(samples, stretches)
        return float(
            r2_score(samples.y[stretches.times[stretches.inside]], runs.y[stretches.inside])
        )

    @on_one_blas_thread
    def summary(self) -> Text:
        """The lags in use, and a table of what was tried, the chosen model first."""
        with np.errstate(all="ignore"):
            return self._require_fitted().summary()

    @property
    def regressor_(self) -> TensorGPRegressor:
        return self._fitted.regressor

    @property
    def input_lags_(self) -> list[list[int]]:
        return [list(lags) for lags in self._fitted.lags.inputs]

    @property
    def output_lags_(self) -> list[int]:
        return list(self._fitted.lags.outputs)

    @property
    def n_samples_seen_(self) -> int:
        return self._fitted.n_samples

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted") and self._fitted.has_learnt

    def _require_fitted(self) -> Identified:
        check_is_fitted(self)
        return self._fitted

    def _read(
        self, signals: Signals, u: Any, y: Any, groups: Any = None, n_unread: int = 0
    ) -> tuple[Samples, Signals, np.ndarray]:
        samples, signals, order = signals.read(u, y, groups)
        if not self.skip_missing:
            as_given = samples.take(np.argsort(order))
            require_finite(as_given.u, "u")
            require_finite(as_given.y[: max(samples.size - n_unread, 0)], "y")
        return samples, signals, order

    def _to_simulate(self, u: Any, y_initial: Any, length: int | None) -> tuple[Samples, int]:
        """Samples whose outputs are zero after the first ones, and the number of those."""
        signals, longest = self._require_fitted().signals, self._fitted.lags.longest
        if u is None and length is None and not signals.u.width:
            raise ValueError("without u, give the run's length")
        length = None if length is None else integer(length, "length")
        inputs = signals.inputs(u, length or 0).values[:length]
        if length is not None and len(inputs) < length:
            raise ValueError(f"length is {length}, but u has only {len(inputs)} samples")
        y = np.zeros((len(inputs), signals.y.width or 1))
        first = signals.initial_outputs(y_initial)
        require_finite(inputs, "u")
        require_finite(first, "y_initial")
        if not longest <= len(first) <= len(inputs):
            raise ValueError(
                f"y_initial must have at least the {longest} samples that the lags need and at "
                f"most the {len(inputs)} of the run, but has {len(first)}"
            )
        y[: len(first)] = first
        return Samples.of_one_experiment(inputs, y), len(first)

    def _record(self) -> dict[str, Any]:
        record = {"params": self.get_params(deep=False)}
        return record | (
            {"fitted": to_plain(self._fitted.settle())} if hasattr(self, "_fitted") else {}
        )

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        model = cls(**record["params"])
        if len(record) > 1:
            model._fitted = from_plain(Identified, record["fitted"]).check()
        return model


def _flat(columns: Floats) -> Floats:
    return columns[:, 0] if columns.shape[1] == 1 else columns
