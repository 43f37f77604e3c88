"""Which rows lie where a basis cannot express its kernel, and the variance that they miss."""

from typing import NamedTuple

import numpy as np

from tnkalman.bases import kernels
from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.remainder import BeyondRange, Remainder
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
    if learnt := _learnt_in(basis):
        return _beyond_range(learnt, X)
    mercer = _mercer_in(basis)
    if mercer is None or mercer._is_surely_within(own := X if mercer is basis else X[:, :-1]):
        return Shortfall(np.zeros(len(X)))
    missed = mercer._missed_along(mercer._along_axes(own))
    variance = (1 - np.prod(1 - missed, axis=1)) * _kernel_variance(basis, mercer, X)
    if missed.max() < WORTH_A_WARNING:
        return Shortfall(variance)
    row, site = divmod(int(missed.argmax()), missed.shape[1])
    inputs = np.flatnonzero(mercer._inputs_of_sites()[site])
    where = " and ".join(f"input {k} is {X[row, k]:g}" for k in inputs)
    return Shortfall(
        variance,
        f"Some rows lie beyond the sample of this filter's MercerBasis, so it cannot learn them: "
        f"where {where}, the features miss {missed.max():.0%} of the kernel's variance. Make the "
        "basis from a sample that covers the whole range of the inputs.",
    )


def missed_covariance(basis: Basis, remainder: Remainder, X: Floats) -> Floats:
    """The remainder's covariance between rows of the basis. Derivatives are taken to have the
    correlation of values, and those of different kinds to be independent."""
    envelope = remainder.envelope(X[:, : remainder.basis.n_inputs] @ remainder.directions)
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


def _beyond_range(basis: LearntBasis, X: Floats) -> Shortfall:
    """A derivative along an input that is beyond its range is not known at all."""
    axes = basis._axes
    x = axes.wrap(X.take(basis._inputs, axis=1))
    if not np.count_nonzero((x < axes.low) | (x > axes.high)):
        return Shortfall(np.zeros(len(X)))
    distances = basis._distances_beyond(X)
    missed = -np.expm1(-0.5 * np.vecdot(distances, distances))
    variance = BeyondRange(basis).envelope(x).variance
    if X.shape[1] > basis.n_inputs:
        is_along = X[:, -1:] == basis._inputs
        rates = basis._axes.slope(basis._axes.high) / basis._lengthscales
        of_slopes = np.where(distances != 0, basis._spread**2, variance[:, None]) * rates**2
        variance = np.where(X[:, -1] == VALUE, variance, (is_along * of_slopes).sum(axis=1))
    if missed.max() < WORTH_A_WARNING:
        return Shortfall(variance)
    row, index = divmod(int(abs(distances).argmax()), distances.shape[1])
    site = basis._sites[index]
    return Shortfall(
        variance,
        f"Some rows lie beyond the range of this filter's basis, so it cannot learn them: input "
        f"{site.input} is {X[row, site.input]:g}, and its range is {site.axis.low:.4g} to "
        f"{site.axis.high:.4g}. Give the TNIF that learns the basis bounds that cover all rows.",
    )


def _without_derivatives(basis: Basis) -> Basis:
    return basis.basis if isinstance(basis, DerivativeBasis) else basis


def _learnt_in(basis: Basis) -> LearntBasis | None:
    inner = _without_derivatives(basis)
    return inner if isinstance(inner, LearntBasis) else None


def _mercer_in(basis: Basis) -> MercerBasis | None:
    """A subclass may have other features than those whose reach is known."""
    inner = _without_derivatives(basis)
    return inner if type(inner) is MercerBasis else None


def _kernel_variance(basis: Basis, mercer: MercerBasis, X: Floats) -> Floats | float:
    if mercer is basis:
        return mercer.signal_variance
    rates = mercer._along_axes(1.0 * (X[:, -1:] == np.arange(mercer.n_inputs))) / mercer.lengthscale
    curvature = kernels.KERNELS[mercer.kernel].decay_over_distance
    assert curvature
    of_slopes = curvature(np.zeros(())) * np.vecdot(rates, rates)
    return mercer.signal_variance * np.where(X[:, -1] == VALUE, 1.0, of_slopes)
