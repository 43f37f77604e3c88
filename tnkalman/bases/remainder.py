"""The part of a function that a basis cannot express, as a Gaussian process of its own.

It is a stationary process h_d for each site d, under an envelope that is zero within the basis:

    r(x) = sum_d  a_1(x_1) ... a_(d-1)(x_(d-1))  b_d(x_d)  h_d(x)

As a site leaves the basis, its a falls from 1 to 0 and its b rises from 0. So the first site that
is far beyond holds all of the variance, and the envelope is a train of rank 2.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases import kernels
from tnkalman.bases.derivative import DerivativeBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.validation import Floats

BOX_LENGTHSCALE = 0.5
"""Along axes that run from -1 to 1."""


class Envelope(NamedTuple):
    """Each field has shape (rows, sites)."""

    z: Array
    """The rows' coordinates, in length scales."""
    a: Array
    b: Array

    @property
    def stds(self) -> Floats:
        """Those of each site's term."""
        passed, xp = self.a[:, :-1].cumprod(axis=1), self.a.__array_namespace__()
        return xp.concatenate([self.b[:, :1], self.b[:, 1:] * passed], axis=1)

    @property
    def variance(self) -> Floats:
        return (self.stds**2).sum(axis=1)

    def covariance(self, kernel: str) -> Floats:
        result = self.stds @ self.stds.T
        for z in self.z.T:
            result *= kernels.factor(kernel, z, z, 1.0)
        return result


class BeyondSample(NamedTuple):
    """Away from its sample, a Mercer basis's features fade to zero, and miss the kernel. What they
    miss within the sample is the tolerance that its user chose, and does not count."""

    basis: MercerBasis

    @property
    def kernel(self) -> str:
        return self.basis.kernel

    @property
    def n_frequencies(self) -> int:
        """How many stand for the kernel's spectrum in a draw."""
        return 8

    @property
    def directions(self) -> Floats:
        """The matrix that takes rows to their value at each site."""
        return np.eye(self.basis.n_inputs) if self.basis.axes is None else self.basis.axes

    def scales(self, x: Floats) -> Floats:
        """How far each site's value must move for the process to change."""
        return self.basis.lengthscale

    def at_sites(self, X: Array, xp: Any = np) -> Array:
        return self.basis._along_axes(X, xp)

    def of_slopes(self, x: Array, along: Array, of_values: Array, xp: Any = np) -> Array:
        """The variance of each row's slope. `along` is its direction at each site."""
        rates = along / self.basis.lengthscale
        curvature = kernels.KERNELS[self.kernel].decay_over_distance
        assert curvature
        return of_values * curvature(np.zeros(())) * xp.vecdot(rates, rates)

    def envelope(self, x: Array, xp: Any = np) -> Envelope:
        """x has each row's value at each site."""
        missed = self.basis._missed_along(x, xp)
        z = x / self.basis.lengthscale
        return Envelope(z, _root(1 - missed, xp), _root(self.basis.signal_variance * missed, xp))


class BeyondRange(NamedTuple):
    """Beyond its range, a learnt basis's features stay as they are at the edge. They miss how far
    the function has moved since: as a stationary one with the variance of y would, and along a
    straight line as steep as the function was within the range."""

    basis: LearntBasis
    box: Floats | None = None
    """The least and the greatest coordinate that rows have had at each site. The prior was learnt
    only between them, so the variance rises from there too."""

    @property
    def kernel(self) -> str:
        return "squared_exponential"

    @property
    def n_frequencies(self) -> int:
        """Its coordinates span only four length scales."""
        return 3

    @property
    def directions(self) -> Floats:
        return 1.0 * self.basis._inputs_of_sites().T

    def scales(self, x: Floats) -> Floats:
        return 1 / self.basis._axes.slope(x)

    def at_sites(self, X: Array, xp: Any = np) -> Array:
        return X.take(self.basis._inputs, axis=1)

    @np.errstate(over="ignore")
    def of_slopes(self, x: Array, along: Array, of_values: Array, xp: Any = np) -> Array:
        """A slope along an input that is beyond its range is not known at all."""
        basis = self.basis
        rates = basis._axes.slope(basis._axes.high) / basis._lengthscales
        is_beyond = abs(basis._coordinates(x, xp)) > 1
        return (along * xp.where(is_beyond, basis._spread**2, of_values[:, None])) @ rates**2

    @np.errstate(over="ignore")
    def envelope(self, x: Array, xp: Any = np) -> Envelope:
        basis, far = self.basis, kernels.FAR
        (low, high), (lengthscales, stds, effects) = basis._axes[:2], basis._trends
        x, has_ends = basis._axes.wrap(x, xp), basis._axes.period == 0
        u = xp.clip(basis._coordinates(x, xp), -far, far)
        squares = ((u - xp.clip(u, -1, 1)) / lengthscales) ** 2
        if self.box is not None:
            outside = u - xp.clip(u, self.box[0], self.box[1])
            squares += (has_ends * outside / BOX_LENGTHSCALE) ** 2
        trend = effects * xp.clip((x - xp.clip(x, low, high)) / stds, -far, far)
        variance = trend**2 - 2 * basis._spread**2 * xp.expm1(-squares / 2)
        z = xp.where(has_ends, xp.clip(u, -2, 2), xp.sin(np.pi * u))
        return Envelope(z, xp.exp(-squares / 4), _root(variance, xp))


Remainder = BeyondSample | BeyondRange


def remainder_of(basis: Basis) -> Remainder | None:
    """That of the basis's values. A subclass may have other features than those whose reach is
    known."""
    inner = basis.basis if isinstance(basis, DerivativeBasis) else basis
    if isinstance(inner, LearntBasis):
        return BeyondRange(inner)
    return BeyondSample(inner) if type(inner) is MercerBasis else None


def _root(squares: Array, xp: Any) -> Array:
    """A square root whose slope jax finds to be 0 at 0, and not NaN."""
    return xp.sqrt(xp.where(squares > 0, squares, 1.0)) * (squares > 0)
