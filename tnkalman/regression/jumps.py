"""A sudden, lasting change in the level of y, as when a sensor is set anew.

A drift that is wide enough to follow it would blur every other row. So the rows before it are moved
by its height instead, and all that was learnt from them still holds.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.neighbours import Hidden
from tnkalman.regression.prediction.gp import MEASUREMENT
from tnkalman.regression.prediction.predictor import Fit, Predictor
from tnkalman.regression.prediction.train import Train
from tnkalman.scales import center_and_scale
from tnkalman.validation import Floats

LEAST_ROWS = 8
"""The fewest rows on either side of a jump."""
LEAST_HEIGHT = 4.0
"""The smallest jump, in standard deviations of the errors that it leaves."""
FURTHEST = 2.0
"""How far in x the later rows may lie from the earlier ones, as a multiple of their own spacing."""


class Jump(NamedTuple):
    number: int
    """The number of the first row after the jump."""
    height: float

    def apply(self, rows: Rows, fit: Fit) -> tuple[Rows, Fit]:
        assert fit.train is None or isinstance(fit.train, Train)
        is_before = np.cumsum(rows.number == self.number) == 0
        y, fitted = rows.y + self.height * is_before, rows.fitted + self.height
        prior = fit.prior._replace(linear_trend=fit.prior.linear_trend.shift(self.height))
        train = fit.train and fit.train._replace(
            linear_trend=fit.train.linear_trend.shift(self.height)
        )
        return rows._replace(y=y, fitted=fitted), fit._replace(prior=prior, train=train)


def find_latest_jump(predictor: Predictor, rows: Rows, count: int) -> Jump | None:
    """Look for a jump among the last `count` of the predictor's rows, which it forecasts from those
    before them."""
    fit, gp, count = predictor.fit, predictor.gp, min(count, rows.size // 2)
    if count < 2 * LEAST_ROWS or fit.prior.units.has_clock:
        return None
    if fit.train and not isinstance(fit.train, Train):
        return None
    indices = np.arange(rows.size - count, rows.size)
    hidden = Hidden(np.full(count, indices[0]), np.full(count, rows.size))
    made = predictor.predict_held_out(gp.take(indices), hidden)[MEASUREMENT]
    errors, weights = made.y - fit.blends[MEASUREMENT](made.parts), 1 / made.variance

    # The best step, by weighted least squares.
    sums, masses = (np.cumsum(each[::-1])[::-1] for each in (weights * errors, weights))
    first = int(np.argmax(sums**2 / masses))
    height = sums[first] / masses[first]
    left = errors - height * (np.arange(count) >= first)
    if min(first, count - first) < LEAST_ROWS:
        return None
    if abs(height) < LEAST_HEIGHT * max(np.sqrt(np.mean(s**2)) for s in np.split(left, [first])):
        return None
    if not _revisits(rows.X[indices[0] - count :], count, count + first):
        return None
    return Jump(int(rows.number[indices[first]]), float(height))


def _revisits(X: Floats, n_earlier: int, first_later: int) -> bool:
    """Whether the later rows lie among the earlier ones. Otherwise x may be what changed y."""
    center, scale = center_and_scale(X)
    standard = np.nan_to_num((X - center) / scale)
    distances = cdist(standard, standard[:n_earlier])
    np.fill_diagonal(distances, np.inf)
    nearest = distances.min(axis=1)
    return bool(np.median(nearest[first_later:]) <= FURTHEST * np.median(nearest[:n_earlier]))
