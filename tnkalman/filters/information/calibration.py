"""Scales the tangent space's variance to the errors that the filter made before learning each row.

With t the prior's variance inside the tangent space, o the rest of it, and u the share of t that
the information leaves:

    variance = u t + u^2 o  +  (1 - u) (c_1 u t  +  c_2 (t + o))

Far from all rows u is 1, and this is the prior's variance. The scales c are not negative. The first
takes up the approximations in u, and the second a rank or a noise that is set too low.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import roots_hermitenorm

from tnkalman.filters.information.tangent_space import VarianceParts
from tnkalman.validation import Floats

DEGREES_OF_FREEDOM = 8
"""Of the errors' Student-t likelihood, which keeps an outlier from setting the scales."""
N_ITERATIONS = 6
DAMPING = 0.01
"""It holds the independent share still while the scales add too little to tell it by."""

_POINTS, _WEIGHTS = roots_hermitenorm(20)
_MEAN_IF_NORMAL = np.average(_POINTS**2 / (DEGREES_OF_FREEDOM + _POINTS**2), weights=_WEIGHTS)


class ErrorHistory(NamedTuple):
    """Each field has a value for each of the latest rows."""

    errors: Floats
    noise: Floats
    inside: Floats
    outside: Floats
    unexplained: Floats

    @classmethod
    def ones(cls, count: int = 0) -> "ErrorHistory":
        return cls(*np.ones((5, count)))

    def followed_by(self, later: "ErrorHistory", count: int) -> "ErrorHistory":
        """The last `count` errors of the two."""
        return ErrorHistory(*(np.concatenate(pair)[-count:] for pair in zip(self, later)))


class Marginals(NamedTuple):
    """Each row's prediction. Its variance is the sum of two parts."""

    mean: Floats
    correlated: Floats
    independent: Floats


def fit_scales(history: ErrorHistory) -> Floats:
    """The two scales of the most likelihood, by Fisher scoring."""
    squares, (base, terms) = history.errors**2, _terms(VarianceParts(*history[2:]))
    scales = np.zeros(2)
    if not len(squares):
        return scales
    # An excess within one standard error of the noise is no evidence.
    base = base + history.noise * (1 + np.sqrt(2 / len(squares)))
    variances = base + np.median(squares)
    for _ in range(N_ITERATIONS):
        design = terms / variances
        norms = design.max(axis=1) + np.finfo(float).tiny
        targets = _temper(squares / variances) - base / variances
        scales = nnls(design.T / norms, targets)[0] / norms
        variances = base + scales @ terms
    return scales


def marginals(mean: Floats, parts: VarianceParts, scales: Floats, share: float) -> Marginals:
    """`share` of what the scales add is independent between rows."""
    base, added = _base_and_added(parts, scales)
    return Marginals(mean, base + (1 - share) * added, share * added)


def normalized_error(history: ErrorHistory, scales: Floats) -> float:
    """The mean of the squared errors over their variances."""
    base, added = _base_and_added(VarianceParts(*history[2:]), scales)
    return float(np.mean(history.errors**2 / (base + added + history.noise)))


def added_share(parts: VarianceParts, scales: Floats) -> float:
    """How much of these rows' variance the scales add."""
    base, added = map(np.sum, _base_and_added(parts, scales))
    return float(added / (base + added + np.finfo(float).tiny))


def update_share(
    share: float, whitened: Floats, variances: Floats, parts: VarianceParts, scales: Floats
) -> float:
    """Half a scoring step on a block's errors, each predicted from the block's earlier rows with
    this variance. Those rows explain only what is correlated, so larger errors ask for more."""
    slopes = _base_and_added(parts, scales)[1] / variances
    gradient = slopes @ (_temper(whitened**2) - 1)
    curvature = 2 * slopes @ slopes + DAMPING * len(slopes)
    return float(np.clip(share + gradient / curvature, 0.0, 1.0))


def _base_and_added(parts: VarianceParts, scales: Floats) -> tuple[Floats, Floats]:
    """Their sum is at most the prior's variance."""
    base, terms = _terms(parts)
    room = np.maximum(parts.inside + parts.outside - base, 0.0)
    return base, np.minimum((scales[:, None] * terms).sum(axis=0), room)


def _terms(parts: VarianceParts) -> tuple[Floats, Floats]:
    """The variance if all scales are zero, and what each scale multiplies."""
    t, o, u = parts
    return u * t + u * u * o, (1 - u) * np.array([u * t, t + o])


def _temper(ratios: Floats) -> Floats:
    """Squared errors over their variances, as the Student-t likelihood weighs them. For normal
    errors their mean is 1."""
    return ratios / (DEGREES_OF_FREEDOM + ratios) / _MEAN_IF_NORMAL
