"""What a basis must offer, and the checks on what one returns."""

import copy
from collections.abc import Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from tnkalman.backends import Array
from tnkalman.reading import Labels, read_numbers
from tnkalman.validation import Floats, as_floats, integer, require_finite

Constant = TypeVar("Constant")


@runtime_checkable
class Basis(Protocol):
    """The protocol of all bases: Kronecker features, and a prior of the same structure.

    Any object with these three members is a basis. With F_d the prior factors, the features and the
    kernel are::

        phi(x) = kron(phi_1(x), ..., phi_D(x))
        k(x, z) = prod_d phi_d(x)^T F_d F_d^T phi_d(z)

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> class Harmonic:
        ...     n_inputs = 1
        ...     def features(self, X):
        ...         return [np.hstack([np.cos(X), np.sin(X)])]
        ...     def prior_factors(self):
        ...         return [np.eye(2)]
        >>> tk.TNSRKF(Harmonic(), noise_variance=0.1).predict(0.3).variance.round(2)
        array([1.])
    """

    @property
    def n_inputs(self) -> int:
        """The number of columns of X. It need not equal the number of sites."""

    def features(self, X: Array) -> Sequence[Array]:
        """Compute each site's features.

        Args:
            X: The inputs, of shape (rows, n_inputs).

        Returns:
            An array of shape (rows, I_d) for each site.
        """

    def prior_factors(self) -> Sequence[Array]:
        """Give the Kronecker factors of the square root of the weights' prior covariance.

        Returns:
            For each site, a matrix F_d with I_d rows. It need not be diagonal or square.
        """


def check_factors(factors: Sequence[Any]) -> tuple[Floats, ...]:
    arrays = tuple(as_floats(factor, "a prior factor").copy() for factor in factors)
    if not arrays:
        raise ValueError("the basis must have at least one site")
    for site, factor in enumerate(arrays):
        name = f"the prior factor of site {site}"
        if factor.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {factor.shape}")
        require_finite(factor, name)
        if not factor.any():
            raise ValueError(f"{name} is zero, which leaves no prior variance at all")
    return arrays


def check_basis(basis: Any) -> tuple[Floats, ...]:
    """The prior factors of something that claims to be a basis."""
    if not isinstance(basis, Basis):
        raise TypeError(
            f"basis must have n_inputs, features(X) and prior_factors(), got {type(basis).__name__}"
        )
    integer(basis.n_inputs, "the basis's n_inputs")
    return check_factors(basis.prior_factors())


def compute_features(basis: Basis, X: Floats, sizes: Sequence[int]) -> list[Floats]:
    return [np.asarray(f, np.float64, "C") for f in features_side_by_side(basis, X, sizes)[0]]


@np.errstate(over="ignore", invalid="ignore")
def features_side_by_side(
    basis: Basis, X: Floats, sizes: Sequence[int]
) -> tuple[Sequence[Array], Floats]:
    """The checked features as the basis gave them, and as one array."""
    features = list(map(np.asarray, basis.features(X)))
    shapes, expected = [f.shape for f in features], [(len(X), size) for size in sizes]
    if shapes != expected:
        raise ValueError(f"the basis gave features of shapes {shapes}, but must give {expected}")
    joined = np.concatenate(features, axis=1, dtype=np.float64, casting="unsafe")
    if np.count_nonzero(is_finite := np.isfinite(joined)) < joined.size:
        x = X[~is_finite.all(axis=1)][0]
        raise ValueError(f"the basis gave features that are not finite for x = {x}")
    return features, joined


def for_namespace(xp: Any, constant: Constant) -> Constant:
    """An array that is kept, or a tuple of such, to compute with in `xp`.

    jax remembers a numpy array's conversion by its identity. After one call in float32 it would
    reuse that copy in float64, and crash. A copy has an identity of its own.
    """
    return constant if xp is np else copy.deepcopy(constant)


def labels_of(basis: Basis) -> Labels:
    """The names of the columns of the table that a basis was made from, if it had any."""
    return getattr(basis, "_column_labels", ())


def inputs_and_namespace(X: Any, basis: Basis) -> tuple[Array, Any]:
    """X, and numpy or jax.numpy to go with it, so that jax can differentiate the features."""
    n_inputs = basis.n_inputs
    if isinstance(X, np.ndarray) or not hasattr(X, "__array_namespace__"):
        X, _ = read_numbers(X, "X", [labels_of(basis)])
    if X.shape[-1:] != (n_inputs,):
        raise ValueError(f"X must have {n_inputs} columns, but has shape {X.shape}")
    return X, X.__array_namespace__()
