"""Lagged inputs and outputs as the columns of a regression."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.validation import Floats, integer


class Lags(NamedTuple):
    outputs: tuple[int, ...]
    inputs: tuple[tuple[int, ...], ...]
    """The lags of each input."""

    @classmethod
    def checked(cls, input_lags: Any, output_lags: Any, n_inputs: int) -> "Lags":
        nested = np.iterable(input_lags) and any(np.iterable(each) for each in input_lags)
        by_input = list(input_lags) if nested else [input_lags] * n_inputs
        if len(by_input) != n_inputs:
            raise ValueError(f"input_lags has {len(by_input)} lists, but u has {n_inputs} inputs")
        inputs = tuple(_listed(each, "input_lags", lowest=0) for each in by_input)
        lags = cls(_listed(output_lags, "output_lags", lowest=1), inputs)
        if not (lags.outputs or any(lags.inputs)):
            raise ValueError("input_lags and output_lags are both empty")
        return lags

    @property
    def longest(self) -> int:
        return max(sum(self.inputs, self.outputs))

    def table(self, u: Floats, y: Floats, times: Any) -> Floats:
        """A row for each time; or, for one time and a stack of output paths, for each path.

        The columns are y from its longest lag to its shortest, then each input from its shortest.
        """
        columns = [y[..., times - lag] for lag in reversed(self.outputs)]
        columns += [u[times - lag, k] for k, lags in enumerate(self.inputs) for lag in lags]
        return np.stack(np.broadcast_arrays(y[..., times], *columns)[1:], axis=-1)


def _listed(lags: Any, name: str, lowest: int) -> tuple[int, ...]:
    if not np.iterable(lags):
        return tuple(range(1, integer(lags, name, 0) + 1))
    listed = [integer(lag, f"each of {name}", lowest) for lag in lags]
    if len(set(listed)) != len(listed):
        raise ValueError(f"{name} lists a lag twice: {listed}")
    return tuple(sorted(listed))
