"""Lagged inputs and outputs as the columns of a regression."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.plants.samples import Samples
from tnkalman.validation import Floats, Integers, integer

Listed = tuple[int, ...]


class Lags(NamedTuple):
    """The columns are all outputs at the longest lag, and so on to the shortest; then each input
    from its shortest lag."""

    outputs: Listed
    inputs: tuple[Listed, ...]
    """The lags of each input."""

    @property
    def longest(self) -> int:
        return max(sum(self.inputs, self.outputs))

    def n_columns(self, n_outputs: int) -> int:
        return n_outputs * len(self.outputs) + sum(map(len, self.inputs))

    def format(self) -> tuple[str, str]:
        """The outputs' lags and the inputs', for a summary."""
        return _in_ranges(self.outputs), "; ".join(map(_in_ranges, self.inputs)) or "none"

    def predictable(self, samples: Samples, steps: int) -> Integers:
        """The times that a run of this many steps can reach, with all the samples that it reads."""
        needed = self.longest + steps - 1
        times = np.flatnonzero((samples.age >= needed) & (np.arange(samples.size) >= needed))
        lacking = np.zeros(len(times), dtype=bool)
        for lag in {lag + k for lag in self.outputs for k in range(steps) if lag + k >= steps}:
            lacking |= np.isnan(samples.y[times - lag]).any(axis=1)
        for u, lags in zip(samples.u.T, self.inputs):
            for lag in {lag + k for lag in lags for k in range(steps)}:
                lacking |= np.isnan(u[times - lag])
        return times[~lacking]

    def complete(self, samples: Samples) -> Integers:
        """The times whose row and outputs lack nothing."""
        times = self.predictable(samples, 1)
        return times[~np.isnan(samples.y[times]).any(axis=1)]

    def table(self, samples: Samples, times: Integers) -> Floats:
        """A row for each time."""
        outputs = samples.y[times[:, None] - np.array(self.outputs[::-1], dtype=np.int64)]
        width = len(self.outputs) * samples.y.shape[1]
        return np.hstack([outputs.reshape(len(times), width), self.input_columns(samples.u, times)])

    def input_columns(self, u: Floats, times: Integers) -> Floats:
        """The lagged inputs, on a last axis that is added to the shape of `times`."""
        lags = np.array(sum(self.inputs, ()), dtype=np.int64)
        columns = np.repeat(np.arange(len(self.inputs)), list(map(len, self.inputs)))
        return u[times[..., None] - lags, columns]

    def with_differences(self, n_outputs: int) -> Floats:
        """The matrix that appends to the columns the steps between each signal's lags."""
        identity = np.eye(self.n_columns(n_outputs))
        fed_back, *inputs = np.hsplit(identity, self._starts(n_outputs))
        steps = [fed_back[:, n_outputs:] - fed_back[:, :-n_outputs], *map(np.diff, inputs)]
        return np.hstack([identity, *steps])

    def _starts(self, n_outputs: int) -> Integers:
        """The first column of each input."""
        return np.cumsum([n_outputs * len(self.outputs), *map(len, self.inputs)])[:-1]


def check_output_lags(lags: Any) -> Listed | None:
    """None stands for "auto"."""
    return None if is_auto(lags, "output_lags") else _listed(lags, "output_lags", lowest=1)


def check_input_lags(lags: Any, n_inputs: int) -> tuple[Listed, ...] | None:
    if is_auto(lags, "input_lags"):
        return None if n_inputs else ()
    nested = np.iterable(lags) and any(np.iterable(each) for each in lags)
    by_input = list(lags) if nested else [lags] * n_inputs
    if len(by_input) != n_inputs:
        raise ValueError(f"input_lags has {len(by_input)} lists, but u has {n_inputs} inputs")
    return tuple(_listed(each, "input_lags", lowest=0) for each in by_input)


def is_auto(lags: Any, name: str) -> bool:
    if isinstance(lags, str) and lags != "auto":
        raise ValueError(f'{name} must be a number, a list or "auto", got {lags!r}')
    return isinstance(lags, str)


def _in_ranges(lags: Listed) -> str:
    """Such as 1-4 8 16."""
    runs = np.split(lags, np.flatnonzero(np.diff(lags) != 1) + 1) if lags else []
    return " ".join(f"{r[0]}-{r[-1]}" if len(r) > 1 else str(r[0]) for r in runs) or "none"


def _listed(lags: Any, name: str, lowest: int) -> Listed:
    if not np.iterable(lags):
        return tuple(range(1, integer(lags, name, 0) + 1))
    listed = [integer(lag, f"each of {name}", lowest) for lag in lags]
    if len(set(listed)) != len(listed):
        raise ValueError(f"{name} lists a lag twice: {listed}")
    return tuple(sorted(listed))
