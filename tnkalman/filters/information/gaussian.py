"""The TNIF's posterior as of its last block: one Gaussian process,

    f(x) = Psi(x)^T z  +  J(x) theta  +  r(x)

z is the train, and theta a Gaussian on its tangent space. The remainder r has a share of the
prior's covariance outside that space, and a part that is independent between rows. All that a later
row can learn of is linear in Psi, so the mean that such rows give is one smooth function too.

A train below full rank can stand for the whole function only where it has had rows. Away from them
r has a third part, which brings the variance back to the prior's and has the prior's correlation.
That part is not linear in Psi, so later rows only shrink it, as they shrink the rest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import TINY, Scales, VarianceParts
from tnkalman.filters.information.components import nearby_mass
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.settings import TILE
from tnkalman.filters.information.site_covariance import Factors
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import Components
from tnkalman.trains.least_squares import is_complete
from tnkalman.trains.norms import squared_norms
from tnkalman.validation import Floats


class ProjectedRows(NamedTuple):
    """Rows as a Gaussian reads them."""

    features: Sequence[Floats]
    designs: Sequence[Factors]

    def followed_by(self, later: "ProjectedRows") -> "ProjectedRows":
        if not self.features:
            return later
        pairs = zip(self.designs, later.designs)
        designs = [Factors(*map(np.concatenate, zip(*pair))) for pair in pairs]
        return ProjectedRows(list(map(np.concatenate, zip(self.features, later.features))), designs)


NO_ROWS_GIVEN = ProjectedRows((), ())


class RowMoments(NamedTuple):
    """What a Gaussian says of some rows. The covariances are those of its linear part."""

    points: ProjectedRows
    mean: Floats
    parts: VarianceParts
    own: Floats | None
    """Among these rows, if it was asked for."""
    cross: Floats
    """With the other rows, of shape (rows, others)."""


class Gaussian(NamedTuple):
    """By default it is the prior, all of which lies outside an empty tangent space."""

    scales: Scales = Scales(c_2=1.0)
    space: TangentSpace | None = None
    components: Components | None = None

    @classmethod
    def of(cls, ops: Backend, mean: Cores, components: Components, scales: Scales) -> "Gaussian":
        return cls(scales, TangentSpace.of(ops, mean, components), components.in_use())

    def at(
        self,
        ops: Backend,
        features: Sequence[Floats],
        others: ProjectedRows = NO_ROWS_GIVEN,
        jointly: bool = False,
        tolerance: float = 0.0,
    ) -> RowMoments:
        """For up to a tile of rows. `tolerance` is the error that a covariance may have."""
        prior, count = squared_norms(features), len(features[0])
        if self.space is None:
            points, mean, own = (
                ProjectedRows(features, ()),
                np.zeros(count),
                np.zeros((count, count)),
            )
            cross = np.zeros((count, len(others.features[0]) if others.features else 0))
            parts = VarianceParts(mean, prior, prior, mean)
        else:
            mean, designs = self.space.at(ops, features)
            own, cross = self.space.covariances(
                ops, designs, others.designs, jointly, tolerance / self.scales.tangent
            )
            points, variance = (
                ProjectedRows(features, designs),
                own.diagonal().copy() if jointly else own,
            )
            outside = np.maximum(prior - self.space.prior_variance(designs), 0.0)
            far = self._far_variance(ops, features, variance, outside, prior)
            parts = VarianceParts(variance, outside, prior, far)

        def linear(tangent: Floats, others: ProjectedRows) -> Floats:
            result = self.scales.tangent * tangent
            if self.scales.outside and result.size:
                result += self.scales.outside * self._outside_covariance(ops, points, others)
            return result

        among = linear(own, points) if jointly else None
        return RowMoments(points, mean, parts, among, linear(cross, others))

    def marginals(self, ops: Backend, features: Sequence[Floats]) -> tuple[Floats, VarianceParts]:
        """The mean and the parts of the variance, for one row or any more."""
        found = [self.at(ops, tile) for tile in tiles_of(features)]
        parts = np.concatenate([each.parts for each in found], axis=1)
        return np.concatenate([each.mean for each in found]), VarianceParts(*parts)

    def _outside_covariance(
        self, ops: Backend, first: ProjectedRows, second: ProjectedRows
    ) -> Floats:
        """The prior's, outside the tangent space."""
        whole = kernel(ops, first.features, second.features)
        if self.space is None:
            return whole
        return whole - self.space.prior_covariance(ops, first.designs, second.designs)

    def _far_variance(
        self,
        ops: Backend,
        features: Sequence[Floats],
        tangent: Floats,
        outside: Floats,
        prior: Floats,
    ) -> Floats:
        """Two signs show that a place is far from all rows. The tangent space is uncertain there,
        and then so is what lies outside it, to second order. Or no component is near the place."""
        assert self.space and self.components
        if is_complete(self.space.right_frames):
            return np.zeros(len(prior))
        unexplained = tangent / np.maximum(prior - outside, tangent + TINY)
        unseen = 1 / (1 + nearby_mass(ops, self.components, features, prior))
        return np.maximum(unexplained**2 * outside, unseen**2 * (prior - tangent))


def tiles_of(features: Sequence[Floats]) -> list[list[Floats]]:
    starts = range(0, len(features[0]), TILE)
    return [[site[first : first + TILE] for site in features] for first in starts]
