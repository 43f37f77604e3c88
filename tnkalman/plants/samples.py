"""Measurements of a plant, from one experiment or from several."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.validation import Floats, Integers, Mask


class Samples(NamedTuple):
    """NaN marks a missing value."""

    u: Floats
    y: Floats
    age: Integers
    """The number of samples of the same experiment that came before each."""

    @classmethod
    def of_one_experiment(cls, u: Floats, y: Floats) -> "Samples":
        return cls(u, y, np.arange(len(y)))

    @property
    def size(self) -> int:
        return len(self.age)

    def take(self, index: Any) -> "Samples":
        return Samples(*(column[index] for column in self))

    def followed_by(self, other: "Samples") -> "Samples":
        u, y = np.vstack([self.u, other.u]), np.vstack([self.y, other.y])
        return Samples(u, y, np.concatenate([self.age, other.age]))

    def usable(self, window: int) -> Mask:
        """The samples that lack nothing, nor do the `window` before them in their experiment."""
        indices = np.arange(self.size)
        is_missing = np.isnan(self.u).any(axis=1) | np.isnan(self.y).any(axis=1)
        last_missing = np.maximum.accumulate(np.where(is_missing, indices, -1))
        return (self.age >= window) & (indices - last_missing > window)


class Segments(NamedTuple):
    """Runs of consecutive samples, each to be simulated from the measurements before it."""

    starts: Integers
    lengths: Integers

    @classmethod
    def within(cls, usable: Mask, longest: int) -> "Segments":
        """All usable samples, in segments of about equal length."""
        edges = np.flatnonzero(np.diff(usable, prepend=False, append=False))
        bounds = [
            np.linspace(start, stop, 1 - (start - stop) // longest).round().astype(np.int64)
            for start, stop in zip(edges[::2], edges[1::2])
        ]
        none = np.empty(0, dtype=np.int64)
        starts = np.concatenate([none, *(each[:-1] for each in bounds)])
        return cls(starts, np.concatenate([none, *map(np.diff, bounds)]))

    @property
    def horizon(self) -> int:
        return int(self.lengths.max(initial=0))

    @property
    def times(self) -> Integers:
        """Shape (segments, horizon). Past its end, a segment repeats its last time."""
        steps = np.minimum(np.arange(self.horizon), self.lengths[:, None] - 1)
        return self.starts[:, None] + steps

    @property
    def inside(self) -> Mask:
        return np.arange(self.horizon) < self.lengths[:, None]

    def take(self, index: Any) -> "Segments":
        return Segments(self.starts[index], self.lengths[index])

    def stagger(self, count: int, longest: int) -> "Segments":
        """This many segments that start all over these, and end where they do."""
        times, ends = self.times[self.inside], np.repeat(self.starts + self.lengths, self.lengths)
        picks = np.linspace(0, len(times), count, endpoint=False).astype(np.int64)
        return Segments(times[picks], np.minimum(ends - times, longest)[picks])


def evenly_spaced(count: int, most: int) -> Integers:
    """At most `most` of the numbers below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
