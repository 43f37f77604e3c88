"""The TNIF's one rule for outliers, which serves waiting rows, steps, searches, `smooth`, `merge`
and Dask.

A row's surprise is its error in standard deviations. An outlier is one of few rows with a large
surprise, and its error also exceeds the spread of y. If the prior allows such an error, the row may
lie on a narrow peak or after a change of the function. It is then an outlier only if a wide gap
parts it from the other rows, and its run is no longer than a burst.

A run of rows with the same y counts as one. So a sensor's error code stays rare however long it
lasts, and failures between runs of zeros are not rare at all.

An outlier's squared error is added to its noise, so that it counts for nearly nothing. No other row
is touched.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.per_row import joined
from tnkalman.validation import Floats, Mask

LEAST_SURPRISE = 10.0
GAP = 3.0
"""The least ratio between the surprises on the two sides of a gap."""
MOST_SHARE, MOST_OUTLIERS = 1 / 3, 256
"""The most outliers among the rows that are compared, as a share and as a count. Any more
are no accident."""
SHORT_BURST = 3
"""The longest burst for a filter that keeps no rows, and so could not learn them later."""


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

    def added_noise(
        self, count: int, burst: int = SHORT_BURST, most: int = MOST_OUTLIERS
    ) -> Floats:
        """The noise to add to each of the last `count` rows: an outlier's squared error, and
        otherwise 0. `burst` is the longest run of outliers, and `most` their greatest number."""
        last = slice(len(self.y) - count, None)
        if not (self.surprises[last] > LEAST_SURPRISE).any():
            return np.zeros(count)
        is_first = starts_a_run(self.y)
        n_runs = np.count_nonzero(is_first)
        n_usual = n_runs - min(int(MOST_SHARE * n_runs), most)
        usual = np.argsort(self.surprises[is_first])[:n_usual]
        if not np.ptp(self.y[is_first][usual]):  # nothing is far from values without a spread
            return np.zeros(count)
        y, errors = (self.y / self.prior_stds)[is_first], abs(self.errors) / self.prior_stds
        spread = 2 * np.sort(abs(y - np.median(y)))[n_usual - 1]

        largest = np.sort(self.surprises[is_first])[n_usual - 1 :]
        limits = np.maximum(GAP * largest, LEAST_SURPRISE)
        is_beyond_gap = self.surprises > limits[:-1][largest[1:] > limits[:-1]].min(initial=np.inf)
        is_accident = is_beyond_gap
        if burst < MOST_OUTLIERS:  # a run may skip every other row
            in_run = np.convolve(is_beyond_gap, np.ones(2 * burst + 1))[: len(self.y)]
            is_accident = is_beyond_gap & (in_run <= burst)
        is_impossible = (self.surprises > limits[0]) & (errors > LEAST_SURPRISE)
        return (((is_accident | is_impossible) & (errors > spread)) * self.errors**2)[last]

    def added_noise_in_turn(self, count: int, burst: int = SHORT_BURST) -> Floats:
        """The noise to add, with each row compared to those before it alone."""
        result, first = np.zeros(count), len(self.y) - count
        for row in np.flatnonzero(self.surprises[first:] > LEAST_SURPRISE):
            so_far = Deviations(*(each[: first + row + 1] for each in self))
            result[row] = so_far.added_noise(1, burst)[0]
        return result


def starts_a_run(y: Floats) -> Mask:
    """Whether each value differs from the one before it."""
    return np.diff(y, prepend=np.nan) != 0
