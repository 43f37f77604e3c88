"""Scales the Gaussian to the errors that the filter made before it learnt each row.

A row has the variance v within the tangent space, and the prior variance k, of which o lies outside
that space. Far from all rows, a part f makes the variance the prior's. Then

    variance = v + f  +  (1 - s) (c_1 v + c_2 o)  +  s (c_1 v + c_2 k),    and at most k

The scales c are not negative. The first takes up what the components get wrong, and the second a
rank or a noise that is set too low. The share s of what they add is independent between rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import roots_hermitenorm

from tnkalman.filters.information.per_row import larger, smaller
from tnkalman.validation import Floats

DEGREES_OF_FREEDOM = 8
"""The degrees of freedom of the errors' Student-t likelihood, which keeps a few large errors from
setting the scales."""
N_ITERATIONS = 6
CLEAR_GAIN, N_LAGS = 4.5, 128
"""The nats that three standard errors are worth, and the rows over which errors may persist."""
DAMPING = 0.01
"""Damps the update of the independent share, which the errors cannot identify while the calibration
adds little variance."""
LEAST_SHARE = 1e-6
"""The least value of the independent share. At full rank nothing is outside, and c_2 acts
through this alone."""
TINY = np.finfo(float).tiny

_POINTS, _WEIGHTS = roots_hermitenorm(20)
_MEAN_IF_NORMAL = np.average(_POINTS**2 / (DEGREES_OF_FREEDOM + _POINTS**2), weights=_WEIGHTS)


class VarianceParts(NamedTuple):
    """The parts of a variance before calibration, each with a value for each row."""

    tangent: Floats
    """v, the posterior variance within the tangent space."""
    outside: Floats
    """o, the prior variance outside the tangent space."""
    prior: Floats
    """k, the whole prior variance."""
    far: Floats
    """f, the variance that a row has for being far from all learnt rows."""

    @property
    def learnt(self) -> Floats:
        """The share of the prior's variance that rows have explained. Only there can the errors
        show that the variance is too low."""
        return 1 - smaller(self.tangent + self.far, self.prior) / (self.prior + TINY)


class ScaledVariance(NamedTuple):
    """The parts of a calibrated variance, each with a value for each row."""

    linear: Floats
    """The part that other rows can explain."""
    independent: Floats
    far: Floats
    prior: Floats

    def after(self, explained: Floats) -> tuple[Floats, Floats]:
        """The part f, and the variance before it is cut to k, once other rows have
        explained this much."""
        linear = larger(self.linear - explained, 0.0)
        left = (linear + TINY) / (self.linear + TINY)
        far = self.far * (left * left)
        return far, linear + self.independent + far

    def given(self, explained: Floats) -> Floats:
        return smaller(self.after(explained)[1], self.prior)

    @property
    def whole(self) -> Floats:
        """The variance when no other row explains any of it."""
        return smaller(self.linear + self.independent + self.far, self.prior)


class Scales(NamedTuple):
    c_1: float = 0.0
    c_2: float = 0.0
    share: float = 0.0

    @property
    def tangent(self) -> float:
        """The factor on the covariance within the tangent space."""
        return 1 + (1 - self.share) * self.c_1

    @property
    def outside(self) -> float:
        """The factor on the prior's covariance outside the tangent space."""
        return smaller((1 - self.share) * self.c_2, 1.0)

    def linear_variance(self, parts: VarianceParts) -> Floats:
        """The part of the variance that other rows can explain."""
        return self.tangent * parts.tangent + self.outside * parts.outside

    def independent_variance(self, parts: VarianceParts) -> Floats:
        added = self.share * (self.c_1 * parts.tangent + self.c_2 * parts.prior)
        return parts.learnt * smaller(added, parts.prior)

    def apply(self, parts: VarianceParts) -> ScaledVariance:
        linear, independent = self.linear_variance(parts), self.independent_variance(parts)
        return ScaledVariance(linear, independent, parts.far, parts.prior)

    def variance(self, parts: VarianceParts) -> Floats:
        return self.apply(parts).whole


def fit_scales(errors: Floats, noise: Floats, parts: VarianceParts, share: float) -> Scales:
    """The scales of the most likelihood. On known ground o dwarfs v, so a c_2 that came by chance
    would rule the variance there. It counts only if the errors clearly ask for it."""
    squares, share, (v, o, k, _) = errors**2, max(share, LEAST_SHARE), parts
    if not len(errors):
        return Scales(share=share)
    terms = parts.learnt * np.array([v, (1 - share) * o + share * k])
    plain = Scales().variance(parts) + noise
    start = plain + np.median(squares / (k + noise)) * (k + noise)
    persistence = _persistence(errors / np.sqrt(start))
    # An excess within one standard error is no evidence.
    base = plain * (1 + np.sqrt(2 * persistence / len(squares)))
    (c_1, c_2), variances = _by_scoring(squares, base, terms, start)
    if c_2:
        (alone,), without = _by_scoring(squares, base, terms[:1], variances)
        gain = _log_likelihood(squares, variances) - _log_likelihood(squares, without)
        if gain < CLEAR_GAIN * persistence:
            return Scales(alone, 0.0, share)
    return Scales(c_1, c_2, share)


def _by_scoring(
    squares: Floats, base: Floats, terms: Floats, variances: Floats
) -> tuple[list[float], Floats]:
    """Each term's scale, and the variances that they give, by Fisher scoring from these."""
    for _ in range(N_ITERATIONS):
        design = terms / variances
        norms = design.max(axis=1) + TINY
        targets = _temper(squares / variances) - base / variances
        scales = nnls(design.T / norms, targets)[0] / norms
        variances = base + scales @ terms
    return scales.tolist(), variances


def _log_likelihood(squares: Floats, variances: Floats) -> float:
    """But for a constant. Its slope in a variance is what `_temper` scores."""
    tails = np.log1p(squares / variances / DEGREES_OF_FREEDOM) / _MEAN_IF_NORMAL
    return -0.5 * float(np.sum(np.log(variances) + tails))


def _persistence(standardized: Floats) -> float:
    """How many adjacent errors tell as much of their variance as an independent one would."""
    errors = np.tanh(standardized / 2)
    products = np.correlate(np.pad(errors, (0, N_LAGS)), errors)
    squares = np.sum((products[1:] / (products[0] + TINY)) ** 2)
    return 1 + 2 * max(float(squares) - N_LAGS / len(errors), 0.0)


def added_share(parts: VarianceParts, scales: Scales) -> float:
    """How much of these rows' variance the scales add."""
    whole, base = (each.variance(parts) / (parts.prior + TINY) for each in (scales, Scales()))
    return float((whole - base).sum() / (whole.sum() + TINY))


def update_share(
    scales: Scales, parts: VarianceParts, whitened: Floats, variances: Floats
) -> float:
    """Half a scoring step on a block's errors, each predicted from the block's earlier rows with
    this variance. Those rows explain only what is correlated, so larger errors ask for more."""
    slopes = scales.independent_variance(parts) / scales.share / variances
    gradient = slopes @ (_temper(whitened**2) - 1)
    curvature = 2 * slopes @ slopes + DAMPING * len(slopes)
    return float(np.clip(scales.share + gradient / curvature, 0.0, 1.0))


def _temper(ratios: Floats) -> Floats:
    """Squared errors over their variances, as the Student-t likelihood weighs them. For normal
    errors their mean is 1."""
    return ratios / (DEGREES_OF_FREEDOM + ratios) / _MEAN_IF_NORMAL
