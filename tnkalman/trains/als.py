"""The alternating linear scheme: fits a train to a sum that is never formed.

Write the train as Q_d c_d, where c_d is its core at site d, and the frame Q_d is all other cores.
If those are orthonormal, the core that fits the sum of the terms t_k best is

    c_d = sum_k Q_d^T t_k = sum_k left_k,d  x  (column d of t_k)  x  right_k,d

An environment, left or right, is the frame contracted with a term over all sites to that side. A
sweep solves c_d, makes it orthonormal by QR, extends each near environment by it, and moves on.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Shape, Sites, end_to_end
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.graphs.column import column
from tnkalman.graphs.ladder import Ladder, Target
from tnkalman.graphs.operands import Operands, Shapes
from tnkalman.trains.center import with_core
from tnkalman.trains.orthogonal import complete_frame

ROUNDING = 1e-14

Environments = list[Array]
"""An environment for each term of the target."""


def round_trip(center: int, n_sites: int) -> tuple[int, ...]:
    return center, n_sites - 1, 0, center


def fit(
    target: Target,
    operands: Operands,
    route: Sequence[int],
    sweeps: int = 1,
    tolerance: float = 0.0,
) -> Sites:
    """Fit, starting from the target's own operand, which must be canonical at `route[0]`.

    The first sweep walks the route, and the result is canonical at its end. Further sweeps
    are round trips from there, until one adds less than `tolerance` to the squared norm of
    the fit, as a share of it. What the norm gains is what the squared residual loses.
    """
    ops, end = operands.ops, route[-1]
    cores = _Sweep(target, operands).walk(route)
    if sweeps == 1:
        return cores

    def again(carry: tuple[Sites, Array, Array]) -> tuple[Sites, Array, Array]:
        before, done, _ = carry
        after = _Sweep(target, operands, before).walk(round_trip(end, len(before)))
        old, new = (before[end] ** 2).sum(), (after[end] ** 2).sum()
        return after, done + 1, new - old > tolerance * new

    return ops.while_loop(lambda carry: carry[2] & (carry[1] < sweeps), again, (cores, 1, True))[0]


class _Site:
    """The plans of all of a target's terms, at one site and for one direction."""

    def __init__(
        self, ops: Backend, columns: Sequence[Any], known: Sequence[bool], rightward: bool
    ) -> None:
        self.ops, self.rightward = ops, rightward
        self.rounding = 0.0 if any(known) else ROUNDING  # identities keep zeros exact
        self.extends = [
            _constant(np.eye(c.shape_ahead[0])) if identity else ops.bind(c.extend)
            for c, identity in zip(columns, known)
        ]
        self.terms = [(ops.bind(c.half), ops.bind(c.solve)) for c in columns]
        self.advances = [ops.bind(c.advance) for c in columns]

    def extend(self, near: Environments, frame: Array, *cores: Array) -> Any:
        near = [extend(env, frame, *cores) for extend, env in zip(self.extends, near)]
        return near, near

    def solve(self, near: Environments, far: Environments, *cores: Array) -> Any:
        total, halves = None, []
        for (half_of, solve), behind, ahead in zip(self.terms, near, far):
            halves.append(half := half_of(behind, *cores))
            term = solve(half, ahead, *cores)
            total = term if total is None else total + term
        return total, halves

    def visit(self, near: Environments, far: Environments, *cores: Array) -> Any:
        core, halves = self.solve(near, far, *cores)
        frame = complete_frame(self.ops, core, self.rightward, self.rounding)
        near = [advance(half, frame, *cores) for advance, half in zip(self.advances, halves)]
        return near, (frame, near)


class _Way(NamedTuple):
    """Each site's functions for one direction. Sites of equal shapes share them."""

    extend: tuple[Any, ...]
    solve: tuple[Any, ...]
    visit: tuple[Any, ...]


class _Position(NamedTuple):
    """Where a sweep stands."""

    site: int
    """The open site. All other cores are orthonormal."""
    cores: Sites
    left: Sites
    """For each site from the first to the open one, the environments to its left."""
    right: Sites
    """For each site from the open one to the last, the environments to its right."""


class _Sweep:
    def __init__(self, target: Target, operands: Operands, guess: Sites | None = None) -> None:
        self.ops = ops = operands.ops
        for ladder in target.ladders:
            operands.compute_parts(ladder)
        tensors = _tensors(target)
        self.trains = [operands.trains[tensor] for tensor in tensors]
        self.cores = operands.trains[target.operand] if guess is None else guess
        shapes = tuple([operands.shapes(tensor) for tensor in tensors])
        self.rightward, self.leftward = _ways(ops, target, shapes, guess is None)
        ends = [operands.boundaries(ladder, sign) for sign, ladder in target.terms]
        self.left_end, self.right_end = map(list, zip(*ends))

    def walk(self, route: Sequence[int]) -> Sites:
        """Solve every site along the route, and give the cores, canonical at its last site."""
        at = self._start(route[0])
        for stop in route[1:]:
            if stop != at.site:
                at = self._go_right(at, stop) if stop > at.site else self._go_left(at, stop)
        own = [train[at.site] for train in self.trains]
        core, _ = self.rightward.solve[at.site](at.left[-1], at.right[0], *own)
        return with_core(self.ops, at.cores, at.site, core.copy())

    def _start(self, site: int) -> _Position:
        cores, before, after = self.cores, slice(0, site), slice(site + 1, None)
        left = self._scan(self.rightward.extend, before, self.left_end, cores[before])
        right = self._scan(self.leftward.extend, after, self.right_end, cores[after], reverse=True)
        ends = self.ops.sites([self.left_end]), self.ops.sites([self.right_end])
        return _Position(site, cores, end_to_end(ends[0], left), end_to_end(right, ends[1]))

    def _go_right(self, at: _Position, stop: int) -> _Position:
        """Solve the sites from the open one up to `stop`, which is then open."""
        solved, steps = slice(at.site, stop), stop - at.site
        far, still_right = at.right[:steps], at.right[steps:]
        frames, passed = self.ops.unzip(self._scan(self.rightward.visit, solved, at.left[-1], far))
        return _Position(
            stop, _splice(at.cores, solved, frames), end_to_end(at.left, passed), still_right
        )

    def _go_left(self, at: _Position, stop: int) -> _Position:
        solved = slice(stop + 1, at.site + 1)
        still_left, far = at.left[: solved.start], at.left[solved.start :]
        visits = self._scan(self.leftward.visit, solved, at.right[0], far, reverse=True)
        frames, passed = self.ops.unzip(visits)
        return _Position(
            stop, _splice(at.cores, solved, frames), still_left, end_to_end(passed, at.right)
        )

    def _scan(
        self, functions: Any, span: slice, near: Environments, own: Sites, reverse: bool = False
    ) -> Sites:
        cores = [train[span] for train in self.trains]
        return self.ops.scan(functions[span], near, own, *cores, reverse=reverse)[1]


def _splice(cores: Sites, span: slice, new: Sites) -> Sites:
    return end_to_end(cores[: span.start], new, cores[span.stop :])


@lru_cache(maxsize=64)
def _tensors(target: Target) -> tuple[str, ...]:
    """The trains that the terms read, the fitted one first."""
    read = [tensor for ladder in target.ladders for tensor in ladder.tensors]
    return tuple(dict.fromkeys([target.operand, *read]))


@cached_for_each_optimizer(256)
def _ways(
    ops: Backend, target: Target, shapes: tuple[Shapes, ...], first: bool
) -> tuple[_Way, _Way]:
    ladders = target.ladders
    known = [first and _is_own_projection(target, *term) for term in target.terms]

    def functions(site: tuple[Shape, ...], rightward: bool) -> tuple[Any, ...]:
        arguments: Any = _tensors(target), site, site[0], rightward
        plans = _Site(ops, [column(ladder, *arguments) for ladder in ladders], known, rightward)
        return plans.extend, plans.solve, plans.visit

    def way(rightward: bool) -> _Way:
        by_shape = {site: functions(site, rightward) for site in set(zip(*shapes))}
        return _Way(*zip(*(by_shape[site] for site in zip(*shapes))))

    return way(True), way(False)


def _is_own_projection(target: Target, sign: int, ladder: Ladder) -> bool:
    """Whether the term is the starting guess itself. Its environments are then identities,
    left so by the step before, and need no contracting."""
    return (
        sign == 1
        and not ladder.scalars
        and ladder.tensors == (target.operand,)
        and len(ladder.rows) == 2
        and ladder.rows[0].legs == ladder.rows[1].legs
    )


def _constant(value: Array) -> Any:
    return lambda *_: value
