"""The squared exponential kernel on a box, by the Hilbert-space method of Solin and Särkkä."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Array
from tnkalman.bases.immutable import Immutable
from tnkalman.bases.protocol import for_namespace, inputs_and_namespace
from tnkalman.limits import require_memory
from tnkalman.validation import Floats, Mask, integer, integer_each, positive, positive_each


class HilbertBasis(Immutable):
    """The squared exponential kernel on a box, by sines in each dimension.

    With h the half width, feature k of a dimension is::

        phi_k(x) = sin(omega_k (x + h)) / sqrt(h),    omega_k = pi k / (2 h)

    The prior variance of its weight is the kernel's spectral density at omega_k. Each argument
    after the first is a number, or one for each dimension.

    Args:
        n_dims: The number of inputs, each of which has one site.
        n_basis: The number of sines.
        lengthscale: The kernel's length scale l, not its square.
        signal_variance: The kernel's variance. If each dimension has one, they multiply.
        half_width: The box is [-h, h]. The features vanish at its edge, so leave a length scale
            or so between it and the data.

    Raises:
        ValueError: If an argument is not positive, or has the wrong length.
        MemoryLimitError: If the prior would pass the memory limit.

    Example:
        >>> import tnkalman as tk
        >>> basis = tk.HilbertBasis(2, 8, lengthscale=0.5, signal_variance=1.0, half_width=2.0)
        >>> [site.shape for site in basis.features([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])]
        [(3, 8), (3, 8)]
    """

    def __init__(
        self,
        n_dims: int,
        n_basis: int | Sequence[int],
        lengthscale: ArrayLike,
        signal_variance: ArrayLike,
        half_width: ArrayLike,
    ) -> None:
        self.n_dims = n_dims = integer(n_dims, "n_dims")
        self.n_basis = integer_each(n_basis, n_dims, "n_basis", "dimension")
        self.lengthscale = positive_each(lengthscale, n_dims, "lengthscale", "dimension")
        self.half_width = positive_each(half_width, n_dims, "half_width", "dimension")
        self.signal_variance: float | Floats = (
            positive_each(signal_variance, n_dims, "signal_variance", "dimension")
            if np.ndim(signal_variance)
            else positive(signal_variance, "signal_variance")
        )
        require_memory(sum(n * n for n in self.n_basis), "This basis's prior", "Lower n_basis")
        orders = np.arange(1, max(self.n_basis) + 1)
        self._frequencies = np.pi * orders / (2 * self.half_width[:, None])

    @property
    def n_inputs(self) -> int:
        """The number of columns of X, which is `n_dims`."""
        return self.n_dims

    def features(self, X: Array) -> list[Array]:
        """Compute each dimension's sines.

        Args:
            X: The inputs, of shape (..., n_inputs), as a numpy or a jax array.

        Returns:
            An array of shape (..., I_d) for each dimension.

        Raises:
            ValueError: If X has the wrong number of columns, or lies outside the box, where the
                sines would mirror. Outside the box, a jax array gives NaN instead.
        """
        phases, xp = self._phases(X)
        return self._by_site(xp.sin(phases) / np.sqrt(self.half_width)[:, None])

    def _phases(self, X: Array) -> tuple[Array, Any]:
        X, xp = inputs_and_namespace(X, self)
        half_width, frequencies = (
            for_namespace(xp, a) for a in (self.half_width, self._frequencies)
        )
        outside = abs(X) > half_width
        if xp is not np:
            X = xp.where(outside, xp.nan, X)
        elif outside.any():
            *_, d = index = tuple(np.argwhere(outside)[0])
            raise ValueError(
                f"X holds {X[index]:g} in column {d}, outside the basis's domain "
                f"[-{self.half_width[d]:g}, {self.half_width[d]:g}]. "
                "Scale the inputs or raise half_width."
            )
        return frequencies * (X + half_width)[..., None], xp

    def _slopes(self, X: Array, direction: Array) -> list[Array]:
        """The derivative of each site's features along each row's `direction`."""
        phases, xp = self._phases(X)
        heights = self._frequencies / np.sqrt(self.half_width)[:, None]
        return self._by_site(xp.cos(phases) * heights * direction[..., None])

    def _inputs_of_sites(self) -> Mask:
        return np.eye(self.n_dims, dtype=bool)

    def _by_site(self, values: Array) -> list[Array]:
        return [values[..., d, :size] for d, size in enumerate(self.n_basis)]

    def prior_factors(self) -> list[Floats]:
        """Give the weights' prior standard deviations.

        Returns:
            A diagonal matrix of shape (I_d, I_d) for each dimension.
        """
        variance = self.signal_variance
        if isinstance(variance, float):
            variance = np.full(self.n_dims, variance ** (1 / self.n_dims))
        height = np.sqrt(variance * np.sqrt(2 * np.pi) * self.lengthscale)[:, None]
        stds = height * np.exp(-0.25 * (self.lengthscale[:, None] * self._frequencies) ** 2)
        return [np.diag(std[:size]) for std, size in zip(stds, self.n_basis)]

    def _record(self) -> dict[str, Any]:
        names = "n_dims", "n_basis", "lengthscale", "signal_variance", "half_width"
        return {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        return f"HilbertBasis(n_dims={self.n_dims}, n_basis={self.n_basis})"
