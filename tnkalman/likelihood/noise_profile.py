"""How the size of a model's errors depends on the inputs."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tnkalman.validation import Floats

CAP = 50.0
"""One squared error counts as at most this many times their mean."""
N_KNOTS, MOST_LINES, LEAST_PROFILE_ROWS = 7, 6, 100
RIDGES, FOLDS = (300.0, 30.0, 3.0), 4
PROFILE_GAIN = 8.0
"""What a profile must gain on held-out rows, in nats."""


class Errors(NamedTuple):
    """The errors of predictions, on rows that they had not seen."""

    covariates: Floats
    """What their size might depend on, in columns: the mean, and the inputs."""
    ratios: Floats
    """Each squared, over its predicted variance."""

    def with_one_mean_per_input(self) -> "Errors":
        """Among the readings at one input, the mean of the others falls as a reading rises. It
        would give away each one's error, and a new reading has no such covariate."""
        inputs = np.unique(self.covariates[:, 1:], axis=0, return_inverse=True)[1].ravel()
        means = np.bincount(inputs, self.covariates[:, 0]) / np.bincount(inputs)
        return self._replace(covariates=np.column_stack([means[inputs], self.covariates[:, 1:]]))


class Profile(NamedTuple):
    """A factor on the variance. Its logarithm is a sum of piecewise linear functions of some
    covariates, each of which is constant beyond its knots."""

    used: tuple[int, ...]
    knots: Floats
    heights: Floats

    @classmethod
    def flat(cls) -> "Profile":
        return cls((), np.empty((0, N_KNOTS)), np.empty((0, N_KNOTS)))

    @classmethod
    def fit(cls, errors: Errors) -> "Profile":
        """Fit a ridge gamma regression to the squared errors. Stay flat unless that does better."""
        covariates, ratios = errors
        if len(ratios) < LEAST_PROFILE_ROWS or not ratios.mean() > 0:
            return cls.flat()
        ratios = np.minimum(ratios / ratios.mean(), CAP)
        used = _choose_covariates(covariates, ratios)
        knots = np.quantile(covariates[:, used], np.linspace(0.01, 0.99, N_KNOTS), axis=0).T
        units = np.eye(N_KNOTS)
        hats = np.column_stack(
            [np.interp(covariates[:, k], at, unit) for k, at in zip(used, knots) for unit in units]
        )
        folds = np.arange(len(ratios)) * FOLDS // len(ratios)

        def held_out_loss(ridge: float) -> float:
            logs = np.empty(len(ratios))
            for held in (folds == k for k in range(FOLDS)):
                logs[held] = hats[held] @ _heights(hats[~held], ratios[~held], ridge)
            return 0.5 * np.sum(logs + ratios * np.exp(-logs))

        loss, ridge = min((held_out_loss(ridge), ridge) for ridge in RIDGES)
        if loss > 0.5 * len(ratios) * (np.log(ratios.mean()) + 1) - PROFILE_GAIN:
            return cls.flat()
        return cls(used, knots, _heights(hats, ratios, ridge).reshape(len(used), -1))

    def __call__(self, covariates: Floats) -> Floats:
        if not self.used:
            return np.ones(len(covariates))
        lines = map(np.interp, covariates.T[list(self.used)], self.knots, self.heights)
        return np.exp(np.add.reduce(list(lines)))


def _choose_covariates(covariates: Floats, ratios: Floats) -> tuple[int, ...]:
    """The columns that go most with the errors' size, by their value or by its distance."""
    z = (covariates - covariates.mean(axis=0)) / np.maximum(
        covariates.std(axis=0), np.finfo(float).tiny
    )
    scores = ((ratios - ratios.mean()) @ np.stack([z, abs(z)])) ** 2
    return tuple(np.sort(np.argsort(-scores.sum(axis=0), kind="stable")[:MOST_LINES]).tolist())


def _heights(hats: Floats, ratios: Floats, ridge: float) -> Floats:
    """Fit the heights by Fisher scoring, whose matrix is the same at every step. Steps are bounded
    for safety."""
    heights = np.zeros(hats.shape[1])
    root = cho_factor(hats.T @ hats + ridge * np.eye(len(heights)))
    for _ in range(8):
        residuals = np.minimum(ratios * np.exp(-hats @ heights), CAP) - 1
        step = cho_solve(root, residuals @ hats - ridge * heights, check_finite=False)
        heights += step / max(abs(hats @ step).max() / 1.5, 1.0)
    return heights
