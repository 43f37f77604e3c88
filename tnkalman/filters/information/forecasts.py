"""Forecasts a stream's next rows: the TNIF's mean, plus the drift that its errors show.

The members of the `Bank` and the plain mean are weighed by their recent squared errors. The
correction that results fades with the horizon as it has faded from row to row, and the variance
passes from that of the next row's errors to that of the plain mean's.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.drift import MOST_ROWS, N_MEMBERS, Bank
from tnkalman.filters.information.outliers import LEAST_SURPRISE
from tnkalman.filters.information.settings import FIRST_BLOCK
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.tuning.state import Reason, Tuning
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.validation import Floats

DECAY = 0.98
"""What a row leaves of each running mean."""
SHARPNESS = 8
"""The power of a member's mean squared error by which its weight falls."""
PRIOR_WEIGHTS = np.array([4.0] + [1.0] * N_MEMBERS)[:, None]
"""The plain mean comes first. Without its lead, chance would add noise to it on independent
rows."""
QUIET, WIDENING = 0.75, 1.2
"""An error is wild if it is an outlier beside the recent ones. Those are taken to be at least this
share of the TNIF's own std, since a quiet stretch may end. Each wild one widens the variance."""
LARGEST_ERROR = 100.0
"""The most of those stds that a member's error counts, or it would rule the means for long."""
FRESH_START = 100.0
"""If the noise falls by this factor, the earlier errors were those of a filter that was lost."""
LEAST_SCALE, SLOWEST_FADING = 1e-8, 0.995
_LAGS = np.arange(MOST_ROWS + 1) - np.arange(MOST_ROWS + 1)[:, None]
_RUNNING = np.triu(DECAY ** abs(_LAGS)) * np.r_[1.0, [1 - DECAY] * MOST_ROWS][:, None]


class PredictedRows(NamedTuple):
    """Rows with the TNIF's prediction of each. `regressors` has its mean and the inputs."""

    regressors: Floats
    y: Floats
    noise: Floats
    variance: Floats
    """That of a reading, with the noise's profile."""
    stds: Floats
    """The TNIF's own, without that profile."""

    def take(self, which: slice) -> "PredictedRows":
        return PredictedRows(*(column[which] for column in self))


class Follower(NamedTuple):
    """The bank, and running means of how it has done."""

    bank: Bank
    losses: Floats
    """A column of the squared errors of the plain mean and of each member, over the noise."""
    moments: Floats
    """A column of the squared errors of the forecast and of the plain mean, the correction's
    square, and its product with the one before. They are over the TNIF's own predictive
    variance."""
    correction: float = 0.0
    wild: tuple[float, float] = (0.0, 0.0)
    """The y and the forecast's error of the latest row, if that was wild."""
    n_skipped: int = 0
    """The rows without a reading that the bank has yet to pass."""

    @classmethod
    def first(cls, n_inputs: int) -> "Follower":
        moments = np.array([[1.0], [1.0], [0.0], [0.0]])
        return cls(Bank.first(n_inputs), np.ones((N_MEMBERS + 1, 1)), moments)

    def forecast(
        self, regressors: Floats, latent: Floats, noise: Floats, noisy: bool
    ) -> Prediction:
        near, far, square, product = self.moments[:, 0].tolist()
        rate = min(max(product / (square + TINY), 0.0), SLOWEST_FADING)
        ahead = np.arange(self.n_skipped, self.n_skipped + len(latent))
        # A smooth drift's error grows faster than a random walk's, hence twice the rate.
        known = min(rate**2, max(1 - near / (far + TINY), 0.0))
        fading, share = rate**ahead, known ** (2 * ahead)
        weights = _weights(self.losses)[1:, 0]
        mean = regressors[:, 0] + fading * (weights @ self.bank.corrections(regressors))
        usual = latent + noise
        carried = max(near, LEAST_SCALE) * share * usual
        variance = carried + (1 - share) * np.maximum(far * usual, latent + far * noise)
        if not noisy:
            of_drift = weights @ (1 - self.bank.last_stds**-2) * carried
            variance = np.minimum(latent + of_drift, variance)
        return Prediction(mean, variance)

    def after(self, rows: PredictedRows) -> "Follower":
        """The follower after up to `MOST_ROWS` rows."""
        after, errors, is_wild = self._after_all(rows)
        if True not in is_wild:
            return after
        count = is_wild.index(True)
        before = self.after(rows.take(slice(count))) if count else self
        row, rest = rows.take(slice(count, count + 1)), rows.take(slice(count + 1, None))
        (last_y, last_error), y, error = before.wild, float(row.y[0]), float(errors[count])
        if y == last_y and last_error:  # an error code, which says nothing of the noise
            after = before._replace(n_skipped=before.n_skipped + 1)
        elif abs(error - last_error) < abs(error) / 2:  # a jump, which the plain mean has missed
            bank = before.bank.later(before.n_skipped).through(row.regressors, row.y)
            losses = before.losses * np.c_[[LEAST_SURPRISE] + [1] * N_MEMBERS]
            after = before._replace(bank=bank, losses=losses, n_skipped=0)
        else:
            wider = before.moments * np.c_[[WIDENING, WIDENING, 1, 1]]
            after = before._replace(moments=wider, n_skipped=before.n_skipped + 1)
        after = after._replace(wild=(y, error))
        return after.after(rest) if len(rest.y) else after

    def _after_all(self, rows: PredictedRows) -> tuple["Follower", Floats, list[bool]]:
        """Also the forecasts' errors, and whether each is wild."""
        regressors, y, noise, variance, stds = rows
        bank = self.bank.later(self.n_skipped) if self.n_skipped else self.bank
        bank, errors = bank.after(regressors, plain := y - regressors[:, 0])
        errors = np.concatenate([plain[None], errors])
        sizes = np.minimum(abs(errors), LARGEST_ERROR * stds)
        losses = _running(self.losses, sizes * sizes / noise)
        own = np.vecdot(_weights(losses[:, :-1]), errors, axis=0)
        scaled = np.array([own, sizes[0], plain - own]) / np.sqrt(variance)
        lagged = scaled[2:] * np.concatenate([[self.correction], scaled[2, :-1]])
        moments = _running(self.moments, np.concatenate([scaled * scaled, lagged]))
        least = LEAST_SURPRISE * np.maximum(np.sqrt(moments[0, :-1] * variance), QUIET * stds)
        after = Follower(bank, losses[:, -1:], moments[:, -1:], float(scaled[2, -1]))
        return after, own, (abs(own) > least).tolist()


@dataclass(frozen=True, eq=False)
class Forecaster:
    """A follower, and the rows that it has yet to take. It takes them in tiles at fixed counts,
    which costs little and cannot depend on the batching. A forecast takes them one by one."""

    follower: Follower
    pending: Floats
    """Fewer than `MOST_ROWS` rows of y, the declared noise, the latent variance, m and the
    inputs."""
    latest: Floats
    """The inputs of the latest row, of shape (1, n_inputs)."""
    so_far: list[tuple[int, Follower]] = field(default_factory=list, compare=False)
    """How many pending rows the latest forecast took, and the follower after them."""

    @classmethod
    def first(cls, n_inputs: int) -> "Forecaster":
        return cls(Follower.first(n_inputs), np.empty((0, 4 + n_inputs)), np.zeros((1, n_inputs)))

    def forecast(self, tuning: Tuning, X: Floats, made: Prediction, noisy: bool) -> Prediction:
        """From the prediction that was `made` for the next rows."""
        count, follower = self.so_far[0] if self.so_far else (0, self.follower)
        for index in range(count, len(self.pending)):
            follower = _after(follower, tuning, self.pending[index : index + 1])
        self.so_far[:] = [(len(self.pending), follower)]
        regressors = np.concatenate([made.mean[:, None], tuning.without_seams(X)], axis=1)
        noise = tuning.noise * tuning.profile(regressors)
        return follower.forecast(regressors, made.variance, noise, noisy)

    def with_rows(self, tuning: Tuning, rows: Measurements, made: Prediction) -> "Forecaster":
        columns = np.array([rows.y, rows.noise, made.variance, made.mean]).T
        new = np.concatenate([columns, tuning.without_seams(rows.X)], axis=1)
        pending, latest = np.concatenate([self.pending, new]), rows.X[-1:].copy()
        if len(pending) < MOST_ROWS:
            return Forecaster(self.follower, pending, latest, self.so_far.copy())
        *tiles, rest = np.split(pending, range(MOST_ROWS, len(pending) + 1, MOST_ROWS))
        follower = self.follower
        for tile in tiles:
            follower = _after_tile(follower, tuning, tile)
        return Forecaster(follower, rest.copy(), latest)

    def after_gap(self, tuning: Tuning, n_rows: int) -> "Forecaster":
        follower = _after_tile(self.follower, tuning, self.pending)
        follower = follower._replace(n_skipped=follower.n_skipped + n_rows)
        return Forecaster(follower, self.pending[:0], self.latest)

    def carried_over(self, old: InformationState, new: InformationState) -> "Forecaster":
        """What a new state has learnt of the drift must not count twice."""
        last, noise = new.tuning.last_search, new.tuning.noise
        is_change = last.reason is Reason.CHANGE and last.n_rows > old.tuning.last_search.n_rows
        if is_change or new.n_rows <= FIRST_BLOCK or FRESH_START * noise < old.tuning.noise:
            return Forecaster.first(self.latest.shape[1])
        follower = _after_tile(self.follower, old.tuning, self.pending)
        if _weights(follower.losses)[0, 0] < 0.5:  # else there is no drift to speak of
            inputs = new.tuning.without_seams(self.latest)
            before, after = (np.c_[each.predict(self.latest).mean, inputs] for each in (old, new))
            bank = follower.bank.through(after, follower.bank.forecasts(before))
            follower = follower._replace(bank=bank)
        return Forecaster(follower, self.pending[:0], self.latest)


def _after(follower: Follower, tuning: Tuning, rows: Floats) -> Follower:
    y, declared, latent, regressors = rows[:, 0], rows[:, 1], rows[:, 2], rows[:, 3:]
    noise = tuning.noise_of(declared)
    variance = latent + noise * tuning.profile(regressors)
    return follower.after(PredictedRows(regressors, y, noise, variance, np.sqrt(latent + noise)))


def _after_tile(follower: Follower, tuning: Tuning, rows: Floats) -> Follower:
    if not len(rows):
        return follower
    after = _after(follower, tuning, rows)
    return after._replace(bank=after.bank.centered_on(rows[:, 3:]))


def _running(means: Floats, values: Floats) -> Floats:
    """A column of running means, and what they are after each column of values."""
    count = values.shape[1] + 1
    return np.concatenate([means, values], axis=1) @ _RUNNING[:count, :count]


def _weights(losses: Floats) -> Floats:
    weights = PRIOR_WEIGHTS * ((losses.min(axis=0) + TINY) / (losses + TINY)) ** SHARPNESS
    return weights / weights.sum(axis=0)
