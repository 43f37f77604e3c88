"""The trend under the GP, updated online by recursive least squares on what the GP leaves."""

from typing import NamedTuple

import numpy as np

from tnkalman.validation import Floats

REFRESH_ROWS = 64
"""The coefficients move once in this many rows, so the filter can take those as a batch."""


class Trend(NamedTuple):
    coefficients: Floats
    covariance: Floats
    """With the GP taken as known."""
    precision: Floats
    pull: Floats
    """The sum of h e / S over the rows since the coefficients last moved."""
    confounded: Floats
    """The covariance at the end of the warm-up, with the GP unknown too. Near the data the GP
    makes up for this error in the trend; far from them it does not."""

    def mean(self, h: Floats) -> Floats:
        return (h * self.coefficients).sum(axis=1)

    def observed(self, h: Floats, errors: Floats, variances: Floats) -> "Trend":
        precision, pull = self.precision.copy(), self.pull.copy()
        for row, error, variance in zip(h, errors, variances):
            precision += np.outer(row, row / variance)
            pull += row * (error / variance)
        return self._replace(precision=precision, pull=pull)

    def refreshed(self, prior_variances: Floats, forgetting: float) -> "Trend":
        covariance: Floats = np.linalg.inv(self.precision).astype(float)
        kept = forgetting**REFRESH_ROWS
        return self._replace(
            coefficients=self.coefficients + covariance @ self.pull,
            covariance=covariance,
            precision=kept * self.precision + np.diag((1 - kept) / prior_variances),
            pull=np.zeros_like(self.pull),
        )


def quadratic(h: Floats, matrix: Floats) -> Floats:
    """h^T matrix h, row by row, so that no row's result depends on the length of its batch."""
    return np.maximum(((h[:, None] @ matrix)[:, 0] * h).sum(axis=1), 0.0)
