"""The scikit-learn estimator: it checks what it is given, and hands that to `regression`."""

import copy
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data
from tqdm import tqdm

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.estimators.inputs import (
    as_times,
    check_options,
    is_plain,
    require_no_missing,
    rows_by_output,
)
from tnkalman.estimators.progress import run_with_progress
from tnkalman.limits import require_memory
from tnkalman.reading import Kinds, read_table
from tnkalman.regression import summary
from tnkalman.regression.checkpoints import restore_model
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.learner import Learner
from tnkalman.regression.model import Model
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.joint import Draws, covariance
from tnkalman.storage import Persistent
from tnkalman.storage.schema import to_plain
from tnkalman.tables import Text
from tnkalman.validation import Floats, integer, require_finite

COMMIT_ROWS = 256
PREDICT_ROWS = 4096


class TensorGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator, Persistent):
    """Online Gaussian process regression that needs no tuning, and keeps adapting.

    A prediction is a plane, plus a smoothed `TNSRKF` on learnt axes, plus an exact GP on the
    nearest kept rows. Below `warmup` rows it is the exact GP on all of them. Many readings at
    one input are pooled. Each output has its own model. X may be a pandas or polars frame, with
    categories and dates.

    Args:
        kernel: "squared_exponential", "matern12", "matern32" or "matern52", in each dimension.
        lengthscale, signal_variance, noise_variance: In the data's own units. Those left at
            None are fitted.
        trend: "linear", "constant", "none" (a mean of zero), or "auto": linear where that
            improves the criterion, and else constant.
        criterion: What the hyperparameters are fitted by: "marginal_likelihood", or for rows that
            form a time series, "blocked_cv", which predicts each quarter of them from the rest.
            None means the first, but within a `NARX` the second.
        normalize: Whether to standardise X and y for the fit of the hyperparameters and trend.
        basis_tolerance, max_basis: The `MercerBasis`'s. By default the tolerance follows the noise.
        mean_rank, sqrt_rank, method, backend: The `TNSRKF`'s. By default the mean rank grows with
            the rows, and the square root rank is 1.
        forgetting: As the `TNSRKF`'s, for each typical step in time. With None it is fitted.
        warmup: Below this many rows the model is the exact GP, and has no train.
        memory: The most rows that are kept, as neighbours and for refits.
        auto_refit: Whether `partial_fit` tunes and refits as rows arrive. Otherwise call `refit`.
        skip_missing: Whether to skip a y that is NaN or masked. Otherwise it is an error.
        allow_nan: Whether X may have holes, which widen the intervals. Otherwise they are an error.
        keep_wild: Whether to learn rows that look wild. Otherwise they are set aside.
        random_state: For the order in which `fit` takes the rows, and its samples of them.

    Attributes:
        lengthscale_, signal_variance_, noise_variance_: The hyperparameters in use.
        trend_coef_: The trend's slope in each input; zero without a linear trend.
        filter_: The train's `TNSRKF`, which learns y less the plane; None in the warm-up.
        n_samples_seen_: The rows learnt.
        normalized_innovation_: As a filter's, with outliers capped, before any calibration.
        wild_rows_: Among all rows given, the places of the latest 1,000 that were set aside.

    With several outputs, each of these attributes has one entry for each.
    """

    _model: Model
    _kinds: Kinds
    feature_names_in_: Any

    def __init__(
        self,
        *,
        kernel: str = "squared_exponential",
        lengthscale: ArrayLike | None = None,
        signal_variance: float | None = None,
        noise_variance: float | None = None,
        trend: str = "auto",
        criterion: str | None = None,
        normalize: bool = True,
        basis_tolerance: float | None = None,
        max_basis: int | None = None,
        mean_rank: int | Sequence[int] | None = None,
        sqrt_rank: int | Sequence[int] | None = None,
        method: str = "potter",
        forgetting: float | None = None,
        backend: str = "numpy",
        warmup: int = 800,
        memory: int = 50_000,
        auto_refit: bool = True,
        skip_missing: bool = False,
        allow_nan: bool = False,
        keep_wild: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.kernel = kernel
        self.lengthscale = lengthscale
        self.signal_variance = signal_variance
        self.noise_variance = noise_variance
        self.trend = trend
        self.criterion = criterion
        self.normalize = normalize
        self.basis_tolerance = basis_tolerance
        self.max_basis = max_basis
        self.mean_rank = mean_rank
        self.sqrt_rank = sqrt_rank
        self.method = method
        self.forgetting = forgetting
        self.backend = backend
        self.warmup = warmup
        self.memory = memory
        self.auto_refit = auto_refit
        self.skip_missing = skip_missing
        self.allow_nan = allow_nan
        self.keep_wild = keep_wild
        self.random_state = random_state

    @on_one_blas_thread
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        noise_variance: ArrayLike | None = None,
        progress: bool = False,
    ) -> Self:
        """Start afresh, and learn a table, whose order does not matter.

        A row of weight w has noise variance `noise_variance_ / w`. If each row's noise variance
        is known, give `noise_variance` instead.
        """
        draft = copy.copy(self)
        outputs = draft._read(X, y, sample_weight, noise_variance, reset=True)
        randoms = [check_random_state(self.random_state) for _ in outputs]
        work = Model.fit_table(outputs, draft._options(), randoms)
        draft._model = run_with_progress(work, progress, outputs[0].size).issue_warnings()
        self.__dict__ = draft.__dict__
        return self

    @on_one_blas_thread
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        noise_variance: ArrayLike | None = None,
        times: Any = None,
        progress: bool = False,
    ) -> Self:
        """Learn a stream's next rows, in order. The result does not depend on how they are batched.

        `times` are the rows' time stamps, as numbers or dates, at any spacing and in any order.
        Give them on every call or on none. Without them a row's number is its time.

        An error leaves the model as it was. After an interrupt, `n_samples_seen_` says how many
        rows it holds.
        """
        draft, first = copy.copy(self), not self.__sklearn_is_fitted__()
        outputs = draft._read(X, y, sample_weight, noise_variance, reset=first)
        options, total = draft._options(), outputs[0].size
        stamps = as_times(times, total)
        if first:
            draft._model = Model.blank(draft.n_features_in_, len(outputs), options)
        before = draft._model.n_given
        try:
            with np.errstate(all="ignore"), _bar(progress, total) as bar:
                for part in (slice(k, k + COMMIT_ROWS) for k in range(0, total, COMMIT_ROWS)):
                    rows = [each.take(part) for each in outputs]
                    when = stamps and stamps.take(part)
                    draft._model = draft._model.update(rows, when, options)
                    if bar is not None:
                        bar.update(rows[0].size)
                draft._model = draft._model.issue_warnings()
        except KeyboardInterrupt as interrupt:
            self.__dict__, done = draft.__dict__, draft._model.n_given - before
            interrupt.add_note(f"The model took {done} of this batch's {total} rows.")
            raise
        self.__dict__ = draft.__dict__
        return self

    @on_one_blas_thread
    def refit(self, *, progress: bool = False) -> Self:
        """Fit the hyperparameters and the train to the rows in memory, now and at once."""
        model = model_of(self)
        work, size = model.refit(self._options()), model.learners[0].held.size
        self._model = run_with_progress(work, progress, size).issue_warnings()
        return self

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        include_noise: bool = False,
    ) -> Any:
        """The mean as a function of x alone, and on request the standard deviation or covariance.

        They are the latent function's, or with `include_noise` those of a new measurement, in
        which any drift counts as noise. Several outputs add a last axis to each.
        """
        X = self._rows(X)
        if return_std and return_cov:
            raise ValueError("ask for return_std or return_cov, not both")
        if not return_cov:
            return self._moments(X, None, return_std, include_noise)
        size = (8 + 2 * len(self._model.learners)) * len(X) ** 2
        require_memory(size, f"The covariance of {len(X):,} rows", "Ask for fewer, or return_std")
        joint = self._by_output(lambda each: covariance(each.predictor, X, include_noise), -1)
        return self._moments(X, None, False, False), joint

    def forecast(
        self, X: Any, return_std: bool = False, include_noise: bool = False, *, times: Any = None
    ) -> Any:
        """As `predict`, but the drift counts. X holds the stream's next rows in order; or if the
        stream has `times`, rows at any times."""
        X = self._rows(X)
        own_times = self._model.times_of(as_times(times, len(X)), len(X))
        return self._moments(X, own_times, return_std, include_noise)

    def predict_gradient(self, X: Any) -> Floats:
        """The slope of `predict`'s mean in each input: shape (rows, inputs), then any outputs."""
        X = self._rows(X)
        return self._in_chunks(len(X), lambda each, rows: each.predictor.gradient(X[rows]))

    @on_one_blas_thread
    def sample_functions(self, n: int, random_state: Any = 0) -> Callable[[Any], Floats]:
        """Draw n latent functions, as a callable from X to shape (rows, n) or (rows, outputs, n).

        It gives the same functions on every call, also after the model has learnt more.
        """
        learners, n = model_of(self).learners, integer(n, "n")
        require_memory(2000 * n * len(learners), f"{n:,} functions", "Ask for fewer")
        random = check_random_state(random_state)
        draws = {learner: Draws(learner.predictor, n, random) for learner in learners}
        return partial(copy.copy(self)._drawn, draws)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, include_noise: bool = False
    ) -> Floats:
        """Joint draws, of shape (rows, n_samples) or (rows, outputs, n_samples)."""
        n_samples, random = integer(n_samples, "n_samples"), check_random_state(random_state)
        mean, joint = self.predict(X, return_cov=True, include_noise=include_noise)
        require_memory(3 * mean.size * n_samples, f"{n_samples:,} samples", "Ask for fewer")
        values, vectors = np.linalg.eigh(np.atleast_3d(joint).transpose(2, 0, 1))
        roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
        draws = roots @ random.standard_normal((*values.shape, n_samples))
        return mean[..., None] + draws.transpose(1, 0, 2).reshape(*mean.shape, n_samples)

    @on_one_blas_thread
    def summary(self) -> Text:
        """A table of which inputs matter, the hyperparameters, and what each part does."""
        model = model_of(self)
        unnamed = [f"x{k}" for k in range(model.n_inputs)]
        return summary.summary(model, getattr(self, "feature_names_in_", unnamed))

    @property
    def lengthscale_(self) -> Floats:
        return self._by_output(summary.lengthscales)

    @property
    def signal_variance_(self) -> Any:
        return self._by_output(lambda each: each.kernel.signal)

    @property
    def noise_variance_(self) -> Any:
        return self._by_output(lambda each: each.kernel.noise)

    @property
    def trend_coef_(self) -> Floats:
        return self._by_output(summary.trend_slopes)

    @property
    def filter_(self) -> Any:
        return self._by_output(summary.copy_filter)

    @property
    def n_samples_seen_(self) -> Any:
        return self._by_output(lambda each: each.n_rows)

    @property
    def normalized_innovation_(self) -> Any:
        return self._by_output(summary.normalized_innovation)

    @property
    def wild_rows_(self) -> Any:
        by_output = [learner.outlier_rows for learner in model_of(self).learners]
        return by_output[0] if self._flat else by_output

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.allow_nan
        return tags

    def _options(self) -> Options:
        return check_options(vars(self), self.n_features_in_, self._kinds.categorical)

    def _rows(self, X: Any) -> Floats:
        """Read rows that are asked about. Categories in a column that has had none are unseen."""
        model_of(self)
        numbers, kinds = self._read_inputs(X, reset=False)
        if unseen := list(set(kinds.categorical) - set(self._kinds.categorical)):
            numbers[:, unseen] = np.nan
        return numbers

    def _read_inputs(self, X: Any, reset: bool) -> tuple[Floats, Kinds]:
        if reset:
            self._dates_as_ticks = False
        kinds, is_frame = Kinds.unknown() if reset else self._kinds, hasattr(X, "columns")
        if kinds == Kinds() and not self._has_names and is_plain(X, self.n_features_in_):
            return np.ascontiguousarray(X), kinds  # scikit-learn's checks would outweigh a forecast
        if is_frame:  # scikit-learn's rule is that a frame keeps the order of its columns
            self._validate_columns(X, reset)
        numbers, labels = X, tuple[str, ...]()
        if not self._dates_as_ticks or np.ma.isMaskedArray(X):
            names = () if reset else tuple(getattr(self, "feature_names_in_", ()))
            values, labels, kinds, shape = read_table(X, "X", labels=names, kinds=kinds)
            numbers = values.reshape(shape)
        checks = {"dtype": np.float64, "order": "C", "ensure_all_finite": False}
        numbers = check_array(numbers, estimator=self, input_name="X", **checks)
        if not is_frame and not (labels and self._has_names and not reset):
            self._validate_columns(numbers, reset)
            if labels and reset:
                self.feature_names_in_ = np.array(labels, dtype=object)
        require_finite(numbers, "X", allow_nan=True)
        if not self.allow_nan:
            require_no_missing(numbers, getattr(self, "feature_names_in_", None))
        return numbers, kinds

    def _validate_columns(self, X: Any, reset: bool) -> None:
        """scikit-learn 1.6 misses the names of a polars frame."""
        is_polars = type(X).__module__.startswith("polars.dataframe")
        if is_polars and not reset and self._has_names:
            if (expected := list(self.feature_names_in_)) != X.columns:
                raise ValueError(f"X has the feature names {X.columns}, not {expected}")
            return
        validate_data(self, X, reset=reset, skip_check_array=True)
        if is_polars and reset:
            self.feature_names_in_ = np.array(X.columns, dtype=object)

    @property
    def _has_names(self) -> bool:
        return hasattr(self, "feature_names_in_")

    def _read(self, X: Any, y: Any, weights: Any, noise: Any, reset: bool) -> list[Rows]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        X, self._kinds = self._read_inputs(X, reset)
        if not (type(y) is np.ndarray and y.dtype == np.float64 and y.ndim == 1):
            targets = read_table(y, "y")
            y = targets.values.reshape(targets.shape or 1)
            if not y.size:
                raise ValueError(f"y is empty: it has shape {y.shape}")
        if len(y) != len(X):
            raise ValueError(f"X has {len(X)} rows, but y has {len(y)}")
        require_finite(y, "y", allow_nan=self.skip_missing)
        Y = y.reshape(len(y), -1)
        if reset:
            self._flat = y.ndim == 1
        elif Y.shape[1] != (n_outputs := len(self._model.learners)):
            raise ValueError(f"y has {Y.shape[1]} outputs, but the model has {n_outputs}")
        return rows_by_output(X, Y, weights, noise)

    @on_one_blas_thread
    def _by_output(self, value: Callable[[Learner], Any], axis: int = 0) -> Any:
        values = [value(learner) for learner in model_of(self).learners]
        return values[0] if self._flat else np.stack(values, axis=axis)

    def _in_chunks(
        self, count: int, function: Callable[[Learner, slice], Floats], axis: int = -1
    ) -> Floats:
        parts = [slice(start, start + PREDICT_ROWS) for start in range(0, count, PREDICT_ROWS)]
        return self._by_output(
            lambda each: np.concatenate([function(each, p) for p in parts]), axis
        )

    def _moments(self, X: Floats, times: Floats | None, with_std: bool, noisy: bool) -> Any:
        def moments(learner: Learner, rows: slice) -> Floats:
            when = None if times is None else times[rows]
            return np.array(learner.predictor.moments(X[rows], when)).T

        mean, latent, noise = self._in_chunks(len(X), moments).swapaxes(0, 1)
        return (mean.copy(), np.sqrt(latent + noisy * noise)) if with_std else mean.copy()

    def _drawn(self, draws: dict[Learner, Draws], X: Any) -> Floats:
        X = self._rows(X)
        return self._in_chunks(len(X), lambda each, rows: draws[each](X[rows]), axis=1)

    def _record(self) -> dict[str, Any]:
        params = self.get_params()
        if isinstance(self.random_state, np.random.RandomState):
            name, keys, *position = self.random_state.get_state()
            params["random_state"] = name, keys, *position
        if not self.__sklearn_is_fitted__():
            return {"params": params}
        return {
            "params": params,
            "model": to_plain(self._model),
            "flat": self._flat,
            "dates_as_ticks": self._dates_as_ticks,
            "undecided": self._kinds.undecided,
            "has_old_codes": self._kinds.has_old_codes,
            "feature_names": list(getattr(self, "feature_names_in_", [])),
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        regressor = cls(**record["params"])
        if isinstance(regressor.random_state, tuple):
            state, regressor.random_state = regressor.random_state, np.random.RandomState()
            regressor.random_state.set_state(state)
        if len(record) > 1:
            regressor._model, regressor._flat = restore_model(record["model"]), record["flat"]
            regressor._kinds = Kinds(
                regressor._model.categorical, record["undecided"], record["has_old_codes"]
            )
            regressor._dates_as_ticks = record["dates_as_ticks"]
            regressor.n_features_in_ = regressor._model.n_inputs
            if record["feature_names"]:
                regressor.feature_names_in_ = np.array(record["feature_names"], dtype=object)
        return regressor


def _bar(progress: bool, total: int) -> Any:
    """Even a bar that is switched off would cost a single row much of its time."""
    return tqdm(total=total, unit="row") if progress else nullcontext()


def model_of(regressor: TensorGPRegressor) -> Model:
    """For the other fronts, which build on a regressor."""
    if not regressor.__sklearn_is_fitted__():
        raise NotFittedError("This TensorGPRegressor is not fitted yet. Call fit or partial_fit.")
    return regressor._model
