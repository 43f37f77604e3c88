"""Partial derivatives as rows, for any filter.

A function's derivative is linear in the same weights, through the features' derivative. If an input
feeds one site, that is again a Kronecker product, with that one site differentiated. If it feeds
several, the product rule gives a sum of products. Those sites are therefore fused into one, whose
features can hold any such sum.
"""

from collections.abc import Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from tnkalman.backends import Array
from tnkalman.bases.hilbert import HilbertBasis
from tnkalman.bases.immutable import Immutable
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis
from tnkalman.bases.protocol import for_namespace, inputs_and_namespace, labels_of
from tnkalman.bases.volterra import VolterraBasis
from tnkalman.validation import Floats, Mask

VALUE = -1
"""The last column of a row that is no derivative."""
MOST_FUSED_FEATURES = 1024
"""A filter holds a dense square root over each site's features."""


class DerivativeBasis(Immutable):
    """Lets a filter learn from and predict partial derivatives, as well as values.

    X gets one more column, the last. It is -1 in a row that is a value, and in a row that is a
    derivative it is the index of the input along which that is taken. Anything else there is a
    `ValueError`, or gives NaN for a jax array.

    Args:
        basis: A `HilbertBasis`, `MercerBasis` or `VolterraBasis`, or one that a TNIF has learnt.
            Sites that share an input, as with rotated `axes` or in a Volterra series, become one
            site with the product of their sizes.

    Raises:
        TypeError: For any other basis.
        ValueError: If the kernel is "matern12", whose functions have no derivative; or if a fused
            site would have more than 1,024 features.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.DerivativeBasis(tk.VolterraBasis(1, 2)), noise_variance=1e-6)
        >>> rows = [[0.0, -1], [0.0, 0], [1.0, 0]]  # f(0), f'(0) and f'(1), for f = 1 + x^2
        >>> _ = kf.update(rows, [1.0, 0.0, 2.0])
        >>> kf.predict([[2.0, -1], [2.0, 0]]).mean.round(3)  # f(2) and f'(2)
        array([5., 4.])
    """

    def __init__(self, basis: HilbertBasis | LearntBasis | MercerBasis | VolterraBasis) -> None:
        # A subclass may have other features than those whose slopes are known.
        if type(basis) not in (HilbertBasis, LearntBasis, MercerBasis, VolterraBasis):
            raise TypeError(
                "DerivativeBasis wraps a HilbertBasis, MercerBasis or VolterraBasis, or a basis "
                f"that a TNIF has learnt, got {type(basis).__name__}"
            )
        if isinstance(basis, MercerBasis) and basis.kernel == "matern12":
            raise ValueError(
                'the functions of the kernel "matern12" have no derivative. Use "matern32" or a '
                "smoother kernel"
            )
        self.basis, self._column_labels = basis, labels_of(basis)
        feeds = basis._inputs_of_sites()
        self._groups = _group_coupled_sites(feeds)
        # An input that feeds no site goes with the first group, whose slope along it is zero.
        self._group_of_input = np.argmax([feeds[group, :].any(axis=0) for group in self._groups], 0)
        sizes = [len(factor) for factor in basis.prior_factors()]
        for group in self._groups:
            if len(group) > 1 and prod(sizes[site] for site in group) > MOST_FUSED_FEATURES:
                raise ValueError(
                    f"sites {list(group)} of this {type(basis).__name__} share an input, so a "
                    "derivative is a sum of products, which a filter can take only if they become "
                    f"one site. That would have more than {MOST_FUSED_FEATURES:,} features. Use "
                    "fewer features, or a HilbertBasis or a MercerBasis without rotated axes"
                )

    @property
    def n_inputs(self) -> int:
        """The wrapped basis's inputs, and the column that says what a row is."""
        return self.basis.n_inputs + 1

    def features(self, X: Array) -> list[Array]:
        """Compute the features of values and of derivatives.

        Args:
            X: The inputs, of shape (..., n_inputs). The last column says what each row is.

        Returns:
            An array of shape (..., I_d) for each site.

        Raises:
            ValueError: If X has the wrong number of columns, or its last column is neither -1 nor
                an input's index.
        """
        X, xp = inputs_and_namespace(X, self)
        points, kinds = X[..., :-1], X[..., -1:]
        is_along = kinds == np.arange(self.basis.n_inputs)
        is_valid = (kinds == VALUE) | is_along.any(axis=-1, keepdims=True)
        if xp is np and not is_valid.all():
            raise ValueError(
                f"the last column of X holds {kinds[~is_valid][0]:g}, but must be {VALUE} for a "
                f"value, or an input's index from 0 to {self.basis.n_inputs - 1} for a derivative"
            )
        values, slopes = self.basis.features(points), self.basis._slopes(points, 1.0 * is_along)
        group_of_input, sites = for_namespace(xp, self._group_of_input), []
        for index, group in enumerate(self._groups):
            value, slope = reduce(_product_rule, [(values[site], slopes[site]) for site in group])
            is_differentiated = (is_along & (group_of_input == index)).any(axis=-1, keepdims=True)
            sites.append(xp.where(is_differentiated, slope, xp.where(is_valid, value, xp.nan)))
        return sites

    def prior_factors(self) -> list[Floats]:
        """Give the wrapped basis's prior factors, with those of fused sites multiplied out.

        Returns:
            A matrix of shape (I_d, I_d) for each site.
        """
        factors = self.basis.prior_factors()
        return [_fuse_factors([factors[site] for site in group]) for group in self._groups]

    def _record(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def __repr__(self) -> str:
        return f"DerivativeBasis({self.basis!r})"


def _group_coupled_sites(feeds: Mask) -> list[list[int]]:
    """The smallest groups of sites between which no input is shared, from a mask of shape
    (sites, inputs). They are in the order of their first sites."""
    labels = np.arange(len(feeds))
    for is_fed in feeds.T[feeds.any(axis=0)]:
        labels[np.isin(labels, labels[is_fed])] = labels[is_fed].min()
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def _fuse_factors(factors: Sequence[Array]) -> Floats:
    return reduce(np.kron, factors)


def _product_rule(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, Array]:
    """The features and the slope of two sites as one, from those of each."""
    (a, a_slope), (b, b_slope) = first, second
    return _kronecker(a, b), _kronecker(a_slope, b) + _kronecker(a, b_slope)


def _kronecker(a: Array, b: Array) -> Array:
    return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], a.shape[-1] * b.shape[-1])
