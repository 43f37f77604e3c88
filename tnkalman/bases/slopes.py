"""The chain rule, from a function's slopes in each site's features to its slopes in the inputs."""

from collections.abc import Iterable, Sequence

import numpy as np

from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis, feature_slopes
from tnkalman.bases.protocol import Basis
from tnkalman.bases.volterra import VolterraBasis
from tnkalman.validation import Floats

STEP = 6e-6
"""The step of a central difference. The cube root of float64's precision balances its two
errors."""


def slopes_in_inputs(basis: Basis, X: Floats, in_features: Iterable[Floats]) -> Floats:
    """Shape (rows, inputs, functions), from slopes of shape (rows, I_d, functions) at each site.

    A subclass may have other features than those whose slopes are known, so the types are exact.
    """
    if type(basis) is MercerBasis:
        along_axes = along_sites(feature_slopes(basis, X), in_features)
        return along_axes if basis.axes is None else basis.axes @ along_axes
    if type(basis) is HilbertBasis or type(basis) is LearntBasis:
        along_axes = along_sites(basis._slopes(X, np.ones_like(X)), in_features)
        return along_axes[:, basis._inputs_of_sites().argmax(axis=0)]
    if type(basis) is VolterraBasis:
        return np.sum([site[:, 1:] for site in in_features], axis=0)
    sites = list(in_features)
    each_input = [_differences(basis, X, index) for index in range(basis.n_inputs)]
    return np.stack([along_sites(slopes, sites).sum(axis=1) for slopes in each_input], axis=1)


def along_sites(feature_slopes: Iterable[Floats], in_features: Iterable[Floats]) -> Floats:
    """Shape (rows, sites, functions), from the features' slopes of shape (rows, I_d)."""
    return np.hstack([own[:, None] @ site for own, site in zip(feature_slopes, in_features)])


def _differences(basis: Basis, X: Floats, index: int) -> Sequence[Floats]:
    step = STEP * np.maximum(abs(X[:, [index]]), 1.0)
    shift = step * (np.arange(X.shape[1]) == index)
    pairs = zip(basis.features(X + shift), basis.features(X - shift))
    return [(np.asarray(after) - before) / (2 * step) for after, before in pairs]
