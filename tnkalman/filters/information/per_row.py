"""Arithmetic on a value for each row, which for a single row is a number.

An operation on an array of one entry takes ten times as long as on a number. So a single row's
values have no axis, and the same code serves one row and many.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from tnkalman.validation import Floats


def per_row(values: Floats) -> Floats:
    return values[0] if len(values) == 1 else values


def joined(pieces: Iterable[Floats]) -> Floats:
    """The values of several sets of rows, as one array."""
    return np.concatenate([piece if piece.ndim else piece[None] for piece in pieces])


def any_of(mask: Any) -> bool:
    return bool(mask.any() if mask.ndim else mask)


def larger(a: Any, b: Any) -> Any:
    """The larger of two values. Like `numpy.maximum`, it passes a NaN in `a` on."""
    if isinstance(a, float):
        return np.float64(b) if a < b else a
    return a.__array_namespace__().maximum(a, b)


def smaller(a: Any, b: Any) -> Any:
    if isinstance(a, float):
        return np.float64(b) if a > b else a
    return a.__array_namespace__().minimum(a, b)
