"""The half sweep of a TNIF's step, as one pure function for either backend.

On jax all sites are padded to one shape, so the function is two scans, whose time to compile does
not grow with the sites. Ranks and sizes that are learnt are padded further, to few coarse steps.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Shape, Sites, compiled
from tnkalman.pauses import Work, effort, run_to_end
from tnkalman.trains.canonical import Cores, absorb, coefficients_in
from tnkalman.trains.information_term import (
    Components,
    SiteInformation,
    extend_environment,
    project_through,
)
from tnkalman.trains.least_squares import Problem, extend_center, is_complete
from tnkalman.trains.orthogonal import complete_frame, filler_for, has_square_frame, padded_frame
from tnkalman.trains.row_term import Design, Scaling, advance_environments, halves_of, row_sums
from tnkalman.trains.site_solver import Limits, Site, solve_site, sums_of
from tnkalman.trains.stacking import stack

MOST_PADDING, SMALL_TRAIN = 6, 2000
"""A train that padding would make so many times larger, as one of two sites at full rank, is swept
on numpy. A small one counts as having that many entries."""
KNOWN_GROUND_TOLERANCE = 1e-3
"""On known ground a block moves the mean little, so a site's solver may leave this share of the
gain. Along a path, which has many components, that would raise the error by a quarter."""


class SweepSites(NamedTuple):
    cores: Sites
    """The cores of the mean from before, canonical at the first site."""
    features: Sites
    moments: Sites
    fillers: Sites
    """Fixed columns for a core that is short of rank. They are zero where it is padded."""
    is_solved: Sites


class Solver(NamedTuple):
    """What a block asks of each site's solver."""

    n_steps: int
    is_new_ground: bool


class Padding(NamedTuple):
    """Pads a block to few shapes, so that plans and compiled functions serve again."""

    n_rows: int
    is_coarse: bool
    """Whether ranks and sizes are rounded up too, because they may change."""


class Side(NamedTuple):
    """The environments on one side of a site."""

    rows: Array
    components: Array


class Behind(NamedTuple):
    """What the sweep carries from site to site."""

    side: Side
    passed: Array
    """The last core's coefficients in its frame."""
    mean: Array
    """The new frames against the mean from before."""
    information: Array
    """The environment of the same trains, with each component between them."""


def solve_block(
    ops: Backend,
    rows: Problem,
    start: Cores,
    components: Components,
    shrinkage: float,
    solver: Solver,
    padding: Padding,
) -> Work[Cores]:
    """The mean after a block, canonical at its last site. The ridge pulls it toward `shrinkage`
    times `start`.

    On known ground, a single component makes each site's problem easy. It is then preconditioner
    enough without the rows, and a site needs no help from solving its neighbour.
    """
    is_exact, (masses, moments) = is_complete(start), components.in_use()
    is_thorough = solver.is_new_ground or is_exact or len(masses) > 1
    scaling = Scaling.of(row_sums(*rows[:3]), may_round=not is_exact)
    roots = np.sqrt(rows.weights / scaling.weight)

    def tall(column: Array) -> Array:
        """Pad a column, and lay its rows innermost, where numpy's loops are quickest."""
        result = np.zeros((padding.n_rows, *column.shape[1:]), scaling.dtype, "F")
        result[: len(column)] = column
        return result

    sites = SweepSites(
        (scaling.train * start[0], *start[1:]),
        tuple(tall(each / size) for each, size in zip(rows.features, scaling.features)),
        moments,
        tuple(filler_for(core.shape) for core in start),
        tuple(np.array(is_thorough or not each) for each in _redundant_sites(start)),
    )
    left = Side(tall(roots[:, None]), scaling.ridge * masses[:, None, None])
    right = Side(tall(np.ones((len(roots), 1))), np.ones_like(left.components))
    shape = _common_shape(start, padding.is_coarse)
    if len(start) * prod(shape) > MOST_PADDING * max(sum(core.size for core in start), SMALL_TRAIN):
        ops = ops.host
    if ops.compiles_each_shape:
        sites, left, right = _padded(ops, sites, left, right, shape)
    largest = max(core.size for core in start)
    limits = Limits.for_core(largest, solver.n_steps, is_exact, scaling.dtype)
    if not is_thorough:
        limits = limits._replace(tolerance=KNOWN_GROUND_TOLERANCE)
    given = sites, left, right, tall(roots * rows.y / scaling.y), scaling.ridge, shrinkage, limits
    per_entry = [padding.n_rows + 4 * len(masses) * sum(core.shape) for core in start]
    n_calls = 5 if is_thorough else 2
    efforts = [effort(3 * n_calls * n * core.size, n_calls) for n, core in zip(per_entry, start)]
    if ops.compiles_each_shape:
        frames, passed = ops.to_numpy(compiled(ops, _whole_half_sweep, ops)(*given, is_thorough))
        yield from [effort()] * len(start) + efforts  # so it takes effect at the same row
    else:
        frames, passed = yield from _half_sweep(ops, *given, is_thorough, efforts)
    *cores, last = (frame[tuple(map(slice, core.shape))] for frame, core in zip(frames, start))
    return (*cores, last * (passed[0, 0] / scaling.train))


def _whole_half_sweep(ops: Backend, *arguments: Any) -> tuple[Sites, Array]:
    return run_to_end(_half_sweep(ops, *arguments))


def _half_sweep(
    ops: Backend,
    sites: SweepSites,
    left: Side,
    right: Side,
    targets: Array,
    ridge: float,
    shrinkage: float,
    limits: Limits,
    is_thorough: bool,
    efforts: Sequence[float] = (),
) -> Work[tuple[Sites, Array]]:
    """Each site's frame, and the norm that the last one leaves over."""

    def one(array: Array) -> Sites:
        return ops.sites([array])

    def look_ahead(far: Side, frame: Array, features: Array, moments: Array) -> tuple[Side, Side]:
        site = Site(ops, frame.shape, False)
        halves = halves_of(site, one(far.rows), one(features))
        rows = advance_environments(site, halves, frame, one(features))[0]
        return Side(rows, extend_environment(site, far.components, frame, moments, frame)), far

    def visit(
        near: Behind,
        far: Side,
        old: Array,
        features: Array,
        moments: Array,
        filler: Array,
        is_solved: Array,
    ) -> tuple[Behind, Array]:
        site, given = Site(ops, old.shape, True), absorb(ops, near.passed, old, True)
        halves = halves_of(site, one(near.side.rows), one(features))

        def solve() -> Array:
            rows = Design(halves, one(near.side.rows), one(features), one(far.rows), one(targets))
            known = project_through(site, near.information, moments, far.components, old)
            earlier = SiteInformation(near.side.components, moments, far.components, known)
            own, center = earlier.grams(site), shrinkage * absorb(ops, near.mean, old, True)
            grams = ops.cond(is_thorough, lambda: sums_of([own, rows.grams(site)]), lambda: own)
            return solve_site(site, (rows, earlier), given, center, ridge, limits, grams).core

        core = ops.cond(is_solved, solve, lambda: given)
        if ops.compiles_each_shape:
            frame = padded_frame(ops, core, filler)
        else:
            frame = complete_frame(ops, core, rightward=True)
        side = Side(
            advance_environments(site, halves, frame, one(features))[0],
            extend_environment(site, near.side.components, frame, moments, frame),
        )
        passed, mean = coefficients_in(ops, frame, core), extend_center(site, near.mean, frame, old)
        information = extend_environment(site, near.information, frame, moments, old)
        return Behind(side, passed, mean, information), frame

    corner = np.zeros(left.components.shape[1:])
    corner[0, 0] = 1.0
    _, fars = yield from _scan(ops, look_ahead, right, sites[:3], [effort()] * len(efforts), True)
    start = Behind(left, corner, corner, left.components)
    last, frames = yield from _scan(ops, visit, start, (fars, *sites), efforts)
    return frames, last.passed


def _scan(
    ops: Backend,
    function: Callable[..., Any],
    carry: Any,
    sites: Sequence[Sites],
    efforts: Sequence[float],
    reverse: bool = False,
) -> Work[tuple[Any, Sites]]:
    """The backend's scan, with a pause after each site unless it is compiled."""
    if ops.compiles_each_shape:
        return ops.scan([function] * len(sites[-1]), carry, *sites, reverse=reverse)
    order, outputs = slice(None, None, -1 if reverse else 1), []
    for each, *values in list(zip(efforts, *sites))[order]:
        carry, output = function(carry, *values)
        outputs.append(output)
        yield each
    return carry, tuple(outputs[order])


def _redundant_sites(cores: Cores) -> list[bool]:
    """Whether a neighbour that is solved can make all of a site's changes. Of two sites that stand
    for each other, the second is solved."""
    to_next = [*(has_square_frame(core, rightward=True) for core in cores[:-1]), False]
    return [
        to_next[d] or (d > 0 and not to_next[d - 1] and has_square_frame(core, rightward=False))
        for d, core in enumerate(cores)
    ]


def _common_shape(cores: Cores, is_coarse: bool) -> Shape:
    _, size, rank = map(max, zip(*(core.shape for core in cores)))
    return tuple(_rounded_up(each) if is_coarse else each for each in (rank, size, rank))


def _padded(
    ops: Backend, sites: SweepSites, left: Side, right: Side, shape: Shape
) -> tuple[SweepSites, Side, Side]:
    (rank, size, _), length, count = shape, len(left.rows), len(left.components)

    def pad_side(side: Side) -> Side:
        shapes = (length, rank), (count, rank, rank)
        return Side(*(stack([each], own)[0] for each, own in zip(side, shapes)))

    stacks = map(stack, sites, (shape, (length, size), (count, size, size), shape, ()))
    return SweepSites(*map(ops.stacked, stacks)), pad_side(left), pad_side(right)


def _rounded_up(size: int) -> int:
    """Round up to 8, 12, 16, 24, 32 and so on."""
    power = max(2 ** (size - 1).bit_length(), 8)
    return 3 * power // 4 if 8 < size <= 3 * power // 4 else power
