"""A core's frame: a core that spans the same space, with orthonormal slices along one bond."""

from functools import lru_cache
from math import prod

import numpy as np

from tnkalman.backends import Array, Backend, Shape

NEGLIGIBLE, GRADED = 1e-12, 1e-9


def exact_frame(ops: Backend, core: Array, rightward: bool) -> Array:
    """Make a frame by plain QR, which keeps every column of the bond ahead, however small beside
    the others.

    A bond wider than the core can fill shrinks to what it can.
    """
    matrix = _bond_as_columns(core, rightward)
    q = np.eye(len(matrix)) if len(matrix) <= matrix.shape[1] else ops.qr(matrix)[0]
    return q.reshape(*core.shape[:-1], -1) if rightward else q.T.reshape(-1, *core.shape[1:])


def complete_frame(ops: Backend, core: Array, rightward: bool, rounding: float = 0.0) -> Array:
    """Make a frame with fixed vectors in place of negligible columns, so that rounding errors do
    not steer it.

    A small column means a negligible one only if all other cores are orthonormal, as in a sweep.
    `rounding` is the share of the first column by which rounding may have moved the others.
    """
    q = _orthonormal(ops, _bond_as_columns(core, rightward), core.ndim == 4, rounding)
    return (q.copy() if rightward else q.T).reshape(core.shape)


def padded_frame(ops: Backend, core: Array, filler: Array) -> Array:
    """`complete_frame` toward the right, for a core that is padded with zeros. `filler` is padded
    in the same way, and so is the frame."""
    is_real = filler != 0
    matrix, columns = (_bond_as_columns(each, True) for each in (is_real * core, filler))
    spare = abs(matrix).max() * _filler(matrix.shape)  # so that padding is no lack of rank
    q, spread = ops.qr(ops.xp.where(columns.any(axis=0), matrix, spare))
    q = ops.cond(spread < NEGLIGIBLE, lambda: _complete_columns(ops, matrix, columns), lambda: q)
    return is_real * q.reshape(core.shape)


def has_square_frame(core: Array, rightward: bool) -> bool:
    """Whether the bond ahead is as wide as the rest of the core. The neighbour on that side can
    then make all of this core's changes."""
    return bool(core.size == core.shape[-1 if rightward else 0] ** 2)


def filler_for(shape: Shape) -> Array:
    """The fixed columns of a core of this shape, for a frame toward the right."""
    return _filler((prod(shape[:-1]), shape[-1])).reshape(shape)


def _bond_as_columns(core: Array, rightward: bool) -> Array:
    return core.reshape(-1, core.shape[-1]) if rightward else core.reshape(len(core), -1).T


def _orthonormal(ops: Backend, matrix: Array, is_sqrt: bool, rounding: float) -> Array:
    if matrix.shape[0] == matrix.shape[1]:
        return ops.xp.asarray(np.eye(len(matrix), order="F"))
    q, spread = ops.qr(matrix)

    def short_of_rank() -> Array:
        if not is_sqrt:
            return _complete_columns(ops, matrix)
        return ops.cond(
            _is_graded(matrix, rounding), lambda: q, lambda: _complete_columns(ops, matrix)
        )

    return ops.cond(spread < NEGLIGIBLE, short_of_rank, lambda: q)


def _is_graded(matrix: Array, rounding: float) -> Array:
    """At large D all that the data have taught the square root is tiny beside the prior, which
    fills the first column. The other columns are then no noise, and QR keeps them."""
    first, rest = abs(matrix[:, 0]).max(), abs(matrix[:, 1:]).max(initial=0.0)
    return (rest > rounding * first) & (rest < GRADED * first)


def _complete_columns(ops: Backend, matrix: Array, filler: Array | None = None) -> Array:
    """Complete a matrix short of full rank, as every train is in its first steps.

    QR would fill the spare columns from rounding noise. The next sweep projects onto those
    columns, so two machines or backends would part ways at once. Fixed ones go there instead.
    """
    xp, filler = ops.xp, _filler(matrix.shape) if filler is None else filler
    u, s, _ = ops.svd(matrix)
    u = xp.where((u * filler).sum(axis=0) < 0, -u, u)  # the SVD's signs are arbitrary too
    return ops.qr(xp.where(s <= NEGLIGIBLE * s[0], filler, u))[0]


@lru_cache(maxsize=256)
def _filler(shape: Shape) -> Array:
    """Columns in general position. RandomState's stream is the same in every numpy release."""
    return np.random.RandomState(0).uniform(-1, 1, shape)
