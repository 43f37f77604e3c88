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
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.far_draws import far_trains
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.gaussian import Gaussian
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.filters.information.tangent_vectors import (
    as_trains,
    drawn_vectors,
    gain_vectors,
    project,
)
from tnkalman.filters.information.waiting import Waiting
from tnkalman.limits import require_memory
from tnkalman.trains.random import DRAW_RANK, random_trains
from tnkalman.trains.stacking import StackedFeatures
from tnkalman.trains.sums import Summand, TrainSum
from tnkalman.validation import Floats

LEAST_LEFT = 0.15
"""The share of a typical row's variance that waiting rows are taken to leave, at the least. On a
path they explain more of each other than of any other row."""


class _Change(NamedTuple):
    """How each function differs from the mean's train."""

    tangent: Sequence[Floats] = ()
    others: tuple[Summand, ...] = ()

    @classmethod
    def of(cls, space: TangentSpace | None, tangent: Sequence[Floats], outer: Summand) -> "_Change":
        """The tangent vectors plus the part of the outer trains that lies outside the space."""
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
    feature_map: FeatureMap,
    count: int,
    random: np.random.Generator | None,
) -> TrainSum:
    """The weights of `count` drawn functions, or without `random` those of the mean."""
    gaussian, points, root, whitened, _ = posterior.waiting.current
    (scales, space, _), sizes = gaussian, feature_map.sizes
    change, width = _Change(), 1.0 if random is None else _widening(posterior)
    if random is not None:
        change = _draw(gaussian, sizes, count, random, width)
        far = far_trains(gaussian, posterior.estimate.components, feature_map, count, random)
        change = change._replace(others=change.others + far)
    if points is not None:
        features = StackedFeatures(points.features, sizes)
        errors = np.tile(whitened[:, None], count)
        if random is not None:
            drawn = _trains(space, change, sizes, with_train=False).values_in_tiles(features)
            _, noise_variances = _variances(posterior.waiting)
            noise = np.sqrt(noise_variances)[:, None] * random.standard_normal(drawn.shape)
            errors -= NUMPY.solve_lower(root, drawn + width * noise)
        gains = NUMPY.solve_lower(root, errors, transposed=True)
        tangent = () if space is None else gain_vectors(space, points, scales.tangent * gains)
        products = Summand.of_products(features, gains).times(scales.outside)
        change = change.plus(_Change.of(space, tangent, products))
    return _trains(space, change, sizes, with_train=True).with_matrices(feature_map.whitening.roots)


def _widening(posterior: InformationPosterior) -> float:
    """A function cannot be independent from row to row. So the draws are widened by the factor that
    gives a typical row that part of its variance.

    What the waiting rows explain of such a row shows in each one's variance given the others.
    """
    typical, current = posterior.estimate.history.parts, posterior.waiting.current
    scales, space, _ = current.gaussian
    if space is None:
        return 1.0
    linear = scales.linear_variance(typical).sum()
    if len(current.whitened):
        alone, noise = _variances(posterior.waiting)
        inverse = NUMPY.solve_lower(current.root, np.eye(len(noise)))
        given_others = 1 / np.vecdot(inverse.T, inverse.T) - noise
        linear *= np.clip(np.median(given_others / (alone + TINY)), LEAST_LEFT, 1.0)
    return float(np.sqrt(1 + scales.independent_variance(typical).sum() / max(linear, TINY)))


def _draw(
    gaussian: Gaussian, sizes: Sequence[int], count: int, random: np.random.Generator, width: float
) -> _Change:
    scales, space, _ = gaussian
    rank = 0 if space is None else max(map(len, space.right_frames))
    size = count * sum(sizes) * (3 * DRAW_RANK**2 + 12 * rank**2)
    require_memory(size, f"{count:,} drawn functions", "Draw fewer")
    tangent = () if space is None else drawn_vectors(space, count, random)
    of_prior = Summand(random_trains(random, count, sizes), None).times(width * scales.outside**0.5)
    return _Change.of(space, [width * scales.tangent**0.5 * core for core in tangent], of_prior)


def _variances(waiting: Waiting) -> tuple[Floats, Floats]:
    """For each given row, the variance of the Gaussian's draws, and what its reading adds."""
    gaussian, points, root, *_ = waiting.current
    assert points
    _, parts = gaussian.marginals(NUMPY, StackedFeatures(points.features, waiting.sizes))
    drawn = gaussian.scales.linear_variance(parts)
    return drawn, np.maximum(np.vecdot(root, root) - drawn, 0.0)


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
