"""The norms of rows of features."""

from collections.abc import Sequence

from tnkalman.backends import NUMPY, Backend
from tnkalman.graphs.smoothing_catalog import NORMS
from tnkalman.trains.stacking import each_site, stack_features
from tnkalman.validation import Floats


def squared_norms(features: Sequence[Floats]) -> Floats:
    """Psi_n^T Psi_n for each row, from features of shape (rows, I_d) at each site. For whitened
    features this is the prior's variance."""
    return site_norms(NUMPY, stack_features(features).array).prod(axis=0)


def site_norms(ops: Backend, stacked: Floats) -> Floats:
    """Each site's factor of the rows' squared norms, with shape (sites, rows)."""
    return each_site(ops, NORMS, stacked)
