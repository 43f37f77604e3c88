"""Which rows lie where a basis cannot express its kernel, and the variance that they miss."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.remainder import Remainder, remainder_of
from tnkalman.validation import Floats, Mask

WORTH_A_WARNING = 0.1
"""The share of its kernel's variance that a row must miss at one site."""


class Shortfall(NamedTuple):
    """What a basis cannot express of some rows."""

    variance: Floats
    """The kernel's variance that each row's features lack."""
    complaint: str = ""
    """If a row lacks much of it, a message that names the input and the remedy."""


def shortfall(basis: Basis, X: Floats) -> Shortfall:
    remainder = remainder_of(basis)
    if remainder is None or remainder.basis._is_surely_within(X[:, : remainder.basis.n_inputs]):
        return Shortfall(np.zeros(len(X)))
    inner, variance = remainder.basis, missed_variance(basis, remainder, X)
    if not variance.any():
        return Shortfall(variance)
    if isinstance(inner, LearntBasis):
        return Shortfall(variance, _beyond_range(inner, X))
    return Shortfall(variance, _beyond_sample(inner, X[:, : inner.n_inputs]))


def missed_variance(basis: Basis, remainder: Remainder, X: Array, xp: Any = np) -> Array:
    """The remainder's variance at rows of the basis."""
    n_inputs = remainder.basis.n_inputs
    variance = remainder.envelope(x := remainder.at_sites(X[:, :n_inputs], xp), xp).variance
    if not isinstance(basis, DerivativeBasis):
        return variance
    along = remainder.at_sites(1.0 * (X[:, -1:] == np.arange(n_inputs)), xp)
    return xp.where(X[:, -1] == VALUE, variance, remainder.of_slopes(x, along, variance, xp))


def missed_covariance(basis: Basis, remainder: Remainder, X: Floats) -> Floats:
    """The remainder's covariance between rows of the basis. Derivatives are taken to have the
    correlation of values, and those of different kinds to be independent."""
    envelope = remainder.envelope(remainder.at_sites(X[:, : remainder.basis.n_inputs]))
    result = envelope.covariance(remainder.kernel)
    if not isinstance(basis, DerivativeBasis):
        return result
    factors = np.sqrt(shortfall(basis, X).variance / np.maximum(result.diagonal(), 1e-300))
    return np.outer(factors, factors) * result * (X[:, -1:] == X[:, -1])


def inputs_beyond(basis: Basis, X: Floats) -> Mask:
    """For each entry of X, whether it lies where the basis cannot express a function."""
    if isinstance(basis, HilbertBasis):
        return abs(X) > basis.half_width
    if isinstance(basis, LearntBasis):
        return (basis._distances_beyond(X) != 0) @ basis._inputs_of_sites()
    if type(basis) is MercerBasis:
        return (basis._missed_along(basis._along_axes(X)) > 0) @ basis._inputs_of_sites()
    return np.zeros(X.shape, dtype=bool)


def within_domain(basis: Basis, X: Floats) -> Floats:
    """X, with the values that the basis would refuse moved to the nearest that it takes."""
    return X.clip(-basis.half_width, basis.half_width) if isinstance(basis, HilbertBasis) else X


def _beyond_sample(basis: MercerBasis, X: Floats) -> str:
    missed = basis._missed_along(basis._along_axes(X))
    if missed.max() < WORTH_A_WARNING:
        return ""
    row, site = divmod(int(missed.argmax()), missed.shape[1])
    inputs = np.flatnonzero(basis._inputs_of_sites()[site])
    where = " and ".join(f"input {k} is {X[row, k]:g}" for k in inputs)
    return (
        f"Some rows lie beyond the sample of this filter's MercerBasis, so it cannot learn them: "
        f"where {where}, the features miss {missed.max():.0%} of the kernel's variance. Make the "
        "basis from a sample that covers the whole range of the inputs."
    )


def _beyond_range(basis: LearntBasis, X: Floats) -> str:
    distances = basis._distances_beyond(X)
    if -np.expm1(-0.5 * np.vecdot(distances, distances)).min() < WORTH_A_WARNING:
        return ""
    row, index = divmod(int(abs(distances).argmax()), distances.shape[1])
    site = basis._sites[index]
    return (
        f"Some rows lie beyond the range of this filter's basis, so it cannot learn them: input "
        f"{site.input} is {X[row, site.input]:g}, and its range is {site.axis.low:.4g} to "
        f"{site.axis.high:.4g}. Give the TNIF that learns the basis bounds that cover all rows."
    )
