"""How well a prior suits some rows: a loss in nats, and its gradient in the hyperparameters."""

import numpy as np
from scipy.linalg import cho_solve, lapack

from tnkalman.bases.kernels import KERNELS
from tnkalman.estimators.model import Prior, Rows
from tnkalman.validation import Floats

N_BLOCKS = 4
ROWS_PER_INDEPENDENT_ROW = 10
"""Errors along a series are correlated, so each row of it counts for less against the priors."""


def marginal_likelihood(
    y: Floats, alpha: Floats, factor: Floats, inverse: Floats
) -> tuple[float, Floats]:
    """Rasmussen and Williams, equations 5.8 and 5.9."""
    loss = 0.5 * y @ alpha + np.log(factor.diagonal()).sum()
    return loss, 0.5 * (inverse - np.outer(alpha, alpha))


def blocked_cv(y: Floats, alpha: Floats, factor: Floats, inverse: Floats) -> tuple[float, Floats]:
    """The negative log density of each row, predicted from the other blocks of consecutive rows.

    On a series, the marginal likelihood rewards a GP that recognises the neighbours in time of
    each row, which is no help on a new record. Holding out long stretches does not.
    """
    loss, derivative = 0.0, np.zeros_like(inverse)
    for block in np.array_split(np.arange(len(y)), min(N_BLOCKS, len(y))):
        covariance = np.linalg.inv(inverse[np.ix_(block, block)])
        errors, variances = covariance @ alpha[block], abs(covariance.diagonal())
        loss += 0.5 * np.sum(errors**2 / variances + np.log(variances))
        influence = inverse[:, block] @ covariance
        by_variance = 0.5 * (1 - errors**2 / variances) / variances
        derivative += (influence * by_variance) @ influence.T
        derivative += np.outer(influence @ (errors / variances), influence @ alpha[block] - alpha)
    return loss / ROWS_PER_INDEPENDENT_ROW, (derivative + derivative.T) / (
        2 * ROWS_PER_INDEPENDENT_ROW
    )


# Each gives its loss, and that loss's derivative in the covariance matrix of y.
CRITERIA = {"marginal_likelihood": marginal_likelihood, "blocked_cv": blocked_cv}


def evaluate(criterion: str, prior: Prior, rows: Rows) -> tuple[float, Floats]:
    """The gradient is in the logarithms of the length scales, the signal, the noise and the
    variance of the trend's slopes."""
    gram, h = prior.gram(rows.X, rows.X), prior.trend_features(rows.X)
    h *= np.sqrt(prior.trend_variances)
    total = gram + h @ h.T
    total[np.diag_indices_from(total)] += prior.noise(rows)
    factor, failed = lapack.dpotrf(total, lower=True)
    if failed:  # a large finite loss sends the line search back
        return 1e12, np.zeros(rows.X.shape[1] + 3)
    y = rows.y - prior.y_offset
    alpha = cho_solve((factor, True), y, check_finite=False)
    lower = lapack.dpotri(factor, lower=True)[0]
    loss, W = CRITERIA[criterion](y, alpha, factor, lower + np.tril(lower, -1).T)

    weighted, scaled = W * gram, (rows.X - prior.x_offset) / prior.lengthscale
    if prior.kernel == "squared_exponential":  # sum_ij weighted_ij (x_i - x_j)^2, expanded
        cross = (scaled * (weighted @ scaled)).sum(axis=0)
        lengths = 2 * (weighted.sum(axis=1) @ scaled**2 - cross)
    else:
        elasticity = KERNELS[prior.kernel].elasticity
        lengths = [np.vdot(weighted, elasticity(abs(x[:, None] - x))) for x in scaled.T]
    noise = prior.noise_variance * (W.diagonal() @ rows.share)
    return loss, np.r_[lengths, weighted.sum(), noise, np.vdot(W @ h[:, 1:], h[:, 1:])]
