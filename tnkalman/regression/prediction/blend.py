"""How the train g and the nearest rows' predictor L share the work:

    prediction = L y + a (g - L g) + b (L g - L y),    a and b in [0, 1]

With a = 0 and b = 0 it is the nearest rows alone, and with both at 1 the train alone. With a = 1
and b = 0 the nearest rows correct the train. That is the prior mean, since rows that lie
close together say little about a, which matters most far from them.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from tnkalman.validation import Floats

PRIOR_PRECISION = np.array([10.0, 2.0])
"""The prior's precision."""
DRIFT_STDS = 3.0
DECAY = 0.9995
CAP = 4.0
"""An error counts as at most this many standard deviations."""


class Parts(NamedTuple):
    """The parts of some predictions, less the linear trend."""

    nearest: Floats
    """L y."""
    train: Floats
    """g."""
    train_nearby: Floats
    """L g."""

    @property
    def columns(self) -> Floats:
        return np.array([self.train - self.train_nearby, self.train_nearby - self.nearest]).T


class Blend(NamedTuple):
    """A least squares fit to rows that neither part had seen, the latest counting most."""

    gram: Floats
    right_hand_side: Floats
    shares: Floats
    """a and b."""
    prior_shares: Floats
    """Their prior's mean."""

    @classmethod
    def at_prior(cls) -> "Blend":
        return cls(np.zeros((2, 2)), np.zeros(2), np.array([1.0, 0.0]), np.array([1.0, 0.0]))

    def __call__(self, parts: Parts) -> Floats:
        return parts.nearest + parts.columns @ self.shares

    def shrink(self, parts: Parts, drift: float, shrinkage: float) -> tuple[Floats, Floats]:
        """The prediction, and its slope in L g - L y. Along a path the nearest rows share their
        drift, so a correction of the train that is no larger than that drift is shrunk."""
        b, correction = self.shares[1], parts.train_nearby - parts.nearest
        if not shrinkage:
            return self(parts), np.full(len(correction), b)
        squares = correction**2 / (DRIFT_STDS**2 * drift)
        added = shrinkage * (1 - b) * np.exp(-squares / 2)
        return self(parts) + added * correction, b + added * (1 - squares)

    def update(self, parts: Parts, y: Floats, variance: Floats) -> "Blend":
        weights = 1 / np.maximum(variance, ((y - self(parts)) / CAP) ** 2)
        weighted, kept = parts.columns.T * weights, DECAY ** len(y)
        gram = kept * self.gram + weighted @ parts.columns
        right_hand_side = kept * self.right_hand_side + weighted @ (y - parts.nearest)
        root = np.linalg.cholesky(gram * (1 + 1e-9 * np.eye(2)) + np.diag(PRIOR_PRECISION))
        target = np.linalg.solve(root, right_hand_side + PRIOR_PRECISION * self.prior_shares)
        return Blend(
            gram,
            right_hand_side,
            lsq_linear(root.T, target, (0, 1), method="bvls").x,
            self.prior_shares,
        )
