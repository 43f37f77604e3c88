"""Orthonormal cores that rounding errors do not steer."""

from functools import lru_cache

import numpy as np

from tnkalman.backends import Array, Backend, Shape

NEGLIGIBLE, GRADED = 1e-12, 1e-9


def orthonormal_core(ops: Backend, core: Array, rightward: bool) -> Array:
    """A core that spans the same space, with orthonormal slices along the bond ahead."""
    shape, is_sqrt = core.shape, core.ndim == 4
    if rightward:
        return _orthonormal(ops, core.reshape(-1, shape[-1]), is_sqrt).copy().reshape(shape)
    return _orthonormal(ops, core.reshape(shape[0], -1).T, is_sqrt).T.reshape(shape)


def _orthonormal(ops: Backend, matrix: Array, is_sqrt: bool) -> Array:
    if matrix.shape[0] == matrix.shape[1]:
        return ops.xp.asarray(np.eye(len(matrix), order="F"))
    q, spread = ops.qr(matrix)

    def short_of_rank() -> Array:
        if not is_sqrt:
            return _completed(ops, matrix)
        return ops.cond(_is_graded(matrix), lambda: q, lambda: _completed(ops, matrix))

    return ops.cond(spread < NEGLIGIBLE, short_of_rank, lambda: q)


def _is_graded(matrix: Array) -> Array:
    """At large D all that the data have taught the square root is tiny beside the prior, which
    fills the first column. The other columns are then no noise, and QR keeps them."""
    rest = abs(matrix[:, 1:]).max(initial=0.0)
    return (rest > 0) & (rest < GRADED * abs(matrix[:, 0]).max())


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
