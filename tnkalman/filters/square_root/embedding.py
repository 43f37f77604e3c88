"""What a model that embeds a TNSRKF needs of it, beyond its public methods."""

import copy

from tnkalman.filters.square_root.tnsrkf import TNSRKF


def raise_row_count(kf: TNSRKF, n_rows: int) -> TNSRKF:
    """A copy that counts about this many rows, since those that it learnt stood for more. Pairs of
    blocks are added, which leaves the canonical site where it is."""
    added = (n_rows - kf.n_rows) // (2 * kf.settings.block) * 2 * kf.settings.block
    after, trains = copy.copy(kf), kf._trains._replace(n_rows=kf._trains.n_rows + added)
    posterior = kf._progress.state._replace(trains=trains)
    after._progress = kf._progress._replace(state=posterior, n_rows=kf.n_rows + added)
    return after
