"""Where a basis's features express its kernel, and what they miss beyond there.

Only a Mercer basis has such a limit: away from its sample, its features fade to zero. What it
misses within the sample is the tolerance that its user chose, and does not count here.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.bases import kernels
from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.validation import Floats

WORTH_A_WARNING = 0.1
"""The share of its kernel's variance that a row must miss at one site."""


class Shortfall(NamedTuple):
    """What a basis cannot express of some rows."""

    variance: Floats
    """The kernel's variance that each row's features lack."""
    complaint: str = ""
    """If a row lacks much of it, a message that names the input and the remedy."""


def shortfall(basis: Basis, X: Floats) -> Shortfall:
    mercer = _mercer_in(basis)
    if mercer is None:
        return Shortfall(np.zeros(len(X)))
    missed = mercer._missed_beyond_sample(X[:, : mercer.n_inputs])
    if not missed.any():
        return Shortfall(np.zeros(len(X)))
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


def missed_covariance(basis: Basis, X: Floats) -> Floats | float:
    """The covariance of what the rows' features lack, taken to have the kernel's correlation. Rows
    of different derivatives are taken as independent."""
    mercer, stds = _mercer_in(basis), np.sqrt(shortfall(basis, X).variance)
    if mercer is None or not stds.any():
        return 0.0
    result = np.outer(stds, stds)
    for x, scale in zip(mercer._along_axes(X[:, : mercer.n_inputs]).T, mercer.lengthscale):
        result *= kernels.factor(mercer.kernel, x, x, scale)
    return result if mercer is basis else result * (X[:, -1:] == X[:, -1])


def _mercer_in(basis: Basis) -> MercerBasis | None:
    """A subclass may have other features than those whose reach is known."""
    inner = basis.basis if isinstance(basis, DerivativeBasis) else basis
    return inner if type(inner) is MercerBasis else None


def _kernel_variance(basis: Basis, mercer: MercerBasis, X: Floats) -> Floats | float:
    if mercer is basis:
        return mercer.signal_variance
    rates = mercer._along_axes(1.0 * (X[:, -1:] == np.arange(mercer.n_inputs))) / mercer.lengthscale
    curvature = kernels.KERNELS[mercer.kernel].decay_over_distance
    assert curvature
    of_slopes = curvature(np.zeros(())) * np.vecdot(rates, rates)
    return mercer.signal_variance * np.where(X[:, -1] == VALUE, 1.0, of_slopes)
