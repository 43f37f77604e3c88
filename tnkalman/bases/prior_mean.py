"""The prior mean of y, which is zero unless the basis was learnt."""

import numpy as np

from tnkalman.bases.derivative import VALUE, DerivativeBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.validation import Floats


def prior_mean(basis: Basis, X: Floats) -> Floats | float:
    if isinstance(basis, DerivativeBasis):
        return np.where(X[:, -1] == VALUE, prior_mean(basis.basis, X[:, :-1]), 0.0)
    return basis.level if isinstance(basis, LearntBasis) else 0.0
