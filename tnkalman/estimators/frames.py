"""Reads tables and times as people have them: arrays, or pandas and polars frames, by narwhals."""

import datetime
from hashlib import blake2b
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np

from tnkalman.regression.model import Times
from tnkalman.validation import Floats, as_floats, require_finite


def as_numbers(
    values: Any, categorical: tuple[int, ...] | None = ()
) -> tuple[Any, tuple[int, ...]]:
    """The values with NaN for what is missing or masked, seconds for dates and durations, and codes
    for categories; and the columns that hold codes. With None, the columns' types say which do.

    What needs none of that is passed on as it is, for scikit-learn to check.
    """
    if _is_pandas(values) and values.ndim == 2:  # narwhals wants names that differ
        values = values.set_axis(range(values.shape[1]), axis=1)
    frame = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(frame, nw.Series):
        return _numbers_of(frame), ()
    if not isinstance(frame, nw.DataFrame):
        return _from_array(values, categorical)
    columns = list(frame.iter_columns())
    found = tuple(k for k, column in enumerate(columns) if _holds_categories(column))
    categorical = found if categorical is None else categorical
    if unexpected := [k for k in found if k not in categorical]:
        raise ValueError(f"column {unexpected[0]} holds categories, where numbers are expected")
    arrays = [_codes_of(c) if k in categorical else _numbers_of(c) for k, c in enumerate(columns)]
    return np.column_stack(arrays) if arrays else np.empty((len(frame), 0)), categorical


def code_of(category: Any) -> float:
    """A number that stands for the category, the same in every run, so that no list of the
    categories need be kept. 3 and 3.0 are one category."""
    if category is None or category != category:
        return np.nan
    text = repr(float(category)) if isinstance(category, Real) else str(category)
    return float(int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=6).digest()))


def as_times(times: Any, n_rows: int) -> Times | None:
    if times is None:
        return None
    if _is_pandas(times) and hasattr(times, "to_series"):
        times = times.to_series()
    series = nw.from_native(times, series_only=True, pass_through=True)
    if isinstance(series, nw.Series) and series.dtype != nw.Object:
        values, is_date = _numbers_of(series), series.dtype in (nw.Datetime, nw.Date)
    else:
        array = np.atleast_1d(times)
        if array.dtype == object:
            array = np.array([_as_numpy_time(each) for each in array.ravel()]).reshape(array.shape)
        values, is_date = as_floats(_in_seconds(array), "times"), array.dtype.kind == "M"
    if values.shape != (n_rows,):
        raise ValueError(
            f"times must have one value for each of the {n_rows} rows, but has shape {values.shape}"
        )
    require_finite(values, "times")
    return Times(values, "dates" if is_date else "numbers")


def as_number(value: Any) -> Any:
    """Of one value: NaN for None, and seconds for a date or a duration."""
    if isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64):
        return float(_in_seconds(np.asarray(_as_numpy_time(value))))
    return np.nan if value is None else value


def _from_array(values: Any, categorical: tuple[int, ...] | None) -> tuple[Any, tuple[int, ...]]:
    if np.ma.isMaskedArray(values):
        values = as_floats(_in_seconds(values), "a masked array")
    elif isinstance(values, np.ndarray):
        values = _in_seconds(values)
    if not categorical:
        return values, ()
    table = np.array(values, dtype=object)
    if table.ndim == 2 and table.shape[1] > max(categorical):
        table = np.frompyfunc(as_number, 1, 1)(table)
        table[:, categorical] = np.frompyfunc(code_of, 1, 1)(table[:, categorical])
    return table, categorical


def _holds_categories(column: nw.Series[Any]) -> bool:
    if column.dtype in (nw.String, nw.Object):  # pandas keeps anything in a column of objects
        return any(isinstance(value, str) for value in column.drop_nulls().to_list())
    return column.dtype in (nw.Categorical, nw.Enum)


def _codes_of(column: nw.Series[Any]) -> Floats:
    values = [None if null else v for v, null in zip(column.to_list(), column.is_null().to_list())]
    codes = {value: code_of(value) for value in set(values)}
    return np.array([codes[value] for value in values], dtype=float)


def _numbers_of(column: nw.Series[Any]) -> Floats:
    if column.dtype == nw.Datetime and column.dtype.time_zone:  # type: ignore[attr-defined]
        column = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
    present, result = ~column.is_null().to_numpy().astype(bool), np.full(len(column), np.nan)
    if present.any():
        values: Any = column.drop_nulls().to_numpy()
        values = (
            [as_number(value) for value in values]
            if values.dtype == object
            else _in_seconds(values)
        )
        result[present] = as_floats(values, f"column {column.name}")
    return result


def _in_seconds(array: np.ndarray) -> np.ndarray:
    """Dates since 1970 in UTC. scikit-learn would read ticks, whose length is the resolution's."""
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array


def _as_numpy_time(value: Any) -> Any:
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(value, "to_numpy"):  # pandas' own have nanoseconds
        return value.to_numpy()
    if isinstance(value, datetime.date):
        return np.datetime64(value)
    return np.timedelta64(value) if isinstance(value, datetime.timedelta) else value


def _is_pandas(values: Any) -> bool:
    return type(values).__module__.partition(".")[0] == "pandas"
