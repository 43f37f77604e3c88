"""Ridge regression for one core of a train, by conjugate gradients.

Row n's design is a_n (x) p_n (x) b_n: its near environment, its features and its far environment.
With A the matrix of those designs, the core c minimises

    |y - A c|^2 + ridge |c - center|^2

A^T A is never formed. Each step applies it to a core by two tall products, a tile of rows at a
time, so that the second finds the tile still in the cache. The preconditioner is the Kronecker
product of the three factors' Gram matrices, which makes a few steps enough.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from tnkalman.backends import Array, Backend, Shape, Sites
from tnkalman.graphs import smoothing_catalog as graphs
from tnkalman.graphs.column import Column, column
from tnkalman.graphs.ladder import Ladder


class Design(NamedTuple):
    """Each field lists tiles of rows."""

    halves: Sites
    """a_n (x) p_n."""
    near: Sites
    features: Sites
    far: Sites


class Solution(NamedTuple):
    core: Array
    squared_error: Array
    """|y - A c|^2 before the first step."""
    gain: Array
    """By how much the steps lowered the objective."""


class SiteSolver:
    """For cores of one shape and a sweep in one direction. Its functions are compiled once."""

    def __init__(self, ops: Backend, shape: Shape, tile: int, rightward: bool) -> None:
        self.ops, self.shape, self.rightward = ops, shape, rightward
        features, size = (tile, shape[1]), shape[1]
        gradient = _column(graphs.GRADIENT, (features,), shape, rightward)
        values = _column(graphs.VALUES, (shape, features), None, rightward)
        rotation = _column(graphs.ROTATION, ((size, size), shape), shape, True)
        self._half, self._advance = ops.bind_tall(gradient.half), ops.bind_tall(gradient.advance)
        self._project, self._close = ops.bind_tall(gradient.solve), ops.bind_tall(values.close)
        self._rotation = ops.bind(rotation.half), ops.bind(rotation.solve)
        self._grams = [
            _gram_function(ops, _column(graphs.GRAM, ((tile, k),), (k, k), True)) for k in shape
        ]
        self.halves, self.advanced = ops.compiled(self._halves), ops.compiled(self._advanced)
        self.solve = ops.compiled(self._solve)

    def _halves(self, near: Sites, features: Sites) -> Sites:
        return self._each_tile(self._half, near, features)

    def _advanced(self, halves: Sites, frame: Array, features: Sites) -> Sites:
        """The near environments of the next site."""
        frame = frame.astype(features[0].dtype)
        return self._each_tile(lambda half, own: self._advance(half, frame, own), halves, features)

    def _solve(
        self,
        design: Design,
        targets: Sites,
        core: Array,
        center: Array,
        ridge: float,
        n_steps: int,
        tolerance: float,
    ) -> Solution:
        """From `core`, until the gradient's squared norm falls to `tolerance` of the first."""
        xp, precondition = self.ops.xp, self._preconditioner(design, ridge)
        gradient, squared_error = self._through_rows(design, core, targets)
        downhill = -gradient - ridge * (core - center)
        direction = precondition(downhill)
        first = xp.vdot(downhill, direction)

        def step(carry: Any) -> Any:
            done, core, downhill, direction, size, gain = carry
            norm = xp.sqrt(xp.vdot(direction, direction))  # so that float32 cannot underflow
            bent = norm * self._through_rows(design, direction / norm)[0] + ridge * direction
            length = size / xp.vdot(direction, bent)
            downhill = downhill - length * bent
            turned = precondition(downhill)
            new_size = xp.vdot(downhill, turned)
            core, direction = core + length * direction, turned + new_size / size * direction
            return done + 1, core, downhill, direction, new_size, gain + length * size

        def goes_on(carry: Any) -> Array:
            return (carry[0] < n_steps) & (carry[4] > tolerance * first)

        last = self.ops.while_loop(goes_on, step, (0, core, downhill, direction, first, 0 * first))
        return Solution(last[1], squared_error, last[-1])

    def _through_rows(
        self, design: Design, core: Array, targets: Sites | None = None
    ) -> tuple[Array, Array]:
        """A^T r and r^T r, for r = A c - targets."""
        xp, tall = self.ops.xp, core.astype(design.far[0].dtype)

        def add_tile(total: Any, half: Array, own: Array, far: Array, *target: Array) -> Any:
            r = self._close(half, far, tall, own)
            r = r - target[0] if target else r
            return (total[0] + self._project(half, far * r[:, None], own), total[1] + r @ r), None

        tiles = design.halves, design.features, design.far, *([targets] if targets else [])
        zeros = xp.zeros(self.shape), xp.zeros(())
        return self.ops.scan([add_tile] * len(design.far), zeros, *tiles)[0]

    def _preconditioner(self, design: Design, ridge: float) -> Callable[[Array], Array]:
        xp = self.ops.xp

        def add_tile(grams: list[Array], *factors: Array) -> Any:
            """In one factor's Gram matrix, a row weighs as much as its other two factors."""
            a, p, b = [(factor * factor).sum(axis=1) for factor in factors]
            parts = zip(grams, self._grams, (p * b, a * b, a * p), factors)
            return [
                gram + gram_of(weights, factor) for gram, gram_of, weights, factor in parts
            ], None

        factors = design[1:] if self.rightward else design[:0:-1]
        zeros = [xp.zeros((size, size)) for size in self.shape]
        grams = self.ops.scan([add_tile] * len(design.far), zeros, *factors)[0]
        trace = xp.maximum(xp.trace(grams[0]), 1e-300)  # each one's is that of A^T A
        values, (left, middle, right) = zip(*(xp.linalg.eigh(gram / trace) for gram in grams))
        a, p, b = (xp.maximum(each, xp.finfo(design.far[0].dtype).eps) for each in values)
        inverse = 1 / (trace * a[:, None, None] * p[:, None] * b + ridge)
        half, solve = self._rotation

        def rotated(core: Array, left: Array, middle: Array, right: Array) -> Array:
            return solve(half(left, middle, core), right, middle, core)

        return lambda core: rotated(
            inverse * rotated(core, left.T, middle.T, right.T), left, middle, right
        )

    def _each_tile(self, function: Callable[..., Array], *tiles: Sites) -> Sites:
        functions = [lambda _, *arrays: (None, function(*arrays))] * len(tiles[0])
        return self.ops.scan(functions, None, *tiles)[1]


site_solver = lru_cache(maxsize=512)(SiteSolver)


def _column(
    ladder: Ladder, shapes: tuple[Shape, ...], frame: Shape | None, rightward: bool
) -> Column:
    return column(ladder, ladder.tensors, shapes, frame, rightward, frozenset(), "dp")


def _gram_function(ops: Backend, plans: Column) -> Callable[[Array, Array], Array]:
    half, solve = ops.bind_tall(plans.half), ops.bind_tall(plans.solve)
    return lambda weights, factor: solve(half(weights, factor), ops.xp.ones_like(weights), factor)
