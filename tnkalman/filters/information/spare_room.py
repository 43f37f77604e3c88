"""Lets the arrays of the rows that condition a Gaussian grow without being copied for each row.

A state holds views of the first rows of some larger arrays, and the next state's rows are written
behind those. No earlier state can see them, so each stays as it was. A state may go on twice,
after an error or in a copy of its filter. Only the first to claim a place may write there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tnkalman.filters.information.settings import TILE
from tnkalman.validation import Floats


class SpareRoom:
    def __init__(self, like: Sequence[Floats], n_rows: int) -> None:
        """Make room for this many rows or more, which are the second axis of arrays like these."""
        self.capacity = max(2 ** (n_rows - 1).bit_length(), TILE)
        self.arrays = [np.empty((len(each), self.capacity, *each.shape[2:])) for each in like]
        self.root, self.whitened = (
            np.zeros((self.capacity,) * 2, order="F"),
            np.empty(self.capacity),
        )
        self._claims: dict[int, object] = {}

    def claim(self, start: int, stop: int) -> bool:
        """Whether the caller may write these rows. `setdefault` is atomic, also between threads."""
        return stop <= self.capacity and self._claims.setdefault(start, own := object()) is own

    def write(self, start: int, arrays: Sequence[Floats], root: Floats, whitened: Floats) -> None:
        """`root` has these rows' part of the Cholesky factor, up to the diagonal."""
        rows = slice(start, stop := start + len(whitened))
        for whole, part in zip(self.arrays, arrays):
            whole[:, rows] = part
        self.root[rows, :stop], self.whitened[rows] = root, whitened

    def __reduce__(self) -> tuple[Any, ...]:
        """The views are pickled as arrays of their own, so a copy needs no room until it grows."""
        return type(None), ()
