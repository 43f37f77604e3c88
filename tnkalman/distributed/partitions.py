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
from tnkalman.validation import Floats, Integers, as_rows, require_finite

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
    n_outputs: int
    names: Labels
    """Those of y's columns, in the same way."""

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        n_inputs: int | None,
        known: Sequence[Labels],
        n_outputs: int | None,
        names: Labels,
    ) -> "DaskTable":
        """Without `n_inputs` or `n_outputs`, X or y may have any number of columns."""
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
        n_inputs, n_outputs = n_inputs or _width(X), n_outputs or _width(y)
        if n_outputs > 1 and is_dask_frame(y):
            names = names or as_labels(tuple(y.columns))
        return cls(X, y, n_inputs, labels, n_outputs, names)

    def hold(self, workers: Workers, skip_missing: bool) -> tuple[Held, Integers]:
        """X's partitions, each with its part of y. And for each, how many values each output has,
        and last how many rows have any."""
        blocks, y_blocks = _blocks(self.X), _blocks(self.y)
        read = partial(_read, self._replace(X=None, y=None), skip_missing)

        def hold(pieces: Sequence[Any]) -> tuple[Held, Integers]:
            held = workers.hold(read, list(zip(range(len(blocks)), blocks, pieces)))
            return held, np.array(workers.gather(workers.map(_count_rows, held)), dtype=np.int64)

        if _is_array(self.X) or _is_array(self.y) or len(blocks) != len(y_blocks):
            lengths, y_lengths = _lengths(self.X, blocks), _lengths(self.y, y_blocks)
        else:  # most likely the columns of one frame, which need not be read twice to count rows
            held, counts = hold([[(block, 0, None)] for block in y_blocks])
            lengths, y_lengths = counts[:, :2].T.tolist()
            if lengths == y_lengths:
                return held, counts[:, 2:]
        held, counts = hold(_cut_like(lengths, y_lengths, y_blocks))
        return held, counts[:, 2:]


def select_output(workers: Workers, partitions: Held, counts: Integers, k: int) -> list[Any]:
    """The partitions that have values of this output, with only those rows."""
    return list(workers.map(partial(_of_output, k), list(compress(partitions, counts))))


@contextmanager
def naming_partition(number: int) -> Iterator[None]:
    """Rows are counted from the start of their partition."""
    try:
        yield
    except ValueError as error:
        raise type(error)(f"In partition {number}, {error}") from None


def _read(
    table: DaskTable, allow_nan: bool, number: int, X: Any, pieces: Sequence[Piece]
) -> Partition:
    """Its y has a column for each output."""
    with naming_partition(number):
        values, found, *_ = read_table(X, "X", width=table.n_inputs)
        if (order := matching_order(found, [table.labels], "X")) is not None:
            values = values.take(order, axis=1)
        parts = [
            read_table(_slice_rows(*piece), "y", width=table.n_outputs, labels=table.names).values
            for piece in pieces
        ]
        y = np.vstack([np.empty((0, table.n_outputs)), *parts])
        require_finite(y if table.n_outputs > 1 else y[:, 0], "y", allow_nan=allow_nan)
        return Partition(number, as_rows(values, table.n_inputs), y)


def _count_rows(partition: Partition) -> list[Any]:
    is_known = ~np.isnan(partition.y)
    return [len(partition.X), len(partition.y), *is_known.sum(axis=0), is_known.any(axis=1).sum()]


def _of_output(k: int, partition: Partition) -> Partition:
    number, X, y = partition
    is_known = ~np.isnan(y[:, k])
    return Partition(number, X if is_known.all() else X[is_known], y[is_known, k])


def _width(table: Any) -> int:
    return table.shape[1] if table.ndim == 2 else 1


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
