"""Rows of data as a term of a sweep's objective: sum_n weight_n (y_n - Psi_n^T z)^2.

At a site, row n's design is a_n (x) p_n (x) b_n: its near environment, its features and its far
environment. The normal matrix is applied by two tall products, a tile of rows at a time, so that
the second finds the tile still in the cache.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from operator import add
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Shape, Sites, compiled
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.errors import NonFiniteError
from tnkalman.graphs.column import slice_function, sum_over_indices
from tnkalman.graphs.smoothing_catalog import GRADIENT, GRAM, VALUES
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats

TILE_ROWS = 1024
FLOAT32_SIGNAL_TO_NOISE = 1e5
"""A ratio of variances. Below it the rounding of the tall products drowns in the noise."""
NO_INFORMATION = 1e-120
"""Rows whose prior variance is below this share of their noise, as it is far beyond a basis's
sample, are not scaled up: the ridge would overflow."""
UNEVEN = 1e-20
"""Rows can be far smaller than the product of their sites' usual sizes, as derivatives in small
units are. Below this ratio of the squares, the scaling follows the rows."""


def tile_for(n_rows: int) -> int:
    """Rows are padded to whole tiles of few sizes, so that plans serve again."""
    return min(max(2 ** (n_rows - 1).bit_length(), 16), TILE_ROWS)


def row_sums(features: Sequence[Floats], y: Floats, weights: Floats) -> Floats:
    """What `Scaling.of` needs to know of rows. The sums of several parts of a table add up."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.array([np.vecdot(site, site) for site in features])
        information, of_sites = weights @ squares.prod(axis=0), squares.sum(axis=1)
    return np.array([len(y), weights.sum(), weights @ y**2, information, *of_sites])


class Scaling(NamedTuple):
    """Everything tall is scaled to about 1, and the ridge takes up the difference."""

    features: Floats
    """The divisor of each site's features."""
    weight: float
    y: float
    dtype: Any

    @classmethod
    def of(cls, sums: Floats, may_round: bool = True) -> "Scaling":
        """With `may_round`, the tall products are in float32 if the rows are noisy enough."""
        weight, weighted_squares, information, *squares = sums[1:] / max(sums[0], 1)
        sizes = np.array([np.sqrt(each) or 1.0 for each in squares])
        y_size = np.sqrt(weighted_squares / (weight or 1.0)) or 1.0
        if not np.isfinite(y_size * weight * np.sum(sizes)):
            raise NonFiniteError("these rows are so large that a sweep would overflow")
        is_noisy = may_round and weighted_squares < FLOAT32_SIGNAL_TO_NOISE
        if information < NO_INFORMATION:
            sizes = np.ones_like(sizes)
        elif (ratio := np.log(information / weight) - 2 * np.log(sizes).sum()) < np.log(UNEVEN):
            sizes, is_noisy = sizes * np.exp(ratio / 2 / len(sizes)), False
        return cls(sizes, weight or 1.0, y_size, np.float32 if is_noisy else np.float64)

    @property
    def train(self) -> float:
        """The factor on the train that goes with the scaled rows."""
        return float(np.exp(np.log(self.features).sum() - np.log(self.y)))

    @property
    def ridge(self) -> float:
        return float(1 / (self.weight * (self.y * self.train) ** 2))


class Design(NamedTuple):
    """The rows at an open site. Each field lists tiles."""

    halves: Sites
    """a_n (x) p_n, each row's near environment times its features."""
    near: Sites
    features: Sites
    far: Sites
    targets: Sites

    def grams(self, site: Site) -> Sequence[Array]:
        ops = site.ops

        def of_tile(*factors: Array) -> list[Array]:
            """In one factor's Gram matrix, a row weighs as much as its other two factors."""
            a, p, b = [(factor * factor).sum(axis=1) for factor in factors]
            return [
                sum_over_indices(ops, GRAM, factor.shape[1:] * 2, weights, factor)
                for weights, factor in zip((p * b, a * b, a * p), factors)
            ]

        factors = (self.near, self.features, self.far)[:: 1 if site.rightward else -1]
        return _sum_of_tiles(ops, of_tile, [(size, size) for size in site.shape], *factors)

    def gradient(self, site: Site, core: Array) -> Sequence[Array]:
        """A^T r and r^T r, for r = A c - targets."""
        values, project = _tall_products(site, self.features[0].shape)
        tall = core.astype(self.features[0].dtype)

        def of_tile(half: Array, own: Array, far: Array, targets: Array) -> list[Array]:
            r = values(half, far, tall, own) - targets
            return [project(half, far * r[:, None], own), r @ r]

        tiles = self.halves, self.features, self.far, self.targets
        return _sum_of_tiles(site.ops, of_tile, [site.shape, ()], *tiles)

    def product(self, site: Site, direction: Array) -> Array:
        values, project = _tall_products(site, self.features[0].shape)
        tall = direction.astype(self.features[0].dtype)

        def of_tile(half: Array, own: Array, far: Array) -> list[Array]:
            return [project(half, far * values(half, far, tall, own)[:, None], own)]

        tiles = self.halves, self.features, self.far
        return _sum_of_tiles(site.ops, of_tile, [site.shape], *tiles)[0]


class RowTerm(NamedTuple):
    features: tuple[Sites, ...]
    targets: Sites
    bonds: tuple[Sites, ...]
    """Bond d lies to the left of site d. It holds the environment away from the open site."""

    @classmethod
    def of(
        cls,
        ops: Backend,
        features: Sequence[Floats],
        y: Floats,
        weights: Floats,
        scaling: Scaling,
        tile: int,
    ) -> "RowTerm":
        """The term before any environment is extended."""

        def cut_into_tiles(rows: Floats) -> Sites:
            """Cut the rows into tiles, padded with zeros. Rows lie innermost, where numpy's
            loops are quickest."""
            tiles = np.zeros((-(-len(rows) // tile), *rows.shape[1:], tile), dtype=scaling.dtype)
            for k, each in enumerate(tiles):
                part = rows[k * tile : (k + 1) * tile]
                each[..., : len(part)] = part.T
            return ops.on_device([each.T for each in tiles])

        roots = np.sqrt(weights / scaling.weight)
        bonds = (
            cut_into_tiles(roots[:, None]),
            *[()] * (len(features) - 1),
            cut_into_tiles(np.ones((len(y), 1))),
        )
        scaled = [cut_into_tiles(each / size) for each, size in zip(features, scaling.features)]
        return cls(tuple(scaled), cut_into_tiles(roots * y / scaling.y), bonds)

    @classmethod
    def joined(cls, parts: Sequence["RowTerm"]) -> "RowTerm":
        """The tiles of several terms on numpy, as one term."""
        features, targets, bonds = zip(*parts)

        def join(each: Sequence[Sites]) -> Sites:
            return tuple(chain(*each))

        return cls(tuple(map(join, zip(*features))), join(targets), tuple(map(join, zip(*bonds))))

    def open_site(self, index: int, site: Site) -> Design:
        near, far = self.bonds[index + (not site.rightward)], self.bonds[index + site.rightward]
        halves = compiled(site.ops, halves_of, site)(near, self.features[index])
        return Design(halves, near, self.features[index], far, self.targets)

    def extend(self, index: int, site: Site, frame: Array, opened: Any = None) -> "RowTerm":
        design, bonds = opened or self.open_site(index, site), list(self.bonds)
        advance = compiled(site.ops, advance_environments, site)
        bonds[index + site.rightward] = advance(design.halves, frame, design.features)
        return self._replace(bonds=tuple(bonds))


def halves_of(site: Site, near: Sites, features: Sites) -> Sites:
    """Each row's near environment times its features."""
    return _each_tile(site.ops, _gradient_slice(site, "half", features[0]), near, features)


def advance_environments(site: Site, halves: Sites, frame: Array, features: Sites) -> Sites:
    """The near environments of the next site."""
    advance, tall = _gradient_slice(site, "advance", features[0]), frame.astype(features[0].dtype)
    return _each_tile(site.ops, lambda half, own: advance(half, tall, own), halves, features)


def _gradient_slice(site: Site, name: str, tile: Array) -> Callable[..., Array]:
    return slice_function(site.ops, GRADIENT, name, (tile.shape,), site.shape, site.rightward)


@cached_for_each_optimizer(1024)
def _tall_products(site: Site, tile: Shape) -> tuple[Callable[..., Array], Callable[..., Array]]:
    """The plans for A c and for A^T r."""
    ops, core, rightward = site
    return (
        slice_function(ops, VALUES, "close", (core, tile), None, rightward),
        slice_function(ops, GRADIENT, "solve", (tile,), core, rightward),
    )


def _each_tile(ops: Backend, function: Callable[..., Array], *tiles: Sites) -> Sites:
    functions = [lambda _, *arrays: (None, function(*arrays))] * len(tiles[0])
    return ops.scan(functions, None, *tiles)[1]


def _sum_of_tiles(
    ops: Backend, of_tile: Callable[..., list[Array]], shapes: Sequence[Shape], *tiles: Sites
) -> list[Array]:
    """Add up each tile's results, which have these shapes, in float64."""
    if len(tiles[0]) == 1:  # as in a TNIF's step, where a loop would cost as much as the products
        return [each.astype(float) for each in of_tile(*[own[0] for own in tiles])]

    def add_tile(totals: list[Array], *arrays: Array) -> Any:
        return list(map(add, totals, of_tile(*arrays))), None

    return ops.scan([add_tile] * len(tiles[0]), list(map(ops.xp.zeros, shapes)), *tiles)[0]
