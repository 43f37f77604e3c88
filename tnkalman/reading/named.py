"""Reads numbers for a filter, a basis or a function, which go by position unless names match."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tnkalman.errors import warn
from tnkalman.reading.containers import is_arrow_table
from tnkalman.reading.table import Labels, as_labels, read_table
from tnkalman.validation import Floats, as_floats, as_rows, is_of_jax


def read_numbers(
    data: Any, name: str, known: Iterable[Labels] = (), one_row: bool = True
) -> tuple[Floats, Labels]:
    """The data in the shape that it came in, and the names of its columns if it has any.

    Columns that have one of the `known` sets of names are put in that order. `one_row` says whether
    a pandas Series is a row, whose index names the columns.
    """
    if not _may_have_names(data):
        return as_floats(data, name), ()
    values, labels, _, shape = read_table(data, name, one_row=one_row)
    if (order := matching_order(labels, known, name)) is not None:
        values, labels = values.take(order, axis=1), tuple(labels[k] for k in order)
    return values.reshape(shape), labels


def read_rows(
    X: Any, n_inputs: int, known: Iterable[Labels] = (), name: str = "X"
) -> tuple[Floats, Labels]:
    """Finite rows of shape (rows, n_inputs), as `as_rows` gives them, and their columns' names."""
    numbers, labels = read_numbers(X, name, known, one_row=n_inputs > 1)
    return as_rows(numbers, n_inputs, name), labels


def read_on(xp: Any, X: Any, n_inputs: int, known: Iterable[Labels]) -> Any:
    """Rows as `read_rows` gives them, as an array of numpy or of jax. Of jax's own arrays only the
    shape is checked, since their values may not be known yet."""
    if not is_of_jax(X):
        return xp.asarray(read_rows(X, n_inputs, known)[0])
    return xp.asarray(X, dtype=float).reshape(as_rows(np.zeros(X.shape), n_inputs).shape)


def read_per_input(data: Any, name: str, known: Iterable[Labels] = ()) -> tuple[Any, Labels]:
    """Something with an entry for each input, such as its bounds, and the inputs' names.

    The keys of a dict or the index of a pandas object name the entries, which then come as a list
    in the `known` order.
    """
    if isinstance(data, Mapping):
        labels, entries = as_labels(tuple(data)), list(data.values())
    elif hasattr(type(data), "iloc") and hasattr(data, "to_numpy"):
        labels, entries = as_labels(tuple(data.index)), list(data.to_numpy())
    else:
        return data, ()
    if (order := matching_order(labels, known, name)) is None:
        return entries, labels
    return [entries[k] for k in order], tuple(labels[k] for k in order)


def matching_order(found: Labels, known: Iterable[Labels], name: str) -> Sequence[int] | None:
    """The indices that put columns in a known order, or None to take them as they stand. Further
    columns come last, as the one that a `DerivativeBasis` adds must."""
    known = [labels for labels in known if labels]
    if not found or not known or found == known[0] or len(set(found)) < len(found):
        return None
    for labels in known:
        if len(set(labels)) == len(labels) and set(labels) <= set(found):
            others = [k for k, label in enumerate(found) if label not in labels]
            return [*map(found.index, labels), *others]
    if any(label in known[0] and known[0].index(label) != k for k, label in enumerate(found)):
        warn(
            f"{name} has the columns {list(found)}, and the model knows {list(known[0])}. Since "
            "the names differ, the columns are taken by position."
        )
    return None


def check_labels(labels: Any, width: int) -> Labels:
    """Names that come from a checkpoint."""
    if len(labels) not in (0, width) or not all(isinstance(label, str) for label in labels):
        raise ValueError(f"the names {labels!r} do not suit {width} columns")
    return tuple(labels)


def _may_have_names(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    if isinstance(data, list | tuple):
        return bool(data) and _may_have_names(data[0])
    kind = type(data)  # to ask a lazy frame itself for its columns would start its query
    is_frame = hasattr(kind, "columns") or hasattr(kind, "iloc")
    return is_frame or isinstance(data, Mapping) or is_arrow_table(data)
