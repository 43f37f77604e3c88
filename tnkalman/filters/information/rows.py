"""The rows that a TNIF holds: those that wait for their block, and those of a stream's start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.filters.information.per_row import larger, per_row, smaller
from tnkalman.trains.stacking import StackedFeatures
from tnkalman.validation import Floats, Integers

LARGEST = 1e100
"""The bound on a row's squares, its precision, and their products. Within it, no step can
overflow."""


class WhitenedRows(NamedTuple):
    features: Sequence[Floats]
    """Each site's features, of shape (rows, I_d)."""
    y: Floats
    noise: Floats
    fading: Floats
    """The share of each row's information that counts: what is neither forgotten, nor told by
    adjacent rows too."""

    @classmethod
    def new(cls, features: Sequence[Floats], y: Floats, noise: Floats) -> "WhitenedRows":
        """A noise past `LARGEST` is lowered to it, as such a row says nothing either way."""
        return cls(features, y, np.minimum(noise, LARGEST), np.ones(len(y)))

    @classmethod
    def zeros(cls, sizes: Sequence[int], count: int = 0) -> "WhitenedRows":
        return cls.new(
            tuple(np.zeros((count, size)) for size in sizes), np.zeros(count), np.ones(count)
        )

    def n_within_range(self, prior: Floats) -> int:
        """The number of rows before the first that would overflow its block's step, long after it
        was accepted. `prior` has the features' squared norms, as `per_row` gives them."""
        y, noise = per_row(self.y), per_row(self.noise)
        is_safe = larger(larger(y * y, prior), 1.0) < LARGEST * smaller(noise, 1.0)
        return int(np.append(is_safe, False).argmin() if is_safe.ndim else is_safe)

    @property
    def precisions(self) -> Floats:
        return self.fading / self.noise

    def take(self, which: slice | Integers) -> "WhitenedRows":
        features: Sequence[Floats]
        if isinstance(self.features, StackedFeatures):
            features = self.features.take(which)
        else:
            features = tuple(site[which] for site in self.features)
        return WhitenedRows(features, self.y[which], self.noise[which], self.fading[which])

    def first(self, count: int) -> "WhitenedRows":
        return self if count >= len(self.y) else self.take(slice(count))

    def tiles(self, size: int) -> list["WhitenedRows"]:
        return [self.take(slice(first, first + size)) for first in range(0, len(self.y), size)]

    def with_noise(self, noise: Floats) -> "WhitenedRows":
        return self._replace(noise=np.minimum(noise, LARGEST))

    def apply_forgetting(self, forgetting: float) -> "WhitenedRows":
        """The rows, faded as they will be once the last of them has been learnt."""
        return self._replace(fading=self.fading * forgetting ** np.arange(len(self.y), 0.0, -1))


def concatenate_rows(*parts: WhitenedRows) -> WhitenedRows:
    """The rows one after another, as a copy."""
    features, *columns = zip(*parts)
    sites: Sequence[Floats]
    if all(isinstance(each, StackedFeatures) for each in features):
        sites = StackedFeatures(np.concatenate([f.array for f in features], 1), features[0].sizes)
    else:
        sites = tuple(map(np.concatenate, zip(*features)))
    return WhitenedRows(sites, *map(np.concatenate, columns))
