"""The prior's covariance between rows."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import Array, Backend, compiled
from tnkalman.filters.information.rows import pad_rows, padded_length
from tnkalman.graphs.information_catalog import WAITING_KERNEL
from tnkalman.graphs.operands import Operands
from tnkalman.validation import Floats


def kernel(ops: Backend, first: Sequence[Floats], second: Sequence[Floats]) -> Floats:
    """Psi_m^T Psi_n for two sets of rows, from their whitened features at each site."""
    counts = len(first[0]), len(second[0])
    padded = map(pad_rows, (first, second), map(padded_length, counts))
    return np.asarray(compiled(ops, _inner_products, ops)(*padded))[: counts[0], : counts[1]]


def _inner_products(ops: Backend, first: Sequence[Array], second: Sequence[Array]) -> Array:
    trains = {"psi": ops.sites(first), "Psi": ops.sites(second)}
    return Operands(ops, frozenset({"psi"}), **trains).number(WAITING_KERNEL)
