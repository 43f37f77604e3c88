"""The Volterra series, or polynomial kernel."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Array
from tnkalman.bases.immutable import Immutable
from tnkalman.bases.protocol import inputs_and_namespace
from tnkalman.limits import require_memory
from tnkalman.validation import Floats, Mask, integer, positive_each


class VolterraBasis(Immutable):
    """All monomials up to a degree: the Volterra series, or polynomial kernel.

    Each site has the features [1, x], so the kernel is::

        k(x, z) = (prior_variance (1 + x^T z))^degree

    Args:
        n_inputs: The number of columns of X.
        degree: The highest degree, which is also the number of sites.
        prior_variance: A number, or one for each site. A site's prior covariance is this times
            the identity.

    Raises:
        ValueError: If an argument is not positive.
        MemoryLimitError: If the prior would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> tk.VolterraBasis(n_inputs=2, degree=2).features([3.0, 4.0])
        [array([1., 3., 4.]), array([1., 3., 4.])]
    """

    def __init__(self, n_inputs: int, degree: int, prior_variance: ArrayLike = 1.0) -> None:
        self.n_inputs = integer(n_inputs, "n_inputs")
        self.degree = integer(degree, "degree")
        size = self.degree * (self.n_inputs + 1) ** 2
        require_memory(size, "This basis's prior", "Lower n_inputs or degree")
        self.prior_variance = positive_each(prior_variance, self.degree, "prior_variance", "site")

    def features(self, X: Array) -> list[Array]:
        """Put a one before each row's inputs.

        Args:
            X: The inputs, of shape (..., n_inputs), as a numpy or a jax array.

        Returns:
            The same array of shape (..., n_inputs + 1) for each site.

        Raises:
            ValueError: If X has the wrong number of columns.
        """
        X, xp = inputs_and_namespace(X, self)
        return [xp.concatenate([xp.ones_like(X[..., :1]), X], axis=-1)] * self.degree

    def _slopes(self, X: Array, direction: Array) -> list[Array]:
        """The derivative of each site's features along each row's `direction`."""
        direction, xp = inputs_and_namespace(direction, self)
        return [xp.concatenate([xp.zeros_like(X[..., :1]), direction], axis=-1)] * self.degree

    def _inputs_of_sites(self) -> Mask:
        return np.ones((self.degree, self.n_inputs), dtype=bool)

    def prior_factors(self) -> list[Floats]:
        """Give the weights' prior standard deviations.

        Returns:
            A multiple of the identity, of shape (n_inputs + 1, n_inputs + 1), for each site.
        """
        return [np.sqrt(variance) * np.eye(self.n_inputs + 1) for variance in self.prior_variance]

    def _record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n_inputs", "degree", "prior_variance")}

    def __repr__(self) -> str:
        return f"VolterraBasis(n_inputs={self.n_inputs}, degree={self.degree})"
