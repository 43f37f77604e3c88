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
from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from tnkalman.backends import NUMPY, Backend, Shape
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.column import sum_over_indices
from tnkalman.trains.information_term import gram_matrices
from tnkalman.trains.site_solver import Site, rotate_core
from tnkalman.trains.stacking import each_site, stack
from tnkalman.validation import Floats

ROUNDING = 1e-14
"""The share of the whole information below which float64 cannot tell a precision from zero."""
FEW_ROWS, FEW_ENTRIES = 8, 8000
"""For more rows, with more entries in their designs at a site, the arithmetic outweighs the calls,
so the sites go one by one, without padding."""


class Factors(NamedTuple):
    """The three factors of some rows' designs, or of what acts on them."""

    left: Floats
    features: Floats
    right: Floats


class RunDesign(NamedTuple):
    """Some rows' designs at a run of sites, as two factors, in those sites' eigenvectors."""

    right: Floats
    """Shape (sites, rows, R')."""
    half: Floats
    """The left environment times the features: shape (sites, rows, R, I)."""

    def at_site(self, k: int, shape: Shape, dtype: DTypeLike) -> "RunDesign":
        """One site's factors without padding, and with the rows innermost, where numpy's
        loops are quickest."""
        left, size, right = shape
        own = self.right[k, :, :right].T, self.half[k, :, :left, :size].transpose(1, 2, 0)
        bond, half = (each.astype(dtype, order="C")[None] for each in own)
        return RunDesign(bond.mT, half.transpose(0, 3, 1, 2))


class SiteCovariance(NamedTuple):
    """The posterior covariance at a run of sites, which is each array's first axis. A design's axes
    are the right bond, the left bond and the features."""

    shapes: tuple[Shape, ...]
    """The shapes of the cores, without padding."""
    rotations: Factors | None
    """The eigenvectors, unless L is dense."""
    whitening: Floats
    """L^-1, with a design's axes twice; or its diagonal, with them once."""
    shared: Floats
    """Q^T, with the axes of its blocks, its rows and a design's. If L is diagonal, so is Q in the
    right bond, which is then the axis of the blocks."""

    @classmethod
    def of(
        cls, ops: Backend, masses: Floats, moments: Factors, frame: Floats | None, is_dense: bool
    ) -> "SiteCovariance":
        """Factorise the covariance at one site. `moments` has each component's three factors.
        `frame` is the core, made orthonormal from the left, and is None at the last site."""
        shape = left, size, right = tuple(each.shape[1] for each in moments)
        columns, axes = np.zeros(shape) if frame is None else frame, (right, left, size)
        if is_dense:
            root = NUMPY.cholesky(_precision(ops, masses, moments))
            shared = (np.kron(np.eye(right), columns.reshape(-1, right).T) @ root)[None]
            inverse = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
            rotations, whitening = None, np.ascontiguousarray(inverse).reshape(1, *axes, *axes)
        else:
            vectors, information = _diagonalize(ops, masses, moments)
            roots = np.sqrt(1 + information)
            columns = rotate_core(Site(ops, shape, True), columns, *(each.T for each in vectors))
            shared = roots.reshape(right, 1, -1) * columns.reshape(-1, right).T.copy()
            rotations = Factors(*(each.copy()[None] for each in vectors))
            whitening = 1 / roots[None]
        shared = shared if frame is None else np.array([_orthonormal(rows) for rows in shared])
        by_axis = shared.reshape(1, *shared.shape[:2], -1, left, size)
        return cls((shape,), rotations, whitening, by_axis)

    @classmethod
    def stacked(cls, sites: Sequence["SiteCovariance"]) -> "SiteCovariance":
        if len(sites) == 1:
            return sites[0]
        shapes, rotations, whitenings, shared = zip(*sites)

        def join(each: Sequence[Floats]) -> Floats:
            return stack([array[0] for array in each])

        vectors = rotations[0] and Factors(*map(join, zip(*rotations)))
        return cls(sum(shapes, ()), vectors, join(whitenings), join(shared))

    @property
    def is_dense(self) -> bool:
        return self.rotations is None

    def design(self, ops: Backend, left: Floats, features: Floats, right: Floats) -> RunDesign:
        """The rows' designs, from factors of shape (sites, rows, any padded size)."""
        a, i = self.shared.shape[4:]
        factors = [left[..., :a], features[..., :i], right[..., : self.whitening.shape[1]]]
        for k, vectors in enumerate(self.rotations or ()):
            factors[k] = each_site(ops, graphs.ROTATION, factors[k], vectors)
        return RunDesign(factors[2], each_site(ops, graphs.DESIGN, *factors[:2]))

    def covariances(
        self, ops: Backend, rows: RunDesign, others: RunDesign | None, dtype: DTypeLike
    ) -> tuple[Floats, Floats | float]:
        """The rows' roots at all these sites, of shape (rows, entries), and their covariance with
        the others."""
        count = rows.right.shape[1]
        is_small = count <= FEW_ROWS or count * self.whitening[0].size <= FEW_ENTRIES
        if is_small or ops.compiles_each_shape:
            return self._covariances(ops, rows, others)
        ends = list(accumulate(map(prod, self.shapes)))
        roots = np.empty((ends[-1], count), dtype).T
        cross: Floats | float = 0.0
        for k, (shape, start, end) in enumerate(zip(self.shapes, [0, *ends], ends)):
            own, given = rows.at_site(k, shape, dtype), others and others.at_site(k, shape, dtype)
            site, out = self._site(k, dtype), roots[None, :, start:end]
            cross += site._covariances(ops, own, given, out)[1]
        return roots, cross

    def roots(self, ops: Backend, rows: RunDesign, out: Floats | None = None) -> Floats:
        """Shape (sites, rows, entries). If `out` is given, it is filled with them."""
        right, half = rows
        n_sites, count, _ = right.shape
        design = each_site(ops, graphs.DESIGN, right, half.reshape(n_sites, count, -1))
        design = design.reshape(n_sites, count, -1)
        if self.is_dense:
            design = _multiply(ops, self.whitening.reshape(n_sites, -1, design.shape[2]), design)
        else:  # in place, since a new array costs more than the arithmetic
            design *= self.whitening.reshape(n_sites, 1, -1)
        return self.without_shared(ops, design, out)

    def without_shared(self, ops: Backend, roots: Floats, out: Floats | None = None) -> Floats:
        """(I - Q Q^T) times each row, written to `out` or else over the rows."""
        n_sites, n_blocks, n_columns = self.shared.shape[:3]
        Q = self.shared.reshape(n_sites, n_blocks, n_columns, -1).mT
        blocks = n_sites, -1, n_blocks, Q.shape[2]
        grouped = roots.reshape(blocks).swapaxes(1, 2)
        shared = each_site(ops, graphs.SHARED, Q, grouped)
        if out is None:
            grouped -= shared
        else:
            grouped = np.subtract(grouped, shared, out=out.reshape(blocks).swapaxes(1, 2))
        return grouped.swapaxes(1, 2).reshape(roots.shape)

    def gains(self, ops: Backend, roots: Floats) -> Floats:
        """The cores' covariance with the rows of these roots: shape (sites, rows, R', R I)."""
        n_sites, count, size = roots.shape
        if self.is_dense:
            gains = _multiply(ops, self.whitening.reshape(n_sites, size, size).mT, roots)
        else:
            gains = roots * self.whitening.reshape(n_sites, 1, size)
        return gains.reshape(n_sites, count, self.whitening.shape[1], -1)

    def _covariances(
        self, ops: Backend, rows: RunDesign, others: RunDesign | None, out: Floats | None = None
    ) -> tuple[Floats, Floats | float]:
        roots = self.roots(ops, rows, out)
        cross: Floats | float = 0.0
        if others is not None:
            right, half = others
            cores = self.gains(ops, roots), right, half.reshape(*half.shape[:2], -1)
            of_sites = each_site(ops, graphs.WAITING_COVARIANCE, *cores)
            cross = (of_sites.sum(axis=0) if len(of_sites) > 1 else of_sites[0]).T
        return roots.swapaxes(0, 1).reshape(roots.shape[1], -1), cross

    def _site(self, k: int, dtype: DTypeLike) -> "SiteCovariance":
        left, size, right = map(slice, shape := self.shapes[k])
        axes, site = (right, left, size), slice(k, k + 1)
        whitening = self.whitening[site, *axes * (1 + self.is_dense)]
        n_columns = shape[2] ** (1 + self.is_dense)
        shared = self.shared[site, right, :n_columns, *axes]
        arrays = (each.astype(dtype, copy=len(self.shapes) > 1) for each in (whitening, shared))
        return SiteCovariance((shape,), self.rotations, *arrays)


def _orthonormal(rows: Floats) -> Floats:
    """Orthonormal rows with the span of these, which it may overwrite."""
    packed, reflectors = lapack.dgeqrf(rows.T, overwrite_a=True)[:2]
    return lapack.dorgqr(packed, reflectors, overwrite_a=True)[0].T


def _multiply(ops: Backend, matrices: Floats, rows: Floats) -> Floats:
    return each_site(ops, graphs.WHITENING, matrices, rows)


def _precision(ops: Backend, masses: Floats, moments: Factors) -> Floats:
    total = _sum_of_products(ops, masses, [each.reshape(len(each), -1) for each in moments])
    left, size, right = (each.shape[1] for each in moments)
    paired = total.reshape(right, right, left, left, size, size)
    precision = paired.transpose(0, 2, 4, 1, 3, 5).reshape(left * size * right, -1)
    return precision + max(ROUNDING * masses.sum(), 1.0) * np.eye(len(precision))


def _diagonalize(ops: Backend, masses: Floats, moments: Factors) -> tuple[Factors, Floats]:
    """The eigenvectors, and in them the diagonal of H - I, with a design's axes."""
    if len(masses) == 1:
        values, vectors = zip(*(ops.eigh(each[0]) for each in moments))
        diagonals = [each[None] for each in values]
    else:
        grams = gram_matrices(ops, masses[:, None, None] * moments.left, *moments[1:])
        vectors = tuple(ops.eigh(gram)[1] for gram in grams)
        forms = [each_site(ops, graphs.FIT, U.T[None], M[None]) for M, U in zip(moments, vectors)]
        diagonals = [each[0].T for each in forms]
    return Factors(*vectors), _sum_of_products(ops, masses, [np.maximum(d, 0.0) for d in diagonals])


def _sum_of_products(ops: Backend, masses: Floats, factors: Sequence[Floats]) -> Floats:
    left, size, right = (each.shape[1] for each in factors)
    return sum_over_indices(ops, graphs.PRECISION, (right, left, size), masses, *factors)
