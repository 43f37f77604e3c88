"""Fits a train z to rows of data by alternating least squares:

    minimise  sum_n weight_n (y_n - Psi_n^T z)^2  +  |z - center|^2

Psi_n is a Kronecker product. With all other cores orthonormal, the last term is a plain ridge on
the open core, which `site_solver` then finds.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Sites
from tnkalman.errors import NonFiniteError
from tnkalman.graphs import smoothing_catalog as graphs
from tnkalman.graphs.catalog import PREDICTIVE_MEAN
from tnkalman.graphs.column import column
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.plan import Plan
from tnkalman.pauses import Work
from tnkalman.trains.canonical import Cores, canonical, moved_center
from tnkalman.trains.site_solver import Design, SiteSolver, site_solver
from tnkalman.validation import Floats, Mask

TILE_ROWS = 1024
MOST_SWEEPS, BRISK_SWEEPS, LEAST_GAIN = 25, 4, 0.01
"""Sweeping ends when a pass in one direction lowers the objective by less than that share."""
STEPS, SMALL_PROBLEM_STEPS, SMALL_PROBLEM_FLOATS = 4, 20, 2_000_000
"""Of conjugate gradients at a site: more where the design is so small that they cost little."""
FLOAT32_SIGNAL_TO_NOISE = 1e5
"""In variance. Below it the rounding of the tall products drowns in the noise."""


class Problem(NamedTuple):
    features: Sequence[Floats]
    """For each site, shape (rows, I_d)."""
    y: Floats
    weights: Floats
    center: Cores | None = None
    """None stands for zero."""

    def take(self, rows: Mask) -> "Problem":
        features = [site[rows] for site in self.features]
        return Problem(features, self.y[rows], self.weights[rows], self.center)


def converged(
    ops: Backend, problem: Problem, start: Cores, sweeps: int | None, is_brisk: bool = False
) -> Work[Cores]:
    """The train after this many sweeps there and back; or with None, once more would not pay.

    Work that `is_brisk` has few sweeps, and no site that is solved to the end, so each piece of it
    is short.
    """
    sweeper = Sweeper(ops, problem, canonical(start, 0))
    sweeper.is_complete &= not is_brisk
    yield
    for _ in range(2 * (sweeps or (BRISK_SWEEPS if is_brisk else MOST_SWEEPS))):
        gained = yield from sweeper.half_sweep()
        if sweeps is None and (gained < LEAST_GAIN or sweeper.is_complete):
            break
    return sweeper.cores


def values(ops: Backend, cores: Cores, features: Sequence[Floats]) -> Floats:
    """Psi_n^T z for each row."""
    trains = {"mean": ops.sites(cores), "phi": ops.sites(features)}
    with ops.at_top_level():
        return np.asarray(Operands(ops, "dp", frozenset({"phi"}), **trains).number(PREDICTIVE_MEAN))


def tile_for(n_rows: int) -> int:
    """Rows are padded to whole tiles of few sizes, so that plans serve again."""
    return min(max(2 ** (n_rows - 1).bit_length(), 16), TILE_ROWS)


class Sweeper:
    """A train on its way to the minimum, with the rows' environments around its open site."""

    def __init__(self, ops: Backend, problem: Problem, start: Cores) -> None:
        """`start` is canonical at the first site."""
        features, y, weights, center = problem
        self.ops, self.site, self.tile = ops, 0, tile_for(len(y))
        self.is_complete = max(c.size for c in start) >= prod(c.shape[1] for c in start)
        """Whether one core can hold any vector. One exact solve then gives the minimum."""
        is_noisy = np.mean(weights * y * y) < FLOAT32_SIGNAL_TO_NOISE
        self.dtype = np.float32 if is_noisy and not self.is_complete else np.float64

        # Everything tall is scaled to about 1, and the ridge takes up the difference.
        sizes = [np.sqrt(np.mean(np.vecdot(each, each))) or 1.0 for each in features]
        roots = np.sqrt(weights / weights.mean())
        y_size = np.sqrt(np.mean((roots * y) ** 2)) or 1.0
        if not np.isfinite(y_size * weights.mean() * np.sum(sizes)):
            raise NonFiniteError("these rows are so large that a sweep would overflow")
        self.scale = float(np.exp(np.log(sizes).sum() - np.log(y_size)))
        self.ridge = float(1 / (weights.mean() * (y_size * self.scale) ** 2))
        self.features = [self._tiled(each / size) for each, size in zip(features, sizes)]
        self.targets = self._tiled(roots * y / y_size)
        self._cores, self.center = _scaled(start, 0, self.scale), center

        # Bond d lies to the left of site d. It holds the environment away from the open site.
        self.bonds: list[Sites] = [self._tiled(roots[:, None]), *[()] * len(start)]
        self.bonds[-1] = self._tiled(np.ones((len(y), 1)))
        self.center_bonds = [np.ones((1, 1))] * len(self.bonds)
        for d in range(len(start) - 1, 0, -1):
            self._pass(d, self._halves(d, rightward=False), rightward=False)

    @property
    def cores(self) -> Cores:
        """Canonical at `site`."""
        return _scaled(self._cores, self.site, 1 / self.scale)

    def half_sweep(self) -> Work[float]:
        """Solve each site on the way to the other end, pausing after each. It returns the share by
        which the objective fell."""
        last, rightward = len(self._cores) - 1, self.site == 0
        sites = range(last + 1) if rightward else range(last, -1, -1)
        before, gained = 0.0, 0.0
        for site in sites:
            halves = self._halves(site, rightward)
            objective, gain = self._solve(site, halves, rightward)
            before, gained = before or objective, gained + gain
            if site != sites[-1]:
                self.site = site + sites.step
                self._cores = moved_center(self._cores, site, self.site)
                self._pass(site, halves, rightward)
            yield
        return gained / before if before > 0 else 0.0

    def _solve(self, site: int, halves: Sites, rightward: bool) -> tuple[float, float]:
        """The objective before, and what it lost."""
        core, center = self._cores[site], self._center_at(site)
        near, far = self.bonds[site + (not rightward)], self.bonds[site + rightward]
        n_steps, tolerance = SMALL_PROBLEM_FLOATS // (core.size * self.tile * len(near)), 1e-4
        n_steps = min(max(STEPS * n_steps, STEPS), SMALL_PROBLEM_STEPS)
        if self.is_complete:
            n_steps, tolerance = 10 * core.size, 1e-20
        design = Design(halves, near, self.features[site], far)
        found = self._solver(site, rightward).solve(
            design, self.targets, core, center, self.ridge, n_steps, tolerance
        )
        self._cores = (*self._cores[:site], np.asarray(found.core), *self._cores[site + 1 :])
        penalty = self.ridge * np.sum((core - center) ** 2)
        return float(found.squared_error) + float(penalty), float(found.gain)

    def _center_at(self, site: int) -> Array:
        if self.center is None:
            return np.zeros_like(self._cores[site])
        half = self._center_slice("half", site, True)(self.center_bonds[site], self.center[site])
        solve = self._center_slice("solve", site, True)
        return self.scale * np.asarray(solve(half, self.center_bonds[site + 1], self.center[site]))

    def _halves(self, site: int, rightward: bool) -> Sites:
        near = self.bonds[site + (not rightward)]
        return self._solver(site, rightward).halves(near, self.features[site])

    def _pass(self, site: int, halves: Sites, rightward: bool) -> None:
        """Extend the environments over a site whose core is orthonormal."""
        frame, behind, ahead = self._cores[site], site + (not rightward), site + rightward
        solver = self._solver(site, rightward)
        self.bonds[ahead] = solver.advanced(halves, frame, self.features[site])
        if self.center is not None:
            extend = self._center_slice("extend", site, rightward)
            self.center_bonds[ahead] = extend(self.center_bonds[behind], frame, self.center[site])

    def _solver(self, site: int, rightward: bool) -> SiteSolver:
        return site_solver(self.ops, self._cores[site].shape, self.tile, rightward)

    def _center_slice(self, name: str, site: int, rightward: bool) -> Callable[..., Array]:
        assert self.center is not None
        shapes, ladder = ((self.center[site].shape,), self._cores[site].shape), graphs.CENTER
        plans = column(ladder, ladder.tensors, *shapes, rightward, frozenset(), "dp")
        return _compiled(self.ops, getattr(plans, name))

    def _tiled(self, rows: Floats) -> Sites:
        """In tiles, padded with zeros. Rows lie innermost, where numpy's loops are quickest."""
        n_tiles = -(-len(rows) // self.tile)
        tiles = np.zeros((n_tiles, *rows.shape[1:], self.tile), dtype=self.dtype)
        for k, tile in enumerate(tiles):
            part = rows[k * self.tile : (k + 1) * self.tile]
            tile[..., : len(part)] = part.T
        return self.ops.on_device([tile.T for tile in tiles])


@lru_cache(maxsize=512)
def _compiled(ops: Backend, plan: Plan) -> Callable[..., Array]:
    return ops.compiled(ops.bind(plan))


def _scaled(cores: Cores, site: int, factor: float) -> Cores:
    return (*cores[:site], factor * cores[site], *cores[site + 1 :])
