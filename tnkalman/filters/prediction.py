"""What every filter answers with."""

from typing import NamedTuple

from tnkalman.backends import Array


class Prediction(NamedTuple):
    """The latent function's mean and variance, without noise.

    Attributes:
        mean: The predictive means, of shape (rows,).
        variance: The predictive variances, of shape (rows,). Add the noise variance to get that
            of a measurement.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=1), noise_variance=0.1)
        >>> mean, variance = kf.predict([[0.0], [2.0]])
        >>> variance.round(2)  # the prior's is 1 + x^2
        array([1., 5.])
    """

    mean: Array
    variance: Array
