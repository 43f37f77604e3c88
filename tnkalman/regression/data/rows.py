"""Rows of data for one output, and which of them are kept."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.validation import Floats, Integers, Mask

LIGHT = 1e-3
"""A row below this share of the typical weight is learnt, but no setting is tuned to it."""
LEAST_HEAVY_ROWS = 20
REPLICATED_SHARE = 0.1
_GOLDEN = (5**0.5 - 1) / 2


class Rows(NamedTuple):
    """A row's noise variance is `known + share * the model's noise`. NaN marks a missing x."""

    X: Floats
    y: Floats
    share: Floats
    known: Floats
    time: Floats
    """A table's rows all have the time 0."""
    number: Integers
    """Its index among all the rows that the model was given."""
    is_outlier: Mask
    fitted: Floats
    """The train's value at X, once the row is kept and there is a train."""

    @classmethod
    def table(cls, X: Floats, y: Floats) -> "Rows":
        n, zeros = len(y), np.zeros(len(y))
        return cls(X, y, np.ones(n), zeros, zeros, np.arange(n), np.zeros(n, dtype=bool), zeros)

    @property
    def size(self) -> int:
        return len(self.y)

    def take(self, index: Any) -> "Rows":
        return Rows._make([column[index] for column in self])

    def join(self, later: "Rows") -> "Rows":
        return Rows._make(map(np.concatenate, zip(self, later)))

    def in_time_order(self) -> "Rows":
        is_sorted = (self.time[1:] >= self.time[:-1]).all()
        return self if is_sorted else self.take(np.argsort(self.time, kind="stable"))

    def drop_outliers(self) -> "Rows":
        return self.take(~self.is_outlier) if self.is_outlier.any() else self

    def widen(self, values: Floats) -> "Rows":
        """Add a column for each of these values, which all rows have there."""
        return self._replace(X=np.hstack([self.X, np.tile(values, (self.size, 1))]))

    def with_times_scaled(self, factor: float, first_number: int) -> "Rows":
        return self._replace(time=np.where(self.number < first_number, 1.0, factor) * self.time)

    def with_zeros_missing(self, columns: Mask) -> "Rows":
        return self._replace(X=np.where(columns & (self.X == 0), np.nan, self.X))

    @property
    def typical_share(self) -> float:
        """The noise share at the weighted median of the rows. A few heavy rows do not set it."""
        shares = np.sort(self.share[self.share > 0])
        if not len(shares):
            return 1.0
        weights = np.cumsum(shares[0] / shares)
        middle = int(np.searchsorted(weights, weights[-1] / 2))
        return float(shares[max(middle, min(LEAST_HEAVY_ROWS, len(shares) // 2) - 1)])

    def tuning_mask(self) -> Mask:
        """The rows that may set scales and hyperparameters. An idle spell counts once."""
        is_used = self.share * LIGHT <= self.typical_share
        repeats = (self.y[1:] == self.y[:-1]) & (self.time[1:] > self.time[:-1])
        repeats[repeats] = (self.X[1:][repeats] == self.X[:-1][repeats]).all(axis=1)
        is_used[1:] &= ~repeats
        return is_used

    def merge_duplicates(self) -> "Rows":
        """Copies of a row become one row of more weight, or they would argue for zero noise. But
        where repeated inputs often differ in y, equal rows are separate measurements and stay.

        The result is sorted, so it does not depend on the order of the rows.
        """
        columns = np.nan_to_num(np.column_stack([self.X, self.y]), nan=np.inf)
        rows = self.take(order := np.lexsort(columns.T[::-1]))
        same = columns[order[1:]] == columns[order[:-1]]
        same_input, is_copy = same[:, :-1].all(axis=1), same.all(axis=1)
        inputs = np.cumsum(~same_input)
        n_repeated, n_varied = (
            len(np.unique(inputs[m])) for m in (same_input, same_input & ~is_copy)
        )
        if self.known.any() or n_varied > REPLICATED_SHARE * n_repeated:
            return rows
        is_first = np.r_[True, ~is_copy]
        weights = np.bincount(np.cumsum(is_first) - 1, 1 / rows.share)
        return rows.take(is_first)._replace(share=1 / weights)

    def thin(self, most: int) -> "Rows":
        """The latest rows, for half of the room, and an even sample of the others."""
        if self.size <= most:
            return self
        # Each row has a fixed rank, so old and new ones end up equally dense.
        n_older, kept = self.size - most // 2, np.ones(self.size, dtype=bool)
        ranks = self.number[:n_older] * _GOLDEN % 1 + self.is_outlier[:n_older]
        kept[np.argpartition(-ranks, self.size - most)[: self.size - most]] = False
        return self.take(kept)


def runs_one_way(columns: Floats, least_steps: int) -> Any:
    """Whether each column only rises or only falls, and does so at least this often."""
    steps = np.diff(columns, axis=0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    return (np.minimum(rises, falls) == 0) & (rises + falls >= least_steps)
