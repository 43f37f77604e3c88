"""The one reader of users' data, for every model and for the objects that they hand out.

`read_table` takes an array (masked or structured too), a pandas, polars or pyarrow frame or series,
a dict, nested lists, a list of dicts or a scalar. It gives a new float64 array of shape (rows,
columns), in which every kind of null is NaN, and dates and durations are seconds. Whether a NaN is
allowed is for the caller to say.

The reader keeps no state. A model keeps the width and the labels of its first table, and passes
them back. Later tables are then checked against them, and labelled columns are put in that order:

>>> first = read_table({"valve": [1, None], "pump": [3, 4]}, "u")
>>> first.values.tolist(), first.labels
([[1.0, 3.0], [nan, 4.0]], ('valve', 'pump'))
>>> read_table({"pump": 6, "valve": 5}, "u", width=2, labels=first.labels).values.tolist()
[[5.0, 6.0]]

A vector is one column. With `one_row` it is one sample, and a pandas Series' index labels it:

>>> read_table([5, 6], "u").values.shape, read_table([5, 6], "u", one_row=True).values.shape
((2, 1), (1, 2))

Every column must hold numbers, unless the caller allows categories, which become codes. A model
that does so starts with `Kinds.unknown()`, and passes the latest table's `kinds` back:

>>> read_table({"load": [0.5], "line": ["A"], "site": [None]}, "X", kinds=Kinds.unknown()).kinds
Kinds(categorical=(1,), undecided=(2,), has_old_codes=False)

Filters, bases and functions call it through `read_rows`, which takes other names by position:

>>> rows, labels = read_rows({"pump": 6, "valve": 5}, 2, known=[first.labels])
>>> rows.tolist(), read_rows({"b": 6, "a": 5}, 2, known=[first.labels])[0].tolist()
([[5.0, 6.0]], [[6.0, 5.0]])
"""

from tnkalman.reading.bounds import read_bounds
from tnkalman.reading.named import (
    check_labels,
    matching_order,
    read_numbers,
    read_on,
    read_per_input,
    read_rows,
)
from tnkalman.reading.table import Kinds, Labels, Table, read_table, read_times

__all__ = [
    "Kinds",
    "Labels",
    "Table",
    "check_labels",
    "matching_order",
    "read_bounds",
    "read_numbers",
    "read_on",
    "read_per_input",
    "read_rows",
    "read_table",
    "read_times",
]
