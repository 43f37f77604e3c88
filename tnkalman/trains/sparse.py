"""Trains with few entries that are not zero."""

import numpy as np

from tnkalman.trains.canonical import Cores
from tnkalman.validation import Floats, Integers


def sparse_trains(indices: Integers, entries: Floats, size: int) -> Cores:
    """Cores of shape (trains, R, size, R'), from distinct indices of shape (entries, sites) and
    values of shape (trains, entries).

    A bond remembers an entry's indices on whichever side has their smaller sum, and the value
    stands where that side changes. So the ranks are low if the sums are.
    """
    count, n_sites = indices.shape
    sums = np.cumsum(indices, axis=1)
    before, was_past, cores = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool), []
    for d in range(n_sites):
        is_past = (2 * sums[:, d] > sums[:, -1]) | (d == n_sites - 1)
        remembered = indices * (is_past[:, None] == (np.arange(n_sites) > d))
        states: dict[bytes, int] = {}
        keys = np.column_stack([is_past, remembered])
        after = np.array([states.setdefault(key.tobytes(), len(states)) for key in keys])
        core = np.zeros((len(entries), before.max() + 1, size, len(states)))
        core[:, before, indices[:, d], after] = np.where(is_past > was_past, entries, 1.0)
        before, was_past = after, is_past
        cores.append(core)
    return tuple(cores)
