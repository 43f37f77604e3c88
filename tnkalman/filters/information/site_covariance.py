"""The Gaussian on the changes that one core of the train can make, while the others stay.

With the components' environments A_k and B_k, the core's precision is

    H = I + sum_k m_k  B_k (x) A_k (x) M_k  =  L L^T

The changes that only mix the core's right bond are the next core's too. They are taken out in the
norm of H, which leaves a row with the design J the root g = (I - Q Q^T) L^-1 J. A covariance is a
product of two roots, so no variance can be negative.

One component makes H diagonal in the eigenvectors of its three factors. With more, a small core
gets a dense L, and a large one the diagonal of H in the eigenvectors of its three Gram matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from tnkalman.backends import NUMPY, Array, Backend, compiled
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.smoothing_catalog import GRADIENT
from tnkalman.trains.information_term import gram_matrices
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.validation import Floats

ROUNDING = 1e-14
"""The share of the whole information below which float64 cannot tell a precision from zero."""


class Factors(NamedTuple):
    """The three factors of some rows' designs at a site, or of what acts on them."""

    left: Array
    features: Array
    right: Array


class SiteCovariance(NamedTuple):
    """A design's axes are the right bond, and then the left bond with the features."""

    rotations: Factors
    whitening: Floats
    """L^-1, as a matrix or as its diagonal."""
    shared: Floats | None
    """Q. If L is diagonal, so is Q in the right bond, and it has a block for each index of that."""

    @classmethod
    def of(
        cls, ops: Backend, masses: Floats, moments: Factors, frame: Floats | None, is_dense: bool
    ) -> "SiteCovariance":
        """`moments` has each component's three factors. `frame` is the core, made orthonormal from
        the left, and is None at the last site."""
        site = Site(NUMPY, tuple(each.shape[1] for each in moments), True)
        ridge, width = max(ROUNDING * masses.sum(), 1.0), site.shape[2]
        if is_dense:
            rotations = Factors(*map(np.eye, site.shape))
            root = NUMPY.cholesky(_precision(ops, masses, moments, ridge))
            if frame is not None:
                frame = (root.T @ np.kron(np.eye(width), frame.reshape(-1, width)))[None]
            whitening = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
        else:
            grams = gram_matrices(NUMPY, masses[:, None, None] * moments.left, *moments[1:])
            rotations = Factors(*(np.linalg.eigh(gram)[1] for gram in grams))
            roots = np.sqrt(
                1 + np.asarray(compiled(ops, _diagonal, ops)(masses, moments, rotations))
            )
            if frame is not None:
                frame = rotate_core(site, frame, *(each.T for each in rotations))
                frame = roots.reshape(width, -1, 1) * frame.reshape(-1, width)
            whitening = 1 / roots
        return cls(rotations, whitening, None if frame is None else np.linalg.qr(frame)[0])

    def astype(self, dtype: DTypeLike) -> "SiteCovariance":
        shared = None if self.shared is None else self.shared.astype(dtype, copy=False)
        return self._replace(whitening=self.whitening.astype(dtype, copy=False), shared=shared)

    def roots(self, ops: Backend, rows: Factors) -> Array:
        """Shape (rows, entries), from factors that have been rotated."""
        design = one_column(ops, graphs.DESIGN, rows.right, half_design(ops, rows))
        whitened = _whiten(ops, self.whitening, design.reshape(len(design), -1))
        return self.without_shared(ops, whitened)

    def without_shared(self, ops: Backend, roots: Array) -> Array:
        """(I - Q Q^T) times each row, which it may overwrite."""
        if self.shared is None:
            return roots
        grouped = roots.reshape(len(roots), *self.shared.shape[:2]).swapaxes(0, 1)
        grouped -= one_column(ops, graphs.SHARED, self.shared, grouped)[:, :, 0, :, 0]
        return grouped.swapaxes(0, 1).reshape(roots.shape)

    def gains(self, ops: Backend, roots: Array) -> Array:
        """The core's covariance with the rows of these roots, which it may overwrite."""
        gains = _whiten(ops, self.whitening.T, roots)
        return gains.reshape(len(gains), len(self.rotations.right), -1)


def one_column(ops: Backend, ladder: Ladder, *cores: Array) -> Array:
    """A ladder of one column, contracted."""
    return slice_function(ops, ladder, "merge", tuple([core.shape for core in cores]))(*cores)


def half_design(ops: Backend, rows: Factors) -> Array:
    """Each row's left environment times its features."""
    shapes = (rows.features.shape,), tuple(each.shape[1] for each in rows)
    half = slice_function(ops, GRADIENT, "half", *shapes)(rows.left, rows.features)
    return half.reshape(len(half), -1)


def _whiten(ops: Backend, whitening: Array, rows: Array) -> Array:
    """It may overwrite `rows`, since new arrays of their size cost more than the arithmetic."""
    if whitening.ndim == 2:
        return one_column(ops, graphs.WHITENING, whitening, rows)[:, 0, :, 0]
    rows *= whitening
    return rows


def _precision(ops: Backend, masses: Floats, moments: Factors, ridge: float) -> Floats:
    flat = [each.reshape(len(each), -1) for each in moments]
    total = np.asarray(compiled(ops, _sum_of_products, ops)(masses, flat))
    left, size, right = (each.shape[1] for each in moments)
    paired = total.reshape(right, right, left, left, size, size)
    precision = paired.transpose(0, 2, 4, 1, 3, 5).reshape(left * size * right, -1)
    return precision + ridge * np.eye(len(precision))


def _diagonal(ops: Backend, masses: Array, moments: Factors, rotations: Factors) -> Array:
    forms = [one_column(ops, graphs.FIT, U.T, each) for each, U in zip(moments, rotations)]
    factors = [ops.xp.maximum(each[:, :, 0, 0].T, 0.0) for each in forms]
    return _sum_of_products(ops, masses, factors).ravel()


def _sum_of_products(ops: Backend, masses: Array, factors: Sequence[Array]) -> Array:
    left, size, right = (each.shape[1] for each in factors)
    shapes = tuple(each.shape for each in factors), (right, left, size)
    half, solve = (
        slice_function(ops, graphs.PRECISION, name, *shapes) for name in ("half", "solve")
    )
    return solve(half(masses, *factors), ops.xp.ones_like(masses), *factors)
