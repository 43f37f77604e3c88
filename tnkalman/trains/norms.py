"""The norms of rows of features."""

from collections.abc import Sequence

from tnkalman.backends import NUMPY
from tnkalman.graphs.catalog import MEAN_NORM
from tnkalman.graphs.operands import Operands
from tnkalman.validation import Floats


def squared_norms(features: Sequence[Floats]) -> Floats:
    """Psi_n^T Psi_n for each row, from features of shape (rows, I_d) at each site.

    For whitened features this is the prior's variance. A row's features are a train of rank 1, so
    the graph is that of a train's norm.
    """
    trains = tuple(site[:, None, :, None] for site in features)
    return Operands(NUMPY, frozenset({"mean"}), mean=trains).number(MEAN_NORM)
