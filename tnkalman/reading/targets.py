"""Reads a y of several outputs."""

from collections.abc import Sized
from typing import Any

import numpy as np

from tnkalman.reading.named import read_numbers
from tnkalman.reading.table import Labels, read_table
from tnkalman.validation import Floats, integer, require_finite


def count_outputs(X: Any, y: Any, n_inputs: int | None) -> int:
    """The outputs of a first y. A vector is one output, unless it goes with what is clearly a
    single row."""
    shape = read_numbers(y, "y", one_row=False)[0].shape
    if len(shape) != 1 or not isinstance(X, Sized):  # a stream of batches can be read only once
        return shape[1] if len(shape) == 2 else 1
    rows, names = read_numbers(X, "X", one_row=n_inputs != 1)
    is_one_row = len(rows) == 1 if rows.ndim == 2 else (n_inputs or len(names)) > 1
    if rows.ndim == 1 and not (is_one_row or n_inputs) and 1 < shape[0] != len(rows):
        raise ValueError(
            f"X has {len(rows)} values and y has {shape[0]}. For one input, give as many of each. "
            "For a first row with several outputs, give both as tables of one row"
        )
    return shape[0] if is_one_row else 1


def read_targets(y: Any, n_outputs: int, names: Labels, allow_nan: bool) -> tuple[Floats, Labels]:
    """Shape (rows, outputs), in the order of any known `names`; and the names."""
    values, found, _, shape = read_table(y, "y", labels=names, one_row=True)
    if values.shape[1] != n_outputs:
        raise ValueError(
            f"this filter has {n_outputs} outputs, so y must have shape (rows, {n_outputs}), or "
            f"({n_outputs},) for one row, but has shape {shape}"
        )
    if len(set(found)) < len(found):
        raise ValueError(f"the outputs must have different names, but y has {list(found)}")
    require_finite(values, "y", allow_nan=allow_nan)
    return values, names or found


def read_noises(noise: Any, shape: tuple[int, int], names: Labels) -> Floats:
    """A noise variance for each row and output. Whether it is positive is not checked."""
    values = read_numbers(noise, "noise_variance", [names])[0]
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(
            f"noise_variance must be a number, or have shape ({shape[1]},) or {shape}, but has "
            f"shape {values.shape}"
        ) from None


def find_output(which: Any, n_outputs: int, names: Labels) -> int:
    if not isinstance(which, str):
        return integer(which, "the output", -n_outputs, n_outputs - 1) % n_outputs
    if which not in names:
        raise ValueError(f"no output has the name {which!r}. Their names are {list(names)}")
    return names.index(which)
