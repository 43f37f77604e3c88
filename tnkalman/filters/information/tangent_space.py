"""The Gaussian on a train's tangent space, which holds the changes that one core can make while the
others stay. It is a sum of independent Gaussians, one for each site.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tnkalman.backends import Array, Backend, compiled
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.rows import pad_rows, padded_length
from tnkalman.filters.information.site_covariance import (
    Factors,
    SiteCovariance,
    half_design,
    one_column,
)
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.smoothing_catalog import GRADIENT
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats

MOST_DENSE_WORK = 1500**3
"""Of the cubes of the cores' sizes, summed. Within it, each site's precision is dense."""
LEAST_ROUNDED_ENTRIES = 1000
"""Of all cores together. With fewer, float32 would save little."""
SINGLE = np.finfo(np.float32)


class TangentSpace(NamedTuple):
    left_frames: Cores
    """The train, canonical at its last site."""
    right_frames: Cores
    """The train, canonical at its first site."""
    sites: tuple[SiteCovariance | None, ...]
    """None where the next site can make all of a site's changes."""

    @classmethod
    def of(cls, ops: Backend, mean: Cores, components: Components) -> "TangentSpace":
        """`mean` is canonical at the first site."""
        (masses, moments), frames = components.in_use(), canonical(mean, len(mean) - 1)
        is_dense = has_dense_sites(mean, masses)
        sites = [
            None
            if frame is not None and frame.size == frame.shape[-1] ** 2
            else SiteCovariance.of(ops, masses, own, frame, is_dense)
            for frame, own in zip((*frames[:-1], None), site_moments(ops, frames, mean, moments))
        ]
        return cls(frames, mean, tuple(sites))

    def at(self, ops: Backend, features: Sequence[Floats]) -> tuple[Floats, list[Factors]]:
        """The train's value at each row, and the factors of the rows' designs at each site."""
        count = len(features[0])
        features = pad_rows(features, padded_length(count))
        rights = [left := np.ones((len(features[0]), 1))]
        for frame, own in zip(self.right_frames[:0:-1], features[:0:-1]):
            extend = compiled(ops, _extend_rows, Site(ops, frame.shape, False))
            rights.append(extend(rights[-1], frame, own))
        designs = []
        for frame, site, own, right in zip(self.left_frames, self.sites, features, rights[::-1]):
            past = compiled(ops, _past_site, Site(ops, frame.shape, True))
            left, design = past(frame, site and site.rotations, Factors(left, own, right))
            designs.append(Factors(*(np.asarray(each)[:count] for each in design)))
        return np.asarray(left)[:count, 0], designs

    def covariances(
        self,
        ops: Backend,
        rows: Sequence[Factors],
        others: Sequence[Factors],
        jointly: bool,
        tolerance: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Under the posterior: the rows' variances, or `jointly` the covariance among them; and
        their covariance with the others. Within `tolerance`, large diagonal sites use float32."""
        sites = [site for site in self.sites if site]
        is_large = sum(site.whitening.size for site in sites) > LEAST_ROUNDED_ENTRIES
        if tolerance and is_large and sites[0].whitening.ndim == 1:
            own, cross = self._covariances(ops, rows, others, jointly, np.float32)
            if SINGLE.tiny / SINGLE.eps < own.max() < tolerance / float(SINGLE.eps):
                return own, cross
        return self._covariances(ops, rows, others, jointly, np.float64)

    def _covariances(
        self,
        ops: Backend,
        rows: Sequence[Factors],
        others: Sequence[Factors],
        jointly: bool,
        dtype: DTypeLike,
    ) -> tuple[Floats, Floats]:
        count, n_others = len(rows[0].left), len(others[0].left) if others else 0
        length, width = padded_length(count), padded_length(n_others)
        own, cross = np.zeros((length,) * (1 + jointly)), np.zeros((length, width))
        for d, site in enumerate(self.sites):
            if site is not None:
                other = Factors(*pad_rows(others[d], width, dtype)) if n_others else None
                at_site = compiled(ops, _at_site, ops, jointly)
                added = at_site(
                    site.astype(dtype), Factors(*pad_rows(rows[d], length, dtype)), other
                )
                own += np.asarray(added[0])
                cross += np.asarray(added[1])
        return own[(slice(count),) * own.ndim], cross[:count, :n_others]

    def prior_variance(self, rows: Sequence[Factors]) -> Floats:
        """How much of the prior's variance lies within the space."""
        a, p, b = (np.array([np.vecdot(each, each) for each in sites]) for sites in zip(*rows))
        return np.maximum((a * p * b).sum(axis=0) - (a[1:] * b[:-1]).sum(axis=0), 0.0)

    def prior_covariance(
        self, ops: Backend, rows: Sequence[Factors], others: Sequence[Factors]
    ) -> Floats:
        """The same between two sets of rows. A bond's changes are those of both its sites."""
        total, right = np.zeros((2, len(rows[0].left), len(others[0].left)))
        for own, other in zip(rows, others):
            bond_right = right
            left, middle, right = (kernel(ops, [a], [b]) for a, b in zip(own, other))
            total += left * (middle * right - bond_right)
        return total


def has_dense_sites(mean: Cores, masses: Floats) -> bool:
    return len(masses) > 1 and sum(core.size**3 for core in mean) <= MOST_DENSE_WORK


def site_moments(
    ops: Backend, left_frames: Cores, right_frames: Cores, moments: Sequence[Floats]
) -> list[Factors]:
    """For each site, the components' three factors: their environments and their moments there."""
    lefts = environments(ops, left_frames, moments, rightward=True)
    rights = environments(ops, right_frames, moments, rightward=False)
    return list(map(Factors, lefts, moments, rights))


def _at_site(
    ops: Backend, jointly: bool, site: SiteCovariance, rows: Factors, others: Factors | None
) -> tuple[Array, Array | float]:
    roots = site.roots(ops, rows)
    if jointly:
        own = one_column(ops, graphs.SITE_COVARIANCE, roots, roots)[:, :, 0, 0]
    else:
        own = one_column(ops, graphs.SITE_VARIANCE, roots)[:, 0, 0]
    if others is None:
        return own, 0.0
    cores = site.gains(ops, roots), others.right, half_design(ops, others)
    return own, one_column(ops, graphs.WAITING_COVARIANCE, *cores)[:, :, 0, 0].T


def _past_site(
    site: Site, frame: Array, rotations: Factors | None, rows: Factors
) -> tuple[Array, Factors]:
    """The next site's left environments, and this site's factors in its eigenvectors."""
    left = _extend_rows(site, rows.left, frame, rows.features)
    if rotations is not None:
        rotated = [one_column(site.ops, graphs.ROTATION, *pair) for pair in zip(rows, rotations)]
        rows = Factors(*(each[:, 0, :, 0] for each in rotated))
    return left, rows


def _extend_rows(site: Site, near: Array, frame: Array, features: Array) -> Array:
    shapes = (features.shape,), site.shape
    extend = slice_function(site.ops, GRADIENT, "extend", *shapes, site.rightward)
    return extend(near, frame, features)


def environments(
    ops: Backend, frames: Cores, moments: Sequence[Floats], rightward: bool
) -> list[Floats]:
    """For each site, the components' environments on the side from which a sweep comes."""
    order = slice(None, None, 1 if rightward else -1)
    found = [np.ones((len(moments[0]), 1, 1))]
    for frame, own in zip(frames[order][:-1], moments[order]):
        extend = compiled(ops, extend_environment, Site(ops, frame.shape, rightward))
        found.append(extend(found[-1], frame, own, frame))
    return [np.asarray(each) for each in found[order]]
