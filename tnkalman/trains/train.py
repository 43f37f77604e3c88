"""The tensor train as users see it."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import NUMPY
from tnkalman.errors import NonFiniteError
from tnkalman.graphs import catalog
from tnkalman.graphs.network import Network
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.wiring import dense
from tnkalman.trains.canonical import clip_ranks, flatten_legs, inner_ranks
from tnkalman.trains.center import fold, unfold
from tnkalman.trains.rounding import add, round_cores, split_into_cores, without_scale
from tnkalman.validation import Floats, Integers, as_floats, integer, require_finite

LARGEST_EXPONENT = 1000
"""The largest power of two that a core may hold, which is a little inside float64's range."""


class TensorTrain:
    """A vector or a matrix, held as a chain of small cores.

    The first site's index varies slowest, as in `numpy.kron`. A TT matrix is tall if J is 1 at
    all sites but one.

    Trains with the same legs can be added and subtracted, which adds their ranks, and a train can
    be multiplied or divided by a number. Each gives a new train.

    Args:
        cores: An array for each site: of shape (R, I, R') for a vector, or (R, I, J, R') for a TT
            matrix. The first R and the last R' are 1. Copies are kept as the tuple `cores`.

    Raises:
        ValueError: If the cores differ in their number of axes, or their bonds do not match.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> train = tk.TensorTrain([np.reshape([1, 10], (1, 2, 1)), np.reshape([1, 2], (1, 2, 1))])
        >>> train.to_dense()
        array([ 1.,  2., 10., 20.])
        >>> (3 * train - train).round(tolerance=1e-12)
        TensorTrain(shape=(4,), ranks=(1,))
    """

    __array_ufunc__ = None  # so that a numpy number leaves its product with a train to the train

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = tuple(as_floats(core, "a core").copy() for core in cores)
        shapes = [core.shape for core in self.cores]
        if {len(shape) for shape in shapes} not in ({3}, {4}):
            raise ValueError(f"cores must all have 3 axes or all have 4, but have shapes {shapes}")
        if [1] + [shape[-1] for shape in shapes] != [shape[0] for shape in shapes] + [1]:
            raise ValueError(f"neighbouring bonds must match and the end bonds be 1: {shapes}")

    @classmethod
    def from_dense(
        cls,
        array: ArrayLike,
        sizes: Sequence[int] | Sequence[tuple[int, int]] | None = None,
        *,
        rank: int | Sequence[int] | None = None,
        tolerance: float = 1e-13,
    ) -> "TensorTrain":
        """Split a dense array into cores, by the TT-SVD.

        Args:
            array: A tensor with an axis for each site; or with `sizes`, a vector or a matrix.
            sizes: Each site's I for a vector, or its pair (I, J) for a matrix.
            rank: The highest rank, as for `round`.
            tolerance: The error that is allowed, as for `round`.

        Returns:
            A train, whose last core holds its norm.

        Raises:
            ValueError: If the array is empty or not finite, the sizes do not multiply to its shape,
                or a limit is out of range.
        """
        values = as_floats(array, "array")
        require_finite(values, "array")
        legs = _legs_of(values.shape, sizes)
        n_sites, n_legs = legs.shape
        by_site = np.arange(legs.size).reshape(n_legs, n_sites).T.ravel().tolist()
        tensor = values.reshape(legs.T.ravel().tolist()).transpose(by_site)
        tensor = tensor.reshape(legs.prod(axis=1).tolist())
        ranks = _highest_ranks(rank, tensor.shape)
        cores = split_into_cores(tensor, ranks, _check_tolerance(tolerance))
        return cls([core.reshape(len(core), *own, -1) for core, own in zip(cores, legs)])

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the D - 1 bonds."""
        return inner_ranks(self.cores)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense vector or matrix."""
        return tuple(map(math.prod, zip(*(core.shape[1:-1] for core in self.cores))))

    def to_dense(self) -> Floats:
        """Contract all cores.

        Returns:
            The vector or the matrix, as an array of shape `shape`.

        Raises:
            MemoryLimitError: If it would pass the memory limit.
        """
        return dense(self.cores)

    def norm(self) -> float:
        """Compute the Euclidean norm, which for a matrix is Frobenius's.

        Returns:
            The norm. It is taken in canonical form, so that of a small difference keeps its digits.

        Raises:
            NonFiniteError: If it is beyond the range of float64.
        """
        cores, exponent = without_scale(self.cores, 0)
        return _times_power_of_two(float(np.linalg.norm(cores[0])), exponent, "this train's norm")

    def dot(self, other: "TensorTrain") -> float:
        """Compute the inner product with another train, which sums over all their entries.

        Args:
            other: A train with the same legs.

        Returns:
            The inner product.

        Raises:
            TypeError: If `other` is not a train.
            ValueError: If its legs differ.
            NonFiniteError: If the result is beyond the range of float64.
        """
        if not isinstance(other, TensorTrain):
            raise TypeError(f"dot needs another TensorTrain, got {type(other).__name__}")
        self._require_same_legs(other)
        (a, first), (b, second) = (without_scale(flatten_legs(t.cores), 0) for t in (self, other))
        scaled = Operands(NUMPY, train_a=a, train_b=b).number(catalog.INNER_PRODUCT)
        return _times_power_of_two(float(scaled), first + second, "this inner product")

    def canonical(self, site: int) -> "TensorTrain":
        """Bring the train into mixed canonical form.

        Args:
            site: The one core, counted from 0, that is not orthonormal. It holds the train's norm.

        Returns:
            A new train for the same vector or matrix.

        Raises:
            ValueError: If there is no such site.
            NonFiniteError: If the norm is beyond the range of float64.
        """
        site = integer(site, "site", 0, len(self.cores) - 1)
        cores, exponent = without_scale(self.cores, site)
        if abs(exponent) > LARGEST_EXPONENT and cores[site].any():
            raise NonFiniteError(
                f"this train's norm is about 2^{exponent}, which one core cannot hold in float64. "
                "Scale its cores first"
            )
        return _apply_exponents(cores, exponent * (np.arange(len(cores)) == site))

    def round(
        self, rank: int | Sequence[int] | None = None, *, tolerance: float | None = None
    ) -> "TensorTrain":
        """Lower the ranks by truncated SVDs.

        Args:
            rank: The highest rank, as a number or one for each bond.
            tolerance: The ranks are lowered for as long as the error stays within this share of the
                train's norm. If `rank` is given too and cuts more, the error is larger.

        Returns:
            A new train, whose last core holds its norm. A norm whose square would overflow or
            underflow is shared among all cores.

        Raises:
            ValueError: If neither limit is given, a rank is below 1, their number is not that of
                the bonds, or the tolerance is not from 0 to below 1.
        """
        if rank is None and tolerance is None:
            raise ValueError("round needs a rank, a tolerance or both")
        tolerance = None if tolerance is None else _check_tolerance(tolerance)
        sizes = [core[0, ..., 0].size for core in self.cores]
        cores, exponent = without_scale(self.cores, 0)
        cores = round_cores(cores, _highest_ranks(rank, sizes), tolerance=tolerance)
        sites = np.arange(len(sizes))
        if abs(exponent) > LARGEST_EXPONENT // 2:
            return _apply_exponents(cores, (exponent + sites) // len(sites))
        return _apply_exponents(cores, exponent * (sites == sites[-1]))

    def thin_svd(self, site: int) -> "ThinSVD":
        """Compute the thin SVD of a tall TT matrix.

        Args:
            site: The site that holds the columns. Column indices at other sites count as rows, as
                in the paper's Algorithm 2.

        Returns:
            A named tuple. Its `u` is a train with K orthonormal columns, `s` has shape (K,), and
            `vt` has shape (K, J). Its `network()` gives their product as a graph.

        Raises:
            ValueError: If the train is a vector, or has no such site.
        """
        if len(self.shape) != 2:
            raise ValueError("thin_svd needs a TT matrix, whose cores have 4 axes")
        cores = list(self.canonical(site).cores)
        u, s, vt = np.linalg.svd(unfold(cores[site]), full_matrices=False)
        cores[site] = fold(u, cores[site].shape)
        return ThinSVD(TensorTrain(cores), s, vt, site)

    def network(self) -> Network:
        """Make the train's graph.

        Returns:
            A `Network`, to inspect or draw.
        """
        ladder = catalog.MEAN if len(self.shape) == 1 else catalog.SQRT
        return Network(ladder, {ladder.tensors[0]: self.cores})

    def __add__(self, other: "TensorTrain") -> "TensorTrain":
        if not isinstance(other, TensorTrain):
            return NotImplemented
        self._require_same_legs(other)
        return TensorTrain(add(self.cores, other.cores, 1.0))

    def __sub__(self, other: "TensorTrain") -> "TensorTrain":
        return self + -other if isinstance(other, TensorTrain) else NotImplemented

    def __neg__(self) -> "TensorTrain":
        return self * -1.0

    def __mul__(self, factor: float) -> "TensorTrain":
        if not _is_number(factor):
            return NotImplemented
        if not math.isfinite(factor):
            raise ValueError(f"a train's factor must be finite, got {factor}")
        return TensorTrain([*self.cores[:-1], float(factor) * self.cores[-1]])

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "TensorTrain":
        return self * (1 / float(divisor)) if _is_number(divisor) else NotImplemented

    def __repr__(self) -> str:
        return f"TensorTrain(shape={self.shape}, ranks={self.ranks})"

    def _require_same_legs(self, other: "TensorTrain") -> None:
        ours, theirs = ([core.shape[1:-1] for core in train.cores] for train in (self, other))
        if ours != theirs:
            raise ValueError(f"the trains must have the same legs, but have {ours} and {theirs}")


def _is_number(value: Any) -> bool:
    return isinstance(value[()] if isinstance(value, np.ndarray) else value, Real)


def _legs_of(shape: tuple[int, ...], sizes: Any) -> Integers:
    """Shape (sites, 1) for a vector, and (sites, 2) for a matrix."""
    if not shape or 0 in shape:
        raise ValueError(f"array must have an axis and not be empty, but has shape {shape}")
    legs = np.asarray(shape if sizes is None else sizes, dtype=object)
    legs = legs[:, None] if legs.ndim == 1 else legs
    if legs.ndim != 2 or not len(legs) or legs.shape[1] not in (1, 2):
        raise ValueError(f"sizes must list a number or a pair for each site, got {sizes!r}")
    legs = np.array([[integer(size, "a size") for size in site] for site in legs])
    if sizes is not None and tuple(legs.prod(axis=0)) != shape:
        raise ValueError(f"the sizes {sizes!r} do not multiply to the array's shape {shape}")
    return legs


def _highest_ranks(rank: int | Sequence[int] | None, sizes: Sequence[int]) -> tuple[int, ...]:
    return clip_ranks(math.prod(sizes) if rank is None else rank, sizes, "rank")


def _check_tolerance(tolerance: Any) -> float:
    if not (_is_number(tolerance) and 0 <= tolerance < 1):
        raise ValueError(f"tolerance must be at least 0 and below 1, got {tolerance!r}")
    return float(tolerance)


def _times_power_of_two(value: float, exponent: int, what: str) -> float:
    try:
        return math.ldexp(value, exponent)
    except OverflowError:
        raise NonFiniteError(f"{what} is about 2^{exponent}, beyond the range of float64") from None


def _apply_exponents(cores: Sequence[Floats], exponents: Integers) -> TensorTrain:
    return TensorTrain([np.ldexp(core, int(power)) for core, power in zip(cores, exponents)])


class ThinSVD(NamedTuple):
    """U diag(s) vt, where U is a train with orthonormal columns at `site`."""

    u: TensorTrain
    s: Floats
    vt: Floats
    site: int

    def network(self) -> Network:
        """Make the graph of U diag(s) vt, as a `Network`."""

        def at_site(matrix: Floats) -> list[Floats]:
            factors = [np.eye(core.shape[2]) for core in self.u.cores]
            factors[self.site] = matrix
            return factors

        trains = self.u.cores, at_site(np.diag(self.s)), at_site(self.vt)
        return Network(catalog.THIN_SVD, dict(zip(catalog.THIN_SVD.tensors, trains)))
