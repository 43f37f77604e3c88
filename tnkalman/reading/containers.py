"""Takes a frame, an array, a dict or lists apart into columns."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from scipy.sparse import issparse

from tnkalman.reading.column import RawColumn, UnreadableError
from tnkalman.validation import require_collected


class Contents(NamedTuple):
    columns: list[RawColumn]
    keys: tuple[Any, ...]
    """The columns' own names, of any type; empty if they have none."""
    shape: tuple[int, ...]
    """The shape as given. A dict has two axes."""
    is_strict: bool = True
    """Whether names that a model does not know are an error. Programs may rely on a Dask frame or a
    list of Series being read by position then."""


def split_columns(data: Any, name: str, one_row: bool) -> Contents:
    if issparse(data):
        raise UnreadableError(f"{name} is sparse, but dense data is required: use .toarray()")
    require_collected(data, name)
    if is_dask_frame(data):
        return split_columns(data.compute(), name, one_row)._replace(is_strict=False)
    if isinstance(data, Mapping):
        return _split_mapping(data, name)
    if isinstance(data, list | tuple):
        return _split_list(data, name, one_row)
    keys = tuple(data.columns) if _is_pandas(data) and getattr(data, "ndim", 0) == 2 else ()
    wrapped = _wrap(data)
    if isinstance(wrapped, nw.DataFrame):
        columns = [RawColumn(each) for each in wrapped.iter_columns()]
        return Contents(columns, keys or tuple(wrapped.columns), wrapped.shape)
    if not isinstance(wrapped, nw.Series):
        return _split_array(np.asanyarray(data), name, one_row)
    if not one_row:
        return Contents([RawColumn(wrapped)], (), (len(wrapped),))
    keys = tuple(data.index) if hasattr(data, "iloc") else ()
    return Contents([RawColumn([each]) for each in wrapped.to_list()], keys, (len(wrapped),))


def is_dask_frame(data: Any) -> bool:
    return hasattr(type(data), "to_dask_array") and hasattr(data, "iloc") and data.ndim == 2


def is_arrow_table(data: Any) -> bool:
    """A table, a batch, a reader of batches, or an array of structs."""
    if not type(data).__module__.startswith("pyarrow") or not hasattr(data, "cast"):
        return False
    if hasattr(data, "schema"):
        return True
    return not hasattr(data, "as_py") and sys.modules["pyarrow"].types.is_struct(data.type)


def _split_mapping(data: Mapping[Any, Any], name: str) -> Contents:
    """Each value is a column, or a scalar for a table of one row."""
    columns = [
        split_columns(each, name, False).columns if _is_vector(each) else [RawColumn([each])]
        for each in data.values()
    ]
    lengths = {len(each[0].source) if len(each) == 1 else -1 for each in columns}
    if len(lengths) > 1 or -1 in lengths:
        raise ValueError(f"the values of {name} must all be scalars, or vectors of one length")
    shape = max(lengths, default=1), len(columns)
    return Contents([RawColumn(each.source) for (each,) in columns], tuple(data), shape)


def _split_list(data: Any, name: str, one_row: bool) -> Contents:
    """Values keep their types. In an array, one float would round every large integer."""
    if data and all(isinstance(row, Mapping) for row in data):
        keys = tuple(dict.fromkeys(key for row in data for key in row))
        columns = [RawColumn([row.get(key) for row in data]) for key in keys]
        return Contents(columns, keys, (len(data), len(keys)))
    if keys := _shared_index(data):
        rows = (row if tuple(row.index) == keys else row[list(keys)] for row in data)
        columns = [RawColumn(each, True) for each in zip(*rows)]
        return Contents(columns, keys, (len(data), len(keys)), is_strict=False)
    if not any(map(_is_vector, data)):
        vectors = [[each] for each in data] if one_row else [data]
        return Contents([RawColumn(each, True) for each in vectors], (), (len(data),))
    if len({len(row) if _is_vector(row) else -1 for row in data}) > 1:
        raise ValueError(f"the rows of {name} must all have the same length")
    return Contents([RawColumn(each, True) for each in zip(*data)], (), (len(data), len(data[0])))


def _shared_index(rows: Any) -> tuple[str, ...]:
    """The first row's names, if all rows are pandas Series with those names in any order."""
    if not rows or not all(hasattr(row, "iloc") and row.ndim == 1 for row in rows):
        return ()
    keys = tuple(rows[0].index)
    names = {key for key in keys if isinstance(key, str)}
    is_shared = all(len(row) == len(names) and names == set(row.index) for row in rows)
    return keys if is_shared else ()


def _split_array(array: np.ndarray, name: str, one_row: bool) -> Contents:
    if keys := array.dtype.names:
        return _split_mapping({key: np.atleast_1d(array[key]) for key in keys}, name)
    if array.ndim > 2:
        raise ValueError(f"{name} must have shape (rows, columns), but has {array.shape}")
    table = array if np.ma.isMaskedArray(array) else np.asarray(array)
    if table.ndim < 2:
        table = table.reshape((1, table.size) if one_row else (table.size, 1))
    return Contents([RawColumn(each, True) for each in table.T], (), array.shape)


def _wrap(data: Any) -> Any:
    """Wrap the data in narwhals, if it is a frame or a series."""
    if isinstance(data, np.ndarray | np.generic | float | int):
        return data
    if _is_pandas(data) and getattr(data, "ndim", 0) == 2:  # narwhals wants names that differ
        data = data.set_axis(range(data.shape[1]), axis=1)
    elif _is_pandas(data) and getattr(data, "ndim", 0) == 1:  # an index or an extension array too
        data = sys.modules["pandas"].Series(data)
    elif is_arrow_table(data):  # narwhals knows only one of pyarrow's kinds of table
        data = sys.modules["pyarrow"].table(data)
    return nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)


def _is_vector(value: Any) -> bool:
    has_length = hasattr(value, "__len__") and not isinstance(value, str | bytes | Mapping)
    return has_length and getattr(value, "ndim", 1) > 0


def _is_pandas(data: Any) -> bool:
    """A subclass from another package counts."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(data).__mro__)
