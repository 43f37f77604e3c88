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
from tnkalman.plants.samples import Samples, Segments
from tnkalman.storage import Persistent
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.tables import Text
from tnkalman.validation import Floats, fraction, integer, require_finite


class Band(NamedTuple):
    """A free run and its band, each of shape (samples,) or (samples, outputs).

    Attributes:
        y: The free run.
        lower: The band's lower bound.
        upper: Its upper bound.
    """

    y: Floats
    lower: Floats
    upper: Floats


class NARX(BaseEstimator, Persistent):
    """A nonlinear autoregressive model of a plant's outputs ``y``, driven by its inputs ``u``.

    Each output is a function of the past values of all outputs and inputs. A ``TensorGPRegressor``
    on those lags predicts one step ahead.

    A search by free runs on held-out samples chooses any "auto" lags. It also chooses the plant's
    model, which serves ``simulate``, ``dynamics`` and predictions of more than one step. With lags
    set by hand, the search runs when one of those is first asked for.

    Args:
        input_lags: "auto", a number n for the lags 1 to n, a list of lags, or such a list for each
            input. A list may hold 0, for an input that acts within the same sample.
        output_lags: "auto", a number n for the lags 1 to n, or a list of lags.
        max_lag: The longest lag that "auto" may choose.
        regressor: A ``TensorGPRegressor`` whose settings to use. It is cloned.
        skip_missing: Whether ``u`` and ``y`` may hold NaN. Rows that need such a sample are then
            skipped.

    Example:
        >>> from scipy.signal import lfilter
        >>> from tnkalman.estimators import NARX
        >>> random = np.random.default_rng(0)
        >>> u = random.uniform(-1, 1, 80)
        >>> y = lfilter([0, 1], [1, -0.5], u) + 0.01 * random.normal(size=80)
        >>> model = NARX(input_lags=1, output_lags=1).fit(u, y)
        >>> step_response = model.simulate([0.5] * 4, y_initial=[0.0])
        >>> np.allclose(step_response, [0, 0.5, 0.75, 0.875], atol=0.03)
        True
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
        """Start afresh, and learn a record.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y: The outputs, of shape (samples,) or (samples, outputs).
            groups: A label for each sample's experiment, of shape (samples,). No lag crosses from
                one experiment to another.

        Returns:
            The model itself.

        Raises:
            ValueError: If a parameter or a value is not allowed, the lengths differ, or the record
                is too short for the lags. The model then stays as it was.
            TypeError: If ``regressor`` is not a ``TensorGPRegressor``.
        """
        samples, signals, _ = self._read(Signals(), u, y, groups)
        with np.errstate(all="ignore"):
            self._fitted = Procedure(self.get_params(deep=False), signals).fit(samples)
        return self

    @on_one_blas_thread
    def partial_fit(self, u: ArrayLike | None, y: ArrayLike, *, new_record: bool = False) -> Self:
        """Learn the samples that follow those of the last call, however few they are.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y: The outputs, of shape (samples,) or (samples, outputs).
            new_record: Whether these samples start another experiment, so that no lag reaches back
                to the earlier ones.

        Returns:
            The model itself.

        Raises:
            ValueError: If a parameter or a value is not allowed, or the columns differ from before.
                The model then stays as it was.
        """
        fitted = getattr(self, "_fitted", None)
        samples, signals, _ = self._read(fitted.signals if fitted else Signals(), u, y)
        procedure = Procedure(self.get_params(deep=False), signals)
        fitted = fitted or procedure.unfitted()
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
        """Search again on the samples in memory, and refit the regressor.

        Returns:
            The model itself.

        Raises:
            NotFittedError: If the model has not been fitted.
        """
        fitted = self._require_fitted()
        with np.errstate(all="ignore"):
            self._fitted = Procedure(self.get_params(deep=False), fitted.signals).refit_now(fitted)
        return self

    @on_one_blas_thread
    def dynamics(self) -> Dynamics:
        """Return the model that ``simulate`` runs as a state-space system, for a controller.

        Returns:
            A ``Dynamics`` to step and to linearise. Later learning does not change it.

        Raises:
            NotFittedError: If the model has not been fitted.
        """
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
        """Predict each sample from the outputs that were measured up to ``steps`` samples earlier.

        To forecast, append ``steps`` samples to ``y`` with any value: they do not predict
        themselves. It warns of an input that the training record lacked.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y: The outputs, of shape (samples,) or (samples, outputs).
            return_std: Whether to return the standard deviation too.
            include_noise: Whether that is of a new measurement, rather than of the latent output.
            steps: How many samples ahead to predict.
            groups: A label for each sample's experiment, as for ``fit``.

        Returns:
            The mean, of shape (samples,) for one output and (samples, outputs) for several. It is
            NaN where this record lacks the history. With ``return_std`` it is a pair of the mean
            and a standard deviation of the same shape.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If the columns differ from before, or a value is not allowed.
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
        """Make a free run, in which the model is fed its own outputs.

        An unstable run falls back on a linear model. It warns if that happens, if the plant is
        unstable, or if the training record never moved an input as ``u`` does.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y_initial: The outputs with which the run starts. They must cover the longest lag.
            length: The number of samples, if that is not the length of ``u``.
            return_band: Whether to return an uncertainty band too.
            level: The share of the drawn runs that the band holds. The band is then scaled to the
                errors of runs on held-out training samples.
            n_samples: The number of runs to draw for the band, each with its own function.
            random_state: A seed or a ``RandomState`` for those runs.

        Returns:
            The run, which begins with ``y_initial``. It has shape (samples,) for one output and
            (samples, outputs) for several. With ``return_band`` it is a named tuple of ``y``,
            ``lower`` and ``upper``, each of that shape.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If the columns differ from before, or a value is not allowed.
                Also if ``y_initial`` is too short or too long, or the run has no length.
            NonFiniteError: If the linear model's run blows up too.
            MemoryLimitError: If the drawn runs would pass the memory limit.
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
        """Score a free run from the record's first samples.

        The run starts again after a gap and in each experiment. It warns if the plant is unstable.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y: The outputs, of shape (samples,) or (samples, outputs).
            groups: A label for each sample's experiment, as for ``fit``.

        Returns:
            The coefficient of determination, averaged over the outputs. A perfect run scores 1.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If the columns differ from before, or a value is not allowed.
                Also if fewer than two samples follow those that the lags need.
        """
        fitted = self._require_fitted()
        samples, *_ = self._read(fitted.signals, u, y, groups)
        segments = Segments.within(samples.usable(fitted.lags.longest), max(samples.size, 1))
        if segments.lengths.sum() < 2:
            raise ValueError(
                f"a score needs two samples after the {fitted.lags.longest} of the lags"
            )
        with np.errstate(all="ignore"):
            fitted.warn_if_unstable()
            runs, _ = fitted.plant.free_runs(samples, segments)
        return float(r2_score(samples.y[segments.times[segments.inside]], runs.y[segments.inside]))

    @on_one_blas_thread
    def summary(self) -> Text:
        """Describe the lags in use, and the models that the search tried.

        Returns:
            A string that prints as a table, with the chosen model first.

        Raises:
            NotFittedError: If the model has not been fitted.
        """
        with np.errstate(all="ignore"):
            return self._require_fitted().summary()

    @property
    def regressor_(self) -> TensorGPRegressor:
        """The fitted regressor on the lagged values, which predicts one step ahead."""
        return self._fitted.regressor

    @property
    def input_lags_(self) -> list[list[int]]:
        """The lags in use, as a list for each input."""
        return [list(lags) for lags in self._fitted.lags.inputs]

    @property
    def output_lags_(self) -> list[int]:
        """The lags in use for the outputs."""
        return list(self._fitted.lags.outputs)

    @property
    def n_samples_seen_(self) -> int:
        """The number of samples taken so far."""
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
