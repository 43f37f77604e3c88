"""The weights of one function or of several, as sums of trains that are never added up.

A posterior's mean is a train plus a Kronecker product for each row that waits. As one train that
would have a rank in the hundreds, while each product alone costs next to nothing.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from operator import add
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend
from tnkalman.backends.pytrees import capacity_for
from tnkalman.graphs import function_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.smoothing_catalog import UNWHITENED
from tnkalman.trains import rounding
from tnkalman.trains.canonical import Cores
from tnkalman.trains.stacking import padded
from tnkalman.validation import Floats

WORKING_FLOATS = 2**22
"""Work on many rows or trains is cut into pieces that hold about this many floats."""


class Summand(NamedTuple):
    """Trains of one shape, and how much of each the functions have."""

    cores: Cores
    """The cores, each of shape (trains, R, I_d, R')."""
    factors: Floats | None
    """How much of each train each function has, with shape (trains, functions). With None, each
    function has one train of its own."""
    first: int = 0
    """Where the trains' features start among each site's, from the end if it is negative."""

    @classmethod
    def shared(cls, cores: Sequence[Floats], n_functions: int = 1) -> "Summand":
        """One train that all functions have."""
        return cls(tuple(core[None] for core in cores), np.ones((1, n_functions)))

    @classmethod
    def of_products(cls, vectors: Sequence[Floats], factors: Floats) -> "Summand":
        """Kronecker products, from vectors of shape (trains, I_d) at each site."""
        return cls(tuple(site[:, None, :, None] for site in vectors), factors)

    @property
    def n_trains(self) -> int:
        return len(self.cores[0])

    @property
    def n_functions(self) -> int:
        return self.n_trains if self.factors is None else self.factors.shape[1]

    @property
    def factors_of_first(self) -> Floats:
        """How much of each train the first function has."""
        return np.eye(self.n_trains, 1)[:, 0] if self.factors is None else self.factors[:, 0]

    def window(self, site: int) -> slice:
        """The trains' features among the site's."""
        return slice(self.first, self.first + self.cores[site].shape[2] or None)

    def with_matrices(self, matrices: Sequence[Floats]) -> "Summand":
        """The trains with a matrix applied to each site's features. The graph acts on each site
        alone, so the trains' left bonds can go as one."""
        matrices = [matrix[:, self.window(d)] for d, matrix in enumerate(matrices)]
        stacked = tuple(core.reshape(-1, *core.shape[2:]) for core in self.cores)
        changed = Operands(NUMPY, prior_root=matrices, whitened=stacked).train(UNWHITENED)
        pairs = zip(changed, self.cores)
        return Summand(tuple(a.reshape(*b.shape[:2], *a.shape[1:]) for a, b in pairs), self.factors)

    def weigh(self, of_trains: Array) -> Array:
        """Turn results with a last axis over the trains into those with one over the functions."""
        return of_trains if self.factors is None else of_trains @ self.factors

    def times(self, factor: float) -> "Summand":
        return self._replace(cores=(factor * self.cores[0], *self.cores[1:]))

    def take(self, functions: slice) -> "Summand":
        if self.factors is None:
            return self._replace(cores=tuple(core[functions] for core in self.cores))
        return self._replace(factors=self.factors[:, functions])


class TrainSum(NamedTuple):
    """The weights of some functions. Each result has a last axis over the functions. Features have
    shape (rows, I_d)."""

    summands: tuple[Summand, ...]

    @classmethod
    def of(cls, cores: Sequence[Floats]) -> "TrainSum":
        return cls((Summand.shared(cores),))

    @property
    def n_functions(self) -> int:
        return self.summands[0].n_functions

    @property
    def sizes(self) -> list[int]:
        n_added = -min(summand.first for summand in self.summands)
        return [core.shape[2] + n_added for core in self.summands[0].cores]

    def with_matrices(self, matrices: Sequence[Floats]) -> "TrainSum":
        return TrainSum(tuple(summand.with_matrices(matrices) for summand in self.summands))

    def times(self, factor: float) -> "TrainSum":
        return TrainSum(tuple(summand.times(factor) for summand in self.summands))

    def padded(self) -> "TrainSum":
        """With as many Kronecker products as jax has compiled for, however many rows wait."""
        summands = list(self.summands)
        for k, (cores, factors, first) in enumerate(summands):
            if factors is not None and all(core.shape[1] == 1 for core in cores):
                count = capacity_for(len(factors))
                cores = tuple(padded(core, count) for core in cores)
                summands[k] = Summand(cores, padded(factors, count), first)
        return TrainSum(tuple(summands))

    def take(self, index: int) -> "TrainSum":
        return TrainSum(tuple(each.take(slice(index, index + 1)) for each in self.summands))

    def values(
        self, features: Sequence[Array], ops: Backend = NUMPY, ladder: Ladder = graphs.VALUE
    ) -> Array:
        """The functions' values, of shape (rows, functions)."""
        (name, _), parts = ladder.tensors, []
        for summand in self.summands:
            own = [site[:, summand.window(d)] for d, site in enumerate(features)]
            trains = {name: ops.sites(own), "weights": ops.sites(summand.cores)}
            parts.append(summand.weigh(Operands(ops, frozenset({name}), **trains).number(ladder)))
        return reduce(add, parts)

    def values_in_tiles(self, features: Sequence[Floats]) -> Floats:
        """The values on numpy, for any number of rows."""
        return np.concatenate([self.values(tile) for tile in zip(*map(self.tiles, features))])

    def sections(
        self, features: Sequence[Floats], ladder: Ladder = graphs.SECTION
    ) -> Iterator[Floats]:
        """For each site in turn, the values' slopes in its features: shape (rows, I_d, functions).

        A site's features are read only once its section has been given, so a search can move them.
        """
        walks = [_Walk(ladder, summand, features) for summand in self.summands]
        for site in range(len(features)):
            section = np.zeros((*features[site].shape, self.n_functions))
            for walk in walks:
                section[:, walk.summand.window(site)] += walk.open(site)
            yield section
            if site + 1 < len(features):
                for walk in walks:
                    walk.move_past(site)

    def pair_sections(self, means: Sequence[Floats], first: int) -> Iterator[Floats]:
        """For each site after `first`, the main effect's graph with both of them open: shape
        (I_first, I_d, functions). A row of the graph stands for each feature at `first`."""
        count = len(means[first])
        features = [np.broadcast_to(mean, (count, len(mean))) for mean in means]
        features[first] = np.eye(count)
        return islice(self.sections(features, graphs.MAIN_EFFECT), first + 1, None)

    def tiles(self, rows: Floats) -> list[Floats]:
        """The rows, in pieces of as many as can be worked on at once."""
        if len(rows) <= 1:
            return [rows]
        per_row = sum(self.sizes)
        for summand in self.summands:
            _, left, size, right = np.transpose(NUMPY.shapes(summand.cores))
            per_row += summand.n_trains * (left.sum() + (right * np.maximum(left, size)).max())
        length = max(WORKING_FLOATS // int(per_row), 1)
        return [rows[first : first + length] for first in range(0, len(rows), length)]

    def as_one_train(self) -> Cores:
        """The first function's weights as one train. Its rank is the sum of all its trains'
        ranks."""
        trains = []
        for summand in self.take(0).summands:
            for factor, first, *others in zip(summand.factors_of_first, *summand.cores):
                trains.append((factor * first, *others))
        return rounding.add_all(trains)


class _Walk:
    """The environments of one summand around a site, which moves from the first to the last."""

    def __init__(self, ladder: Ladder, summand: Summand, features: Sequence[Floats]) -> None:
        self.ladder, self.summand, self.features = ladder, summand, features
        self.near = np.ones((len(features[0]), summand.n_trains, 1))
        self.fars = [self.near]
        for site in range(len(features) - 1, 0, -1):
            self.fars.append(self._run("extend", site, self.fars[-1], self._own(site), False))

    def open(self, site: int) -> Floats:
        return self.summand.weigh(self._run("project", site, self.near, self.fars.pop(), True).mT)

    def move_past(self, site: int) -> None:
        self.near = self._run("extend", site, self.near, self._own(site), True)

    def _own(self, site: int) -> Floats:
        return self.features[site][:, self.summand.window(site)]

    def _run(self, name: str, site: int, first: Floats, second: Floats, rightward: bool) -> Floats:
        assert self.ladder.frame
        core, batched = self.summand.cores[site], frozenset({self.ladder.frame.tensor})
        shapes = (core.shape,), core.shape[2:3]
        run = slice_function(NUMPY, self.ladder, name, *shapes, rightward, batched)
        return run(first, second, core)
