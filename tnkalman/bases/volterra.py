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
    """All monomials up to `degree`: each of that many sites has the features [1, x].

    Each site's prior is `prior_variance` (a number, or one for each site) times the identity,
    so the kernel is (prior_variance (1 + x^T z))^degree.
    """

    def __init__(self, n_inputs: int, degree: int, prior_variance: ArrayLike = 1.0) -> None:
        self.n_inputs = integer(n_inputs, "n_inputs")
        self.degree = integer(degree, "degree")
        size = self.degree * (self.n_inputs + 1) ** 2
        require_memory(size, "This basis's prior", "Lower n_inputs or degree")
        self.prior_variance = positive_each(prior_variance, self.degree, "prior_variance", "site")

    def features(self, X: Array) -> list[Array]:
        X, xp = inputs_and_namespace(X, self.n_inputs)
        return [xp.concatenate([xp.ones_like(X[..., :1]), X], axis=-1)] * self.degree

    def _slopes(self, X: Array, direction: Array) -> list[Array]:
        """The derivative of each site's features along each row's `direction`."""
        direction, xp = inputs_and_namespace(direction, self.n_inputs)
        return [xp.concatenate([xp.zeros_like(X[..., :1]), direction], axis=-1)] * self.degree

    def _inputs_of_sites(self) -> Mask:
        return np.ones((self.degree, self.n_inputs), dtype=bool)

    def prior_factors(self) -> list[Floats]:
        return [np.sqrt(variance) * np.eye(self.n_inputs + 1) for variance in self.prior_variance]

    def _record(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("n_inputs", "degree", "prior_variance")}

    def __repr__(self) -> str:
        return f"VolterraBasis(n_inputs={self.n_inputs}, degree={self.degree})"
