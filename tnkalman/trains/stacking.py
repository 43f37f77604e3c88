"""Stacks the sites, so that a graph whose columns share no bond runs for all of them in one call.

For a single row, the calls cost more than the arithmetic. So the sites' arrays are padded with
zeros to one shape, and the sites become the batch of a column's plan.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from math import prod
from operator import attrgetter
from typing import Any

import numpy as np

from tnkalman.backends import Array, Backend, Shape
from tnkalman.backends.ordering import Optimizer, current_optimizer
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.ladder import Ladder
from tnkalman.validation import Floats

FLOATS_WORTH_A_CALL = 2000
"""A site joins a run unless that adds more zeros, since a run's own calls take about as long."""
_SHAPE = attrgetter("shape")


class StackedFeatures(Sequence[Floats]):
    """Each site's features of shape (rows, I_d), held in one array of shape (sites, rows, I)."""

    def __init__(self, array: Floats, sizes: Sequence[int]) -> None:
        self.array, self.sizes = array, sizes

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[Floats]:
        return (site[:, :size] for site, size in zip(self.array, self.sizes))

    def __getitem__(self, index: Any) -> Any:
        return list(self)[index]

    def take(self, rows: Any) -> "StackedFeatures":
        return StackedFeatures(np.ascontiguousarray(self.array[:, rows]), self.sizes)


def stack_features(features: Sequence[Floats]) -> StackedFeatures:
    if isinstance(features, StackedFeatures):
        return features
    return StackedFeatures(stack(features), [site.shape[1] for site in features])


def stack(arrays: Sequence[Array], shape: Shape = ()) -> Array:
    """Stack the arrays, each padded to the largest or to `shape`."""
    shape = shape or tuple(map(max, zip(*(array.shape for array in arrays))))
    result = np.zeros((len(arrays), *shape), arrays[0].dtype)
    for k, array in enumerate(arrays):
        result[k, ...][tuple(map(slice, array.shape))] = array
    return result


def padded(array: Array, *lengths: int) -> Array:
    """The array, with its first axes filled up with zeros to these lengths."""
    return stack([array], (*lengths, *array.shape[len(lengths) :]))[0]


def stack_on(xp: Any, features: Sequence[Array]) -> Array:
    """The array of `stack_features`, for jax too, whose arrays cannot be written to."""
    size = max(site.shape[1] for site in features)
    return xp.stack([xp.pad(site, ((0, 0), (0, size - site.shape[1]))) for site in features])


def runs_of(shapes: Sequence[Shape], most: int) -> list[slice]:
    """Stretches of sites that are worth stacking. None has over `most` entries, unless one site
    has."""
    runs, first, widest = [], 0, shapes[0]
    for site, shape in enumerate(shapes[1:], 1):
        wider = tuple(map(max, widest, shape))
        apart, joined = (
            (site - first) * prod(widest) + prod(shape),
            (site - first + 1) * prod(wider),
        )
        if joined > min(apart + FLOATS_WORTH_A_CALL, most):
            runs.append(slice(first, site))
            first, wider = site, shape
        widest = wider
    return [*runs, slice(first, len(shapes))]


def each_site(ops: Backend, ladder: Ladder, *cores: Array) -> Array:
    """A ladder's column, contracted for each site of some stacks. The result has the axes of the
    sites, the indices and the legs."""
    return _column_of_stacks(current_optimizer(), ops, ladder, *map(_SHAPE, cores))(*cores)


@lru_cache(maxsize=8192)
def _column_of_stacks(optimizer: Optimizer, ops: Backend, ladder: Ladder, *shapes: Shape) -> Any:
    """The plan for a column of stacks. It is cached for each optimiser by hand, since a row looks
    up a dozen of these."""
    own = tuple(shape[1:] for shape in shapes)
    return slice_function(ops, ladder, "factor", own, None, True, frozenset(ladder.tensors))
