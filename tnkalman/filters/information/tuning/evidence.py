"""Tells when a search could do clearly better than the filter that is running."""

from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.outliers import MOST_OUTLIERS, starts_a_run
from tnkalman.filters.information.settings import SEARCHES
from tnkalman.filters.information.tuning.coverage import is_off_ground
from tnkalman.filters.information.tuning.set_aside import has_missed_structure
from tnkalman.filters.information.tuning.state import Reason, Tuning
from tnkalman.validation import Floats, Integers

LEAST_STEP, STEP_IN_STANDARD_ERRORS = 0.5, 5.0
"""The least step in the errors' scores. For normal errors, that is twice the variance."""
FLOOR = 0.1
"""An error's score is the logarithm of its square plus this share of the noise variance."""
N_STILL = 64
"""A step must still show in this many latest rows, or it was a burst."""
SOME_NEW_GROUND, MOSTLY_NEW_GROUND = 0.25, 0.75
"""The share of the landmarks off the last search's ground that is weak evidence, and strong."""
FEW_ROWS, PATH_GROWTH = 1024, 1.2
"""While a dense path tells no more than so many rows would, a growth by this is weak evidence.
A doubling is strong."""
EFFORT_A_ROW, WAITS = 0.2, (256, 2**14)
"""Weak evidence waits until the rows have paid this much each for the last search, within these
bounds. The wait doubles with each search that finds nothing better."""
STRONG = 16.0
"""Strong evidence shortens the wait by this factor, and a step in the errors by its strength."""


class Step(NamedTuple):
    """Errors have been larger from some row on, or smaller."""

    onset: int
    """The index of that row among the kept ones."""
    strength: float
    """The ratio of the larger squared errors to the smaller ones, over the least that counts."""


def find_step(rows: Integers, errors: Floats, noise: float, upward: bool = True) -> Step | None:
    """The likeliest step in the size of these rows' errors, if it is clear and has outlasted
    a burst."""
    if len(rows) <= MOST_OUTLIERS:
        return None
    scores = np.log(errors[rows] ** 2 + FLOOR * noise) * (1 if upward else -1)
    n_before, sums = np.arange(1, len(scores)), np.cumsum(scores)[:-1]
    n_after = len(scores) - n_before
    steps = (scores.sum() - sums) / n_after - sums / n_before
    clarity = steps / np.sqrt(1 / n_before + 1 / n_after)
    best = int(clarity.argmax())
    step = min(steps[best], scores[-N_STILL:].mean() - sums[best] / n_before[best])
    is_clear = step > LEAST_STEP and clarity[best] > STEP_IN_STANDARD_ERRORS * scores.std()
    if not is_clear or n_after[best] < MOST_OUTLIERS:
        return None
    return Step(int(rows[best + 1]), float(np.exp(step - LEAST_STEP)))


def reason_to_search(tuning: Tuning) -> Reason | None:
    kept, last = tuning.kept, tuning.last_search
    n_rows = int(kept.number[-1]) + 1
    wait = max(last.effort / EFFORT_A_ROW, WAITS[0]) * 2 ** min(last.n_lost, 32)
    waited = (n_rows - last.n_rows) / min(wait, WAITS[1])
    rows = np.flatnonzero(~kept.is_outlier | starts_a_run(kept.y))  # an error code counts once
    if rise := find_step(rows, kept.errors, tuning.noise):
        n_seen = last.n_rows - kept.number[rise.onset]
        came_too_soon = 0 < n_seen < MOST_OUTLIERS
        if (came_too_soon or waited * rise.strength >= 1) and n_rows - last.n_rows >= n_seen:
            return Reason.RISEN_ERRORS
    if waited * STRONG < 1:
        return None
    if has_missed_structure(kept.take(kept.number >= last.n_rows)):
        return Reason.MISSED_STRUCTURE
    if len(last.landmarks):  # a basis that is given cannot follow new ground
        share = is_off_ground(tuning.ground.landmarks, last.landmarks).mean()
        if share > (SOME_NEW_GROUND if waited >= 1 else MOSTLY_NEW_GROUND):
            return Reason.NEW_GROUND
    n_counted, n_new = n_rows - tuning.n_uncounted, n_rows - last.n_rows
    tells_little = SEARCHES[-1] < n_counted < FEW_ROWS * tuning.usual_persistence
    has_grown = 2 * n_new >= n_counted or (waited >= 1 and n_rows >= PATH_GROWTH * last.n_rows)
    return Reason.MORE_ROWS if tells_little and has_grown else None
