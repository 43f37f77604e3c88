"""The TNIF's one rule for outliers, which serves waiting rows, steps, `smooth`, `merge` and Dask.

A row's surprise is its error in standard deviations. An outlier is one of few rows with a large
surprise, and its error also exceeds the spread of y. If the prior allows such an error, the row may
lie on a narrow peak or after a change of the function. It is then an outlier only if a wide gap
parts it from the other rows, and the adjacent rows do not share it.

An outlier's squared error is added to its noise, so that it counts for nearly nothing. No other row
is touched.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tnkalman.filters.information.per_row import joined
from tnkalman.validation import Floats

LEAST_SURPRISE = 10.0
GAP = 3.0
"""The least ratio between the surprises on the two sides of a gap."""
MOST_SHARE, MOST_OUTLIERS = 1 / 3, 256
"""The most outliers among the rows that are compared, as a share and as a count. Any more
are no accident."""
RUN, RUN_WINDOW = 4, 7
"""If `RUN` of `RUN_WINDOW` adjacent rows are beyond the gap, the function has changed."""


class Deviations(NamedTuple):
    """How far rows lie from their predictions. Each field has a value for each row."""

    surprises: Floats
    y: Floats
    errors: Floats
    prior_stds: Floats
    """The prior standard deviations of y. Rows are compared in these units, since a derivative's
    are not a value's."""

    @classmethod
    def of(
        cls, y: Floats, mean: Floats, variance: Floats, noise: Floats, prior: Floats
    ) -> "Deviations":
        """Measure the deviations from a prediction's mean and latent variance, and the
        prior's latent variance."""
        errors = y - mean
        return cls(abs(errors) / (variance + noise) ** 0.5, y, errors, (prior + noise) ** 0.5)

    def followed_by(self, *later: "Deviations") -> "Deviations":
        return Deviations(*map(joined, zip(self, *later)))

    def added_noise(self, count: int) -> Floats:
        """The noise to add to each of the last `count` rows: an outlier's squared error,
        and otherwise 0."""
        last = slice(len(self.y) - count, None)
        if not (self.surprises[last] > LEAST_SURPRISE).any():
            return np.zeros(count)
        n_usual = len(self.y) - min(int(MOST_SHARE * len(self.y)), MOST_OUTLIERS)
        y, errors = self.y / self.prior_stds, abs(self.errors) / self.prior_stds
        spread = 2 * np.sort(abs(y - np.median(y)))[n_usual - 1]

        largest = np.sort(self.surprises)[n_usual - 1 :]
        limits = np.maximum(GAP * largest, LEAST_SURPRISE)
        is_beyond_gap = self.surprises >= largest[1:][largest[1:] > limits[:-1]].min(initial=np.inf)
        runs = sliding_window_view(np.pad(is_beyond_gap, (RUN_WINDOW - 1, 0)), RUN_WINDOW)
        is_alone = is_beyond_gap & (runs.sum(axis=1) < RUN)
        is_impossible = (self.surprises > limits[0]) & (errors > LEAST_SURPRISE)
        return (((is_alone | is_impossible) & (errors > spread)) * self.errors**2)[last]

    def added_noise_in_turn(self, count: int) -> Floats:
        """The noise to add, with each row compared to those before it alone."""
        result, first = np.zeros(count), len(self.y) - count
        for row in np.flatnonzero(self.surprises[first:] > LEAST_SURPRISE):
            result[row] = Deviations(*(each[: first + row + 1] for each in self)).added_noise(1)[0]
        return result
