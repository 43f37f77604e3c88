"""A basis fitted to the data: each kernel factor's eigenfunctions under that input's marginal."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Array
from tnkalman.bases import kernels
from tnkalman.bases.immutable import Immutable, freeze
from tnkalman.bases.nystrom import LEAST_TOLERANCE, eigenfunctions
from tnkalman.bases.protocol import for_namespace, inputs_and_namespace
from tnkalman.errors import warn
from tnkalman.reading import check_labels, read_numbers, read_rows
from tnkalman.validation import (
    Floats,
    Integers,
    Mask,
    as_floats,
    choice,
    fraction,
    integer,
    positive,
    positive_each,
    require_finite,
)

FLOATS_IN_CACHE = 2**15
DOUBTFUL_ROWS = 1024
FAR_SHORT = 5
"""A dimension that misses this many times its tolerance is worth a warning."""
LEAST_BEYOND, MOST_BEYOND = 1e-3, 0.5
"""A value is beyond the sample if it misses twice the share that the sample's worst does, or the
nearer of these two shares."""


class MercerBasis(Immutable):
    """A product kernel in few features: its eigenfunctions under each input's distribution.

    With k one of the four kernels below, the product kernel is::

        signal_variance * prod_d k(|x_d - z_d| / lengthscale_d)

    Away from the sample the features fade to zero, so no filter can learn rows there, and each
    warns of them once. A TNIF's variance there is the kernel's. That of the other filters fades
    with the features, so add `residual_variance` to it.

    Args:
        X: A sample of inputs, of shape (rows, n_inputs). Only each column's distribution is used.
            If the columns have names, later tables with those names may come in any order.
        lengthscale: A number or one for each column, in the units of X.
        signal_variance: The kernel's variance.
        kernel: "squared_exponential", "matern12", "matern32" or "matern52".
        tolerance: Each dimension keeps enough eigenfunctions to miss at most this share of its
            kernel's variance, on average over the sample.
        max_basis: The most eigenfunctions of a dimension. If that leaves it far short of its
            tolerance, a `UserWarning` says so.
        axes: A matrix of shape (n_inputs, sites), whose columns are the sites' directions. The
            sites then see `X @ axes`, and `lengthscale` is for the columns of that.

    Raises:
        ValueError: If X is empty or not finite, or an argument is out of range.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> basis = tk.MercerBasis(np.linspace(-1, 1, 50)[:, None], lengthscale=1.0)
        >>> basis.residual_variance([0.0, 10.0]).round(2)  # within the sample, and far from it
        array([0., 1.])
    """

    def __init__(
        self,
        X: ArrayLike,
        lengthscale: ArrayLike,
        signal_variance: float = 1.0,
        *,
        kernel: str = "squared_exponential",
        tolerance: float = 1e-4,
        max_basis: int = 32,
        axes: ArrayLike | None = None,
    ) -> None:
        missed = self._fit(X, lengthscale, signal_variance, kernel, tolerance, max_basis, axes)
        if missed.max() > FAR_SHORT * max(tolerance, LEAST_TOLERANCE):
            warn(
                f"With max_basis={max_basis}, site {missed.argmax()} of this MercerBasis misses "
                f"{missed.max():.2g} of its kernel's variance, far more than tolerance="
                f"{tolerance:g}. Raise max_basis, or accept the loss by raising tolerance."
            )

    def _fit(
        self,
        X: ArrayLike,
        lengthscale: ArrayLike,
        signal_variance: float,
        kernel: str,
        tolerance: float,
        max_basis: int,
        axes: ArrayLike | None,
    ) -> Floats:
        """Set all attributes, and give the share of its variance that each site misses."""
        X, self._column_labels = read_numbers(X, "X", one_row=False)
        if X.ndim != 2 or not X.size:
            raise ValueError(f"X must have shape (rows, inputs), not empty, but has {X.shape}")
        require_finite(X, "X")
        self.axes = _check_axes(axes, X.shape[1])
        X = self._along_axes(X)
        require_finite(X, "X @ axes")
        if axes is None:
            lengthscale, _ = read_numbers(lengthscale, "lengthscale", [self._column_labels])
            lengthscale = lengthscale.ravel() if lengthscale.shape[:-1] == (1,) else lengthscale
        self.lengthscale = positive_each(lengthscale, X.shape[1], "lengthscale", "column")
        self.signal_variance = positive(signal_variance, "signal_variance")
        self.kernel = choice(kernel, "kernel", kernels.KERNELS)
        limits = fraction(tolerance, "tolerance"), integer(max_basis, "max_basis")
        sites = [
            eigenfunctions(x, self.kernel, scale, *limits)
            for x, scale in zip(X.T, self.lengthscale)
        ]
        self._landmarks, self._projections, self._stds, missed = map(list, zip(*sites))
        return np.array(missed)

    @property
    def n_inputs(self) -> int:
        """The number of columns of X."""
        return len(self.lengthscale if self.axes is None else self.axes)

    @property
    def n_basis(self) -> tuple[int, ...]:
        """The number of features in each dimension."""
        return tuple(map(len, self._stds))

    def features(self, X: Array) -> list[Array]:
        """Compute each site's eigenfunctions.

        Args:
            X: The inputs, of shape (..., n_inputs), as a numpy or a jax array.

        Returns:
            An array of shape (..., I_d) for each site, with I_d from `n_basis`.

        Raises:
            ValueError: If X has the wrong number of columns.
        """
        return self._projected(kernels.at_offsets, X)

    def _slopes(self, X: Array, direction: Array) -> list[Array]:
        """The derivative of each site's features along each row's `direction`."""
        direction, xp = inputs_and_namespace(direction, self)
        rates = self._along_axes(direction, xp) / for_namespace(xp, self.lengthscale)
        slopes = self._projected(kernels.slope_at_offsets, X)
        return [slope * rates[..., site, None] for site, slope in enumerate(slopes)]

    def _inputs_of_sites(self) -> Mask:
        return np.eye(self.n_inputs, dtype=bool) if self.axes is None else self.axes.T != 0

    def _projected(self, of_offsets: Callable[..., Array], X: Array) -> list[Array]:
        """For each site, a function of the offsets from its landmarks, times its projection."""
        X, xp = inputs_and_namespace(X, self)
        columns, landmarks, lengthscales, bounds = self._side_by_side
        if xp is np and X.ndim == 2 and len(X) > (size := max(FLOATS_IN_CACHE // len(columns), 1)):
            starts = range(0, len(X), size)
            pieces = [self._projected(of_offsets, X[start : start + size]) for start in starts]
            return [np.concatenate(site) for site in zip(*pieces)]
        along = self._along_axes(X, xp).take(for_namespace(xp, columns), axis=-1)
        offsets = (along - for_namespace(xp, landmarks)) / for_namespace(xp, lengthscales)
        near = of_offsets(self.kernel, offsets, xp)[..., None, :]
        # Row by row, so that a row's features do not depend on the length of its batch.
        return [
            (near[..., start:stop] @ for_namespace(xp, projection))[..., 0, :]
            for (start, stop), projection in zip(pairwise(bounds), self._projections)
        ]

    def _along_axes(self, X: Array, xp: Any = np) -> Array:
        if self.axes is None:
            return X
        return (X[..., None, :] @ for_namespace(xp, self.axes))[..., 0, :]

    @cached_property
    def _side_by_side(self) -> tuple[Integers, Floats, Floats, tuple[int, ...]]:
        """Each landmark's column, value and length scale, and where each column's begin and end."""
        counts = [len(each) for each in self._landmarks]
        columns = np.repeat(np.arange(len(counts)), counts)
        values, bounds = np.concatenate(self._landmarks), (0, *accumulate(counts))
        return freeze((columns, values, self.lengthscale[columns], bounds))

    def prior_factors(self) -> list[Floats]:
        """Give the weights' prior standard deviations.

        Returns:
            A diagonal matrix of shape (I_d, I_d) for each site.
        """
        share = self.signal_variance ** (0.5 / len(self._stds))
        return [np.diag(share * stds) for stds in self._stds]

    def residual_variance(self, X: ArrayLike) -> Floats:
        """Compute the prior variance that the features cannot express.

        Args:
            X: The inputs, of shape (rows, n_inputs).

        Returns:
            `k(x, x) - phi^T P_0 phi` for each row, in an array of shape (rows,).

        Raises:
            ValueError: If X has the wrong shape, or a value that is not finite.
        """
        X, _ = read_rows(X, self.n_inputs, [self._column_labels])
        return self.signal_variance * unexpressed_by(self, self.features(X))

    def _is_surely_within(self, X: Floats) -> bool:
        along, (low, high, _) = self._along_axes(X), self._reach
        return not (np.count_nonzero(along < low) or np.count_nonzero(along > high))

    def _missed_along(self, along: Array, xp: Any = np) -> Array:
        """For each row and site, the share of the kernel's variance that is missed because the row
        is beyond the sample. It rises from 0 at the sample's edge to 1 far away."""
        low, high, allowed = self._reach
        is_doubtful, result = (along < low) | (along > high), np.zeros(along.shape)
        if xp is not np:  # which cannot choose the rows
            missed = [self._missed_at(site, x, xp) for site, x in enumerate(along.T)]
            result = is_doubtful * xp.stack(missed, axis=1)
        for site in np.flatnonzero(is_doubtful.any(axis=0)).tolist() if xp is np else ():
            rows = np.flatnonzero(is_doubtful[:, site])
            for part in np.array_split(rows, -(-len(rows) // DOUBTFUL_ROWS)):
                result[part, site] = self._missed_at(site, along[part, site])
        return xp.maximum(result - allowed, 0.0) / (1 - allowed)

    @cached_property
    def _reach(self) -> tuple[Floats, ...]:
        """For each site: the ends of a range that is surely within the sample, which spares most
        rows a closer look; and the share that may be missed within the sample."""
        found = []
        for site, landmarks in enumerate(self._landmarks):
            allowed = np.clip(2 * self._missed_at(site, landmarks).max(), LEAST_BEYOND, MOST_BEYOND)
            is_gap = self._missed_at(site, (landmarks[1:] + landmarks[:-1]) / 2) > allowed
            longest = max(np.split(landmarks, np.flatnonzero(is_gap) + 1), key=len)
            found.append((longest[0], longest[-1], allowed))
        return freeze(tuple(map(np.array, zip(*found))))

    def _missed_at(self, site: int, x: Array, xp: Any = np) -> Array:
        offsets = (x[:, None] - self._landmarks[site]) / self.lengthscale[site]
        near = kernels.at_offsets(self.kernel, offsets, xp)
        whitened = near @ (self._projections[site] * self._stds[site])
        return 1 - xp.vecdot(whitened, whitened)

    def _record(self) -> dict[str, Any]:
        return {name.lstrip("_"): getattr(self, name) for name in _SAVED} | {
            "labels": self._column_labels
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        basis = cls.__new__(cls)
        for name in _SAVED:
            setattr(basis, name, record[name.lstrip("_")])
        basis._column_labels = check_labels(record["labels"], basis.n_inputs)
        choice(basis.kernel, "kernel", kernels.KERNELS)
        positive_each(basis.lengthscale, len(basis._stds), "lengthscale", "column")
        positive(basis.signal_variance, "signal_variance")
        basis.residual_variance(np.zeros(basis.n_inputs))  # fails if the arrays do not fit together
        return basis

    def __repr__(self) -> str:
        return f"MercerBasis(kernel={self.kernel!r}, n_basis={self.n_basis})"


_SAVED = "lengthscale", "signal_variance", "kernel", "axes", "_landmarks", "_projections", "_stds"


def capped_basis(
    X: ArrayLike,
    lengthscale: ArrayLike,
    signal_variance: float,
    *,
    kernel: str,
    tolerance: float,
    max_basis: int,
    axes: ArrayLike | None,
) -> MercerBasis:
    """A `MercerBasis` that does not warn, for a model that makes up for what `max_basis` cuts."""
    basis = MercerBasis.__new__(MercerBasis)
    basis._fit(X, lengthscale, signal_variance, kernel, tolerance, max_basis, axes)
    return basis


def unexpressed_by(basis: MercerBasis, features: Sequence[Floats]) -> Floats:
    """The share of the prior's variance that rows with these features lack."""
    shares = [(site * site) @ (stds * stds) for site, stds in zip(features, basis._stds)]
    return np.maximum(1 - np.prod(shares, axis=0), 0.0)


def feature_slopes(basis: MercerBasis, X: Floats) -> Iterator[Floats]:
    """For each site, its features' slopes along its own axis."""
    X = basis._along_axes(X)
    for d, projection in enumerate(basis._projections):
        arguments = basis.kernel, X[:, d], basis._landmarks[d], basis.lengthscale[d]
        yield (kernels.factor(*arguments) * kernels.log_slope(*arguments)) @ projection


def _check_axes(axes: ArrayLike | None, n_inputs: int) -> Floats | None:
    if axes is None:
        return None
    matrix = as_floats(axes, "axes")
    if matrix.ndim != 2 or len(matrix) != n_inputs or not matrix.size:
        raise ValueError(
            f"axes must have a row for each of the {n_inputs} columns of X and a column for each "
            f"site, but has shape {matrix.shape}"
        )
    require_finite(matrix, "axes")
    return matrix
