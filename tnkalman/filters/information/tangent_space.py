"""The Gaussian on a train's tangent space, which holds the changes that one core can make while the
others stay. It is a sum of independent Gaussians, one for each site.
"""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tnkalman.backends import Backend, Shape
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.bases.protocol import for_namespace
from tnkalman.filters.information.kernel import in_pieces, site_kernels
from tnkalman.filters.information.site_covariance import Factors, RunDesign, SiteCovariance
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.norms import site_norms
from tnkalman.trains.orthogonal import has_square_frame
from tnkalman.trains.site_solver import Site
from tnkalman.trains.stacking import each_site, runs_of, stack
from tnkalman.validation import Floats, Integers

MOST_DENSE_ENTRIES = 2**21
"""Within this many entries over the square of the number of sites, each site's precision is dense.
A row reads them all twice, and with many sites gains little by it."""
MOST_IN_A_RUN, MOST_IN_A_DENSE_RUN = 2**13, 2**18
"""Entries of the whitening. They bound what a tile of rows holds at once."""
LEAST_ROUNDED_ENTRIES = 1000
"""The least number of entries in all cores together for which float32 is used. With fewer, float32
would save little."""
SINGLE = np.finfo(np.float32)


class ProjectedRows(NamedTuple):
    """Rows as a Gaussian reads them. They are the second axis of each array."""

    features: Floats
    """The rows' stacked features."""
    bonds: Floats
    """The environments, in pairs: after k sites from the left, and after k from the right."""
    designs: tuple[RunDesign, ...] = ()

    @classmethod
    def of_arrays(cls, arrays: Sequence[Floats]) -> "ProjectedRows":
        return cls(arrays[0], arrays[1], tuple(map(RunDesign, arrays[2::2], arrays[3::2])))

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return sum(self.designs, (self.features, self.bonds))

    @property
    def n_rows(self) -> int:
        return self.features.shape[1]


class TangentSpace(NamedTuple):
    left_frames: Cores
    """The train, canonical at its last site."""
    right_frames: Cores
    """The train, canonical at its first site."""
    frame_pairs: Cores
    """The k-th of the left frames from the left, with the k-th of the right ones from the right."""
    runs: tuple[tuple[slice, SiteCovariance], ...]
    """The runs of sites with their covariances. They leave out the sites all of whose changes the
    next site can make."""

    @classmethod
    def of(cls, ops: Backend, mean: Cores, components: Components) -> Work["TangentSpace"]:
        """`mean` is canonical at the first site."""
        (masses, moments), frames = components.in_use(), canonical(mean, len(mean) - 1, ops)
        is_dense, sites = has_dense_sites(mean, masses), list[SiteCovariance | None]()
        factors = site_moments(ops, frames, mean, moments)
        yield effort(n_calls=len(mean))
        for frame, own, core in zip((*frames[:-1], None), factors, mean):
            if frame is not None and has_square_frame(frame, rightward=True):
                sites.append(None)
                continue
            sites.append(SiteCovariance.of(ops, masses, own, frame, is_dense))
            yield effort(is_dense * core.size**3, 2)
        return cls(frames, mean, _pair_frames(frames, mean), _stack_sites(sites))

    def at(self, ops: Backend, features: Floats) -> tuple[Floats, ProjectedRows]:
        """The train's value at each row, and the rows' designs, from stacked features."""
        n_sites, count, _ = features.shape
        steps, width = _steps(ops, tuple([pair.shape for pair in self.frame_pairs]), count)
        # Both lie with the rows innermost, where numpy's loops are quickest.
        both_ways = features.mT.take(for_namespace(ops.xp, _from_both_ends(n_sites)), axis=0).mT
        bonds = ops.put(ops.xp.zeros((n_sites + 1, 2, width, count)).mT, (0, ..., 0), 1.0)
        near = bonds[0, ..., :1]
        for k, (step, frames, own) in enumerate(zip(steps, self.frame_pairs, both_ways), 1):
            near = step(near, frames, own)
            bonds = ops.put(bonds, (k, ..., slice(frames.shape[3])), near)
        lefts, rights = bonds[:-1, 0], bonds[-2::-1, 1]
        designs = [run.design(ops, lefts[at], features[at], rights[at]) for at, run in self.runs]
        rows = ProjectedRows(features, bonds[:-1].reshape(-1, count, width), tuple(designs))
        return near[0, :, 0], rows

    def covariances(
        self,
        ops: Backend,
        rows: ProjectedRows,
        others: ProjectedRows | None,
        jointly: bool,
        tolerance: float = 0.0,
    ) -> tuple[Floats, Floats | float]:
        """The rows' posterior variances, or `jointly` the covariance among them, and their
        covariance with the others. Within `tolerance`, large diagonal sites use float32."""
        if tolerance and self._is_worth_rounding:
            own, cross = self._covariances(ops, rows, others, jointly, np.float32)
            if SINGLE.tiny / SINGLE.eps < own.max() < tolerance / float(SINGLE.eps):
                return own.astype(float), cross if others is None else np.asarray(cross, float)
        return self._covariances(ops, rows, others, jointly, np.float64)

    def prior_variance(self, ops: Backend, rows: ProjectedRows, of_features: Floats) -> Floats:
        """How much of the prior's variance lies within the space, given each site's factor."""
        return _within(ops, site_norms(ops, rows.bonds), of_features)

    def outside_covariance(
        self, ops: Backend, rows: ProjectedRows, others: ProjectedRows
    ) -> Floats:
        """The prior's covariance between two sets of rows, without its part within the space."""

        def of_some(some: slice) -> Floats:
            of_features = site_kernels(ops, rows.features[:, some], others.features)
            of_bonds = site_kernels(ops, rows.bonds[:, some], others.bonds)
            return of_features.prod(axis=0) - _within(ops, of_bonds, of_features)

        return in_pieces(ops, of_some, rows.n_rows, 4 * len(self.left_frames) * others.n_rows)

    @property
    def _is_worth_rounding(self) -> bool:
        entries = sum(prod(shape) for _, run in self.runs for shape in run.shapes)
        return entries > LEAST_ROUNDED_ENTRIES and not self.runs[0][1].is_dense

    def _covariances(
        self,
        ops: Backend,
        rows: ProjectedRows,
        others: ProjectedRows | None,
        jointly: bool,
        dtype: DTypeLike,
    ) -> tuple[Floats, Floats | float]:
        total = None
        for k, (_, run) in enumerate(self.runs):
            roots, cross = run.covariances(
                ops, rows.designs[k], others and others.designs[k], dtype
            )
            if jointly:
                own = each_site(ops, graphs.SITE_COVARIANCE, roots[None], roots[None])[0]
            else:
                own = each_site(ops, graphs.SITE_VARIANCE, roots[None])[0]
            total = (own, cross) if total is None else (total[0] + own, total[1] + cross)
        assert total
        return total


def has_dense_sites(mean: Cores, masses: Floats) -> bool:
    entries = sum(core.size**2 for core in mean)
    return len(masses) > 1 and entries <= MOST_DENSE_ENTRIES / len(mean) ** 2


def site_moments(
    ops: Backend, left_frames: Cores, right_frames: Cores, moments: Sequence[Floats]
) -> list[Factors]:
    """For each site, the components' three factors: their environments and their moments there."""
    lefts = environments(ops, left_frames, moments, rightward=True)
    rights = environments(ops, right_frames, moments, rightward=False)
    return list(map(Factors, lefts, moments, rights))


def environments(
    ops: Backend, frames: Cores, moments: Sequence[Floats], rightward: bool
) -> list[Floats]:
    """For each site, the components' environments on the side from which a sweep comes."""
    order = slice(None, None, 1 if rightward else -1)
    found = [np.ones((len(moments[0]), 1, 1))]
    for frame, own in zip(frames[order][:-1], moments[order]):
        site = Site(ops, frame.shape, rightward)
        found.append(extend_environment(site, found[-1], frame, own, frame))
    return found[order]


def _within(ops: Backend, of_bonds: Floats, of_features: Floats) -> Floats:
    """The prior's part within the space, from the products of the rows' factors. A bond's changes
    are those of both its sites, so they are taken off once."""
    lefts, rights = of_bonds[::2], of_bonds[::-2]
    at_sites = of_features * rights
    at_sites = ops.put(at_sites, slice(1, None), at_sites[1:] - rights[:-1])
    at_sites *= lefts
    return at_sites.sum(axis=0)


@cache
def _from_both_ends(n_sites: int) -> Integers:
    return np.column_stack([np.arange(n_sites), np.arange(n_sites)[::-1]])


def _pair_frames(left_frames: Cores, right_frames: Cores) -> Cores:
    """A row's environments then grow from both ends in the same calls."""
    size, pairs = max(frame.shape[1] for frame in left_frames), []
    for left, right in zip(left_frames, right_frames[::-1]):
        height, _, width = map(max, left.shape, right.T.shape)
        pairs.append(stack([left, right.T], (height, size, width)))
    return tuple(pairs)


def _stack_sites(
    sites: Sequence[SiteCovariance | None],
) -> tuple[tuple[slice, SiteCovariance], ...]:
    runs = []
    for _, group in groupby(enumerate(sites), lambda pair: pair[1] is None):
        if present := [(d, site) for d, site in group if site]:
            (first, *_), own = zip(*present)
            most = MOST_IN_A_DENSE_RUN if own[0].is_dense else MOST_IN_A_RUN
            for run in runs_of([site.whitening.shape for site in own], most):
                at = slice(first + run.start, first + run.stop)
                runs.append((at, SiteCovariance.stacked(own[run])))
    return tuple(runs)


@cached_for_each_optimizer(1024)
def _steps(
    ops: Backend, shapes: Sequence[Shape], count: int
) -> tuple[list[Callable[..., Floats]], int]:
    """The function that carries the environments over each pair of frames, and the widest bond."""
    ladder, batched = graphs.ENVIRONMENTS, frozenset(graphs.ENVIRONMENTS.tensors)
    steps = [
        slice_function(ops, ladder, "extend", (shape[1:], (count, shape[2])), None, True, batched)
        for shape in shapes
    ]
    return steps, max(shape[3] for shape in shapes)
