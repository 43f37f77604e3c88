"""Where a filter has had rows."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.remainder import BeyondRange
from tnkalman.filters.information.tuning.coverage import choose_landmarks
from tnkalman.filters.information.tuning.sites import MARGIN
from tnkalman.validation import Floats

FAR = 10.0


class Ground(NamedTuple):
    landmarks: Floats
    """Inputs of rows that are spread over all that was seen. They show holes and corners."""
    box: Floats
    """The least and the greatest value of each input. Among many inputs, landmarks would not show
    that a single one has moved."""
    spacing: float

    @classmethod
    def none(cls, n_inputs: int) -> "Ground":
        return cls(np.empty((0, n_inputs)), np.empty((0, n_inputs)), 0.0)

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
        return Ground(landmarks, box, float(spacing))

    def remainder(self, basis: LearntBasis, waiting: Floats, in_turn: Floats) -> BeyondRange:
        """The process beyond the box of all rows, with those that wait. Rows that come `in_turn`
        each have a box of their own, which holds those before them."""
        seen = np.vstack([self.box, waiting])
        low, high = (
            extreme.accumulate(np.vstack([extreme.reduce(seen), in_turn[:-1]]))
            for extreme in (np.minimum, np.maximum)
        )
        box = np.array([_along(basis, low), _along(basis, high)])
        return BeyondRange(basis, box + MARGIN * (box - box[::-1]))

    def holds(self, X: Floats) -> bool:
        return not np.count_nonzero((self.box[0] > X) | (self.box[1] < X))


def _along(basis: LearntBasis, X: Floats) -> Floats:
    return np.minimum(np.maximum(basis._along_axes(X), -FAR), FAR)
