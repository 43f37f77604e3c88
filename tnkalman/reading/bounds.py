"""Reads a low and a high for each input, in the forms that scipy and the frames give them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tnkalman.reading.named import matching_order, read_numbers, read_per_input
from tnkalman.reading.table import Labels, as_labels
from tnkalman.validation import Floats, as_bounds

NAMES_OF_ENDS = {("min", "max"), ("low", "high"), ("lower", "upper"), ("lb", "ub"), ("lo", "hi")}


def read_bounds(
    bounds: Any, n_inputs: int | None = None, known: Iterable[Labels] = ()
) -> tuple[Floats, Labels]:
    """Checked bounds of shape (inputs, 2) in the `known` order, and the inputs' names if any."""
    if hasattr(bounds, "lb") and hasattr(bounds, "keep_feasible"):  # scipy's Bounds
        ends = np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(n_inputs or 1))[:2]
        return as_bounds(np.column_stack(ends), n_inputs), ()
    if isinstance(bounds, Mapping) or (hasattr(bounds, "iloc") and bounds.ndim == 1):
        pairs, labels = read_per_input(bounds, "bounds", known)
        return as_bounds(pairs, n_inputs), labels
    values, columns = read_numbers(bounds, "bounds")
    labels = as_labels(tuple(bounds.index)) if hasattr(bounds, "iloc") else ()
    if _has_inputs_in_columns(values, labels, columns, known):
        values, labels = values.T, columns
    if (order := matching_order(labels, known, "bounds")) is not None:
        values, labels = values[list(order)], tuple(labels[k] for k in order)
    return as_bounds(values, n_inputs), labels


def _has_inputs_in_columns(
    values: Floats, rows: Labels, columns: Labels, known: Iterable[Labels]
) -> bool:
    """With two inputs the shape does not tell, so the names must, or else the numbers."""
    if values.shape[:1] != (2,) or not (rows or columns):
        return False
    if values.shape != (2, 2):
        return True
    inputs = [set(labels) for labels in known if labels]
    for for_columns, for_rows in (
        (set(columns) in inputs, set(rows) in inputs),
        tuple(tuple(map(str.lower, names)) in NAMES_OF_ENDS for names in (rows, columns)),
        ((values[0] <= values[1]).all(), (values[:, 0] <= values[:, 1]).all()),
    ):
        if for_columns != for_rows:
            return bool(for_columns)
    if not (rows and columns):  # only the inputs have names
        return bool(columns)
    raise ValueError(
        f"bounds has the rows {list(rows)} and the columns {list(columns)}, and either could be "
        'the two inputs. Name the other two "min" and "max"'
    )
