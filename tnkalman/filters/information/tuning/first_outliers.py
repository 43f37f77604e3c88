"""Outliers among the rows of a search, before there is a model that they could be compared with."""

import numpy as np

from tnkalman.filters.information.outliers import Deviations
from tnkalman.filters.information.rows import LARGEST
from tnkalman.validation import Floats, Mask

CHANCE = 1e-3
"""The chance that outliers seem to depend on some input, and so are taken for part of the
function."""


def outlier_noise(X: Floats, y: Floats) -> Floats:
    """The squared error of each outlier, and 0 for the other rows.

    The filter's rule compares the rows with their median, under a prior that allows anything. That
    leaves the rows beyond a gap. They are no outliers if the inputs tell them from the others.
    """
    median = np.full(len(y), np.median(y))
    spread = np.sort(abs(y - median))[2 * len(y) // 3] or np.inf
    noise, prior = np.full(len(y), spread**2), np.full(len(y), LARGEST)
    added = Deviations.of(y, median, np.zeros(len(y)), noise, prior).added_noise(len(y))
    return 0 * added if added.any() and _depends_on_inputs(added > 0, X) else added


def _depends_on_inputs(is_chosen: Mask, X: Floats) -> bool:
    """Test this by the Kolmogorov-Smirnov distance between an input's chosen values and all
    of them."""
    chosen = np.sort(X[is_chosen], axis=0)
    distance = max(
        abs(
            np.searchsorted(own, x, "right") / len(own) - np.searchsorted(x, x, "right") / len(x)
        ).max()
        for own, x in zip(chosen.T, np.sort(X, axis=0).T)
    )
    return bool(2 * X.shape[1] * np.exp(-2 * len(chosen) * distance**2) < CHANCE)
