"""The live tensors of one step, and the ladders that give a train or a number from them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from tnkalman.backends import Array, Backend, Shape, Sites
from tnkalman.graphs.column import Column, column
from tnkalman.graphs.ladder import Ladder

Shapes = tuple[Shape, ...]


class Operands:
    """Named trains and scalars. A shared part is computed on first use and then kept.

    The trains named in `batched` have a leading axis over rows of data, and so do results.
    """

    def __init__(
        self, ops: Backend, optimizer: Any, batched: frozenset[str] = frozenset(), **trains: Sites
    ) -> None:
        self.ops, self.optimizer, self.batched = ops, optimizer, batched
        self.trains = trains
        self.scalars: dict[str, Array] = {}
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

    def factor(self, ladder: Ladder) -> Array:
        """The product of a ladder's scalars."""
        value = 1.0
        for scalar in ladder.scalars:
            value = value * self.scalars[scalar.name]
        return value

    def train(self, ladder: Ladder) -> Sites:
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
        edge = self.ops.xp.ones(batch + boundary_shape(ladder))
        return self.ops.scan(functions, edge, *cores)[0].reshape(batch) * self.factor(ladder)

    def _prepare(self, ladder: Ladder, make: Callable[..., Any]) -> tuple[Any, list[Sites]]:
        self.compute_parts(ladder)
        shapes = tuple([self.shapes(tensor) for tensor in ladder.tensors])
        batched = self.batched.intersection(ladder.tensors)
        functions = _site_functions(make, self.ops, ladder, shapes, batched, self.optimizer)
        return functions, [self.trains[tensor] for tensor in ladder.tensors]


def boundary_shape(ladder: Ladder) -> Shape:
    """The shape of the environment beyond either end."""
    return (1,) * sum(row.bonded for row in ladder.rows)


@lru_cache(maxsize=256)
def _site_functions(
    make: Callable[..., Any],
    ops: Backend,
    ladder: Ladder,
    shapes: tuple[Shapes, ...],
    batched: frozenset[str],
    optimizer: Any,
) -> list[Any]:
    functions = {
        site: make(ops, column(ladder, ladder.tensors, site, None, True, batched, optimizer))
        for site in set(zip(*shapes))
    }
    return [functions[site] for site in zip(*shapes)]


def _merger(ops: Backend, column: Column) -> Callable[..., Array]:
    return ops.bind(column.merge)


def _extender(ops: Backend, column: Column) -> Callable[..., tuple[Array, None]]:
    extend = ops.bind(column.extend)
    return lambda near, *cores: (extend(near, *cores), None)
