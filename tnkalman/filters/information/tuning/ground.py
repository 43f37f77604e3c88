"""Where a filter has had rows, and the variance that it adds elsewhere.

A learnt prior describes the function where the rows were. It would carry that description on with
confidence: an input that has not mattered so far would matter nowhere. So away from its rows, the
filter adds the variance of a stationary kernel with the spread of y.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.bases.learnt import LearntBasis
from tnkalman.filters.information.tuning.coverage import choose_landmarks
from tnkalman.memo import Memo
from tnkalman.validation import Floats

LENGTHSCALE = 0.5
"""Along axes that run from -1 to 1."""
FAR = 10.0


class Ground(NamedTuple):
    landmarks: Floats
    """Inputs of rows that are spread over all that was seen. They show holes and corners."""
    box: Floats
    """The least and the greatest value of each input. Among many inputs, landmarks would not show
    that a single one has moved."""
    spacing: float
    memo: Memo
    """It remembers the landmarks' coordinates on a basis's axes."""

    @classmethod
    def none(cls, n_inputs: int) -> "Ground":
        return cls(np.empty((0, n_inputs)), np.empty((0, n_inputs)), 0.0, Memo())

    def with_rows(self, basis: LearntBasis, X: Floats, anew: bool = False) -> "Ground":
        """`anew` is for a basis whose axes have changed."""
        ends, landmarks, spacing = np.vstack([self.box, X]), self.landmarks, self.spacing
        box = np.array([ends.min(axis=0), ends.max(axis=0)])
        anew = anew or not len(landmarks)
        if not anew:
            X = X[cdist(_along(basis, X), _along(basis, landmarks)).min(axis=1) > spacing]
        if anew or len(X):
            candidates = np.unique(np.vstack([landmarks, X]), axis=0)
            chosen, spacing = choose_landmarks(_along(basis, candidates))
            landmarks = candidates[chosen]
        return Ground(landmarks, box, float(spacing), Memo())

    def variance(self, basis: LearntBasis, waiting: Floats, X: Floats, in_turn: bool) -> Floats:
        """The rows that wait count as seen. So do the earlier rows of X, if they come `in_turn`."""
        points, count = _along(basis, X), len(self.box) + len(waiting)
        landmarks = self.memo.get(basis, None, lambda: _along(basis, self.landmarks))
        nearest = cdist(points, landmarks).min(axis=1)
        is_outside = (self.box[0] > X) | (self.box[1] < X)
        if not np.count_nonzero(is_outside) and not np.count_nonzero(nearest > self.spacing):
            return np.zeros(len(X))

        seen = np.vstack(
            [_along(basis, np.vstack([self.box, waiting])), points[: in_turn * len(X)]]
        )
        last = count - 1 + in_turn * np.arange(len(X))
        low, high = np.minimum.accumulate(seen)[last], np.maximum.accumulate(seen)[last]
        outside = np.linalg.norm(points - points.clip(low, high), axis=1)

        if len(far := np.flatnonzero(nearest > self.spacing)):
            is_earlier = np.arange(len(self.box), len(seen)) <= last[far, None]
            to_rows = cdist(points[far], seen[len(self.box) :])
            nearest[far] = np.minimum(nearest[far], to_rows.min(1, initial=FAR, where=is_earlier))
        distance = np.maximum(outside, nearest - self.spacing)
        return -2 * basis._spread**2 * np.expm1(-0.5 * (distance / LENGTHSCALE) ** 2)

    def covariance(self, basis: LearntBasis, waiting: Floats, X: Floats) -> Floats:
        stds, points = np.sqrt(self.variance(basis, waiting, X, False)), _along(basis, X)
        return np.outer(stds, stds) * np.exp(-0.5 * (cdist(points, points) / LENGTHSCALE) ** 2)


def _along(basis: LearntBasis, X: Floats) -> Floats:
    return np.minimum(np.maximum(basis._along_axes(X), -FAR), FAR)
