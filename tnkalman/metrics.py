"""Scores for predictions."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from tnkalman.validation import Floats, as_floats, choice, positive_each, require_finite


def rmse(y: ArrayLike, mean: ArrayLike) -> float:
    """Compute the root mean square error.

    Args:
        y: The measured values, of shape (rows,) or (rows, outputs).
        mean: The predictions, of the same shape.

    Returns:
        The error over all values, in the units of y.

    Raises:
        ValueError: If the shapes differ, or a value is not finite.

    Example:
        >>> import tnkalman as tk
        >>> tk.rmse([1.0, 2.0], [1.5, 1.5])
        0.5
    """
    return float(np.sqrt(np.mean(_errors(y, mean) ** 2)))


def nll(
    y: ArrayLike,
    mean: ArrayLike,
    variance: ArrayLike,
    noise_variance: ArrayLike = 0.0,
    *,
    reduction: str = "mean",
) -> float:
    """Compute the Gaussian negative log likelihood of y.

    The usual score is the mean with the noise given. The paper's is the sum without it.

    Args:
        y: The measured values, of shape (rows,) or (rows, outputs).
        mean: The predictive means, of the same shape.
        variance: The latent variances, as a number or one for each value.
        noise_variance: It is added to each variance: a number, or one for each output.
        reduction: "mean" or "sum", over all values.

    Returns:
        The score in nats. Lower is better.

    Raises:
        ValueError: If the shapes differ, a value is not finite, or a total variance is not
            positive.

    Example:
        >>> import tnkalman as tk
        >>> round(tk.nll([0.0], [0.0], variance=0.9, noise_variance=0.1), 3)  # log(2 pi) / 2
        0.919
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
    noise_variance: ArrayLike = 0.0,
    *,
    level: float = 0.95,
) -> float:
    """Compute the share of y that lies inside its central predictive interval.

    Args:
        y: The measured values, of shape (rows,) or (rows, outputs).
        mean: The predictive means, of the same shape.
        variance: The latent variances, as a number or one for each value.
        noise_variance: It is added to each variance: a number, or one for each output.
        level: The probability of the interval.

    Returns:
        A share from 0 to 1. It is near `level` if the model is calibrated.

    Raises:
        ValueError: If the shapes differ, a value is not finite, a total variance is not positive,
            or `level` is not between 0 and 1.

    Example:
        >>> import tnkalman as tk
        >>> tk.coverage([0.5, -1.0, 1.5, 3.0], [0.0] * 4, variance=1.0)
        0.75
    """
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


def _total_variance(variance: ArrayLike, noise_variance: ArrayLike, count: int) -> Floats:
    noise = as_floats(noise_variance, "noise_variance")
    if not (noise >= 0).all():
        raise ValueError(f"noise_variance must not be negative, got {noise_variance!r}")
    total = as_floats(variance, "variance") + noise
    return positive_each(total.ravel() if total.ndim else total, count, "variance", "value of y")
