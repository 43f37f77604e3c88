"""The rows that a TNIF holds: those that wait for their block, and those of a stream's start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.trains.norms import squared_norms
from tnkalman.validation import Floats, Integers, Mask

LARGEST = 1e100
"""Of a row's squares, its precision, and their products. Within it, no step can overflow."""


class WhitenedRows(NamedTuple):
    features: Sequence[Floats]
    """For each site, shape (rows, I_d)."""
    y: Floats
    noise: Floats
    fading: Floats
    """The share of each row's information that is not yet forgotten."""

    @classmethod
    def new(cls, features: Sequence[Floats], y: Floats, noise: Floats) -> "WhitenedRows":
        """A noise past `LARGEST` is lowered to it, as such a row says nothing either way."""
        return cls(tuple(features), y, np.minimum(noise, LARGEST), np.ones(len(y)))

    @classmethod
    def zeros(cls, sizes: Sequence[int], count: int = 0) -> "WhitenedRows":
        return cls.new([np.zeros((count, size)) for size in sizes], np.zeros(count), np.ones(count))

    @property
    def are_within_range(self) -> Mask:
        """A row that is not would overflow its block's step, long after it was accepted."""
        size = np.maximum(np.maximum(self.y**2, squared_norms(self.features)), 1.0)
        return size < LARGEST * np.minimum(self.noise, 1.0)

    def take(self, which: slice | Integers) -> "WhitenedRows":
        features = tuple(site[which] for site in self.features)
        return WhitenedRows(features, self.y[which], self.noise[which], self.fading[which])

    def first(self, count: int) -> "WhitenedRows":
        return self.take(slice(count))

    def apply_forgetting(self, forgetting: float) -> "WhitenedRows":
        """As they are once the last of them has been learnt."""
        return self._replace(fading=forgetting ** np.arange(len(self.y), 0.0, -1))


def concatenate_rows(*parts: WhitenedRows) -> WhitenedRows:
    """The rows one after another, as a copy."""
    features, *columns = zip(*parts)
    sites = tuple(map(np.concatenate, zip(*features)))
    return WhitenedRows(sites, *map(np.concatenate, columns))


def pad_features(features: Sequence[Floats], tile: int) -> list[Floats]:
    """The features with rows of zeros added, up to a multiple of `tile`."""
    count = len(features[0])
    result = [np.zeros((count + -count % tile, site.shape[1]), order="F") for site in features]
    for whole, site in zip(result, features):
        whole[:count] = site
    return result
