"""Detects outliers. This is the only place that decides which rows are outliers.

A value is an outlier if it lies beyond a wide gap from all others. A tail that runs on from the
bulk has no such gap, however far it reaches. The rule is applied to each column's distances from
its median, which finds a code like -999, and to each y's distance from its neighbours', which finds
a spike. Tied values count once, since they say nothing of the scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.regression.data.rows import Rows
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Mask

COLUMN_GAP, SPIKE_GAP = 6.0, 2.0
"""The least ratio between the distances on the two sides of a gap."""
TAIL_STEPS = 6.0
"""In a heavy tail, a gap must also be this many of the tail's own steps wide, on a log scale."""
LEAST_VALUES, LEAST_FOR_SPIKES = 5, 20
MOST_OUTLIER_SHARE, MOST_CODES = 0.15, 3
N_NEIGHBOURS, N_IN_TIME, CHUNK = 9, 7, 1024
STREAM_ROWS = 256
"""A stream's latest rows, which are screened again with each block."""


class Fences(NamedTuple):
    """The limits beyond which a row is an outlier. They also serve for the rows that follow."""

    middle: Floats
    radius: Floats
    """How far from the middle a value may lie, for each numeric column of X and for y."""
    scale: Floats
    deviation: float

    @classmethod
    def none(cls) -> "Fences":
        """Everything is beyond them, and so gets a closer look."""
        return cls(np.zeros(1), np.full(1, -1.0), np.empty(0), 0.0)

    def beyond(self, rows: Rows) -> Mask:
        return np.asarray(
            (abs(_columns(rows, len(self.scale)) - self.middle) > self.radius).any(axis=1)
        )


class Detection(NamedTuple):
    is_outlier: Mask
    fences: Fences


def detect(rows: Rows, categorical: tuple[int, ...], in_time: bool) -> Detection:
    """Find the outliers. With `in_time` the rows are a stream's, and a deviation that adjacent rows
    share is a change of level, not an outlier."""
    is_used, columns = rows.tuning_mask(), _columns(rows, rows.X.shape[1])
    middle, radius = np.transpose([find_fence(column) for column in columns[is_used].T])
    radius[list(categorical)] = np.inf
    fences = Fences(middle, radius, np.ones(rows.X.shape[1]), np.inf)
    is_outlier = fences.beyond(rows)
    indices = np.flatnonzero(is_used & ~is_outlier)
    if len(indices) < LEAST_FOR_SPIKES:
        return Detection(is_outlier, fences)
    inliers, scale = rows.take(indices), center_and_scale(rows.X[indices])[1]
    fences, deviations = fences._replace(scale=scale), np.empty(len(indices))
    for part in np.array_split(np.arange(inliers.size), -(-inliers.size // CHUNK)):
        deviations[part] = Screen(fences, chunk := inliers.take(part)).deviations(
            chunk, are_own=True
        )
    sizes = abs(deviations)
    if in_time:
        padded = np.pad(deviations, N_IN_TIME // 2, mode="reflect")
        shared = np.median(np.lib.stride_tricks.sliding_window_view(padded, N_IN_TIME), axis=1)
        sizes = np.minimum(sizes, abs(deviations - shared))
    untied = np.unique(inliers.y, return_index=True)[1]
    if len(untied) >= LEAST_FOR_SPIKES:
        limit = _gap(np.sort(sizes[untied]), SPIKE_GAP, int(MOST_OUTLIER_SHARE * len(untied)))
        fences = fences._replace(deviation=limit)
        if (spikes := sizes > limit).mean() <= MOST_OUTLIER_SHARE:
            is_outlier[indices[spikes]] = True
    return Detection(is_outlier, fences)


class Screen:
    """Some rows, to compare others with."""

    def __init__(self, fences: Fences, rows: Rows) -> None:
        self.fences, self.y, self.standard = fences, rows.y, self._standard(fences, rows.X)
        self.noise = np.median(rows.known + rows.share) if rows.size else 1.0

    def suspects(self, rows: Rows) -> bool:
        """Whether any new row may be an outlier. This quick test nearly always spares `detect`."""
        if len(self.y) < LEAST_FOR_SPIKES or self.fences.beyond(rows).any():
            return True
        return bool((abs(self.deviations(rows)) > self.fences.deviation).any())

    def deviations(self, rows: Rows, are_own: bool = False) -> Floats:
        """Each y less the median of its nearest rows', and less if its own noise is large."""
        standard = self.standard if are_own else self._standard(self.fences, rows.X)
        squares = cdist(standard, self.standard, "sqeuclidean")
        if are_own:
            np.fill_diagonal(squares, np.inf)
        nearest = self.y[squares.argpartition(N_NEIGHBOURS)[:, :N_NEIGHBOURS]]
        nearest.sort()
        relative = np.maximum((rows.known + rows.share) / self.noise, 1.0)
        return (rows.y - nearest[:, N_NEIGHBOURS // 2]) / np.sqrt(relative)

    @staticmethod
    def _standard(fences: Fences, X: Floats) -> Floats:
        standard = (X[:, : len(fences.scale)] - fences.middle[:-1]) / fences.scale
        standard[np.isnan(standard)] = 0.0
        return standard


def _columns(rows: Rows, n_inputs: int) -> Floats:
    return np.concatenate([rows.X[:, :n_inputs], rows.y[:, None]], axis=1)


def find_fence(column: Floats) -> tuple[float, float]:
    """The column's middle, and how far from it a value may lie.

    Many distinct values beyond a gap, or one that is common, are no accident.
    """
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(values) < LEAST_VALUES:
        return 0.0, np.inf
    middle = values[len(values) // 2]
    order = np.argsort(distances := abs(values - middle))
    rare = np.cumsum(counts[order[::-1]]) <= max(MOST_OUTLIER_SHARE * len(column), 1)
    gap = COLUMN_GAP if len(values) >= LEAST_FOR_SPIKES else COLUMN_GAP**2
    return middle, _gap(distances[order], gap, min(int(rare.sum()), MOST_CODES, len(values) // 4))


def _gap(sizes: Floats, least_ratio: float, most_beyond: int) -> float:
    """Where the lowest wide gap among the largest of these sorted sizes ends."""
    logs = np.log(np.maximum(sizes, 1e-12 * sizes[-1] + 1e-300))
    below = np.arange(len(logs) - 1 - most_beyond, len(logs))
    # Hill's estimate of the tail's step, from the tenth of the sizes just below each.
    count = max(len(logs) // 10, 1)
    sums = np.cumsum(np.r_[0.0, logs])
    steps = (sums[below + 1] - sums[below + 1 - count]) / count - logs[below - count]
    steps /= np.sqrt(np.maximum(len(logs) - 1 - below, 1))  # chance seldom cuts off many at once
    limits = logs[below] + np.maximum(np.log(least_ratio), TAIL_STEPS * steps * (count > 1))
    return float(np.exp(limits[np.argmax(np.r_[logs[below[1:]], np.inf] > limits)]))
