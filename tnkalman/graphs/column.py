"""One column of a ladder, and the slices of it that a sweep runs.

An environment is all the columns to one side, contracted; it has an axis for each bonded row.
`near` is the one on the side that a sweep comes from, and `far` the one ahead.

    merge    the column alone          -> a core of the resulting train
    extend   near + the column         -> the next near
    half     near + the last row       -> shared by the two below
    solve    half + other rows + far   -> the core at the open site
    advance  half + other rows + frame -> the next near
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import Any

from tnkalman.backends import Shape
from tnkalman.graphs.ladder import Ladder, Row
from tnkalman.graphs.plan import Plan, compile_plan
from tnkalman.graphs.wiring import placeholder, wire

LEFT, RIGHT = "<", ">"
"""Added to a row's name, these name its bonds."""


class Column:
    """Every slice takes its own arguments first, then one core for each name in `tensors`."""

    def __init__(
        self,
        ladder: Ladder,
        tensors: tuple[str, ...],
        shapes: tuple[Shape, ...],
        frame_shape: Shape | None,
        rightward: bool,
        batched: frozenset[str],
        optimizer: Any,
    ) -> None:
        self.ladder, self.tensors, self.optimizer = ladder, tensors, optimizer
        self.batched = batched | {"near"} if batched else batched
        self.behind, self.ahead = (LEFT, RIGHT) if rightward else (RIGHT, LEFT)
        self.sizes: dict[str, int] = {}
        for row in ladder.rows:
            shape = frame_shape if row is ladder.frame else shapes[tensors.index(row.tensor)]
            for axis, size in zip(self._axes(row), shape or (), strict=True):
                if self.sizes.setdefault(axis, size) != size:
                    raise ValueError(
                        f"{ladder.name}: leg {axis} has size {size} in row {row.name}, "
                        f"but size {self.sizes[axis]} in another"
                    )

    @cached_property
    def merge(self) -> Plan:
        legs = [[leg] for leg in self.ladder.legs]
        return self._plan((), {}, self.ladder.rows, [self._bonds(LEFT), *legs, self._bonds(RIGHT)])

    @cached_property
    def extend(self) -> Plan:
        own = ("near", "frame") if self.ladder.frame else ("near",)
        near = {"near": self._bonds(self.behind)}
        return self._plan(own, near, self.ladder.rows, self._environment_ahead)

    @cached_property
    def half(self) -> Plan:
        assert self.ladder.frame
        *others, last = self._targets
        # With no other rows it is a core: the last row's, with the frame's bond behind.
        swap = {last.name + self.behind: self.ladder.frame.name + self.behind}
        core = [[swap.get(axis, axis)] for axis in self._axes(last)]
        output = core if last.bonded and not others else None
        return self._plan(("near",), {"near": self._bonds(self.behind)}, [last], output)

    @cached_property
    def solve(self) -> Plan:
        assert self.ladder.frame
        blocks = {"half": self.half.axes, "far": self._bonds(self.ahead)}
        core = [[axis] for axis in self._axes(self.ladder.frame)]
        return self._plan(("half", "far"), blocks, self._targets[:-1], core)

    @cached_property
    def advance(self) -> Plan:
        assert self.ladder.frame
        rows = [*self._targets[:-1], self.ladder.frame]
        return self._plan(
            ("half", "frame"), {"half": self.half.axes}, rows, self._environment_ahead
        )

    @property
    def shape_ahead(self) -> Shape:
        return tuple(self.sizes[bond] for bond in self._bonds(self.ahead))

    @property
    def merged_shape(self) -> Shape:
        left, right = (prod(self.sizes[b] for b in self._bonds(side)) for side in (LEFT, RIGHT))
        return left, *(self.sizes[leg] for leg in self.ladder.legs), right

    @property
    def _targets(self) -> list[Row]:
        return [row for row in self.ladder.rows if row is not self.ladder.frame]

    @property
    def _environment_ahead(self) -> list[list[str]]:
        return [[bond] for bond in self._bonds(self.ahead)]

    def _bonds(self, side: str) -> list[str]:
        return [row.name + side for row in self.ladder.rows if row.bonded]

    @staticmethod
    def _axes(row: Row) -> Sequence[str]:
        return (row.name + LEFT, *row.legs, row.name + RIGHT) if row.bonded else row.legs

    def _plan(
        self,
        own: tuple[str, ...],
        blocks: dict[str, Any],
        rows: Sequence[Row],
        output: list[list[str]] | None,
    ) -> Plan:
        axes = blocks | {row.name: self._axes(row) for row in rows}
        reads = {name: name for name in blocks}
        reads |= {row.name: "frame" if row is self.ladder.frame else row.tensor for row in rows}
        graph = wire(
            (name, placeholder(tuple(self.sizes[axis] for axis in names)), names)
            for name, names in axes.items()
        )
        return compile_plan(
            self.ladder.name,
            graph,
            parameters=own + self.tensors,
            reads=reads,
            output=output,
            batched=self.batched,
            optimizer=self.optimizer,
        )


column = lru_cache(maxsize=4096)(Column)
"""Columns of equal shapes are one object, so each slice is planned once."""
