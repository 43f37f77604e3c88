"""One column of a ladder, and the slices of it that a sweep runs.

An environment is all the columns to one side, contracted; it has an axis for each bonded row and
for each index. `near` is the one on the side that a sweep comes from, and `far` the one ahead.

    merge    the column alone          -> a core of the resulting train
    factor   the column alone          -> the same without bonds, of a ladder that has none
    extend   near + the column         -> the next near
    half     near + the last row       -> shared by the two below
    solve    half + other rows + far   -> the core at the open site
    project  half, and then solve      -> the same core, in one call
    advance  half + other rows + frame -> the next near
    close    half + other rows + far   -> the number, of a ladder without a frame
    between  near + the column + far   -> the same number, in whichever order is cheapest
    total    near + the other rows     -> the core, of a ladder of one column
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import zip_longest
from math import prod
from typing import Any

from tnkalman.backends import Array, Backend, Shape
from tnkalman.backends.ordering import cached_for_each_optimizer, current_optimizer
from tnkalman.graphs.codegen import BATCH
from tnkalman.graphs.ladder import ROWS, Ladder, Row
from tnkalman.graphs.plan import Plan, compile_plan
from tnkalman.graphs.wiring import placeholder, wire

LEFT, RIGHT = "<", ">"
"""Added to a row's name, these name its bonds."""
ENVIRONMENTS = "near", "far", "half"
"""The names of the nodes beside a column, which no row may take."""
TYPICAL_BATCH = 256
ANY_LENGTH = -1


class Column:
    """Every slice takes its own arguments first, then one core for each name in `tensors`.

    The tensors named in `batched` have a leading axis of any length, which `shapes` leave out.
    """

    def __init__(
        self,
        ladder: Ladder,
        tensors: tuple[str, ...],
        shapes: tuple[Shape, ...],
        frame_shape: Shape | None,
        rightward: bool,
        batched: frozenset[str] = frozenset(),
    ) -> None:
        self.ladder, self.tensors, self.optimizer = ladder, tensors, current_optimizer()
        self.batched, self.batch = batched, [BATCH] if batched else []
        self.behind, self.ahead = (LEFT, RIGHT) if rightward else (RIGHT, LEFT)
        self.sizes, self.variable = {BATCH: TYPICAL_BATCH}, set[str]()
        for row in ladder.rows:
            shape = frame_shape if row is ladder.frame else shapes[tensors.index(row.tensor)]
            for axis, size in zip(_core_axes(row), shape or (), strict=True):
                if size == ANY_LENGTH:
                    self.variable.add(axis)
                    size = TYPICAL_BATCH
                if self.sizes.setdefault(axis, size) != size:
                    raise ValueError(
                        f"{ladder.name}: leg {axis} has size {size} in row {row.name}, "
                        f"but size {self.sizes[axis]} in another"
                    )

    @cached_property
    def merge(self) -> Plan:
        return self._plan((), {}, self.ladder.rows, [*_apart(self.batch), *self._merged_core])

    @cached_property
    def factor(self) -> Plan:
        output = _apart([*self.batch, *self.ladder.indices, *self.ladder.legs])
        return self._plan((), {}, self.ladder.rows, output)

    @cached_property
    def extend(self) -> Plan:
        if self.ladder.frame and self.ladder.indices and not self.ladder.kept:
            return self.half.then(self.advance)  # other orders copy what has both indices
        own = ("near", "frame") if self.ladder.frame else ("near",)
        near, after = {"near": self._environment(self.behind)}, self._environment(self.ahead)
        return self._plan(own, near, self.ladder.rows, _apart(after))

    @cached_property
    def half(self) -> Plan:
        *others, last = self._targets
        near, output = self._environment(self.behind), None
        if last.index:  # as the environment lies, so that no product that follows needs a copy
            crossed = {last.name + self.behind: last.name + self.ahead}
            output = _apart([crossed.get(axis, axis) for axis in near] + list(last.legs))
        elif self.ladder.frame and last.bonded and not others:
            # It is the last row's core, with the frame's bond behind.
            reframed = {last.name + self.behind: self.ladder.frame.name + self.behind}
            output = _apart(self.batch + [reframed.get(axis, axis) for axis in _core_axes(last)])
        return self._plan(("near",), {"near": near}, [last], output)

    @cached_property
    def solve(self) -> Plan:
        assert self.ladder.frame
        blocks = {"half": self.half.axes, "far": self._environment(self.ahead)}
        core = self._each_result + _apart(_core_axes(self.ladder.frame))
        return self._plan(("half", "far"), blocks, self._targets[:-1], core)

    @cached_property
    def project(self) -> Plan:
        return self.half.then(self.solve)

    @cached_property
    def advance(self) -> Plan:
        assert self.ladder.frame
        rows, after = [*self._targets[:-1], self.ladder.frame], self._environment(self.ahead)
        return self._plan(("half", "frame"), {"half": self.half.axes}, rows, _apart(after))

    @cached_property
    def close(self) -> Plan:
        blocks = {"half": self.half.axes, "far": self._environment(self.ahead)}
        return self._plan(("half", "far"), blocks, self._targets[:-1], self._each_result)

    @cached_property
    def between(self) -> Plan:
        blocks = {"near": self._environment(self.behind), "far": self._environment(self.ahead)}
        return self._plan(("near", "far"), blocks, self.ladder.rows, self._each_result)

    @cached_property
    def total(self) -> Plan:
        assert self.ladder.frame
        near, core = {"near": self._environment(self.behind)}, _core_axes(self.ladder.frame)
        return self._plan(("near",), near, self._targets, _apart(core))

    @property
    def shape_ahead(self) -> Shape:
        return tuple(self.sizes[axis] for axis in environment_axes(self.ladder, self.ahead))

    @property
    def merged_shape(self) -> Shape:
        return tuple(prod(self.sizes[axis] for axis in group) for group in self._merged_core)

    @property
    def _each_result(self) -> list[list[str]]:
        return _apart([*self.batch, *self.ladder.open_indices])

    @property
    def _targets(self) -> list[Row]:
        return [row for row in self.ladder.rows if row is not self.ladder.frame]

    @property
    def _merged_core(self) -> list[list[str]]:
        left, right = (_bonds(self.ladder.rows, side) for side in (LEFT, RIGHT))
        return [*_apart(self.ladder.indices), left, *_apart(self.ladder.legs), right]

    def _environment(self, side: str) -> list[str]:
        return self.batch + environment_axes(self.ladder, side)

    def _plan(
        self,
        own: tuple[str, ...],
        blocks: dict[str, Any],
        rows: Sequence[Row],
        output: list[list[str]] | None,
    ) -> Plan:
        axes = blocks | {
            row.name: [BATCH] * (row.tensor in self.batched) + _core_axes(row) for row in rows
        }
        reads = {name: name for name in blocks}
        reads |= {row.name: "frame" if row is self.ladder.frame else row.tensor for row in rows}
        tensors = [
            (name, placeholder(tuple(self.sizes[axis] for axis in names)), names)
            for name, names in axes.items()
        ]
        return compile_plan(
            self.ladder.name,
            wire(tensors, indices=(BATCH, *self.ladder.indices)),
            parameters=own + self.tensors,
            reads=reads,
            output=output,
            optimizer=self.optimizer,
            variable=self.variable,
        )


column = cached_for_each_optimizer(4096)(Column)
"""Columns of equal shapes are one object, so each slice is planned once."""


@cached_for_each_optimizer(8192)
def slice_function(
    ops: Backend,
    ladder: Ladder,
    name: str,
    shapes: tuple[Shape, ...],
    frame: Shape | None = None,
    rightward: bool = True,
    batched: frozenset[str] = frozenset(),
) -> Callable[..., Array]:
    """The function that runs the slice of this name, for a core of each of the ladder's tensors."""
    indices = {row.tensor: row.index for row in ladder.rows}
    general = [
        tuple(
            ANY_LENGTH if size > 1 and index and index in ladder.any_length else size
            for size, index in zip_longest(shape, indices[tensor])
        )
        for tensor, shape in zip(ladder.tensors, shapes)
    ]
    found = column(ladder, ladder.tensors, tuple(general), frame, rightward, batched)
    is_tall = all(found.sizes.get(index, 1) > 1 for index in (ROWS, *ladder.any_length))
    return _bound(ops, getattr(found, name), is_tall)


def sum_over_indices(
    ops: Backend, ladder: Ladder, frame: Shape, factors: Array, *cores: Array
) -> Array:
    """The core of a ladder of one column, whose indices are summed with these factors."""
    shapes = tuple([core.shape for core in cores])
    return slice_function(ops, ladder, "total", shapes, frame)(factors, *cores)


@lru_cache(maxsize=4096)
def _bound(ops: Backend, plan: Plan, is_tall: bool) -> Callable[..., Array]:
    return ops.bind_tall(plan) if is_tall else ops.bind(plan)


def environment_axes(ladder: Ladder, side: str) -> list[str]:
    """With indices, the last row's index and bond come first: that row is contracted first."""
    if not ladder.indices:
        return _bonds(ladder.rows, side)
    *others, last = ladder.rows
    first, *rest = ladder.indices
    return [first, *_bonds([last], side), *rest, *_bonds(others, side)]


def _bonds(rows: Sequence[Row], side: str) -> list[str]:
    return [row.name + side for row in rows if row.bonded]


def _core_axes(row: Row) -> list[str]:
    return [*row.index, *_bonds([row], LEFT), *row.legs, *_bonds([row], RIGHT)]


def _apart(axes: Sequence[str]) -> list[list[str]]:
    return [[axis] for axis in axes]
