"""A `TensorGPRegressor` behind river's interface."""

import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
from river.base import Regressor
from river.proba import Gaussian
from sklearn.base import clone

from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.storage import Persistent
from tnkalman.validation import Floats, as_floats, require_finite


class RiverRegressor(Regressor, Persistent):
    """Learns from one dict of numbers at a time, with the settings of `regressor`.

    The first row fixes the features. One that a later row lacks takes its running mean; one that
    the first row lacked is ignored, with a warning.
    """

    def __init__(self, regressor: TensorGPRegressor | None = None) -> None:
        self.regressor = regressor
        self._model = TensorGPRegressor() if regressor is None else clone(regressor)
        self._names: list[Hashable] = []
        self._means, self._count = np.empty(0), 0

    def learn_one(self, x: dict[Any, Any], y: Any, w: float = 1.0) -> None:
        names = self._names or sorted(x, key=repr)
        means = self._means if self._names else np.zeros(len(names))
        row = _row(x, names, means)
        self._model.partial_fit(row[None], [y], sample_weight=None if w == 1 else w)
        self._count += 1
        self._names, self._means = names, means + (row - means) / self._count

    def predict_one(self, x: dict[Any, Any], with_dist: bool = False) -> Any:
        """The mean; or with `with_dist`, a new measurement's distribution. It starts at N(0, 1)."""
        mean, std = 0.0, 1.0
        if self._names:
            row = _row(x, self._names, self._means)[None]
            mean, std = np.ravel(self._model._moments(row, include_noise=True)).tolist()
        if not with_dist:
            return mean
        normal = Gaussian()  # it is built from samples: these two have that mean and variance
        normal.update(mean - std / 2**0.5)
        normal.update(mean + std / 2**0.5)
        return normal

    def _record(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in _SAVED}

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        adapter = cls()
        for name in _SAVED:
            setattr(adapter, name, record[name.lstrip("_")])
        return adapter


_SAVED = "regressor", "_model", "_names", "_means", "_count"


def _row(x: dict[Any, Any], names: list[Hashable], means: Floats) -> Floats:
    if unknown := x.keys() - set(names):
        listed = ", ".join(sorted(map(repr, unknown)))
        warnings.warn(f"ignoring features that the first row lacked: {listed}", stacklevel=3)
    row = as_floats([x.get(name, mean) for name, mean in zip(names, means)], "x")
    require_finite(row[None], "x")
    return row
