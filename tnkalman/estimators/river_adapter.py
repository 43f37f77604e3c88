"""The regressor's model behind river's interface."""

from typing import Any, Self

import numpy as np
from river.base import Regressor
from river.proba import Gaussian

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.estimators.inputs import as_times, check_options, rows_by_output
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.estimators.river_features import DictFeatures
from tnkalman.reading import read_table
from tnkalman.regression.checkpoints import restore_model
from tnkalman.regression.model import Model
from tnkalman.storage import Persistent
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.validation import as_targets


class RiverRegressor(Regressor, Persistent):
    """The model of ``TensorGPRegressor`` as a river regressor, which learns one dict at a time.

    A feature whose first value is a string holds categories. A number that a row lacks takes its
    running mean. But a feature that first appears after the first row is zero wherever it is
    absent, as a one-hot column is, unless it turns out to be a measurement that most rows have.

    Args:
        regressor: A ``TensorGPRegressor`` whose settings to use. None means the defaults.

    Example:
        >>> from tnkalman.estimators import RiverRegressor
        >>> model = RiverRegressor()
        >>> for load in np.random.default_rng(0).uniform(0, 1, 20):
        ...     model.learn_one({"load": load}, 2 * load)
        >>> round(model.predict_one({"load": 0.5}), 1)
        1.0
    """

    def __init__(self, regressor: TensorGPRegressor | None = None) -> None:
        self.regressor = regressor
        self._model: Model | None = None
        self._features = DictFeatures.none()

    @on_one_blas_thread
    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0, t: Any = None) -> None:
        """Learn the stream's next row.

        Args:
            x: The row's features, by name.
            y: Its target, a number.
            w: Its weight, by which its noise variance is divided.
            t: Its time stamp, a number or a date. Give it on every call or on none.

        Raises:
            ValueError: If a setting or a value is not allowed, the first row has no feature, or
                ``t`` is not of the stream's kind. The model then stays as it was.
        """
        settings, before = self.regressor or TensorGPRegressor(), self._features
        row, features = before.learn(x, settings.allow_nan)
        target = as_targets(read_table(y, "y").values, 1, allow_nan=settings.skip_missing)
        options = check_options(vars(settings), len(row), features.categorical)
        rows = rows_by_output(row[None], target[None], None if w == 1 else w, None)
        model, n_known = self._model or Model.unfitted(len(row), 1, options), len(before.names)
        if model.n_inputs < len(row):
            model = model.widen(features.fill_past(n_known))
        if (features.is_dense[:n_known] != before.is_dense).any():
            model = model.with_zeros_missing(features.find_newly_dense(before))
        with np.errstate(all="ignore"):
            model = model.update(rows, as_times(t, 1), options).issue_warnings()
        self._model, self._features = model, features

    @on_one_blas_thread
    def predict_one(self, x: dict[Any, Any], with_dist: bool = False, t: Any = None) -> Any:
        """Forecast a row's target. Before any row is learnt, the forecast is N(0, 1).

        Args:
            x: The row's features, by name. Those that the model has not learnt are ignored.
            with_dist: Whether to return a distribution, rather than its mean.
            t: The row's time stamp. Without it, the row is taken to follow the latest one at once.

        Returns:
            The mean. With ``with_dist`` it is the ``river.proba.Gaussian`` of a new measurement.

        Raises:
            ValueError: If a value is not allowed, or ``t`` is not of the stream's kind.
        """
        mean, std = 0.0, 1.0
        if model := self._model:
            (learner,) = model.learners
            predictor = learner.predictor
            row = self._features.read(x, bool(self.regressor and self.regressor.allow_nan))
            if t is None and model.clock.kind != "rows":  # river's own loops pass no time here
                times = np.array([predictor.now + learner.prior.units.step])
            else:
                times = model.times_of(as_times(t, 1), 1)
            mean, variance, noise = (each.item() for each in predictor.moments(row[None], times))
            std = (variance + noise) ** 0.5
        if not with_dist:
            return mean
        normal = Gaussian()  # it is built from samples: these two have that mean and variance
        normal.update(mean - std / 2**0.5)
        normal.update(mean + std / 2**0.5)
        return normal

    def _record(self) -> dict[str, Any]:
        return {
            "regressor": self.regressor,
            "model": to_plain(self._model),
            "features": to_plain(self._features),
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        adapter = cls(record["regressor"])
        adapter._features = features = from_plain(DictFeatures, record["features"])
        adapter._model = restore_model(record["model"]) if features.names else None
        n_inputs = adapter._model.n_inputs if adapter._model else 0
        if any(len(each) != n_inputs for each in (features.names, *features.arrays)):
            raise ValueError("its features are not those of its model")
        return adapter
