"""The regressor's model behind river's interface."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from river.base import Regressor
from river.proba import Gaussian

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.estimators.frames import as_number, as_times, code_of
from tnkalman.estimators.inputs import checked_options, require_no_holes, rows_by_output
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.regression.checkpoints import restored
from tnkalman.regression.model import Model
from tnkalman.storage import Persistent
from tnkalman.storage.schema import to_plain
from tnkalman.validation import Floats, as_floats, as_targets, integer, require_finite


class RiverRegressor(Regressor, Persistent):
    """Learns from one dict at a time, with the settings of `regressor`, and forecasts.

    A feature whose first value is a string holds categories. A number of the first row that a later
    row lacks takes its running mean. One that first appears later is zero wherever it is absent, as
    a one-hot column is. `t` is the row's time, as `times` is for the regressor.
    """

    def __init__(self, regressor: TensorGPRegressor | None = None) -> None:
        self.regressor = regressor
        self._model: Model | None = None
        self._names: list[Hashable] = []
        self._categorical: tuple[int, ...] = ()
        self._means, self._count = np.empty(0), 0
        """Of the first row's features."""

    @on_one_blas_thread
    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0, t: Any = None) -> None:
        settings = self.regressor or TensorGPRegressor()
        new = sorted(x.keys() - set(self._names), key=repr)
        names, start = self._names + new, len(self._names)
        if not names:
            raise ValueError("x must have at least one feature")
        found = (k for k, name in enumerate(new, start) if isinstance(x[name], str))
        categorical = (*self._categorical, *found)
        row = self._row(x, names, categorical)
        target = as_targets(y, 1, allow_nan=settings.skip_missing)
        options = checked_options(vars(settings), len(names), categorical)
        rows = rows_by_output(row[None], target[None], None if w == 1 else w, None)
        model = self._model or Model.blank(len(names), 1, options)
        model = model.widened(len(names)) if new else model
        with np.errstate(all="ignore"):
            model = model.updated(rows, as_times(t, 1), options).reported()
        means = self._means if self._count else np.nan_to_num(row)
        self._model, self._names, self._categorical = model, names, categorical
        self._count += 1
        self._means = means + np.nan_to_num(row[: len(means)] - means) / self._count

    @on_one_blas_thread
    def predict_one(self, x: dict[Any, Any], with_dist: bool = False, t: Any = None) -> Any:
        """The next row's mean; or with `with_dist`, its distribution. It starts at N(0, 1).

        Without `t`, the row is taken to follow the latest one at once.
        """
        mean, std = 0.0, 1.0
        if model := self._model:
            predictor, row = (
                model.learners[0].predictor,
                self._row(x, self._names, self._categorical),
            )
            if t is None and model.clock.kind != "rows":  # river's own loops pass no time here
                times = np.array([predictor.now + predictor.fit.prior.units.step])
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

    def _row(
        self, x: dict[Any, Any], names: list[Hashable], categorical: tuple[int, ...]
    ) -> Floats:
        absent = [*self._means, *[0.0] * (len(names) - len(self._means))]
        values = [
            code_of(x.get(name, "")) if k in categorical else as_number(x.get(name, default))
            for k, (name, default) in enumerate(zip(names, absent))
        ]
        row = as_floats(values, "x")
        require_finite(row[None], "x", allow_nan=True)
        if not (self.regressor and self.regressor.allow_nan):
            require_no_holes(row[None], names)
        return row

    def _record(self) -> dict[str, Any]:
        return {name.lstrip("_"): to_plain(getattr(self, name)) for name in _SAVED}

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        adapter = cls()
        for name in _SAVED:
            setattr(adapter, name, record[name.lstrip("_")])
        adapter._model = restored(record["model"]) if integer(record["count"], "count", 0) else None
        n_inputs = adapter._model.n_inputs if adapter._model else 0
        if not len(adapter._means) <= len(adapter._names) == n_inputs:
            raise ValueError("its features are not those of its model")
        return adapter


_SAVED = "regressor", "_model", "_names", "_categorical", "_means", "_count"
