"""The weights of a TNIF's mean function and of its draws.

A function h of the Gaussian is conditioned on the rows that wait, whose readings have the
covariance S, by

    h + sum_m Cov(f, y_m) [S^-1 (y - h(X) - e)]_m

For the mean, h is the train and e is zero. For a draw, both are drawn (Matheron's rule). Each part
is a vector of the tangent space, plus trains of which only the part outside that space counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.gaussian import Gaussian, ProjectedRows
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.filters.information.tangent_vectors import (
    as_trains,
    drawn_vectors,
    gain_vectors,
    project,
)
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.limits import require_memory
from tnkalman.trains.random import DRAW_RANK, random_trains
from tnkalman.trains.sums import Summand, TrainSum
from tnkalman.validation import Floats

LEAST_DRAWN_SHARE = 0.01
"""A function cannot be independent from row to row. So that share of the variance, unless it is
this small, is a second draw with the correlation of the first, of which no row tells anything."""


class _Change(NamedTuple):
    """From the train, for each function."""

    tangent: Sequence[Floats] = ()
    others: tuple[Summand, ...] = ()

    @classmethod
    def of(cls, space: TangentSpace | None, tangent: Sequence[Floats], outer: Summand) -> "_Change":
        """Of the outer trains, it leaves out the part that lies within the space."""
        if not outer.cores[0].any():
            return cls(tangent)
        if space is None:
            return cls((), (outer,))
        return cls(list(map(np.subtract, tangent, project(space, outer))), (outer,))

    def plus(self, other: "_Change") -> "_Change":
        both = list(map(np.add, self.tangent, other.tangent))
        return _Change(both or other.tangent, self.others + other.others)


def function_weights(
    posterior: InformationPosterior,
    whitening: Whitening,
    count: int,
    random: np.random.Generator | None,
) -> TrainSum:
    """`count` draws; or without `random`, the mean."""
    gaussian, points, root, whitened = posterior.waiting.current
    (scales, space, _), sizes = gaussian, [len(each) for each in whitening.roots]
    change = _Change()
    if random is not None:
        change = _draw(space, sizes, count, random, scales.tangent, scales.outside)
    if len(whitened):
        errors = np.tile(whitened[:, None], count)
        if random is not None:
            drawn = _trains(space, change, sizes, with_train=False).values_in_tiles(points.features)
            noise = np.sqrt(_noise(gaussian, points, root))[:, None] * random.standard_normal(
                drawn.shape
            )
            errors -= NUMPY.solve_lower(root, drawn + noise)
        gains = NUMPY.solve_lower(root, errors, transposed=True)
        tangent = (
            () if space is None else gain_vectors(space, points.designs, scales.tangent * gains)
        )
        products = Summand.of_products(points.features, gains).times(scales.outside)
        change = change.plus(_Change.of(space, tangent, products))
    if random is not None and scales.share > LEAST_DRAWN_SHARE:
        factors = scales.independent_factors(posterior.estimate.history.parts)
        change = change.plus(_draw(space, sizes, count, random, *factors))
    summands = _trains(space, change, sizes, with_train=True).summands
    return TrainSum(tuple(each.with_matrices(whitening.roots) for each in summands))


def _draw(
    space: TangentSpace | None,
    sizes: Sequence[int],
    count: int,
    random: np.random.Generator,
    within: float,
    outside: float,
) -> _Change:
    """The factors are on the Gaussian's covariance within the space and the prior's outside."""
    rank = 0 if space is None else max(map(len, space.right_frames))
    size = count * sum(sizes) * (3 * DRAW_RANK**2 + 12 * rank**2)
    require_memory(size, f"{count:,} drawn functions", "Draw fewer")
    tangent = () if space is None else drawn_vectors(space, count, random)
    of_prior = Summand(random_trains(random, count, sizes), None).times(outside**0.5)
    return _Change.of(space, [within**0.5 * core for core in tangent], of_prior)


def _noise(gaussian: Gaussian, points: ProjectedRows, root: Floats) -> Floats:
    """What each given row's reading adds to the variance of the Gaussian's draws."""
    drawn = gaussian.scales.linear_variance(gaussian.marginals(NUMPY, points.features)[1])
    return np.maximum(np.vecdot(root, root) - drawn, 0.0)


def _trains(
    space: TangentSpace | None, change: _Change, sizes: Sequence[int], with_train: bool
) -> TrainSum:
    if space is None:
        zero = Summand.shared([np.zeros((1, size, 1)) for size in sizes])
        return TrainSum(change.others or (zero,))
    if not change.tangent:
        return TrainSum.of(space.right_frames)
    *others, last = change.tangent
    tangent = as_trains(space, [*others, last + with_train * space.left_frames[-1]])
    return TrainSum((Summand(tangent, None), *change.others))
