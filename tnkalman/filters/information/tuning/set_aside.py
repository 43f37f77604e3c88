"""Applies the rule for outliers to the kept rows as a whole, before a search learns from them.

Their inputs are at hand here. So rows that the rule would set aside are real after all, if they
keep coming at the same inputs.
"""

import numpy as np

from tnkalman.filters.information.outliers import (
    GAP,
    LEAST_SURPRISE,
    MOST_OUTLIERS,
    MOST_SHARE,
    Deviations,
    starts_a_run,
)
from tnkalman.filters.information.rows import LARGEST
from tnkalman.filters.information.settings import EXACT_ROWS
from tnkalman.filters.information.tuning.kept_rows import KeptRows
from tnkalman.validation import Floats, Integers, Mask

UNEXPLAINED = 0.25
"""A filter explains a row if it errs by less than this share of the distance from the median."""
CHANCE = 1e-3
"""The chance that outliers seem to depend on some input, and so are taken for part of the
function."""


def screen(kept: KeptRows, errors: Floats, variances: Floats, unseen: Floats | float) -> Mask:
    """The outliers, given the running filter's errors, its variances, and what it adds to those on
    new ground. It may have learnt some, which then stand out only from the median. But rows that it
    explains are part of the function."""
    found, plain = find_outliers(kept, errors, variances + unseen), from_median(kept)
    if kept.size < EXACT_ROWS:  # on few rows, it can explain anything
        return found | find_outliers(kept, plain)
    is_unexplained = abs(errors) > UNEXPLAINED * abs(plain)
    return found | (is_unexplained & find_outliers(kept, plain, unseen))


def find_outliers(kept: KeptRows, errors: Floats, variances: Floats | float = 0.0) -> Mask:
    """The outliers by the errors of some predictions, which have these variances beside the noise.
    The noise is read off the errors, since outliers may have raised the filter's own."""
    noise, prior = np.maximum(kept.noise, _usual(kept, errors) ** 2), np.full(kept.size, LARGEST)
    deviations = Deviations.of(kept.y, kept.y - errors, variances + 0 * prior, noise, prior)
    is_outlier = deviations.added_noise(kept.size, MOST_OUTLIERS, most=kept.size) > 0

    # A run that has ended was a burst, however long. One that goes on and on is a change.
    onset = kept.size - np.cumsum(np.append(0, is_outlier[::-1] - 0.5)).argmax()
    if np.count_nonzero((is_outlier & starts_a_run(kept.y))[onset:]) >= MOST_OUTLIERS:
        is_outlier[onset:] = False

    # Those on the two sides of a gap are judged apart, so that a peak does not vouch for a code.
    found = np.flatnonzero(is_outlier)[np.argsort(abs(errors[is_outlier]))]
    sizes = abs(errors[found])
    for group in np.split(found, np.flatnonzero(sizes[1:] > GAP * sizes[:-1]) + 1):
        is_outlier[group] = not _depend_on_inputs(np.sort(group), kept.X)
    return is_outlier


def has_missed_structure(kept: KeptRows) -> bool:
    """Whether errors as large as an outlier's keep coming at the same inputs."""
    least = max(LEAST_SURPRISE * _usual(kept, kept.errors), 2 * _usual(kept, from_median(kept)))
    return _depend_on_inputs(np.flatnonzero(abs(kept.errors) > least), kept.X)


def from_median(kept: KeptRows) -> Floats:
    """The errors of the one prediction that no outlier can have harmed."""
    return kept.y - np.median(kept.y[starts_a_run(kept.y)])


def _usual(kept: KeptRows, errors: Floats) -> float:
    """A size of error that outliers cannot raise, since they are too few."""
    sizes = abs(errors[starts_a_run(kept.y)])
    return np.quantile(sizes, 1 - MOST_SHARE, method="higher") or np.inf


def _depend_on_inputs(chosen: Integers, X: Floats) -> bool:
    """Test this by the Kolmogorov-Smirnov distance between an input's chosen values and all of
    them. A run counts once, since on a path any run has inputs of its own."""
    firsts = np.sort(X[chosen[np.diff(chosen, prepend=-2) > 1]], axis=0)
    if not len(firsts):
        return False
    distance = max(
        abs(
            np.searchsorted(own, x, "right") / len(own) - np.searchsorted(x, x, "right") / len(x)
        ).max()
        for own, x in zip(firsts.T, np.sort(X, axis=0).T)
    )
    return bool(2 * X.shape[1] * np.exp(-2 * len(firsts) * distance**2) < CHANCE)
