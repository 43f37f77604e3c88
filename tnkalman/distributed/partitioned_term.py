"""A table's rows as a term of a sweep's objective, with each partition on its worker.

A partition is a larger tile. Its features and environments stay where they are: a step of conjugate
gradients sends it one core, and gets one back. No two held values share an array, so Dask's count
of a worker's memory is right. An environment depends only on those back to the train's end, so
little is redone when a worker dies.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array, Shape, Sites
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.distributed.tasks import Loaded
from tnkalman.distributed.workers import Held, Workers
from tnkalman.trains.row_term import Design, advance_environments, halves_of
from tnkalman.trains.site_solver import Site, sums_of


class _OpenSite(NamedTuple):
    """An open site, as it is sent to a worker."""

    number: int
    shape: Shape
    rightward: bool

    @property
    def site(self) -> Site:
        return Site(NUMPY, self.shape, self.rightward)


class PartitionedDesign(NamedTuple):
    workers: Workers
    where: _OpenSite
    loaded: Held
    halves: Held
    near: Held
    far: Held
    targets: Held

    def grams(self, site: Site) -> Sequence[Array]:
        return sums_of(self._each(Design.grams))

    def gradient(self, site: Site, core: Array) -> tuple[Array, Array]:
        gradient, value = sums_of(self._each(Design.gradient, core))
        return gradient, value

    def product(self, site: Site, direction: Array) -> Array:
        return np.sum(self._each(Design.product, direction), axis=0)

    def _each(self, method: Callable[..., Any], *cores: Array) -> list[Any]:
        task = partial(_on_design, method, self.where, cores)
        return self.workers.gather(self.workers.map(task, *self[2:]))


class PartitionedTerm(NamedTuple):
    workers: Workers
    loaded: Held
    targets: Held
    bonds: tuple[Held, ...]

    @classmethod
    def of(cls, workers: Workers, loaded: Held, n_sites: int, holds_out: bool) -> "PartitionedTerm":
        """The term before any environment is extended."""
        targets, left, right = (
            workers.map(partial(_end, which, holds_out), loaded) for which in range(3)
        )
        return cls(workers, loaded, targets, (left, *[()] * (n_sites - 1), right))

    def open_site(self, index: int, site: Site) -> PartitionedDesign:
        where = _OpenSite(index, site.shape, site.rightward)
        near, far = self.bonds[index + (not site.rightward)], self.bonds[index + site.rightward]
        halves = self.workers.map(partial(_halves, where), self.loaded, near)
        return PartitionedDesign(self.workers, where, self.loaded, halves, near, far, self.targets)

    def extend(self, index: int, site: Site, frame: Array, opened: Any = None) -> "PartitionedTerm":
        where, bonds = _OpenSite(index, site.shape, site.rightward), list(self.bonds)
        near, task = bonds[index + (not site.rightward)], partial(_advance, where, frame)
        halves = [opened.halves] if opened else []
        bonds[index + site.rightward] = self.workers.map(task, self.loaded, near, *halves)
        return self._replace(bonds=tuple(bonds))


def _end(which: int, holds_out: bool, loaded: Loaded) -> Sites:
    """A copy of the targets, or of the environments beyond the left or the right end."""
    rows = loaded.rows
    tiles = [tile.copy() for tile in (rows.targets, rows.bonds[0], rows.bonds[-1])[which]]
    for index in loaded.indices if holds_out else ():
        tile, row = divmod(index, len(tiles[0]))
        tiles[tile][row] = 0.0
    return tuple(tiles)


@on_one_blas_thread
def _halves(where: _OpenSite, loaded: Loaded, near: Sites) -> Sites:
    return halves_of(where.site, near, loaded.rows.features[where.number])


@on_one_blas_thread
def _advance(
    where: _OpenSite, frame: Array, loaded: Loaded, near: Sites, halves: Sites = ()
) -> Sites:
    halves = halves or _halves(where, loaded, near)
    return advance_environments(where.site, halves, frame, loaded.rows.features[where.number])


@on_one_blas_thread
def _on_design(
    method: Callable[..., Any],
    where: _OpenSite,
    cores: Sequence[Array],
    loaded: Loaded,
    halves: Sites,
    near: Sites,
    far: Sites,
    targets: Sites,
) -> Any:
    design = Design(halves, near, loaded.rows.features[where.number], far, targets)
    return method(design, where.site, *cores)
