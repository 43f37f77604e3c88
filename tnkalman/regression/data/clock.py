"""Turns the times that a user gives into the model's own."""

from typing import NamedTuple

import numpy as np

from tnkalman.validation import Floats, Integers

MOST_FIRST_TIMES = 33


class Times(NamedTuple):
    """Time stamps as the user gave them. Dates are in seconds."""

    values: Floats
    kind: str
    """"numbers" or "dates"."""

    def take(self, part: slice) -> "Times":
        return self._replace(values=self.values[part])


class Clock(NamedTuple):
    """A table that was fitted with forgetting has its rows one unit of time apart. A stream with
    times that follows it is therefore counted in its own typical steps, which its first rows tell.
    """

    kind: str = ""
    """The kind of the stream's times. It is "rows" if none are given, and empty before its first
    row."""
    origin: float = 0.0
    """The model's own times count from here. Any table ends at 0."""
    unit: float = 1.0
    first_times: tuple[float, ...] = ()
    """The distinct times that have set the unit, in order; empty if the unit stays 1."""
    first_number: int = 0
    """The number of the stream's first row."""

    def start(self, times: Times | None, n_given: int, counts_steps: bool) -> "Clock":
        if self.kind:
            return self
        if times is None:
            return Clock("rows", n_given - 1.0)
        origin = float(times.values[0])
        return Clock(times.kind, origin, 1.0, (origin,) * counts_steps, n_given)

    def convert(self, times: Times | None, n_given: int, count: int) -> Floats:
        """The model's own times for the next rows. Each depends on no other row's time."""
        kind = "rows" if times is None else times.kind
        if self.kind not in ("", kind):
            now, before = (
                "no times" if k == "rows" else f"times as {k}" for k in (kind, self.kind)
            )
            raise ValueError(
                f"this call has {now}, but the stream so far had {before}. Give times of one kind "
                "on every call of partial_fit and forecast, or on none"
            )
        if times is None:
            return n_given + np.arange(count, dtype=float) - self.start(None, n_given, False).origin
        if not self.kind:  # any of them may be the one that starts the stream
            return np.zeros(count)
        elapsed = times.values - self.origin
        return np.sign(elapsed) if len(self.first_times) == 1 else elapsed / self.unit

    def find_new_times(self, times: Times | None) -> Integers:
        """The indices of the rows that will each change the unit."""
        room = MOST_FIRST_TIMES - len(self.first_times)
        if times is None or not self.first_times or not room:
            return np.empty(0, dtype=np.int64)
        values, indices = np.unique(times.values, return_index=True)
        return np.sort(indices[~np.isin(values, self.first_times)])[:room]

    def add_time(self, time: float) -> "Clock":
        first_times = tuple(sorted((*self.first_times, time)))
        return self._replace(unit=float(np.median(np.diff(first_times))), first_times=first_times)
