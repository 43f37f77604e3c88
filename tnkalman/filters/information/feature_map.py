"""From a user's rows to the whitened ones that a TNIF works on."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.bases.condensed import CondensedFeatures, LearntFeatures
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.protocol import Basis, check_basis, compute_features, features_side_by_side
from tnkalman.bases.reach import Shortfall, shortfall
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.graphs.smoothing_catalog import FEATURES
from tnkalman.trains.stacking import StackedFeatures, each_site, stack, stack_features, stack_on
from tnkalman.validation import Floats, Integers


class DiagonalWhitening(NamedTuple):
    """Under a diagonal prior, each whitened feature is one feature times a number. Both fields have
    the shape of stacked features, for one row."""

    sources: Integers
    """The index of that feature among all sites' features, side by side."""
    factors: Floats

    @classmethod
    def of(cls, whitening: Whitening) -> "DiagonalWhitening | None":
        roots = whitening.roots
        if any(np.count_nonzero(root, axis=0).max() > 1 for root in roots):
            return None
        starts = accumulate(map(len, roots), initial=0)
        sources = [start + abs(root).argmax(axis=0) for start, root in zip(starts, roots)]
        return cls(stack(sources), stack([root.sum(axis=0)[None] for root in roots]))


class FeatureMap(NamedTuple):
    basis: Basis
    factors: tuple[Floats, ...]
    """The Kronecker factors of the square root of the basis's prior."""
    sizes: list[int]
    whitening: Whitening
    diagonal: DiagonalWhitening | None
    condensed: CondensedFeatures | LearntFeatures | None

    @property
    def is_constant(self) -> bool:
        """To jax, whose program holds it whole."""
        return True

    @classmethod
    def of(cls, basis: Basis) -> "FeatureMap":
        factors = check_basis(basis)
        whitening, sizes = Whitening(factors, isinstance(basis, LearntBasis)), [*map(len, factors)]
        if isinstance(basis, LearntBasis):
            return cls(basis, factors, sizes, whitening, None, LearntFeatures.of(basis))
        condensed = CondensedFeatures.of(basis, whitening.roots)
        return cls(basis, factors, sizes, whitening, DiagonalWhitening.of(whitening), condensed)

    def with_basis(self, basis: Basis) -> "FeatureMap":
        return self if basis is self.basis else FeatureMap.of(basis)

    def features(self, X: Floats, ops: Backend = NUMPY) -> StackedFeatures:
        if ops.compiles_each_shape:  # the short cuts below are numpy's own
            roots = ops.xp.asarray(stack(self.whitening.roots))
            phi = stack_on(ops.xp, self.basis.features(X))
            return StackedFeatures(each_site(ops, FEATURES, roots, phi), self.sizes)
        if self.condensed is not None:
            return StackedFeatures(self.condensed(X), self.sizes)
        if self.diagonal is None:
            whitened = self.whitening.features(compute_features(self.basis, X, self.sizes))
            return stack_features(whitened)
        chosen = features_side_by_side(self.basis, X, self.sizes)[1].take(self.diagonal.sources, 1)
        array = np.multiply(chosen.swapaxes(0, 1), self.diagonal.factors, order="C")
        return StackedFeatures(array, self.sizes)

    def rows(self, X: Floats, y: Floats, noise: Floats | float) -> tuple[WhitenedRows, Shortfall]:
        """What the basis cannot express of a row counts as its noise."""
        features, missed = self.features(X), shortfall(self.basis, X)
        centred = y - prior_mean(self.basis, X)
        return WhitenedRows.new(features, centred, noise + missed.variance), missed
