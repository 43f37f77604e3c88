"""The latest errors that a TNIF made, on rows that stand for the ground that it has seen.

A row that repeats others, or is far noisier than the rest, says little of the filter's error
elsewhere. Such rows are thinned out, so that a long run of them cannot displace the others.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend
from tnkalman.filters.information.calibration import TINY, Scales, VarianceParts, fit_scales
from tnkalman.filters.information.gaussian import tiles_of
from tnkalman.filters.information.kernel import site_kernels
from tnkalman.filters.information.outliers import LEAST_SURPRISE, Deviations
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.trains.norms import site_norms
from tnkalman.trains.stacking import StackedFeatures
from tnkalman.validation import Floats, Integers, Mask

REPEAT_CORRELATION = 0.99
"""Rows whose prior correlation is above this repeat each other."""
THINNED_BELOW = 0.1
"""A row whose novelty is below this share of the history's mean is thinned in proportion."""
GOLDEN_RATIO = (1 + 5**0.5) / 2
N_ITERATIONS = 4


class ErrorHistory(NamedTuple):
    """The latest prediction errors. Each field has a value for each row. The first four are its
    `Deviations`, and the last four its `VarianceParts`."""

    surprises: Floats
    y: Floats
    errors: Floats
    prior_stds: Floats
    noise: Floats
    """Raised for an outlier."""
    novelty: Floats
    """The row's leverage, shared among the rows of its block that repeat it."""
    tangent: Floats
    outside: Floats
    prior: Floats
    far: Floats

    @classmethod
    def ones(cls, count: int = 0) -> "ErrorHistory":
        return cls(*np.ones((len(cls._fields), count)))

    @classmethod
    def of(
        cls, ops: Backend, rows: WhitenedRows, deviations: Deviations, parts: VarianceParts
    ) -> "ErrorHistory":
        repeats = np.concatenate([_count_repeats(ops, tile) for tile in tiles_of(rows.features)])
        novelty = parts.tangent / (parts.tangent + rows.noise) / repeats
        return cls(*deviations, rows.noise, novelty, *parts)

    @property
    def deviations(self) -> Deviations:
        return Deviations(*self[:4])

    @property
    def parts(self) -> VarianceParts:
        return VarianceParts(*self[-4:])

    def take(self, which: slice | Integers | Mask) -> "ErrorHistory":
        return ErrorHistory(*(each[which] for each in self))

    def latest(self, count: int) -> "ErrorHistory":
        return self.take(slice(max(len(self.errors) - count, 0), None))

    def thin(self, later: "ErrorHistory", n_rows: int) -> "ErrorHistory":
        """The errors of the later rows that may join the history. `n_rows` came before them."""
        if not len(self.errors):
            return later
        evenly_spread = (n_rows + np.arange(len(later.errors))) * GOLDEN_RATIO % 1
        return later.take(later.novelty >= evenly_spread * THINNED_BELOW * self.novelty.mean())

    def followed_by(self, later: "ErrorHistory", most: int) -> "ErrorHistory":
        """For each two errors that join, an old one leaves, since the train has improved since."""
        count = len(self.errors) + (len(later.errors) + 1) // 2
        return concatenate_histories(self, later).latest(min(count, most))

    def without_past_outliers(self) -> "ErrorHistory":
        """The history without the outliers that ordinary rows have followed."""
        is_ordinary = (self.surprises <= LEAST_SURPRISE) | (self.noise < self.errors**2)
        return self.take(is_ordinary | (np.cumsum(is_ordinary) == is_ordinary.sum()))

    def scales(self, independent_share: float) -> Scales:
        return fit_scales(self.errors, self.noise, self.parts, independent_share)

    def excess(self) -> float:
        """The squared error beyond the noise, as a share of the prior's variance. Rows count by
        their precision, so noisy ones do not blur what precise ones show."""
        excesses, estimate = self.errors**2 - self.noise, 0.0
        for _ in range(N_ITERATIONS if len(excesses) else 0):
            variances = self.noise + estimate * self.prior
            shares = self.prior / variances
            weights = shares / (shares.max() + TINY)
            estimate = max(float(weights @ (excesses / variances) / (weights @ shares + TINY)), 0.0)
        return estimate

    def normalized_error(self, scales: Scales) -> float:
        """The mean of the squared errors over their variances."""
        return float(np.mean(self.errors**2 / (scales.variance(self.parts) + self.noise)))


def concatenate_histories(*parts: ErrorHistory) -> ErrorHistory:
    return ErrorHistory(*map(np.concatenate, zip(*parts)))


def _count_repeats(ops: Backend, features: StackedFeatures) -> Floats:
    """For each row, how many of these it equals, itself included. Near 1, the product of the sites'
    correlations falls short of it by the sum of their shortfalls, which takes one product."""
    units = features.array / np.sqrt(site_norms(ops, features.array) + TINY)[..., None]
    joined: Array = units.swapaxes(0, 1).reshape(1, units.shape[1], -1).astype(np.float32)
    sums = site_kernels(ops, joined, joined.copy())[0]  # numpy is slow to mirror a symmetric one
    is_repeat = sums > len(units) - 1 + REPEAT_CORRELATION
    return np.maximum(is_repeat.sum(axis=0, dtype=np.int16), 1.0)
