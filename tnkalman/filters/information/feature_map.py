"""From a user's rows to the whitened ones that a TNIF works on."""

from typing import NamedTuple

from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.protocol import Basis, check_basis, compute_features
from tnkalman.bases.reach import Shortfall, shortfall
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.validation import Floats


class FeatureMap(NamedTuple):
    basis: Basis
    factors: tuple[Floats, ...]
    """Of its prior."""
    whitening: Whitening

    @classmethod
    def of(cls, basis: Basis) -> "FeatureMap":
        factors = check_basis(basis)
        return cls(basis, factors, Whitening(factors, isinstance(basis, LearntBasis)))

    @property
    def sizes(self) -> list[int]:
        return [len(factor) for factor in self.factors]

    def features(self, X: Floats) -> list[Floats]:
        return self.whitening.features(compute_features(self.basis, X, self.sizes))

    def rows(self, X: Floats, y: Floats, noise: Floats | float) -> tuple[WhitenedRows, Shortfall]:
        """What the basis cannot express of a row counts as its noise."""
        features, missed = self.features(X), shortfall(self.basis, X)
        centred = y - prior_mean(self.basis, X)
        return WhitenedRows.new(features, centred, noise + missed.variance), missed
