"""Whitened features for all sites in one product, for the two bases that allow it.

A Mercer basis's come from few landmarks. Squared exponentials that lie close together are so nearly
dependent that about one landmark in ten gives the same features everywhere, to rounding. Only the
TNIF computes them this way, because a long run of the TNSRKF would amplify the difference.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr, solve_triangular

from tnkalman.bases import kernels
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import Basis
from tnkalman.trains.stacking import stack
from tnkalman.validation import Floats

KERNEL = "squared_exponential"
REACH, DEPENDENT = 8, 1e-14
"""Beyond `REACH` length scales, the kernel is below the share `DEPENDENT` of its peak."""
MOST_LENGTHSCALES = 25
"""Over a longer range, too many landmarks are needed for this to pay."""


class CondensedFeatures(NamedTuple):
    landmarks: Floats
    """Shape (sites, 1, 1, landmarks)."""
    lengthscales: Floats
    projections: Floats
    """Shape (sites, 1, landmarks, I), padded with zeros."""

    @classmethod
    def of(cls, basis: Basis, matrices: Sequence[Floats]) -> "CondensedFeatures | None":
        """Condense the basis's features times a matrix at each site, or give None if the basis does
        not allow it."""
        if type(basis) is not MercerBasis or basis.kernel != KERNEL or basis.axes is not None:
            return None
        sites = list(zip(basis._landmarks, basis._projections, basis.lengthscale))
        if any(np.ptp(landmarks) > MOST_LENGTHSCALES * scale for landmarks, _, scale in sites):
            return None
        landmarks, projections = zip(*(_fewest_landmarks(*site) for site in sites))
        changed = stack(list(map(np.matmul, projections, matrices)))
        scales = basis.lengthscale[:, None, None, None]
        return cls(stack(landmarks)[:, None, None], scales, changed[:, None])

    @np.errstate(over="ignore")
    def __call__(self, X: Floats) -> Floats:
        """Shape (sites, rows, I). Each row has its own product, so its batch does not matter."""
        offsets = (X.T[..., None, None] - self.landmarks) / self.lengthscales
        near = kernels.KERNELS[KERNEL].value(np, offsets)
        return np.matmul(near, self.projections, order="C")[:, :, 0]


class LearntFeatures(NamedTuple):
    basis: LearntBasis
    matrix: sparse.csr_array
    """From all sites' terms to their padded features. A sparse product sums in one order, so
    a row's batch does not matter."""

    @classmethod
    def of(cls, basis: LearntBasis) -> "LearntFeatures":
        blocks = [site.coefficients * np.sqrt(site.variances) for site in basis._sites]
        size, starts = max(basis.n_basis), basis._term_bounds
        lengths = stack([np.full(block.shape[1], len(block)) for block in blocks])
        columns = [
            np.tile(np.arange(a, b), n) for a, b, n in zip(starts, starts[1:], basis.n_basis)
        ]
        entries = np.concatenate([block.T.ravel() for block in blocks])
        parts = entries, np.concatenate(columns), np.append(0, lengths.cumsum())
        return cls(basis, sparse.csr_array(parts, shape=(len(blocks) * size, starts[-1])))

    def __call__(self, X: Floats) -> Floats:
        """Shape (sites, rows, I)."""
        size = self.matrix.shape[0] // X.shape[1]
        features = self.matrix @ self.basis._terms(self.basis._along_axes(X)).T
        return np.ascontiguousarray(features.reshape(X.shape[1], size, len(X)).mT)


def _fewest_landmarks(landmarks: Floats, projection: Floats, scale: float) -> tuple[Floats, Floats]:
    """Choose landmarks by an interpolative decomposition of the kernel between a grid and
    all of them."""
    low, high = landmarks.min() - REACH * scale, landmarks.max() + REACH * scale
    grid = np.linspace(low, high, 8 * round((high - low) / scale))
    triangle, order = qr(kernels.factor(KERNEL, grid, landmarks, scale), mode="r", pivoting=True)
    count = int(np.sum(abs(triangle.diagonal()) > DEPENDENT * abs(triangle[0, 0])))
    others = solve_triangular(triangle[:count, :count], triangle[:count, count:])
    return landmarks[order[:count]], projection[order[:count]] + others @ projection[order[count:]]
