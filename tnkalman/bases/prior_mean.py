"""The prior mean of y, which is zero unless the basis was learnt."""

from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.validation import Floats


def prior_mean(basis: Basis, X: Floats) -> Floats | float:
    if isinstance(basis, DerivativeBasis):
        return level_of(basis) * (X[:, -1] == VALUE)
    return level_of(basis)


def level_of(basis: Basis) -> float:
    """The prior mean of a value, which a derivative lacks."""
    inner = basis.basis if isinstance(basis, DerivativeBasis) else basis
    return inner.level if isinstance(inner, LearntBasis) else 0.0
