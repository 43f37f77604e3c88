"""Cuts Dask arrays and frames into partitions whose rows of X and y belong together."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import dask
import numpy as np

from tnkalman.reading import read_table
from tnkalman.validation import Floats, as_rows, as_targets

Piece = tuple[Any, int, int | None]
"""A block of y, and where the rows that are wanted of it start and stop."""


class Partition(NamedTuple):
    number: int
    X: Floats
    y: Floats


def partition_tasks(X: Any, y: Any, n_inputs: int | None) -> list[Any]:
    """A delayed `Partition` for each of X's. y is cut like X, if it is not already. Without
    `n_inputs`, X may have any number of columns."""
    for name, table in (("X", X), ("y", y)):
        if not (dask.is_dask_collection(table) and hasattr(table, "ndim")):
            raise TypeError(
                f"{name} must be a Dask array or frame, got {type(table).__name__}. "
                "For a table in memory, call the filter's update"
            )
        if table.ndim not in (1, 2):
            raise ValueError(f"{name} must have one or two axes, but has {table.ndim}")
    n_inputs = n_inputs or (X.shape[1] if X.ndim == 2 else 1)
    blocks, y_blocks = _blocks(X), _blocks(y)
    if _is_array(X) or _is_array(y) or len(blocks) != len(y_blocks):
        pieces = _cut_like(_lengths(X, blocks), _lengths(y, y_blocks), y_blocks)
    else:  # the columns of one frame, whose rows need not be counted first
        pieces = [[(block, 0, None)] for block in y_blocks]
    return [dask.delayed(_read)(k, *pair, n_inputs) for k, pair in enumerate(zip(blocks, pieces))]


@contextmanager
def naming_partition(number: int) -> Iterator[None]:
    """Rows are counted from the start of their partition."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In partition {number}, {error}") from None


def _read(number: int, X: Any, pieces: Sequence[Piece], n_inputs: int) -> Partition:
    with naming_partition(number):
        rows = as_rows(read_table(X, "X", width=n_inputs).values, n_inputs)
        y = [read_table(_slice_rows(*piece), "y", width=1).values for piece in pieces]
        return Partition(number, rows, as_targets(np.vstack([np.empty((0, 1)), *y]), len(rows)))


def _slice_rows(block: Any, start: int, stop: int | None) -> Any:
    return getattr(block, "iloc", block)[start:stop]


def _cut_like(
    wanted: Sequence[int], lengths: Sequence[int], blocks: Sequence[Any]
) -> list[list[Piece]]:
    """For each wanted length, the pieces of these blocks that make up the next so many rows."""
    if sum(wanted) != sum(lengths):
        raise ValueError(f"X has {sum(wanted):,} rows, but y has {sum(lengths):,}")
    starts = [0, *accumulate(lengths)]
    return [
        [
            (blocks[k], max(start - starts[k], 0), stop - starts[k])
            for k in range(bisect_right(starts, start) - 1, bisect_left(starts, stop))
        ]
        for start, stop in pairwise([0, *accumulate(wanted)])
    ]


def _is_array(table: Any) -> bool:
    return not hasattr(table, "to_dask_array")


def _blocks(table: Any) -> list[Any]:
    if _is_array(table):
        return list((table.rechunk({1: -1}) if table.ndim == 2 else table).to_delayed().ravel())
    return table.to_delayed(optimize_graph=False)  # optimising fuses X's and y's files differently


def _lengths(table: Any, blocks: Sequence[Any]) -> Sequence[int]:
    if _is_array(table) and not np.isnan(table.shape[0]):
        return table.chunks[0]
    return dask.compute(*map(dask.delayed(len), blocks))
