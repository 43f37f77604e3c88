"""Scores for predictions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from tnkalman.validation import Floats, as_floats, choice, positive_each, require_finite


def rmse(y: ArrayLike, mean: ArrayLike) -> float:
    """The root mean square error."""
    return float(np.sqrt(np.mean(_errors(y, mean) ** 2)))


def nll(
    y: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    noise_variance: float = 0.0,
    *,
    reduction: str = "mean",
) -> float:
    """The Gaussian negative log likelihood of y, under `variance + noise_variance`.

    The usual score is the mean with the noise given. The paper's is `reduction="sum"` without.
    """
    errors = _errors(y, mean)
    total = _total_variance(variance, noise_variance, len(errors))
    terms = 0.5 * (np.log(2 * np.pi * total) + errors**2 / total)
    summed = choice(reduction, "reduction", ("mean", "sum")) == "sum"
    return float(terms.sum() if summed else terms.mean())


def coverage(
    y: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    noise_variance: float = 0.0,
    *,
    level: float = 0.95,
) -> float:
    """The share of y inside the central interval of this level."""
    errors = _errors(y, mean)
    total = _total_variance(variance, noise_variance, len(errors))
    return float(np.mean(np.abs(errors) <= stds_for(level) * np.sqrt(total)))


def stds_for(level: float) -> float:
    """The half-width of a normal distribution's central interval, in standard deviations."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level!r}")
    return float(ndtri(0.5 + level / 2))


def _errors(y: ArrayLike, mean: ArrayLike) -> Floats:
    y, mean = as_floats(y, "y"), as_floats(mean, "mean")
    if y.squeeze().shape != mean.squeeze().shape or not y.size:
        raise ValueError(f"y and mean must have one shape, not empty: got {y.shape}, {mean.shape}")
    require_finite(y, "y")
    require_finite(mean, "mean")
    return y.ravel() - mean.ravel()


def _total_variance(variance: ArrayLike, noise_variance: float, count: int) -> Floats:
    if not noise_variance >= 0:
        raise ValueError(f"noise_variance must not be negative, got {noise_variance!r}")
    total = as_floats(variance, "variance") + noise_variance
    return positive_each(total.ravel() if total.ndim else total, count, "variance", "value of y")
