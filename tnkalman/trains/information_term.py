"""Information about a train as a term of a sweep's objective:

    (z - mean)^T (sum_k m_k  M_k1 (x) ... (x) M_kD) (z - mean)

The components k are a batch index, as rows are. At a site, component k is A_k (x) M_kd (x) B_k,
with A_k and B_k its environments between the frames.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Shape, compiled
from tnkalman.graphs.column import slice_function, sum_over_indices
from tnkalman.graphs.information_catalog import GRAM, PRODUCT
from tnkalman.trains.canonical import Cores
from tnkalman.trains.row_term import Scaling
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats


class Components(NamedTuple):
    """A sum of Kronecker products. Each stands for a cluster of rows."""

    masses: Floats
    """The components' masses, of shape (components,)."""
    moments: tuple[Floats, ...]
    """Each site's second moments, of shape (components, I_d, I_d). Each has unit trace, or is
    zero if unused."""

    def discount(self, factor: float) -> "Components":
        return Components(factor * self.masses, self.moments)

    def in_use(self) -> "Components":
        """The first alone if no other has had rows, and else all. Each count has its own plans."""
        if self.moments[0][1:].any():
            return self
        return Components(self.masses[:1], tuple(site[:1] for site in self.moments))


class Information(NamedTuple):
    components: Components
    mean: Cores


class SiteInformation(NamedTuple):
    near: Array
    moments: Array
    far: Array
    right_hand_side: Array

    def grams(self, site: Site) -> Sequence[Array]:
        grams = gram_matrices(site.ops, self.near, self.moments, self.far)
        return grams if site.rightward else grams[::-1]

    def gradient(self, site: Site, core: Array) -> tuple[Array, Array]:
        """The value counts as zero, since it is known only up to a constant."""
        return self.product(site, core) - self.right_hand_side, site.ops.xp.zeros(())

    def product(self, site: Site, direction: Array) -> Array:
        return project_through(site, self.near, self.moments, self.far, direction)


class InformationTerm(NamedTuple):
    moments: tuple[Floats, ...]
    mean: Cores
    bonds: tuple[Any, ...]
    """For each bond, the environments away from the open site: between the frames and themselves,
    and between the frames and the mean."""

    @classmethod
    def of(cls, information: Information, scaling: Scaling) -> "InformationTerm":
        """The term before any environment is extended."""
        (masses, moments), mean = information.components.in_use(), information.mean
        left = scaling.ridge * masses[:, None, None]
        right = np.ones_like(left)
        bonds = (left, scaling.train * left), *[()] * (len(mean) - 1), (right, right)
        return cls(moments, mean, bonds)

    def open_site(self, index: int, site: Site) -> SiteInformation:
        near, far = self.bonds[index + (not site.rightward)], self.bonds[index + site.rightward]
        moments, projected = self.moments[index], compiled(site.ops, project_through, site)
        right_hand_side = projected(near[1], moments, far[1], self.mean[index])
        return SiteInformation(near[0], moments, far[0], right_hand_side)

    def extend(self, index: int, site: Site, frame: Array, opened: Any = None) -> "InformationTerm":
        bonds, extend = list(self.bonds), compiled(site.ops, extend_environment, site)
        bonds[index + site.rightward] = tuple(
            extend(near, frame, self.moments[index], core)
            for near, core in zip(bonds[index + (not site.rightward)], (frame, self.mean[index]))
        )
        return self._replace(bonds=tuple(bonds))


def gram_matrices(ops: Backend, *factors: Array) -> list[Array]:
    """For each factor of a sum of Kronecker products of three: the sum with the other two traced
    out."""
    a, p, b = [factor.trace(axis1=1, axis2=2) for factor in factors]
    pairs = zip((p * b, a * b, a * p), factors)
    return [sum_over_indices(ops, GRAM, each.shape[1:], weights, each) for weights, each in pairs]


def extend_environment(site: Site, near: Array, frame: Array, moments: Array, core: Array) -> Array:
    """Each component's environment between a train and the frames, carried over one more site."""
    return _slice(site, "extend", moments.shape, core.shape)(near, frame, moments, core)


def project_through(site: Site, near: Array, moments: Array, far: Array, core: Array) -> Array:
    return _slice(site, "project", moments.shape, core.shape)(near, far, moments, core)


def _slice(site: Site, name: str, *shapes: Shape) -> Callable[..., Array]:
    return slice_function(site.ops, PRODUCT, name, shapes, site.shape, site.rightward)
