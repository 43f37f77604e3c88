"""The slices by which one whole ladder is contracted, in the order in which they run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Array, Shape
from tnkalman.graphs.column import LEFT, RIGHT, Column, column
from tnkalman.graphs.ladder import Ladder, Row
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.plan import Plan
from tnkalman.graphs.wiring import bond_name, dense, leg_name


class Stage(NamedTuple):
    ladder: Ladder
    role: str
    site: int
    plan: Plan


def stages(
    ladder: Ladder, shapes: Mapping[str, Sequence[Shape]], open_site: int | None
) -> list[Stage]:
    """Shared parts first; then in from both ends to the open site, or from left to right."""
    known, sites = dict(shapes), range(len(next(iter(shapes.values()))))

    def plans(of: Ladder, site: int, rightward: bool = True) -> Column:
        cores = tuple(known[tensor][site] for tensor in of.tensors)
        frame = known[of.frame.tensor][site] if of.frame else None
        return column(of, of.tensors, cores, frame, rightward)

    result = []
    for part in ladder.parts + (ladder,) * bool(ladder.legs):
        result += [Stage(part, part.name, d, plans(part, d).merge) for d in sites]
        known[part.name] = [plans(part, d).merged_shape for d in sites]
    if ladder.legs:
        return result
    result += [Stage(ladder, "left", d, plans(ladder, d).extend) for d in sites[:open_site]]
    if open_site is not None:
        after, site = sites[:open_site:-1], plans(ladder, open_site)
        result += [Stage(ladder, "right", d, plans(ladder, d, False).extend) for d in after]
        result += [Stage(ladder, "open", open_site, plan) for plan in (site.half, site.solve)]
    return result


def run_schedule(ladder: Ladder, operands: Operands, schedule: Sequence[Stage]) -> Array:
    """A number, a train in dense form, or the core at the site where the schedule ends."""
    ops = operands.ops
    if ladder.legs:
        cores = list(operands.train(ladder))
        if not ladder.indices:
            return operands.factor(ladder) * dense(cores, ops)
        counts = cores[0].shape[: len(ladder.indices)]
        each = [dense([core[index] for core in cores], ops) for index in np.ndindex(counts)]
        return operands.factor(ladder) * ops.xp.stack(each).reshape(counts + each[0].shape)
    if ladder.frame is None:
        return operands.number(ladder)
    operands.compute_parts(ladder)

    def run(stage: Stage, *blocks: Array) -> Array:
        cores = [operands.trains[tensor][stage.site] for tensor in ladder.tensors]
        return ops.bind(stage.plan)(*blocks, *cores)

    *inward, half, solve = (stage for stage in schedule if stage.ladder is ladder)
    sides = dict(zip(("left", "right"), operands.boundaries(ladder)))
    for stage in inward:
        frame = operands.trains[ladder.frame.tensor][stage.site]
        sides[stage.role] = run(stage, sides[stage.role], frame)
    return run(solve, run(half, sides["left"]), sides["right"])


def closing_steps(ladder: Ladder, schedule: Sequence[Stage]) -> dict[str, int]:
    """For each edge of the whole graph, the number of the product that sums over it."""
    steps = [(stage, step) for stage in schedule for step in stage.plan.products]
    return {
        edge: number
        for number, (stage, step) in enumerate(steps, 1)
        for prefix in _prefixes_of(ladder, stage.ladder)
        for axis in step.summed
        for edge in _edges(ladder.expanded, prefix, axis, stage.site)
    }


def _prefixes_of(ladder: Ladder, part: Ladder, prefix: str = "") -> Iterator[str]:
    """The name prefix of each copy of a part in the whole graph."""
    if ladder is part:
        yield prefix
    for row in ladder.rows:
        if row.part:
            yield from _prefixes_of(row.part, part, f"{prefix}{row.name}.")


def _edges(rows: Sequence[Row], prefix: str, axis: str, site: int) -> list[str]:
    if not axis.endswith((LEFT, RIGHT)):
        return [leg_name(prefix + axis, site)]
    members = [row for row in rows if f"{row.name}.".startswith(f"{prefix}{axis[:-1]}.")]
    return [bond_name(row, site + axis.endswith(RIGHT)) for row in members if row.bonded]
