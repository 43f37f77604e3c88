"""Reads a regressor's X and y, under scikit-learn's rules for the number and names of columns."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from tnkalman.estimators.inputs import require_no_missing
from tnkalman.reading import Kinds, read_table
from tnkalman.reading.containers import is_dask_frame
from tnkalman.validation import Floats, require_collected, require_finite


def read_inputs(
    regressor: BaseEstimator, X: Any, known: Kinds | None, dates_as_ticks: bool
) -> tuple[Floats, Kinds]:
    """Return X as numbers, and which of its columns hold categories.

    `known` is what earlier tables told of the columns. None marks a first table, which sets the
    regressor's `n_features_in_` and `feature_names_in_`.
    """
    reset, kinds = known is None, known or Kinds.unknown()
    require_collected(X, "X")
    names = () if reset else feature_names(regressor)
    is_frame = hasattr(X, "columns") and not is_dask_frame(X)  # scikit-learn misses Dask's names
    if kinds == Kinds() and not names and _is_plain(X, regressor.n_features_in_):
        return np.ascontiguousarray(X), kinds  # scikit-learn's checks would outweigh a forecast
    if is_frame:  # scikit-learn's rule is that a frame keeps the order of its columns
        _validate_columns(regressor, X, reset)
    numbers, labels = X, tuple[str, ...]()
    if not dates_as_ticks or np.ma.isMaskedArray(X):
        values, labels, kinds, shape = read_table(X, "X", labels=names, kinds=kinds)
        numbers = values.reshape(shape)
    checks = {"dtype": np.float64, "order": "C", "ensure_all_finite": False}
    numbers = check_array(numbers, estimator=regressor, input_name="X", **checks)
    if not is_frame and not (labels and names):
        _validate_columns(regressor, numbers, reset)
        if labels and reset:
            regressor.feature_names_in_ = np.array(labels, dtype=object)
    require_finite(numbers, "X", allow_nan=True)
    if not regressor.allow_nan:
        require_no_missing(numbers, feature_names(regressor) or None)
    return numbers, kinds


def read_queries(regressor: BaseEstimator, X: Any, known: Kinds, dates_as_ticks: bool) -> Floats:
    """Read rows to predict at. A category in a column that has had none counts as missing."""
    numbers, kinds = read_inputs(regressor, X, known, dates_as_ticks)
    if unseen := list(set(kinds.categorical) - set(known.categorical)):
        numbers[:, unseen] = np.nan
    return numbers


def read_targets(y: Any, n_rows: int, skip_missing: bool) -> Floats:
    """Return y with the shape that it came in: (rows,) or (rows, outputs)."""
    if not (type(y) is np.ndarray and y.dtype == np.float64 and y.ndim == 1):
        targets = read_table(y, "y")
        y = targets.values.reshape(targets.shape or 1)
        if not y.size:
            raise ValueError(f"y is empty: it has shape {y.shape}")
    if len(y) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but y has {len(y)}")
    require_finite(y, "y", allow_nan=skip_missing)
    return y


def feature_names(regressor: BaseEstimator) -> tuple[str, ...]:
    """The names of the columns, or none if the first table had none."""
    return tuple(getattr(regressor, "feature_names_in_", ()))


def _is_plain(X: Any, n_inputs: int) -> bool:
    """Whether X is a finite float64 array of the right shape already."""
    plain = type(X) is np.ndarray and X.dtype == np.float64
    return plain and X.shape[1:] == (n_inputs,) and len(X) > 0 and bool(np.isfinite(X).all())


def _validate_columns(regressor: BaseEstimator, X: Any, reset: bool) -> None:
    """Add to scikit-learn's own check, which in version 1.6 misses a polars frame's names."""
    is_polars = type(X).__module__.startswith("polars.dataframe")
    if is_polars and not reset and (expected := list(feature_names(regressor))):
        if expected != X.columns:
            raise ValueError(f"X has the feature names {X.columns}, not {expected}")
        return
    validate_data(regressor, X, reset=reset, skip_check_array=True)
    if is_polars and reset:
        regressor.feature_names_in_ = np.array(X.columns, dtype=object)
