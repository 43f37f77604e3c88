"""A bank of dynamic linear models (West and Harrison, 1997) of what a TNIF's mean m leaves over:

    y_t - m_t = h_t^T s_t + noise,    s_t = rho s_(t-1) + shocks

The state s is a level, a gain on m, and a slope for each input. The members differ in rho and in
the stationary variances V of s. Those are in units of the noise, so no member needs a scale.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.calibration import TINY
from tnkalman.likelihood.kernel import add_to_diagonal
from tnkalman.validation import Floats

MOST_ROWS = 64
"""The most rows that are filtered at once."""
_RATES, _LEVELS, _GAINS, _SLOPES, _IGNORES_MEAN = np.array(
    [
        (0.997, 100, 10, 100, 0),  # a quick drift that lasts
        (0.997, 0.1, 1, 1, 0),  # a slow one
        (0.8, 100, 10, 10, 0),  # one that passes
        (0.95, 1, 100, 100, 0),  # one of the function's shape
        (0.999, 1, 3, 10, 0.5),  # a mean that is only half to be trusted
        (0.9995, 10, 0, 100, 1),  # a plane through y itself
        (0.9999, 1e7, 0, 0, 1),  # the last value
    ]
).T
N_MEMBERS = len(_RATES)
_POWERS = _RATES[:, None] ** np.arange(MOST_ROWS + 1)
_BY_LAG = _RATES[:, None, None] ** abs(np.arange(MOST_ROWS)[:, None] - np.arange(MOST_ROWS))
MEMORY = 1000
"""About how many rows give the centre and the spread of m and of each input."""
FARTHEST = 4.0
"""Beyond this many standard deviations, a regressor stays as it is."""


class Bank(NamedTuple):
    """The members' beliefs about the state at the next row."""

    means: Floats
    """Shape (members, state)."""
    explained: Floats
    """V less the state's covariance: shape (members, state, state)."""
    variances: Floats
    """The diagonal of V: shape (members, 1, state)."""
    last_stds: Floats
    """The latest row's predictive standard deviation under each member."""
    center: Floats
    """That of m and of each input."""
    spread: Floats
    n_rows: int = 0

    @classmethod
    def first(cls, n_inputs: int) -> "Bank":
        variances = np.column_stack([_LEVELS, _GAINS, *[_SLOPES / n_inputs] * n_inputs])
        zeros, ones = np.zeros((N_MEMBERS, *(n_inputs + 2,) * 2)), np.ones(N_MEMBERS)
        return cls(zeros[:, 0], zeros, variances[:, None], ones, *np.zeros((2, n_inputs + 1)))

    def corrections(self, regressors: Floats) -> Floats:
        """What each member adds to m, were each of these the next row: shape (members, rows).
        `regressors` has m and the inputs as its columns."""
        return self.means @ self._design(regressors).T - self._ignored(regressors)

    def after(self, regressors: Floats, errors: Floats) -> tuple["Bank", Floats]:
        """The bank after some rows on which m made these errors, and each member's error on each
        row from all before it. This is the Kalman filter, taken for all the rows at once."""
        count, H = len(errors), self._design(regressors)
        decay, known = _POWERS[:, :count, None], H @ self.explained
        prior, known = H * self.variances, decay * known
        covariance = prior @ H.T
        covariance *= _BY_LAG[:, :count, :count]
        covariance -= known @ (decay * H).mT
        innovations = errors + self._ignored(regressors) - (self.means @ H.T) * decay[..., 0]
        last = _POWERS[:, count, None]
        with_next = _POWERS[:, count:0:-1, None] * prior - last[..., None] * known
        stds, whitened = _whiten(covariance, np.concatenate([innovations[..., None], with_next], 2))
        gained = whitened.mT @ whitened if count > 1 else whitened.mT * whitened
        means = last * self.means + gained[:, 0, 1:]
        explained = (last * last)[..., None] * self.explained + gained[:, 1:, 1:]
        after = Bank(means, explained, self.variances, stds[:, -1], *self[4:])
        return after, stds * whitened[..., 0]

    def later(self, n_rows: int) -> "Bank":
        """The bank after so many rows without a reading."""
        decay = _RATES[:, None] ** n_rows
        return self._replace(
            means=decay * self.means, explained=decay[..., None] ** 2 * self.explained
        )

    def through(self, regressors: Floats, y: Floats) -> "Bank":
        """The bank with levels that make the forecasts for one row y: one value, or one each."""
        levels = self.means[:, 0] + (y - self.forecasts(regressors))
        return self._replace(means=np.column_stack([levels, self.means[:, 1:]]))

    def forecasts(self, regressors: Floats) -> Floats:
        """Each member's, for one row."""
        return regressors[0, 0] + self.corrections(regressors)[:, 0]

    def centered_on(self, regressors: Floats) -> "Bank":
        """The bank with these rows in its centre and spread, and the same last forecast."""
        n_rows = self.n_rows + len(regressors)
        share = len(regressors) / min(n_rows, MEMORY)
        center = self.center + share * (regressors.sum(axis=0) / len(regressors) - self.center)
        squares = np.vecdot(offsets := regressors - center, offsets, axis=0) / len(regressors)
        spread = np.sqrt((1 - share) * self.spread**2 + share * squares)
        after, last = self._replace(center=center, spread=spread, n_rows=n_rows), regressors[-1:]
        return after.through(last, self.forecasts(last))

    def _design(self, regressors: Floats) -> Floats:
        H = np.ones((len(regressors), self.means.shape[1]))
        standard = (regressors - self.center) / (self.spread + TINY)
        H[:, 1:] = np.minimum(np.maximum(standard, -FARTHEST), FARTHEST)
        return H

    def _ignored(self, regressors: Floats) -> Floats:
        return _IGNORES_MEAN[:, None] * (regressors[:, 0] - self.center[0])


def _whiten(covariances: Floats, columns: Floats) -> tuple[Floats, Floats]:
    """The diagonal of L, and L^-1 times the columns, for L L^T = covariance + I."""
    if covariances.shape[1] == 1:
        stds = np.sqrt(covariances + 1)
        return stds[..., 0], columns / stds
    roots = [NUMPY.cholesky(each.T) for each in add_to_diagonal(covariances, np.ones(()))]
    whitened = list(map(NUMPY.solve_lower, roots, columns))
    return np.array([root.diagonal() for root in roots]), np.array(whitened)
