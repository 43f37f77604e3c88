"""Cuts Dask arrays and frames into partitions whose rows of X and y belong together."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import numpy as np

from tnkalman.reading import read_table
from tnkalman.validation import Floats, as_rows, as_targets


class Partition(NamedTuple):
    number: int
    X: Floats
    y: Floats


def partition_tasks(X: Any, y: Any, n_inputs: int) -> list[Any]:
    """A delayed `Partition` for each of X's. y is cut like X, if it is not already."""
    for name, table in (("X", X), ("y", y)):
        if not (dask.is_dask_collection(table) and hasattr(table, "ndim")):
            raise TypeError(
                f"{name} must be a Dask array or frame, got {type(table).__name__}. "
                "For a table in memory, call the filter's update"
            )
        if table.ndim not in (1, 2):
            raise ValueError(f"{name} must have one or two axes, but has {table.ndim}")
    if _is_array(X) or _is_array(y) or X.npartitions != y.npartitions:
        X, y = _with_known_chunks(X), _with_known_chunks(y)
        if len(X) != len(y):
            raise ValueError(f"X has {len(X):,} rows, but y has {len(y):,}")
        X, y = (table.rechunk((X.chunks[0], *table.shape[1:])) for table in (X, y))
    pairs = zip(*(_blocks(table) for table in (X, y)), strict=True)
    return [dask.delayed(_read)(number, *pair, n_inputs) for number, pair in enumerate(pairs)]


@contextmanager
def naming_partition(number: int) -> Iterator[None]:
    """Rows are counted from the start of their partition."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In partition {number}, {error}") from None


def _read(number: int, X: Any, y: Any, n_inputs: int) -> Partition:
    with naming_partition(number):
        rows = as_rows(read_table(X, "X", width=n_inputs).values, n_inputs)
        return Partition(number, rows, as_targets(read_table(y, "y", width=1).values, len(rows)))


def _is_array(table: Any) -> bool:
    return not hasattr(table, "to_dask_array")


def _with_known_chunks(table: Any) -> Any:
    if not _is_array(table):
        return table.to_dask_array(lengths=True)
    return table.copy().compute_chunk_sizes() if np.isnan(table.shape).any() else table


def _blocks(table: Any) -> list[Any]:
    return list(table.to_delayed().ravel()) if _is_array(table) else table.to_delayed()
