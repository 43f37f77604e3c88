"""Cuts Dask arrays and frames into partitions whose rows of X and y belong together."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate, compress, pairwise
from typing import Any, NamedTuple

import dask
import numpy as np

from tnkalman.distributed.workers import Held, Workers
from tnkalman.reading import Labels, matching_order, read_table
from tnkalman.reading.containers import is_dask_frame
from tnkalman.reading.table import as_labels
from tnkalman.validation import Floats, Integers, as_rows, as_targets

Piece = tuple[Any, int, int | None]
"""A block of y, and where the rows that are wanted of it start and stop."""


class Partition(NamedTuple):
    number: int
    X: Floats
    y: Floats


class DaskTable(NamedTuple):
    X: Any
    y: Any
    n_inputs: int
    labels: Labels
    """The names of X's columns, in the filter's order. A partition's own may come in any order,
    since each file has its own header."""

    @classmethod
    def of(cls, X: Any, y: Any, n_inputs: int | None, known: Sequence[Labels]) -> "DaskTable":
        """Without `n_inputs`, X may have any number of columns."""
        for name, table in (("X", X), ("y", y)):
            if not (dask.is_dask_collection(table) and hasattr(table, "ndim")):
                raise TypeError(
                    f"{name} must be a Dask array or frame, got {type(table).__name__}. "
                    "For a table that fits in memory, collect it and call the filter's update"
                )
            if table.ndim not in (1, 2):
                raise ValueError(f"{name} must have one or two axes, but has {table.ndim}")
        labels = as_labels(tuple(X.columns)) if is_dask_frame(X) else ()
        if (order := matching_order(labels, known, "X")) is not None:
            labels = tuple(labels[k] for k in order)
        return cls(X, y, n_inputs or (X.shape[1] if X.ndim == 2 else 1), labels)

    def hold(self, workers: Workers) -> tuple[list[Any], Integers]:
        """X's partitions that have rows, each with its part of y; and their lengths."""
        blocks, y_blocks = _blocks(self.X), _blocks(self.y)
        if _is_array(self.X) or _is_array(self.y) or len(blocks) != len(y_blocks):
            lengths, y_lengths = _lengths(self.X, blocks), _lengths(self.y, y_blocks)
        else:  # most likely the columns of one frame, which need not be read twice to count rows
            held = self._hold(workers, blocks, [[(block, 0, None)] for block in y_blocks])
            lengths, y_lengths = zip(*workers.gather(workers.map(_count_rows, held)))
            if lengths == y_lengths:
                return _without_empty(held, lengths)
        pieces = _cut_like(lengths, y_lengths, y_blocks)
        return _without_empty(self._hold(workers, blocks, pieces), lengths)

    def _hold(self, workers: Workers, blocks: Sequence[Any], pieces: Sequence[Any]) -> Held:
        read = partial(_read, self.n_inputs, self.labels)
        return workers.hold(read, list(zip(range(len(blocks)), blocks, pieces)))


@contextmanager
def naming_partition(number: int) -> Iterator[None]:
    """Rows are counted from the start of their partition."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In partition {number}, {error}") from None


def _read(n_inputs: int, labels: Labels, number: int, X: Any, pieces: Sequence[Piece]) -> Partition:
    with naming_partition(number):
        values, found, *_ = read_table(X, "X", width=n_inputs)
        if (order := matching_order(found, [labels], "X")) is not None:
            values = values.take(order, axis=1)
        parts = [read_table(_slice_rows(*piece), "y", width=1).values for piece in pieces]
        y = np.vstack([np.empty((0, 1)), *parts])
        return Partition(number, as_rows(values, n_inputs), as_targets(y, len(y)))


def _count_rows(partition: Partition) -> tuple[int, int]:
    return len(partition.X), len(partition.y)


def _without_empty(partitions: Held, lengths: Sequence[int]) -> tuple[list[Any], Integers]:
    counts = np.array(lengths, dtype=np.int64)
    return list(compress(partitions, counts)), counts[counts > 0]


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
