"""The live tensors of one step, and the ladders that give a train or a number from them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from tnkalman.backends import Array, Backend, Number, Shape, Sites
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.graphs.column import LEFT, Column, column, environment_axes
from tnkalman.graphs.ladder import Ladder

Shapes = tuple[Shape, ...]


class Operands:
    """Named trains and scalars. A shared part is computed on first use and then kept.

    The trains named in `batched` have a leading axis over rows of data, and so do results.
    """

    def __init__(
        self, ops: Backend, batched: frozenset[str] = frozenset(), /, **trains: Sites
    ) -> None:
        self.ops, self.batched = ops, batched
        self.trains = trains
        self.scalars: dict[str, Number] = {}
        self._shapes: dict[str, Shapes] = {}

    def shapes(self, tensor: str) -> Shapes:
        if tensor not in self._shapes:
            shapes = self.ops.shapes(self.trains[tensor])
            self._shapes[tensor] = (
                tuple(s[1:] for s in shapes) if tensor in self.batched else shapes
            )
        return self._shapes[tensor]

    def compute_parts(self, ladder: Ladder) -> None:
        for part in ladder.parts:
            self.train(part)

    def factor(self, ladder: Ladder) -> Number:
        """The product of a ladder's scalars."""
        value: Number = 1.0
        for scalar in ladder.scalars:
            value = value * self.scalars[scalar.name]
        return value

    def train(self, ladder: Ladder) -> Sites:
        """The cores of a ladder with open legs, without its scalars."""
        if ladder.name not in self.trains:
            functions, cores = self._prepare(ladder, _merger)
            self.trains[ladder.name] = self.ops.map(functions, *cores)
            if self.batched.intersection(ladder.tensors):
                self.batched |= {ladder.name}
        return self.trains[ladder.name]

    def number(self, ladder: Ladder) -> Array:
        functions, cores = self._prepare(ladder, _extender)
        batched = self.batched.intersection(ladder.tensors)
        batch = self.trains[min(batched)][0].shape[:1] if batched else ()
        counts = self._counts(ladder)
        edge = self.ops.xp.ones(batch + _boundary(ladder, counts).shape)
        numbers = self.ops.scan(functions, edge, *cores)[0]
        return numbers.reshape(batch + counts) * self.factor(ladder)

    def boundaries(self, ladder: Ladder, sign: int = 1) -> tuple[Array, Array]:
        """The environments beyond the two ends. The left one carries the sign and the scalars."""
        counts, factor = self._counts(ladder), sign * self.factor(ladder)
        ones = _boundary(ladder, counts)
        return (factor * ones.reshape(counts)).reshape(ones.shape), ones

    def _counts(self, ladder: Ladder) -> Shape:
        """The number of values of each of the ladder's indices."""
        if not ladder.indices:
            return ()
        indexed = [row for row in ladder.rows if row.index]
        counts = {i: n for row in indexed for i, n in zip(row.index, self.shapes(row.tensor)[0])}
        return tuple([counts[index] for index in ladder.indices])

    def _prepare(self, ladder: Ladder, make: Callable[..., Any]) -> tuple[Any, list[Sites]]:
        self.compute_parts(ladder)
        shapes = tuple([self.shapes(tensor) for tensor in ladder.tensors])
        batched = self.batched.intersection(ladder.tensors)
        functions = _site_functions(make, self.ops, ladder, shapes, batched)
        return functions, [self.trains[tensor] for tensor in ladder.tensors]


@lru_cache(maxsize=256)
def _boundary(ladder: Ladder, counts: Shape) -> Array:
    sizes = dict(zip(ladder.indices, counts))
    return np.ones([sizes.get(axis, 1) for axis in environment_axes(ladder, LEFT)])


@cached_for_each_optimizer(256)
def _site_functions(
    make: Callable[..., Any],
    ops: Backend,
    ladder: Ladder,
    shapes: tuple[Shapes, ...],
    batched: frozenset[str],
) -> list[Any]:
    functions = {
        site: make(ops, column(ladder, ladder.tensors, site, None, True, batched))
        for site in set(zip(*shapes))
    }
    return [functions[site] for site in zip(*shapes)]


def _merger(ops: Backend, column: Column) -> Callable[..., Array]:
    return ops.bind(column.merge)


def _extender(ops: Backend, column: Column) -> Callable[..., tuple[Array, None]]:
    extend = ops.bind(column.extend)
    return lambda near, *cores: (extend(near, *cores), None)
