"""Chooses rows that cover the ground of others, and tells which rows lie off that ground."""

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.filters.information.history import GOLDEN_RATIO
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats, Integers, Mask

MOST_LANDMARKS = 256
USUAL_GAPS = 0.9
"""The spacing of landmarks is the distance within which this share of them have another."""
OFF_SPACINGS, OFF_STDS = 2.0, 0.25
"""A row is off the ground if it is this many spacings from every landmark, or this many standard
deviations beyond the range of an input."""


def farthest_first(points: Floats, count: int) -> Integers:
    """The indices of at most this many points that cover the others, by Gonzalez's greedy rule."""
    chosen, nearest = [0], np.full(len(points), np.inf)
    while len(chosen) < min(len(points), count):
        np.minimum(nearest, cdist(points[chosen[-1], None], points, "sqeuclidean")[0], out=nearest)
        if not nearest[farthest := int(nearest.argmax())]:
            break
        chosen.append(farthest)
    return np.array(chosen)


def choose_landmarks(points: Floats) -> tuple[Integers, float]:
    """The indices of the landmarks among these points, and their spacing."""
    chosen = np.arange(len(points))
    if len(points) > MOST_LANDMARKS:
        chosen = farthest_first(points, MOST_LANDMARKS)
    distances = cdist(points[chosen], points[chosen])
    distances[distances == 0] = distances.max()
    return chosen, float(np.quantile(distances.min(axis=1), USUAL_GAPS))


def representative(X: Floats, numbers: Integers, count: int) -> Integers:
    """The indices of at most this many rows, in order. Half of them cover the ground, however few
    rows lay on some of it. The others are spread evenly over the rows' numbers, and so show where
    most rows lay."""
    if len(X) <= count:
        return np.arange(len(X))
    # A row's rank never changes, so old rows stay as dense as new ones.
    ranks = numbers * GOLDEN_RATIO % 1
    ranks[farthest_first(_standardized(X), count // 2)] = -1.0
    return np.sort(np.argsort(ranks, kind="stable")[:count])


def is_off_ground(X: Floats, ground: Floats) -> Mask:
    """For each row of X, whether it lies clearly away from the rows of `ground`."""
    points, others = np.split(_standardized(np.vstack([X, ground])), [len(X)])
    chosen, spacing = choose_landmarks(others)
    beyond = np.maximum(others.min(axis=0) - points, points - others.max(axis=0)).max(axis=1)
    return (beyond > OFF_STDS) | (
        cdist(points, others[chosen]).min(axis=1) > OFF_SPACINGS * spacing
    )


def _standardized(X: Floats) -> Floats:
    center, scale = center_and_scale(X)
    return (X - center) / scale
