"""Orthonormal cores that rounding errors do not steer."""

from functools import lru_cache

import numpy as np

from tnkalman.backends import Array, Backend, Shape

NEGLIGIBLE = 1e-12


def orthonormal_core(ops: Backend, core: Array, rightward: bool) -> Array:
    """A core that spans the same space, with orthonormal slices along the bond ahead."""
    shape = core.shape
    if rightward:
        return _orthonormal(ops, core.reshape(-1, shape[-1])).copy().reshape(shape)
    return _orthonormal(ops, core.reshape(shape[0], -1).T).T.reshape(shape)


def _orthonormal(ops: Backend, matrix: Array) -> Array:
    if matrix.shape[0] == matrix.shape[1]:
        return ops.xp.asarray(np.eye(len(matrix), order="F"))
    q, spread = ops.qr(matrix)
    return ops.cond(spread < NEGLIGIBLE, lambda: _completed(ops, matrix), lambda: q)


def _completed(ops: Backend, matrix: Array) -> Array:
    """For a matrix short of full rank, as every train is in its first steps.

    QR would fill the spare columns from rounding noise. The next sweep projects onto those
    columns, so two machines or backends would part ways at once. Fixed ones go there instead.
    """
    xp, filler = ops.xp, _filler(matrix.shape)
    u, s, _ = ops.svd(matrix)
    u = xp.where((u * filler).sum(axis=0) < 0, -u, u)  # the SVD's signs are arbitrary too
    return ops.qr(xp.where(s <= NEGLIGIBLE * s[0], filler, u))[0]


@lru_cache(maxsize=256)
def _filler(shape: Shape) -> Array:
    """Columns in general position. RandomState's stream is the same in every numpy release."""
    return np.random.RandomState(0).uniform(-1, 1, shape)
