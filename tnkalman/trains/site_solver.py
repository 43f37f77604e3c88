"""Solves for one core of a train, by conjugate gradients. The core c minimises

    (a sum of quadratic terms in c)  +  ridge |c - center|^2

A term is rows of data, or information that earlier rows left. Its matrix is never formed. Each
term is a sum of Kronecker products of three factors, for the core's left bond, its features and
its right bond. The preconditioner is the Kronecker product of those factors' Gram matrices, which
makes a few steps enough.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from tnkalman.backends import Array, Backend, Shape
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.smoothing_catalog import ROTATION


class Site(NamedTuple):
    """All that decides the plans at an open site."""

    ops: Backend
    shape: Shape
    """The shape of the site's core."""
    rightward: bool
    """The direction of the sweep."""


class SiteTerm(Protocol):
    """A term |A c - y|^2, as a function of the open core c alone."""

    def grams(self, site: Site) -> Sequence[Array]:
        """A^T A with two of a core's three axes traced out, for each axis."""

    def gradient(self, site: Site, core: Array) -> Sequence[Array]:
        """A^T (A c - y), and the term's value."""

    def product(self, site: Site, direction: Array) -> Array:
        """A^T A times a core."""


class Term(Protocol):
    """A term of the whole train's objective, with its environments around the open site."""

    def open_site(self, index: int, site: Site) -> SiteTerm:
        """The term at the site of this index, which must be the open one."""

    def extend(self, index: int, site: Site, frame: Array, opened: Any = None) -> Self:
        """The term with its environments carried over that site, whose core is now the orthonormal
        `frame`. It can reuse the work in what `opened` gave."""


class Limits(NamedTuple):
    n_steps: int
    tolerance: float
    """The share of its first value at which the gradient's squared norm is small enough."""
    rounding: float
    """The relative precision of the Gram matrices."""

    @classmethod
    def for_core(cls, size: int, n_steps: int | None, is_exact: bool, dtype: Any) -> "Limits":
        """An exact solve of a core of this size goes on to the end, unless `n_steps` stops it."""
        rounding = float(np.finfo(dtype).eps)
        if is_exact or n_steps is None:
            return cls(min(10 * size, n_steps or 10 * size), 1e-20, rounding)
        return cls(n_steps, 1e-4, rounding)


class Solution(NamedTuple):
    core: Array
    value: Array
    """The sum of the terms, before the first step."""
    gain: Array
    """The amount by which the steps lowered the objective."""


def solve_site(
    site: Site,
    terms: Sequence[SiteTerm],
    core: Array,
    center: Array,
    ridge: float,
    limits: Limits,
    grams: Sequence[Array] = (),
) -> Solution:
    """Take steps from `core` until one of the limits is reached. The preconditioner's `grams` are
    by default those of all terms."""
    grams = grams or sums_of([term.grams(site) for term in terms])
    xp, precondition = site.ops.xp, _preconditioner(site, grams, ridge, limits.rounding)
    gradient, value = sums_of([term.gradient(site, core) for term in terms])
    residual = -gradient - ridge * (core - center)
    direction = precondition(residual)
    first = xp.vdot(residual, direction)

    def step(carry: Any) -> Any:
        done, core, residual, direction, size, gain = carry
        norm = xp.sqrt(xp.vdot(direction, direction))  # so that float32 cannot underflow
        product = reduce(add, [term.product(site, direction / norm) for term in terms])
        product = norm * product + ridge * direction
        length = size / xp.vdot(direction, product)
        residual = residual - length * product
        preconditioned = precondition(residual)
        new_size = xp.vdot(residual, preconditioned)
        core, direction = core + length * direction, preconditioned + new_size / size * direction
        return done + 1, core, residual, direction, new_size, gain + length * size

    def goes_on(carry: Any) -> Array:
        return (carry[0] < limits.n_steps) & (carry[4] > limits.tolerance * first)

    last = site.ops.while_loop(goes_on, step, (0, core, residual, direction, first, 0 * first))
    return Solution(last[1], value, last[-1])


def _preconditioner(
    site: Site, grams: Sequence[Array], ridge: float, rounding: float
) -> Callable[[Array], Array]:
    xp, trace = site.ops.xp, grams[0].trace() + 1e-300  # each Gram matrix has the trace of A^T A
    values, (left, middle, right) = zip(*(site.ops.eigh(gram / trace) for gram in grams))
    a, p, b = (xp.maximum(each, rounding) for each in values)
    inverse = 1 / (trace * a[:, None, None] * p[:, None] * b + ridge)
    return lambda core: rotate_core(
        site, inverse * rotate_core(site, core, left.T, middle.T, right.T), left, middle, right
    )


def rotate_core(site: Site, core: Array, left: Array, middle: Array, right: Array) -> Array:
    """The core with a matrix applied to each of its three axes."""
    rotate = slice_function(site.ops, ROTATION, "project", (middle.shape, site.shape), site.shape)
    return rotate(left, right, middle, core)


def sums_of(each_terms: Sequence[Sequence[Array]]) -> list[Array]:
    """Each of several arrays, summed over the terms."""
    return [reduce(add, values) for values in zip(*each_terms)]
