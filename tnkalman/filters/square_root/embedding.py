"""What a model that embeds a TNSRKF needs of it, beyond its public methods."""

import copy
from collections.abc import Sequence

from tnkalman.backends import NUMPY
from tnkalman.filters.square_root.state import apply_scales
from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.graphs.catalog import PREDICTIVE_MEAN
from tnkalman.graphs.operands import Operands
from tnkalman.validation import Floats


def mean_at(kf: TNSRKF, features: Sequence[Floats]) -> Floats:
    """phi^T w alone, for a filter in which no row waits."""
    mean, phi = kf._trains.mean, tuple(apply_scales(kf._trains, features))
    if len(phi[0]) == 1:  # plain products are quicker than stacks of one
        alone = Operands(NUMPY, mean=mean, phi=tuple([site[0] for site in phi]))
        return alone.number(PREDICTIVE_MEAN)[None]
    return Operands(NUMPY, frozenset({"phi"}), mean=mean, phi=phi).number(PREDICTIVE_MEAN)


def raise_row_count(kf: TNSRKF, n_rows: int) -> TNSRKF:
    """A copy that counts about this many rows, since those that it learnt stood for more. Pairs of
    blocks are added, which leaves the canonical site where it is."""
    added = (n_rows - kf.n_rows) // (2 * kf.settings.block) * 2 * kf.settings.block
    after, trains = copy.copy(kf), kf._trains._replace(n_rows=kf._trains.n_rows + added)
    posterior = kf._progress.state._replace(trains=trains)
    after._progress = kf._progress._replace(state=posterior, n_rows=kf.n_rows + added)
    return after
