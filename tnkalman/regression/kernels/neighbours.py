"""Finds the points nearest to a query in a kernel's own distance, by brute force."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.likelihood.kernel import Kernel, Points
from tnkalman.validation import Floats, Integers

N_IN_TIME = 8
"""If the kernel moves, the points nearest in time are neighbours too. They show the drift."""
GROUP, FLOATS_IN_CACHE = 16, 2**18
MOST_FEATURES_IN_FLOAT64 = 3
"""With this few features, neighbours may lie too close together for float32 to rank them."""
TIE_BREAK = 1e-7
"""Each point's squared distance has a fixed offset below this, so that equal points are ranked."""
N_QUARTERS, LONGEST_HORIZON = 4, 50


class Hidden(NamedTuple):
    """For each query, the indices from `start` up to `stop` are not to be used."""

    start: Integers
    stop: Integers

    @classmethod
    def around(cls, indices: Integers, count: int, in_blocks: bool) -> "Hidden":
        """To predict a table's own rows, hide each row itself, or the quarter that it lies in."""
        size = -(-count // N_QUARTERS) if in_blocks else 1
        return cls(indices // size * size, np.minimum((indices // size + 1) * size, count))

    @classmethod
    def future(cls, indices: Integers, count: int) -> "Hidden":
        """Hide the future of a stream's own rows. Half are forecast one step ahead, and half from
        further back."""
        horizons = indices % 2 * (indices // 2 * 31 % LONGEST_HORIZON)
        return cls(np.maximum(indices - horizons, 0), np.full(len(indices), count))

    def take(self, index: Any) -> "Hidden":
        return Hidden(self.start[index], self.stop[index])

    def covers(self, indices: Integers) -> Any:
        return (indices >= self.start[:, None]) & (indices < self.stop[:, None])


class Index:
    """A nearest-neighbour index of points that are in the order of time."""

    def __init__(self, kernel: Kernel, points: Points) -> None:
        self.kernel, self.times, self.size = kernel, points.time, len(points.time)
        self.latest = points.time[-1]
        # With these rows, one product gives |u - v|^2 - |u|^2 for all points v.
        self.located = v = self.coordinates(points)
        dtype: Any = np.float32 if len(kernel.axes) > MOST_FEATURES_IN_FLOAT64 else np.float64
        self.table = np.zeros((v.shape[1] + 1, -(-self.size // GROUP) * GROUP), dtype)
        self.table[:-1, : self.size] = -2 * v.T
        self.table[-1] = 1e30
        self.table[-1, : self.size] = np.vecdot(v, v) + tie_breaks(np.arange(self.size))

    def coordinates(self, points: Points) -> Floats:
        speed = np.hypot(self.kernel.speed, self.kernel.fade_rate)
        in_time = speed * (points.time - self.latest)
        return np.concatenate([points.z @ self.kernel.axes, in_time[..., None]], axis=-1)

    def nearest(self, at: Floats, count: int, hidden: Hidden | None = None) -> Integers:
        """For each row of coordinates, this many indices, the nearest first.
        Hidden indices come only if no others are left."""
        u = np.concatenate([at, np.ones((len(at), 1))], axis=1)
        u, size = np.maximum(np.minimum(u, 1e6), -1e6).astype(self.table.dtype), self.table.shape[1]
        result, step = np.empty((len(u), count), dtype=np.int64), max(FLOATS_IN_CACHE // size, 4)
        for first in range(0, len(u), step):
            squares = u[first : first + step] @ self.table
            if hidden is not None:
                for row, start, stop in zip(squares, *hidden.take(slice(first, first + step))):
                    row[start:stop] = 1e29
            result[first : first + step] = _smallest(squares, count)
        return result

    def nearest_with_companions(
        self, at: Floats, latest: Floats, count: int, n_companions: int, hidden: Hidden | None
    ) -> tuple[Integers, Integers]:
        """The nearest points, and also those nearest to the latest point, which tell how much of
        its y is drift."""
        twice = hidden and Hidden(*(np.tile(each, 2) for each in hidden))
        found = self.nearest(np.concatenate([at, latest]), count, twice)
        return found[: len(at)], found[len(at) :, :n_companions]

    def nearest_in_time(self, times: Floats, hidden: Hidden | None = None) -> Integers:
        after = np.searchsorted(self.times, times, side="right") + N_IN_TIME // 2
        stop = after if hidden is None else np.minimum(after, hidden.start)
        return np.minimum(np.maximum(stop, N_IN_TIME), self.size)[:, None] - np.arange(
            1, N_IN_TIME + 1
        )


def merge_neighbours(indices: Integers, taper: Floats, more: Integers) -> tuple[Integers, Floats]:
    """Add more indices, whose taper is 1. Of an index that comes twice, the last counts."""
    indices = np.concatenate([indices, more], axis=1)
    taper = np.concatenate([taper, np.ones(more.shape)], axis=1)
    rows, order = np.arange(len(indices))[:, None], indices.argsort(kind="stable")
    ordered = indices[rows, order]
    taper[rows, order[:, :-1]] *= ordered[:, :-1] != ordered[:, 1:]
    return indices, taper


def tie_breaks(indices: Integers) -> Floats:
    return TIE_BREAK * (indices * 40_503 % 65_521) / 65_521


def _smallest(values: Floats, count: int) -> list[Integers]:
    """Find the indices of each row's smallest values, in order. None exceeds the count-th smallest
    of the groups' minima, so only a few more than those are sorted."""
    size = GROUP if values.shape[1] >= 2 * GROUP * count else 1
    minima = values.reshape(len(values), size, -1).min(axis=1)
    minima.partition(count - 1)
    found = []
    for row, bound in zip(values, minima[:, count - 1]):
        (indices,) = (row <= bound).nonzero()
        found.append(indices[row[indices].argsort()[:count]])
    return found
