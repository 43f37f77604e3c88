"""The prior's covariance between rows."""

from collections.abc import Callable, Sequence

import numpy as np

from tnkalman.backends import Backend
from tnkalman.graphs.information_catalog import WAITING_KERNEL
from tnkalman.trains.stacking import each_site, stack_features
from tnkalman.validation import Floats

FLOATS_IN_CACHE = 2**17


def kernel(ops: Backend, first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
    """Psi_m^T Psi_n for two sets of rows, from their whitened features at each site."""
    own, others = stack_features(first).array, stack_features(second).array

    def of_some(rows: slice) -> Floats:
        return site_kernels(ops, own[:, rows], others).prod(axis=0)

    return in_pieces(ops, of_some, own.shape[1], len(others) * others.shape[1])


def site_kernels(ops: Backend, first: Floats, second: Floats) -> Floats:
    """Each site's factor of the prior kernel, from stacked features: shape (sites, first's
    rows, second's)."""
    return each_site(ops, WAITING_KERNEL, second, first)


def in_pieces(
    ops: Backend, of_some: Callable[[slice], Floats], n_rows: int, floats_per_row: int
) -> Floats:
    """A result for each row, from a function of as many rows as the cache holds."""
    size = max(FLOATS_IN_CACHE // max(floats_per_row, 1), 1)
    if n_rows <= size or ops.compiles_each_shape:
        return of_some(slice(None))
    return np.concatenate([of_some(slice(first, first + size)) for first in range(0, n_rows, size)])
