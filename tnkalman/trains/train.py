"""The tensor train as users see it."""

from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.errors import NonFiniteError
from tnkalman.graphs import catalog
from tnkalman.graphs.network import Network
from tnkalman.graphs.wiring import dense
from tnkalman.trains.canonical import clip_ranks, inner_ranks
from tnkalman.trains.center import fold, unfold
from tnkalman.trains.rounding import round_cores, without_scale
from tnkalman.validation import Floats, Integers, as_floats, integer

LARGEST_EXPONENT = 1000
"""Of two, a little inside float64's range."""


class TensorTrain:
    """A vector or a matrix, held as a chain of small cores.

    The first site's index varies slowest, as in `numpy.kron`. A TT matrix is tall if J is 1 at
    all sites but one.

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
    """

    def __init__(self, cores: Sequence[ArrayLike]) -> None:
        self.cores = tuple(as_floats(core, "a core").copy() for core in cores)
        shapes = [core.shape for core in self.cores]
        if {len(shape) for shape in shapes} not in ({3}, {4}):
            raise ValueError(f"cores must all have 3 axes or all have 4, but have shapes {shapes}")
        if [1] + [shape[-1] for shape in shapes] != [shape[0] for shape in shapes] + [1]:
            raise ValueError(f"neighbouring bonds must match and the end bonds be 1: {shapes}")

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the D - 1 bonds."""
        return inner_ranks(self.cores)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense vector or matrix."""
        return tuple(map(prod, zip(*(core.shape[1:-1] for core in self.cores))))

    def to_dense(self) -> Floats:
        """Contract all cores.

        Returns:
            The vector or the matrix, as an array of shape `shape`.

        Raises:
            MemoryLimitError: If it would pass the memory limit.
        """
        return dense(self.cores)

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

    def round(self, rank: int | Sequence[int]) -> "TensorTrain":
        """Lower the ranks by truncated SVDs.

        Args:
            rank: The highest rank, as a number or one for each bond.

        Returns:
            A new train, whose last core holds its norm. A norm whose square would overflow or
            underflow is shared among all cores.

        Raises:
            ValueError: If a rank is below 1, or their number is not that of the bonds.
        """
        sizes = [core[0, ..., 0].size for core in self.cores]
        cores, exponent = without_scale(self.cores, 0)
        cores, sites = round_cores(cores, clip_ranks(rank, sizes, "rank")), np.arange(len(sizes))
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

    def __repr__(self) -> str:
        return f"TensorTrain(shape={self.shape}, ranks={self.ranks})"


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
