"""Reads a table, and checks it against what a model knows of its columns."""

import sys
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from tnkalman.errors import warn
from tnkalman.reading.column import RawColumn
from tnkalman.reading.containers import split_columns
from tnkalman.validation import Floats, require_finite

Labels = tuple[str, ...]

MOST_NUMERIC_CATEGORIES = 20
"""Text with more distinct numbers than this is likelier a column that was parsed badly."""
PLAIN_TYPES = {"float64", "float32", "int64", "int32"}
"""The types of columns that pandas and polars both turn into one array without loss."""


class Kinds(NamedTuple):
    """Which columns hold categories. By default all hold numbers."""

    categorical: tuple[int, ...] = ()
    undecided: Collection[int] = ()
    """The columns that have had only missing values, and so may still hold either."""
    has_old_codes: bool = False
    """Whether the model learnt its categories before format version 4."""

    @classmethod
    def unknown(cls) -> "Kinds":
        return cls((), range(sys.maxsize))


NUMBERS = Kinds()


class Table(NamedTuple):
    values: Floats
    """The numbers, of shape (rows, columns)."""
    labels: Labels
    """The columns' names. It is empty unless they came with names that are all strings."""
    kinds: Kinds
    shape: tuple[int, ...]
    """The shape as given, so that a caller can tell a scalar or a vector from a table."""


def read_table(
    data: Any,
    name: str,
    *,
    width: int | None = None,
    labels: Labels = (),
    one_row: bool = False,
    kinds: Kinds = NUMBERS,
) -> Table:
    """Read data into a new array. The package's docstring has examples.

    Args:
        data: Anything that holds rows, or one row.
        name: What the errors call it.
        width: The number of columns that it must have, if that is known.
        labels: The names that its columns must have, in any order, if they have names.
        one_row: Whether a vector is one row. Otherwise it is one column.
        kinds: What earlier tables have told of the columns.

    Raises:
        ValueError: If the shape or the names are wrong, a value is infinite, or a column of
            numbers holds something else.
    """
    is_simple = not (kinds.categorical or kinds.undecided)
    numbers, keys = _read_plain_numbers(data, one_row) if is_simple else (None, ())
    if numbers is not None and (not keys or labels in ((), keys)):
        shape = numbers.shape
        if numbers.ndim < 2:
            numbers = numbers.reshape((1, numbers.size) if one_row else (numbers.size, 1))
        _require_width(numbers.shape[1], width, name, shape)
    else:
        columns, keys, shape, is_strict = split_columns(data, name, one_row)
        if labels and not is_strict and set(keys) != set(labels):
            keys = ()
        if labels and as_labels(keys) not in ((), labels):
            columns, keys = [columns[k] for k in _find_order(keys, labels, name)], labels
        _require_width(len(columns), width, name, shape)
        numbers, kinds = _convert(columns, keys or range(len(columns)), name, kinds)
        if not columns:
            numbers = np.empty((shape[0] if len(shape) > 1 else 1, 0))
    require_finite(numbers, name, allow_nan=True)
    return Table(numbers, as_labels(keys), kinds, shape)


def read_times(times: Any, n_rows: int) -> tuple[Floats, bool]:
    """One time for each row, as a number or in seconds, and whether they were dates."""
    columns, _, shape, _ = split_columns(times, "times", False)
    if (shape or (1,)) != (n_rows,):
        raise ValueError(
            f"times must have one value for each of the {n_rows} rows, but has shape {shape}"
        )
    values = columns[0].to_numbers("times", 0)
    require_finite(values, "times")
    return values, columns[0].holds_dates()


def _read_plain_numbers(data: Any, one_row: bool) -> tuple[Floats | None, tuple[Any, ...]]:
    """The quick way, for a controller or a stream that passes one row at a time: the numbers if
    that is all there is, and their keys. Column by column, a frame takes 0.1 ms for each."""
    kind, keys = type(data), ()
    if hasattr(kind, "dtypes") and hasattr(kind, "to_numpy"):
        is_frame = len(data.shape) == 2
        types = set(data.dtypes) if is_frame else [data.dtype]
        if not (types and PLAIN_TYPES.issuperset(str(each).lower() for each in types)):
            return None, ()
        names = data.columns if is_frame else data.index if one_row else []
        data, keys = data.to_numpy(), tuple(names if isinstance(names, list) else names.tolist())
    if type(data) is np.ndarray:
        is_plain = data.dtype.kind in "biuf" and data.ndim <= 2
    elif kind is dict:
        data, keys = [list(data.values())], tuple(data)
        is_plain = all(map(_is_plain_number, data[0]))
    else:
        is_plain = all(map(_is_plain_number, data if kind in (list, tuple) else (data,)))
    return np.array(data, dtype=np.float64, order="C") if is_plain else None, keys


def _is_plain_number(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**53)


def as_labels(keys: tuple[Any, ...]) -> Labels:
    return tuple(map(str, keys)) if all(isinstance(key, str) for key in keys) else ()


def _require_width(found: int, width: int | None, name: str, shape: tuple[int, ...]) -> None:
    if width not in (None, found):
        raise ValueError(f"{name} must have shape (samples, {width}), but has {shape}")


def _find_order(found: Labels, labels: Labels, name: str) -> list[int]:
    if sorted(found) != sorted(labels) or len(set(found)) < len(found):
        raise ValueError(
            f"{name} has the columns {list(found)}, but the model was fitted to {list(labels)}"
        )
    return [found.index(label) for label in labels]


def _convert(columns: list[RawColumn], keys: Any, name: str, kinds: Kinds) -> tuple[Floats, Kinds]:
    numbers = np.empty((len(columns[0].source) if columns else 0, len(columns)))
    categorical, undecided = set(kinds.categorical), []
    for k, (column, key) in enumerate(zip(columns, keys)):
        if k in kinds.undecided and column.holds_categories():
            categorical.add(k)
            _warn_of_numbers_as_text(column, name, key)
        if k in categorical:
            numbers[:, k] = column.to_codes(kinds.has_old_codes)
            continue
        numbers[:, k] = column.to_numbers(name, key)
        if k in kinds.undecided and np.isnan(numbers[:, k]).all():
            undecided.append(k)
    return numbers, Kinds(tuple(sorted(categorical)), tuple(undecided), kinds.has_old_codes)


def _warn_of_numbers_as_text(column: RawColumn, name: str, key: Any) -> None:
    if not column.is_declared_categorical and column.count_numbers() > MOST_NUMERIC_CATEGORIES:
        warn(
            f"Column {key!r} of {name} holds text, and is read as categories, but many of its "
            "values look like numbers. Convert it to numbers, or to a categorical type."
        )
