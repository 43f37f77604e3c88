"""The periods that a user gives a TNIF, by the index or the name of each input."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnkalman.reading import Labels, read_table
from tnkalman.validation import Floats, integer, positive

Periods = tuple[tuple[int | str, float], ...]


def check_periods(given: Any) -> Periods:
    """A duration counts in seconds, as dates do. A checkpoint has the pairs in place of a dict."""
    if not isinstance(given, Mapping | tuple) or not all(
        isinstance(pair, tuple) for pair in (given if isinstance(given, tuple) else ())
    ):
        raise ValueError(f"periods must be a dict from columns to their periods, got {given!r}")
    found = []
    for column, period in dict(given).items():
        key = column if isinstance(column, str) else integer(column, "a column in periods", 0)
        seconds = read_table([period], name := f"the period of column {column!r}", width=1).values
        found.append((key, positive(seconds.item(), name)))
    return tuple(found)


def period_of_each(periods: Periods, n_inputs: int, labels: Labels) -> Floats:
    """It is 0 for an input that has none."""
    result = np.zeros(n_inputs)
    for column, period in periods:
        if column not in (*labels, *range(n_inputs)):
            known = f"the columns {list(labels)}" if labels else f"{n_inputs} columns without names"
            raise ValueError(f"periods has the column {column!r}, but X has {known}")
        if result[index := labels.index(column) if isinstance(column, str) else column]:
            raise ValueError(f"periods has column {index} twice, by its index and by its name")
        result[index] = period
    return result
