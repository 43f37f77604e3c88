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
    """A vector with cores of shape (R, I, R'), or a TT matrix with cores of shape (R, I, J, R').

    The first site's index varies slowest, as in `numpy.kron`. A TT matrix is tall if J is 1 at
    all sites but one.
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
        return dense(self.cores)

    def canonical(self, site: int) -> "TensorTrain":
        """The same train in mixed canonical form: all cores but this site's are orthonormal.

        That core holds the train's norm. If float64 cannot, this raises `NonFiniteError`.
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
        """A train of at most this rank, by truncated SVDs.

        The last core holds its norm. One whose square would overflow or underflow is shared
        among all cores.
        """
        sizes = [core[0, ..., 0].size for core in self.cores]
        cores, exponent = without_scale(self.cores, 0)
        cores, sites = round_cores(cores, clip_ranks(rank, sizes, "rank")), np.arange(len(sizes))
        if abs(exponent) > LARGEST_EXPONENT // 2:
            return _apply_exponents(cores, (exponent + sites) // len(sites))
        return _apply_exponents(cores, exponent * (sites == sites[-1]))

    def thin_svd(self, site: int) -> "ThinSVD":
        """The thin SVD of a tall TT matrix whose columns are at `site`.

        Column indices at other sites count as rows, as in the paper's Algorithm 2.
        """
        if len(self.shape) != 2:
            raise ValueError("thin_svd needs a TT matrix, whose cores have 4 axes")
        cores = list(self.canonical(site).cores)
        u, s, vt = np.linalg.svd(unfold(cores[site]), full_matrices=False)
        cores[site] = fold(u, cores[site].shape)
        return ThinSVD(TensorTrain(cores), s, vt, site)

    def network(self) -> Network:
        """The train as a graph, to inspect or draw."""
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
        def at_site(matrix: Floats) -> list[Floats]:
            factors = [np.eye(core.shape[2]) for core in self.u.cores]
            factors[self.site] = matrix
            return factors

        trains = self.u.cores, at_site(np.diag(self.s)), at_site(self.vt)
        return Network(catalog.THIN_SVD, dict(zip(catalog.THIN_SVD.tensors, trains)))
