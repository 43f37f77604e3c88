"""The rows that a TNIF holds: those that wait for their block, and those of a stream's start."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tnkalman.filters.information.settings import TILE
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

    @property
    def precisions(self) -> Floats:
        return self.fading / self.noise

    def take(self, which: slice | Integers) -> "WhitenedRows":
        features = tuple(site[which] for site in self.features)
        return WhitenedRows(features, self.y[which], self.noise[which], self.fading[which])

    def first(self, count: int) -> "WhitenedRows":
        return self.take(slice(count))

    def tiles(self, size: int) -> list["WhitenedRows"]:
        return [self.take(slice(first, first + size)) for first in range(0, len(self.y), size)]

    def with_noise(self, noise: Floats) -> "WhitenedRows":
        return self._replace(noise=np.minimum(noise, LARGEST))

    def apply_forgetting(self, forgetting: float) -> "WhitenedRows":
        """As they are once the last of them has been learnt."""
        return self._replace(fading=forgetting ** np.arange(len(self.y), 0.0, -1))


def concatenate_rows(*parts: WhitenedRows) -> WhitenedRows:
    """The rows one after another, as a copy."""
    features, *columns = zip(*parts)
    sites = tuple(map(np.concatenate, zip(*features)))
    return WhitenedRows(sites, *map(np.concatenate, columns))


def padded_length(count: int) -> int:
    """Rows are padded to lengths of which there are few, since each has plans of its own."""
    return next((each for each in (0, 1, 16, 64) if count <= each), -(-count // TILE) * TILE)


def pad_rows(arrays: Sequence[Floats], tile: int, dtype: DTypeLike = float) -> list[Floats]:
    """Copies with rows of zeros added, up to a multiple of `tile`. The rows lie innermost."""
    count = len(arrays[0])
    result = [np.zeros((count + -count % tile, each.shape[1]), dtype, "F") for each in arrays]
    for whole, each in zip(result, arrays):
        whole[:count] = each
    return result
