"""A function as features and weights: those of its basis, and any that its draws or its other terms
add."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis, compute_features
from tnkalman.bases.remainder import BeyondRange
from tnkalman.bases.slopes import STEP, slopes_in_inputs
from tnkalman.trains.stacking import stack_on
from tnkalman.trains.sums import TrainSum
from tnkalman.validation import Floats


class SiteFeatures(Protocol):
    """Features of each site's value x, which has shape (rows, sites)."""

    def __call__(self, x: Array, xp: Any = np) -> Array:
        """Shape (rows, sites, features)."""

    def is_zero_at(self, x: Floats) -> bool:
        """Whether the trains on these features vanish for every choice of a row at each site."""

    def scales(self, x: Floats) -> Floats:
        """How far each value must move for the features to change much."""


class BasisBySite(NamedTuple):
    """A learnt basis's features, padded to one size."""

    basis: LearntBasis

    def __call__(self, x: Array, xp: Any = np) -> Array:
        features = self.basis.features(x[:, np.argsort(self.basis._inputs)])
        return stack_on(xp, features).swapaxes(0, 1)

    def is_zero_at(self, x: Floats) -> bool:
        return False

    def scales(self, x: Floats) -> Floats:
        return BeyondRange(self.basis).scales(x)


class Addition(NamedTuple):
    """Trains on features that the basis lacks."""

    features: SiteFeatures
    directions: Floats
    """The matrix that takes rows to their value at each site."""
    trains: TrainSum

    @property
    def size(self) -> int:
        return self.trains.sizes[0]

    def slopes(self, X: Floats, in_features: Floats) -> Floats:
        """Shape (rows, inputs, functions), from slopes of shape (rows, sites, features, functions).
        The features are differenced, at all sites at once."""
        step = STEP * self.features.scales(x := X @ self.directions)
        ahead, behind = np.nextafter(x + step, np.inf), x - step
        after, before = np.split(self.features(np.vstack([ahead, behind])), 2)
        slopes = (after - before) / (ahead - behind)[..., None]
        return self.directions @ (slopes[:, :, None] @ in_features)[:, :, 0]


class Expansion(NamedTuple):
    """Each site has the basis's features first, and then those of the additions."""

    basis: Basis
    own: TrainSum
    """The weights of the basis's features."""
    additions: tuple[Addition, ...] = ()

    @property
    def weights(self) -> TrainSum:
        summands, first = list(self.own.summands), 0
        for addition in self.additions[::-1]:
            first -= addition.size
            summands += [each._replace(first=first) for each in addition.trains.summands]
        return TrainSum(tuple(summands))

    def near(self, X: Floats) -> "Expansion":
        """Without the additions that vanish wherever each input has one of its values in X."""
        needed = (a for a in self.additions if not a.features.is_zero_at(X @ a.directions))
        return self._replace(additions=tuple(needed))

    def take(self, index: int) -> "Expansion":
        """One of the functions."""
        return self._with_each(lambda trains: trains.take(index))

    def times(self, factor: float) -> "Expansion":
        return self._with_each(lambda trains: trains.times(factor))

    def padded(self) -> "Expansion":
        return self._with_each(TrainSum.padded)

    def plus(self, other: "Expansion") -> "Expansion":
        """The sum of functions on two learnt bases whose sites are in the same order."""
        assert isinstance(other.basis, LearntBasis)
        size = max(other.own.sizes)
        trains = other.own.with_matrices([np.eye(size, own) for own in other.own.sizes])
        added = Addition(BasisBySite(other.basis), BeyondRange(other.basis).directions, trains)
        return self._replace(additions=(*self.additions, added, *other.additions))

    def features(self, X: Array, xp: Any = np) -> list[Array]:
        """Shape (rows, I_d) at each site."""
        basis = self.basis
        own = compute_features(basis, X, self.own.sizes) if xp is np else list(basis.features(X))
        added = [a.features(X @ a.directions, xp) for a in self.additions]
        if not added:
            return own
        joined = xp.concatenate(added, axis=2)
        return [xp.concatenate([site, joined[:, d]], axis=1) for d, site in enumerate(own)]

    def slopes(self, X: Floats, sections: Iterable[Floats]) -> Floats:
        """Shape (rows, inputs, functions), from `TrainSum.sections`."""
        if not self.additions:
            return slopes_in_inputs(self.basis, X, sections)
        pairs = list(zip(sections, self.own.sizes))
        total = slopes_in_inputs(self.basis, X, (section[:, :size] for section, size in pairs))
        added = np.stack([section[:, size:] for section, size in pairs], axis=1)
        for addition in self.additions:
            total = total + addition.slopes(X, added[:, :, : addition.size])
            added = added[:, :, addition.size :]
        return total

    def _with_each(self, change: Callable[[TrainSum], TrainSum]) -> "Expansion":
        additions = (each._replace(trains=change(each.trains)) for each in self.additions)
        return Expansion(self.basis, change(self.own), tuple(additions))
