"""The scikit-learn estimator, which hands its work to `regression`.

`regressor_data.py` reads what it is given, and `regressor_outputs.py` shapes its answers.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.estimators.inputs import (
    as_times,
    check_options,
    rows_by_output,
)
from tnkalman.estimators.progress import make_bar, run_with_progress
from tnkalman.estimators.regressor_data import (
    feature_names,
    read_inputs,
    read_queries,
    read_targets,
)
from tnkalman.estimators.regressor_outputs import Outputs, sample_normal
from tnkalman.reading import Kinds
from tnkalman.regression import summary
from tnkalman.regression.checkpoints import restore_model
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.learner import Learner
from tnkalman.regression.model import Model
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.joint import Draws
from tnkalman.storage import Persistent
from tnkalman.storage.schema import to_plain
from tnkalman.tables import Text
from tnkalman.validation import Floats, integer

COMMIT_ROWS = 256


class TensorGPRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator, Persistent):
    """Online Gaussian process regression that needs no tuning, and keeps adapting.

    A prediction is the sum of a linear trend, a smoothed ``TNSRKF`` on learnt axes, and an exact GP
    on the nearest rows in memory. Below ``warmup`` rows the model is the exact GP on all of them.
    Many readings at one input are pooled. ``X`` may be an array, or a pandas or polars frame with
    categories and dates.

    Each output has its own model. If ``y`` has shape (rows, outputs), each fitted attribute gains a
    first axis over the outputs. The parameters are checked when the model is fitted.

    Args:
        kernel: "squared_exponential", "matern12", "matern32" or "matern52", in each dimension.
        lengthscale: One number, or one for each input, in the units of ``X``. None fits them.
        signal_variance: The kernel's variance, in the units of ``y`` squared. None fits it.
        noise_variance: The noise variance of a row of weight 1. None fits it.
        trend: "linear", "constant", "none" (a mean of zero) or "auto". That is linear where it
            improves the criterion, and constant otherwise.
        criterion: What the hyperparameters are fitted by. It is "marginal_likelihood" or, for rows
            that form a time series, "blocked_cv", which predicts each quarter of them from the
            rest. None means the first, but within a ``NARX`` the second.
        normalize: Whether to standardise ``X`` and ``y`` to fit the hyperparameters and the trend.
        basis_tolerance: The ``tolerance`` of the ``MercerBasis``. None lets it follow the noise.
        max_basis: The most basis functions on each axis. None chooses by the number of axes.
        mean_rank: The rank of the filter's mean: one number, or one for each bond. None lets it
            grow with the number of rows.
        sqrt_rank: The rank of the filter's square root, likewise. None means 1.
        method: The filter's update, "potter" or "augmented".
        forgetting: A factor in (0, 1], as for the ``TNSRKF``, for each typical step in time. None
            fits how fast the function changes.
        backend: The filter's backend, "numpy" or "jax".
        warmup: Below this many rows the model is the exact GP, and has no tensor train.
        memory: The most rows that are kept, as neighbours and for refits.
        auto_refit: Whether ``partial_fit`` tunes and refits as rows arrive. If not, call ``refit``.
        skip_missing: Whether to skip a row whose ``y`` is NaN or masked. Otherwise it is an error.
        allow_nan: Whether ``X`` may have missing values, which widen the intervals. Otherwise they
            are an error.
        keep_wild: Whether to learn rows that look like outliers. Otherwise they are set aside,
            with a warning.
        random_state: A seed or a ``RandomState``, for the order in which ``fit`` takes the rows,
            and for its samples of them.

    Attributes:
        n_features_in_ (int): The number of columns of ``X``.
        feature_names_in_ (numpy.ndarray): Their names. It exists only if they had names.

    Example:
        >>> from tnkalman.estimators import TensorGPRegressor
        >>> random = np.random.default_rng(0)
        >>> X = random.uniform(-2, 2, (100, 2))
        >>> y = np.sin(X[:, 0]) + 0.1 * random.normal(size=100)
        >>> model = TensorGPRegressor().fit(X[:80], y[:80])
        >>> mean, std = model.predict([[0.5, 0.0]], return_std=True)
        >>> bool(abs(mean[0] - np.sin(0.5)) < 3 * std[0] < 0.2)
        True
        >>> model.partial_fit(X[80:], y[80:]).n_samples_seen_
        100
    """

    _model: Model
    _kinds: Kinds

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
        """Start afresh, and learn a table. The order of its rows does not matter.

        Args:
            X: The inputs, of shape (rows, inputs).
            y: The targets, of shape (rows,) or (rows, outputs).
            sample_weight: One number, or shape (rows,). A row of weight w has the noise variance
                ``noise_variance_ / w``, and a row of weight zero is skipped.
            noise_variance: Each row's known noise variance, in place of ``sample_weight``.
            progress: Whether to show a progress bar.

        Returns:
            The regressor itself.

        Raises:
            ValueError: If a parameter or a value is not allowed, the shapes do not agree, or no row
                is left to learn. The model then stays as it was.
            MemoryLimitError: If ``warmup`` or the ranks would pass the memory limit.
        """
        draft = copy.copy(self)
        outputs = draft._read_rows(X, y, sample_weight, noise_variance, reset=True)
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

        After an interrupt, the exception's note says how many of the rows the model took.

        Args:
            X: The inputs, of shape (rows, inputs).
            y: The targets, of shape (rows,) or (rows, outputs).
            sample_weight: The rows' weights, as for ``fit``.
            noise_variance: Each row's known noise variance, in place of ``sample_weight``.
            times: The rows' time stamps, of shape (rows,). They are numbers or dates, at any
                spacing and in any order. Give them on every call or on none. Without them a row's
                number is its time.
            progress: Whether to show a progress bar.

        Returns:
            The regressor itself.

        Raises:
            ValueError: If a parameter or a value is not allowed, or the columns, outputs or kind
                of times differ from before. The model then stays as it was.
        """
        draft, first = copy.copy(self), not self.__sklearn_is_fitted__()
        outputs = draft._read_rows(X, y, sample_weight, noise_variance, reset=first)
        options, total = draft._options(), outputs[0].size
        stamps = as_times(times, total)
        if first:
            draft._model = Model.unfitted(draft.n_features_in_, len(outputs), options)
        before = draft._model.n_given
        try:
            with np.errstate(all="ignore"), make_bar(progress, total) as bar:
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
        """Fit the hyperparameters and the tensor train again, to the rows in memory.

        Any parameters that have been changed since the last fit take effect.

        Args:
            progress: Whether to show a progress bar.

        Returns:
            The regressor itself.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If a parameter is not allowed.
        """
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
        """Predict the function of the inputs alone. Use ``forecast`` to add a stream's drift.

        Args:
            X: The inputs, of shape (rows, inputs).
            return_std: Whether to return the standard deviation too.
            return_cov: Whether to return the covariance between the rows too.
            include_noise: Whether those are of a new measurement, in which any drift counts as
                noise. Otherwise they are of the latent function.

        Returns:
            The mean, of shape (rows,). With ``return_std`` it is a pair of the mean and a standard
            deviation of that shape, and with ``return_cov`` a pair of the mean and a covariance of
            shape (rows, rows). Several outputs add a last axis to each.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If ``X`` has other columns than before, or a value that is not allowed.
                Also if both ``return_std`` and ``return_cov`` are set.
            MemoryLimitError: If the covariance would pass the memory limit.
        """
        X, outputs = self._read_queries(X), self._outputs
        if return_std and return_cov:
            raise ValueError("ask for return_std or return_cov, not both")
        if not return_cov:
            return outputs.predict(X, None, return_std, include_noise)
        joint = outputs.predict_covariance(X, include_noise)
        return outputs.predict(X, None, False, False), joint

    def forecast(
        self, X: Any, return_std: bool = False, include_noise: bool = False, *, times: Any = None
    ) -> Any:
        """Predict a stream's coming rows, with the drift that its latest rows show.

        Args:
            X: The inputs, of shape (rows, inputs). Without ``times`` they are the stream's next
                rows, in order.
            return_std: Whether to return the standard deviation too.
            include_noise: Whether that is of a new measurement, rather than of the latent value.
            times: The rows' time stamps, of shape (rows,), if the stream has time stamps.

        Returns:
            The mean, of shape (rows,) or (rows, outputs). With ``return_std`` it is a pair of the
            mean and a standard deviation of the same shape.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If ``X`` has other columns than before, or a value that is not allowed.
                Also if ``times`` is not of the stream's kind.
        """
        X = self._read_queries(X)
        own_times = self._model.times_of(as_times(times, len(X)), len(X))
        return self._outputs.predict(X, own_times, return_std, include_noise)

    def predict_gradient(self, X: Any) -> Floats:
        """Compute the gradient of the mean that ``predict`` gives.

        Args:
            X: The inputs, of shape (rows, inputs).

        Returns:
            The slope in each input, of shape (rows, inputs) or (rows, inputs, outputs). It is zero
            for a category and for a missing value.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If ``X`` has other columns than before, or a value that is not allowed.
        """
        return self._outputs.predict_gradient(self._read_queries(X))

    @on_one_blas_thread
    def sample_functions(self, n: int, random_state: Any = 0) -> Callable[[Any], Floats]:
        """Draw latent functions from the posterior, to evaluate anywhere later.

        Args:
            n: The number of functions.
            random_state: A seed or a ``RandomState``.

        Returns:
            A callable that takes ``X`` to an array of shape (rows, n) or (rows, outputs, n). It
            evaluates the same functions on every call, also after the model has learnt more.

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If ``n`` is below 1.
            MemoryLimitError: If the functions would pass the memory limit.
        """
        draws = self._outputs.draw_functions(integer(n, "n"), check_random_state(random_state))
        return partial(copy.copy(self)._evaluate_draws, draws)

    def sample_y(
        self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0, include_noise: bool = False
    ) -> Floats:
        """Draw values at these inputs jointly from the posterior.

        Args:
            X: The inputs, of shape (rows, inputs).
            n_samples: The number of draws.
            random_state: A seed or a ``RandomState``.
            include_noise: Whether to draw new measurements, rather than the latent function.

        Returns:
            The draws, of shape (rows, n_samples) or (rows, outputs, n_samples).

        Raises:
            NotFittedError: If the model has not been fitted.
            ValueError: If ``X`` has other columns than before, or a value that is not allowed.
            MemoryLimitError: If the covariance or the draws would pass the memory limit.
        """
        n_samples, random = integer(n_samples, "n_samples"), check_random_state(random_state)
        mean, joint = self.predict(X, return_cov=True, include_noise=include_noise)
        return sample_normal(mean, joint, n_samples, random)

    @on_one_blas_thread
    def summary(self) -> Text:
        """Describe which inputs matter, the hyperparameters, and what each part contributes.

        Returns:
            A string that prints as a table, with a column for each output.

        Raises:
            NotFittedError: If the model has not been fitted.
        """
        model = model_of(self)
        unnamed = [f"x{k}" for k in range(model.n_inputs)]
        return summary.summary(model, feature_names(self) or unnamed)

    @property
    def lengthscale_(self) -> Floats:
        """The length scale of each input in its own units, of shape (inputs,).

        It is infinite for an input that the model does not use.
        """
        return self._outputs.collect(summary.lengthscales)

    @property
    def signal_variance_(self) -> Any:
        """The kernel's variance, without the trend and the drift."""
        return self._outputs.collect(lambda each: each.kernel.signal)

    @property
    def noise_variance_(self) -> Any:
        """The noise variance of a row of weight 1."""
        return self._outputs.collect(lambda each: each.kernel.noise)

    @property
    def trend_coef_(self) -> Floats:
        """The linear trend's slope in each input, or zeros without one. Its shape is (inputs,)."""
        return self._outputs.collect(summary.trend_slopes)

    @property
    def filter_(self) -> Any:
        """A copy of the ``TNSRKF`` that learns y minus the trend, or None during the warm-up.

        The model uses only that filter's mean. So its square root learns the rows in memory when
        you ask for it, which takes about as long as a filter's pass over them.
        """
        return self._outputs.collect(summary.copy_filter)

    @property
    def n_samples_seen_(self) -> Any:
        """The number of rows that were not skipped. Outliers count too."""
        return self._outputs.collect(lambda each: each.n_rows)

    @property
    def normalized_innovation_(self) -> Any:
        """The mean of the recent squared errors over their variances, before any calibration.

        It is near 1 if the kernel fits the data. Very large errors are capped.
        """
        return self._outputs.collect(summary.normalized_innovation)

    @property
    def wild_rows_(self) -> Any:
        """The indices, among all rows given, of the latest 1,000 that were set aside as outliers.

        With several outputs it is a list of such arrays.
        """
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

    @property
    def _outputs(self) -> Outputs:
        return Outputs(model_of(self).learners, self._flat)

    def _read_queries(self, X: Any) -> Floats:
        model_of(self)
        return read_queries(self, X, self._kinds, self._dates_as_ticks)

    def _read_rows(self, X: Any, y: Any, weights: Any, noise: Any, reset: bool) -> list[Rows]:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        if reset:
            self._dates_as_ticks = False
        X, self._kinds = read_inputs(self, X, None if reset else self._kinds, self._dates_as_ticks)
        y = read_targets(y, len(X), self.skip_missing)
        Y = y.reshape(len(y), -1)
        if reset:
            self._flat = y.ndim == 1
        elif Y.shape[1] != (n_outputs := len(self._model.learners)):
            raise ValueError(f"y has {Y.shape[1]} outputs, but the model has {n_outputs}")
        return rows_by_output(X, Y, weights, noise)

    def _evaluate_draws(self, draws: dict[Learner, Draws], X: Any) -> Floats:
        return self._outputs.evaluate_draws(draws, self._read_queries(X))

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
            "feature_names": list(feature_names(self)),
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


def model_of(regressor: TensorGPRegressor) -> Model:
    """Return a fitted regressor's model, for the estimators that build on it."""
    if not regressor.__sklearn_is_fitted__():
        raise NotFittedError("This TensorGPRegressor is not fitted yet. Call fit or partial_fit.")
    return regressor._model
