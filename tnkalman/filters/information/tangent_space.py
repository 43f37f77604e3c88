"""How much of the prior's variance the information leaves, within the train's tangent space.

The tangent space holds the changes that one core can make while the others stay. For one
component, the operator at site d is H_d = I + m A (x) M (x) B, which the eigenvectors of its three
factors make diagonal. The variance is the sum of Psi_d^T H_d^-1 Psi_d over the sites, less the same
sum over the bonds, whose directions two sites share. A bond's space lies within its site's, so no
difference is negative. The components then vote as a committee: each adds the precision that it
gains over the prior.

The tangent space follows the rows, so it can miss that a place is far from them. A site's features
alone show that: with the other sites taken as known, they give a lower bound on the share left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, compiled
from tnkalman.filters.information.rows import pad_features
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.smoothing_catalog import GRADIENT
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats

FEW_ROWS, MANY_ROWS = 16, 256
"""Rows are padded to tiles of these sizes, each of which has plans of its own."""


class VarianceParts(NamedTuple):
    """Each has a value for each row."""

    inside: Floats
    """The prior's variance within the tangent space."""
    outside: Floats
    """The rest of the prior's variance."""
    unexplained: Floats
    """The share of `inside` that the information leaves, from 0 to 1."""


class SiteSpectra(NamedTuple):
    """The first axis runs over the components, and then over one without mass for the prior."""

    feature_vectors: Floats
    right_vectors: Floats
    next_vectors: Floats
    """Of the left environments of the next site."""
    site_inverses: Floats
    bond_inverses: Floats
    """Of the bond to the right; zero at the last site."""
    feature_inverses: Floats
    """Of I + m M, for this site's features alone."""


class TangentSpace(NamedTuple):
    left_frames: Cores
    """The train, canonical at its last site."""
    right_frames: Cores
    """The train, canonical at its first site."""
    spectra: tuple[SiteSpectra, ...]

    @classmethod
    def of(cls, ops: Backend, mean: Cores, components: Components) -> "TangentSpace":
        """`mean` is canonical at the first site."""
        components = components.in_use()
        left_frames, masses = canonical(mean, len(mean) - 1), np.append(components.masses, 0.0)
        moments = [np.concatenate([site, 0 * site[:1]]) for site in components.moments]
        lefts = _environment_spectra(ops, left_frames, moments, rightward=True)
        rights = _environment_spectra(ops, mean, moments, rightward=False)
        spectra = []
        for d, (b, right_vectors) in enumerate(rights):
            (a, _), (p, feature_vectors) = lefts[d], _spectrum(moments[d])
            following, next_vectors = lefts[(d + 1) % len(mean)]
            b = masses[:, None] * b
            site = 1 / (1 + (a[:, :, None] * p[:, None])[..., None] * b[:, None, None])
            bond = (d < len(mean) - 1) / (1 + following[:, :, None] * b[:, None])
            vectors, alone = (
                (feature_vectors, right_vectors, next_vectors),
                1 / (1 + masses[:, None] * p),
            )
            spectra.append(SiteSpectra(*vectors, site, bond, alone))
        return cls(left_frames, mean, tuple(spectra))

    def at(self, ops: Backend, features: Sequence[Floats]) -> tuple[Floats, VarianceParts]:
        """The train's value at each of one or more rows, and the parts of its variance."""
        count = len(features[0])
        tile = FEW_ROWS if count <= 2 * FEW_ROWS else MANY_ROWS
        tiles = [
            self._at_tile(
                ops, pad_features([site[first : first + tile] for site in features], tile)
            )
            for first in range(0, count, tile)
        ]
        mean, variances, shares = (
            np.concatenate(each, axis=-1)[..., :count] for each in zip(*tiles)
        )
        inside, outside = variances[-1], np.maximum(squared_norms(features) - variances[-1], 0.0)
        unexplained = np.maximum(_committee(variances), _committee(shares))
        return mean, VarianceParts(inside, outside, unexplained)

    def operands_at(self, index: int, features: Sequence[Floats]) -> dict[str, Floats]:
        """The tensors of the variance's graphs at one site, by name."""
        spectra, rights = self.spectra[index], self._right_environments(NUMPY, features)
        left, squares = rights[-1], [np.ones((len(spectra.site_inverses), *rights[-1].shape))]
        for frame, own, each, right in zip(
            self.left_frames[: index + 1], features, self.spectra, rights
        ):
            left = _extend_rows(Site(NUMPY, frame.shape, True), left, frame, own)
            squares = [squares[-1], *_squares(NUMPY, each, own, right, left)]
        names = "left_squares", "feature_squares", "right_squares", "next_squares"
        own_site = {"factor": features[index], "eigenvectors": spectra.feature_vectors}
        return spectra._asdict() | own_site | dict(zip(names, squares))

    def _right_environments(self, ops: Backend, features: Sequence[Floats]) -> list[Array]:
        rights = [np.ones((len(features[0]), 1))]
        for frame, own in zip(self.right_frames[:0:-1], features[:0:-1]):
            extend = compiled(ops, _extend_rows, Site(ops, frame.shape, False))
            rights.append(extend(rights[-1], frame, own))
        return rights[::-1]

    def _at_tile(self, ops: Backend, features: Sequence[Floats]) -> tuple[Floats, ...]:
        """The values; and under each component alone, the variances and the bounds."""
        rights, count = self._right_environments(ops, features), len(self.spectra[0].site_inverses)
        left = rights[-1]
        carry = left, np.ones((count, len(left), 1)), *np.zeros((2, count, len(left)))
        for frame, *others in zip(self.left_frames, self.spectra, features, rights):
            carry = compiled(ops, _past_site, Site(ops, frame.shape, True))(*carry, frame, *others)
        return np.asarray(carry[0])[:, 0], *map(np.asarray, carry[2:])


def _committee(variances: Floats) -> Floats:
    """The share left of the last variance, the prior's, once each other has added its gain."""
    least = np.finfo(float).eps ** 2 * variances[-1] + np.finfo(float).tiny
    gains = np.maximum(variances[-1] / np.maximum(variances[:-1], least) - 1, 0.0)
    return 1 / (1 + gains.sum(axis=0))


def _past_site(
    site: Site,
    left: Array,
    left_squares: Array,
    variances: Array,
    shares: Array,
    frame: Array,
    spectra: SiteSpectra,
    features: Array,
    right: Array,
) -> tuple[Array, ...]:
    """The first four arrays, as they are at the next site."""
    ops, left = site.ops, _extend_rows(site, left, frame, features)
    feature_squares, right_squares, next_squares = _squares(ops, spectra, features, right, left)
    at_site = left_squares, spectra.site_inverses, feature_squares, right_squares
    at_bond = next_squares, spectra.bond_inverses, right_squares
    own = _one_column(ops, graphs.SITE_VARIANCE, *at_site)
    shared = _one_column(ops, graphs.BOND_VARIANCE, *at_bond)
    alone = _one_column(ops, graphs.FEATURE_VARIANCE, spectra.feature_inverses, feature_squares)
    variances = variances + ops.xp.maximum(own - shared, 0.0)[:, :, 0, 0]
    share = alone[:, :, 0, 0] / (alone[-1, :, 0, 0] + np.finfo(float).tiny)
    return left, next_squares, variances, ops.xp.maximum(shares, share)


def _squares(ops: Backend, spectra: SiteSpectra, *factors: Array) -> list[Array]:
    """Of the features, the right environments and the next left ones, in their eigenvectors."""
    rotated = [_one_column(ops, graphs.ROTATION, *pair) for pair in zip(factors, spectra)]
    return [each[:, :, 0, :, 0] ** 2 for each in rotated]


def _one_column(ops: Backend, ladder: Ladder, *cores: Array) -> Array:
    return slice_function(ops, ladder, "merge", tuple([core.shape for core in cores]))(*cores)


def _extend_rows(site: Site, near: Array, frame: Array, features: Array) -> Array:
    shapes = (features.shape,), site.shape
    extend = slice_function(site.ops, GRADIENT, "extend", *shapes, site.rightward)
    return extend(near, frame, features)


def _environment_spectra(
    ops: Backend, frames: Cores, moments: Sequence[Floats], rightward: bool
) -> list[tuple[Floats, Floats]]:
    """For each site, of the components' environments on the side from which a sweep comes."""
    order = slice(None, None, 1 if rightward else -1)
    environments = [np.ones((len(moments[0]), 1, 1))]
    for frame, own in zip(frames[order][:-1], moments[order]):
        extend = compiled(ops, extend_environment, Site(ops, frame.shape, rightward))
        environments.append(extend(environments[-1], frame, own, frame))
    return [_spectrum(np.asarray(each)) for each in environments[order]]


def _spectrum(matrices: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(matrices)
    return np.maximum(values, 0.0), vectors
