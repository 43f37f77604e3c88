"""Cuts a TNIF's mean to lower ranks, in the norm of its information matrix.

The prior's norm alone could drop the function's largest part. The rows' norm alone would leave huge
weights in the directions that no row has measured.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.tangent_space import environments
from tnkalman.trains.canonical import Cores, absorb, canonical, clip_ranks, inner_ranks
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats

N_REFINEMENTS = 2


def truncate(mean: Cores, components: Components, ranks: Sequence[int]) -> Cores:
    """The mean at no more than these inner ranks. It is canonical at its first site.

    It stays as it is with several components, whose norm is no Kronecker product. So does a bond
    whose cut would cost the fit more than noise in the dropped entries could.
    """
    present, (masses, moments) = inner_ranks(mean), components.in_use()
    if all(rank >= own for rank, own in zip(ranks, present)) or len(masses) > 1:
        return mean
    wanted = clip_ranks(np.minimum(ranks, present), [core.shape[1] for core in mean], "rank")
    rights, left = environments(NUMPY, mean, moments, rightward=False), masses[:, None, None]
    cores = list(mean)
    for d, rank in enumerate(wanted[1:-1]):
        frame, bond = np.linalg.qr(cores[d].reshape(-1, cores[d].shape[2]))
        frame = frame.reshape(*cores[d].shape[:2], -1)
        left = extend_environment(Site(NUMPY, frame.shape, True), left, frame, moments[d], frame)
        kept, passed = np.eye(len(bond)), bond
        if rank < len(bond):
            cut = _factorize(bond, left[0], rights[d][0], rank)
            lost, per_rank = bond - cut[0] @ cut[1], frame[..., 0].size + cores[d + 1][0].size
            if np.vdot(left[0] @ lost, lost @ rights[d][0]) <= (len(bond) - len(cut[1])) * per_rank:
                kept, passed = cut
        cores[d] = absorb(NUMPY, kept.T, frame, rightward=False)
        cores[d + 1], left = absorb(NUMPY, passed, cores[d + 1], True), kept.T @ left @ kept
    return canonical(cores, 0)


def _factorize(bond: Floats, left: Floats, right: Floats, rank: int) -> tuple[Floats, Floats]:
    """Orthonormal Q, and X, for which Q X is near the bond's matrix in the norm I + left (x) right.

    In the two factors' eigenvectors, that norm gives each entry a weight. The leading singular
    vectors in the rows' norm are the start, and each factor is then fitted to the other in turn.
    """
    (a, U), (b, V) = np.linalg.eigh(left), np.linalg.eigh(right)
    information, rotated = np.outer(a.clip(0), b.clip(0)), U.T @ bond @ V
    leading = np.linalg.svd(np.sqrt(information) * rotated, full_matrices=False)[2][:rank]
    Q = np.linalg.qr(rotated * np.sqrt(b.clip(0)) @ leading.T)[0]
    for _ in range(N_REFINEMENTS):
        P = np.linalg.qr(_fit_columns(rotated, 1 + information, Q).T)[0]
        Q = np.linalg.qr(_fit_columns(rotated.T, 1 + information.T, P).T)[0]
    return U @ Q, _fit_columns(rotated, 1 + information, Q) @ V.T


def _fit_columns(matrix: Floats, weights: Floats, frame: Floats) -> Floats:
    """The coefficients of each column in the frame, by weighted least squares."""
    weighted = frame.T * weights.T[:, None]
    solved = np.linalg.solve(weighted @ frame, weighted @ matrix.T[:, :, None])
    return np.asarray(solved[:, :, 0].T, dtype=float)
