"""Fits a train z to rows of data by alternating least squares:

    minimise  sum_n weight_n (y_n - Psi_n^T z)^2  +  |z - center|^2  +  (terms of information)

Psi_n is a Kronecker product. With all other cores orthonormal, the second term is a plain ridge on
the open core, which `site_solver` then finds.
"""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, compiled
from tnkalman.graphs.catalog import PREDICTIVE_MEAN
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.smoothing_catalog import CENTER
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, canonical, move_center
from tnkalman.trains.information_term import Information, InformationTerm
from tnkalman.trains.row_term import RowTerm, Scaling, row_sums, tile_for
from tnkalman.trains.site_solver import Limits, Site, SiteTerm, Term, solve_site
from tnkalman.validation import Floats, Mask

MOST_SWEEPS, QUICK_SWEEPS, LEAST_GAIN = 25, 4, 0.01
"""Sweeping ends when a pass in one direction lowers the objective by less than that share."""
STEPS, SMALL_PROBLEM_STEPS, SMALL_PROBLEM_FLOATS = 4, 20, 2_000_000
"""The steps of conjugate gradients at a site. There are more where the design is so small that
they cost little."""


class Problem(NamedTuple):
    features: Sequence[Floats]
    """Each site's features, of shape (rows, I_d)."""
    y: Floats
    weights: Floats
    center: Cores | None = None
    """The train toward which the ridge pulls. None stands for zero."""
    information: Sequence[Information] = ()

    def take(self, rows: Mask) -> "Problem":
        features = [site[rows] for site in self.features]
        return self._replace(features=features, y=self.y[rows], weights=self.weights[rows])


class Objective(NamedTuple):
    """A problem as a sweep holds it."""

    terms: Sequence[Term]
    center: Cores | None
    scaling: Scaling
    n_rows: int
    """The rows that a step of conjugate gradients reads, padding included."""
    n_components: int = 0

    @classmethod
    def of(cls, ops: Backend, problem: Problem, start: Cores, tile: int = 0) -> "Objective":
        """`tile` is the number of rows in a tile. By default it suits the problem."""
        scaling = Scaling.of(row_sums(*problem[:3]), may_round=not is_complete(start))
        return cls.scaled(ops, problem, scaling, tile)

    @classmethod
    def scaled(cls, ops: Backend, problem: Problem, scaling: Scaling, tile: int = 0) -> "Objective":
        _, y, _, center, information = problem
        tile = tile or tile_for(len(y))
        terms: list[Term] = [RowTerm.of(ops, *problem[:3], scaling, tile)] if len(y) else []
        terms += [InformationTerm.of(each, scaling) for each in information]
        n_components = sum(np.count_nonzero(each.components.masses) for each in information)
        return cls(terms, center, scaling, tile * -(-len(y) // tile), int(n_components))


def is_complete(cores: Cores) -> bool:
    """Whether one core can hold any vector. One exact solve then gives the minimum."""
    return max(core.size for core in cores) >= prod(core.shape[1] for core in cores)


def solve_by_sweeps(
    ops: Backend, problem: Problem, start: Cores, sweeps: int | None, is_quick: bool = False
) -> Work[Cores]:
    """The train after this many sweeps there and back; or with None, once more would not pay.

    Work that `is_quick` has few sweeps, and no site that is solved to the end, so each piece of it
    is short.
    """
    start = canonical(start, 0)
    sweeper = Sweeper(ops, Objective.of(ops, problem, start), start)
    sweeper.is_exact &= not is_quick
    yield effort()
    return (
        yield from sweeper.converge(sweeps, QUICK_SWEEPS if is_quick else MOST_SWEEPS, LEAST_GAIN)
    )


def values(ops: Backend, cores: Cores, features: Sequence[Floats]) -> Floats:
    """Psi_n^T z for each row."""
    trains = {"mean": ops.sites(cores), "phi": ops.sites(features)}
    with ops.at_top_level():
        return np.asarray(Operands(ops, frozenset({"phi"}), **trains).number(PREDICTIVE_MEAN))


class Sweeper:
    """A train on its way to the minimum, with the terms' environments around its open site."""

    def __init__(
        self, ops: Backend, objective: Objective, start: Cores, n_steps: int | None = None
    ) -> None:
        """`start` is canonical at the first site. `n_steps` is the most steps of conjugate
        gradients at a site; by default it suits the problem's size."""
        self.ops, self.site, self.n_steps = ops, 0, n_steps
        self.terms, self.center, self.scaling, self.n_rows, self.n_components = objective
        self.scale, self.ridge = self.scaling.train, self.scaling.ridge
        self.is_exact = is_complete(start)
        """Whether each site is solved to the end."""
        self._cores = _scale_core(start, 0, self.scale)
        self.center_bonds = [np.ones((1, 1))] * (len(start) + 1)
        for index in range(len(start) - 1, 0, -1):
            self._extend(index, False, [None] * len(self.terms))

    @property
    def cores(self) -> Cores:
        """The train's cores, canonical at `site`."""
        return _scale_core(self._cores, self.site, 1 / self.scale)

    def converge(self, sweeps: int | None, most: int, least_gain: float) -> Work[Cores]:
        """Sweep this often; or with None, up to `most` times while a pass gains the
        share `least_gain`."""
        for _ in range(2 * (sweeps or most)):
            gained = yield from self.half_sweep()
            if sweeps is None and (gained < least_gain or self.is_exact):
                break
        return self.cores

    def half_sweep(self) -> Work[float]:
        """Solve each site on the way to the other end, pausing after each. It returns the share by
        which the objective fell."""
        last, rightward = len(self._cores) - 1, self.site == 0
        indices = range(last + 1) if rightward else range(last, -1, -1)
        before, gained = 0.0, 0.0
        for index in indices:
            site = Site(self.ops, self._cores[index].shape, rightward)
            opened = [term.open_site(index, site) for term in self.terms]
            objective, gain = self._solve(index, site, opened)
            before, gained = before or objective, gained + gain
            if index != indices[-1]:
                self.site = index + indices.step
                self._cores = move_center(self._cores, index, self.site)
                self._extend(index, rightward, opened)
            per_entry = self.n_rows + 4 * self.n_components * sum(site.shape)
            yield effort(6 * per_entry * prod(site.shape), 2 + 3 * bool(self.n_components))
        return gained / before if before > 0 else 0.0

    def _solve(self, index: int, site: Site, opened: Sequence[SiteTerm]) -> tuple[float, float]:
        """The objective before, and what it lost."""
        core, center = self._cores[index], self._center_at(index)
        solve = compiled(self.ops, solve_site, site)
        found = solve(opened, core, center, self.ridge, self._limits(core))
        self._cores = (*self._cores[:index], np.asarray(found.core), *self._cores[index + 1 :])
        penalty = self.ridge * np.sum((core - center) ** 2)
        return float(found.value) + float(penalty), float(found.gain)

    def _limits(self, core: Array) -> Limits:
        cheapness = SMALL_PROBLEM_FLOATS // max(core.size * self.n_rows, 1)
        usual = None if self.is_exact else min(max(STEPS * cheapness, STEPS), SMALL_PROBLEM_STEPS)
        return Limits.for_core(core.size, self.n_steps or usual, self.is_exact, self.scaling.dtype)

    def _center_at(self, index: int) -> Array:
        if self.center is None:
            return np.zeros_like(self._cores[index])
        site = Site(self.ops, self._cores[index].shape, True)
        projected = compiled(self.ops, _project_center, site)
        bonds = self.center_bonds[index : index + 2]
        return self.scale * np.asarray(projected(*bonds, self.center[index]))

    def _extend(self, index: int, rightward: bool, opened: Sequence[SiteTerm | None]) -> None:
        """Carry the environments over a site whose core is orthonormal."""
        frame = self._cores[index]
        site = Site(self.ops, frame.shape, rightward)
        self.terms = [
            term.extend(index, site, frame, each) for term, each in zip(self.terms, opened)
        ]
        if self.center is not None:
            extend = compiled(self.ops, extend_center, site)
            near = self.center_bonds[index + (not rightward)]
            self.center_bonds[index + rightward] = extend(near, frame, self.center[index])


def _project_center(site: Site, left: Array, right: Array, core: Array) -> Array:
    return slice_function(site.ops, CENTER, "project", (core.shape,), site.shape)(left, right, core)


def extend_center(site: Site, near: Array, frame: Array, core: Array) -> Array:
    extend = slice_function(site.ops, CENTER, "extend", (core.shape,), site.shape, site.rightward)
    return extend(near, frame, core)


def _scale_core(cores: Cores, site: int, factor: float) -> Cores:
    return (*cores[:site], factor * cores[site], *cores[site + 1 :])
