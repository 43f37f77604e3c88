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

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import TINY, Scales, VarianceParts
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.nearby import NearbyMass
from tnkalman.filters.information.per_row import joined, larger, per_row
from tnkalman.filters.information.settings import EXACT_ROWS, TILE
from tnkalman.filters.information.tangent_space import ProjectedRows, TangentSpace
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import Components
from tnkalman.trains.least_squares import is_complete
from tnkalman.trains.norms import site_norms
from tnkalman.trains.stacking import StackedFeatures, stack_features
from tnkalman.validation import Floats

SIZES, LONGEST_PIECE = (TILE, TILE // 2, TILE // 4), 20.0
"""The rows in a tile, and the effort from which a smaller one is taken."""


class RowMoments(NamedTuple):
    """What a Gaussian says of some rows. The covariances are those of its linear part. For a single
    row, the mean and the parts are numbers."""

    points: ProjectedRows
    mean: Floats
    parts: VarianceParts
    own: Floats | None
    """The covariance among these rows, if it was asked for."""
    cross: Floats
    """Their covariance with the other rows, of shape (rows, others)."""


class Gaussian(NamedTuple):
    """The posterior around a train. By default it is the prior, all of which lies outside an
    empty tangent space."""

    scales: Scales = Scales(c_2=1.0)
    space: TangentSpace | None = None
    nearby: NearbyMass | None = None
    """The mass of rows near a place. It is None at full rank, where the train stands for
    the function everywhere."""

    @classmethod
    def of(
        cls, ops: Backend, mean: Cores, components: Components, scales: Scales
    ) -> Work["Gaussian"]:
        nearby = None if is_complete(mean) else NearbyMass.of(components.in_use())
        return cls(scales, (yield from TangentSpace.of(ops, mean, components)), nearby)

    def at(
        self,
        ops: Backend,
        features: StackedFeatures,
        others: ProjectedRows | None = None,
        jointly: bool = False,
        tolerance: float = 0.0,
    ) -> RowMoments:
        """The Gaussian's moments at up to a tile of rows. `tolerance` is the error that a
        covariance may have."""
        psi, space, scales = features.array, self.space, self.scales
        prior = per_row((norms := site_norms(ops, psi)).prod(axis=0))
        alone = psi[0, :, :0]
        if space is None:
            zeros, points = 0 * prior, ProjectedRows(psi, psi[:0])
            given = others and StackedFeatures(others.features, features.sizes)
            among = kernel(ops, features, features) if jointly else None
            cross = alone if given is None else kernel(ops, features, given)
            return RowMoments(
                points, zeros, VarianceParts(zeros, prior, prior, zeros), among, cross
            )

        mean, points = space.at(ops, psi)
        tolerance = tolerance and tolerance / scales.tangent
        own, shared = space.covariances(ops, points, others, jointly, tolerance)
        variance = per_row(own.diagonal().copy() if jointly else own)
        outside = larger(prior - per_row(space.prior_variance(ops, points, norms)), 0.0)
        far = self._far_variance(ops, psi, variance, outside, prior)

        def linear(tangent: Floats | float, rows: ProjectedRows) -> Floats:
            within = scales.tangent * tangent
            return ops.cond(
                scales.outside > 0,
                lambda: within + scales.outside * space.outside_covariance(ops, points, rows),
                lambda: within,
            )

        among = linear(own, points) if jointly else None
        cross = alone if others is None else linear(shared, others)
        return RowMoments(
            points, per_row(mean), VarianceParts(variance, outside, prior, far), among, cross
        )

    @property
    def tile(self) -> int:
        """The most rows whose moments make a short piece of work."""
        return next((size for size in SIZES if self.effort_of(size) < LONGEST_PIECE), SIZES[-1])

    def effort_of(self, n_rows: int) -> float:
        """That of these many rows' moments."""
        if self.space is None:
            return effort(10 * n_rows * EXACT_ROWS, 10)
        entries = sum(60 * core.size for core in self.space.right_frames)
        dense = sum(run.whitening.size for _, run in self.space.runs)
        return effort(n_rows * (entries + dense / 2), len(self.space.runs) + 4)

    def marginals(self, ops: Backend, features: Sequence[Floats]) -> tuple[Floats, VarianceParts]:
        """The mean and the parts of the variance, for one row or any more."""
        found = [self.at(ops, tile) for tile in tiles_of(features)]
        parts = map(joined, zip(*(each.parts for each in found)))
        return joined(each.mean for each in found), VarianceParts(*parts)

    def _far_variance(
        self, ops: Backend, features: Floats, tangent: Floats, outside: Floats, prior: Floats
    ) -> Floats:
        """Two signs show that a place is far from all rows. The tangent space is uncertain there,
        and then so is what lies outside it, to second order. Or no component is near the place."""
        if self.nearby is None:
            return 0 * prior
        unexplained = tangent / larger(prior - outside, tangent + TINY)
        unseen = 1 / (1 + per_row(self.nearby.at(ops, features, prior)))
        return larger(unexplained * unexplained * outside, unseen * unseen * (prior - tangent))


def tiles_of(features: Sequence[Floats]) -> list[StackedFeatures]:
    stacked = stack_features(features)
    if (count := stacked.array.shape[1]) <= TILE:
        return [stacked][:count]
    return [stacked.take(slice(first, first + TILE)) for first in range(0, count, TILE)]
