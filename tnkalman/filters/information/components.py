"""Gathers the rows' information, sum_n w_n Psi_n Psi_n^T, into a few Kronecker products.

A cluster of rows is summarised by the product of its second moments at each site. That is exact if
the sites vary independently within the cluster, and positive semidefinite in any case. So a cluster
may be wide at one site, and errs only where it is wide at two: on a slanted track, it then claims
to know the corners of its bounding box. Clusters are formed to keep that error low.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import Array, Backend
from tnkalman.filters.information.dependence import are_dependent
from tnkalman.filters.information.kernel import kernel
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.graphs.column import sum_over_indices
from tnkalman.graphs.information_catalog import FIT, MOMENTS, OVERLAP
from tnkalman.graphs.operands import Operands
from tnkalman.pauses import Work, effort, run_to_end
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import Components, extend_environment
from tnkalman.trains.norms import site_norms
from tnkalman.trains.site_solver import Site
from tnkalman.trains.stacking import StackedFeatures, stack_features
from tnkalman.validation import Floats, Integers

COMPONENTS_PER_FOUNDER = 8
"""A tile of rows can renew one in this many components."""
COMPACTNESS = 0.15
"""The weight of a row's plain distance from a component. A tile's rows join all at once, so without
it some would widen a component at one site, and others at another."""
SEED_MASS = 1e-12
"""The share of its mass that a component keeps when its rows are to be clustered anew."""
EXACT = 1e-9
"""The relative error in the information that counts as rounding."""


def no_components(count: int, sizes: Sequence[int]) -> Components:
    return Components(np.zeros(count), tuple(np.zeros((count, size, size)) for size in sizes))


def as_seeds(components: Components) -> Components:
    """Components that have next to no mass, but still draw rows by their moments."""
    return components.discount(SEED_MASS)


def with_rows(
    ops: Backend, components: Components, features: Sequence[Floats], weights: Floats, tile: int
) -> Components:
    return run_to_end(adding_rows(ops, components, features, weights, tile))


def adding_rows(
    ops: Backend, components: Components, features: Sequence[Floats], weights: Floats, tile: int
) -> Work[Components]:
    """The components after these rows have joined them, `tile` rows at a time."""
    count = len(components.masses)
    for first in range(0, len(weights), tile):
        rows = slice(first, first + tile)
        part = features if len(weights) <= tile else [site[rows] for site in features]
        units, masses = _units_and_masses(ops, stack_features(part), weights[rows], tile)
        if not masses.any():
            continue
        if _stays_single(components, units, masses):
            single = _with_shares(ops, components.in_use(), units, masses[:, None])
            components = _padded(single, count)
        else:
            components = _merge_down(ops, _with_clusters(ops, components, units, masses), count)
        entries = sum(site.size for site in components.in_use().moments)
        yield effort(4 * tile * entries, len(units) * (1 + (count > 1)))
    return components


def holds_exactly(ops: Backend, components: Components, rows: WhitenedRows, tile: int) -> bool:
    """Whether these rows would add just their own information, as seen along a few directions."""
    random, features, weights = np.random.RandomState(0), rows.features, rows.precisions
    probes = [random.standard_normal((16, site.shape[1])) for site in features]
    before, after = (
        _quadratic_forms(ops, each.moments, probes) @ each.masses
        for each in (components, with_rows(ops, components, features, weights, tile))
    )
    return np.allclose(after, before + kernel(ops, probes, features) ** 2 @ weights, EXACT, 0.0)


def pool_components(ops: Backend, parts: Sequence[Components]) -> Components:
    """The sum of the parts, merged down to as many components as the first has."""
    result = parts[0]
    for part in parts[1:]:
        result = _merge_down(ops, _concatenate(result, part.in_use()), len(result.masses))
    return result


def mean_square(ops: Backend, components: Components, train: Cores) -> float:
    """The mean square of a train's values on the components' rows, as a share of the
    prior's variance there."""
    masses, moments = components.in_use()
    near = masses[:, None, None] / (masses.sum() or 1.0)
    for core, own in zip(train, moments):
        near = extend_environment(Site(ops, core.shape, True), near, core, own, core)
    return float(near.sum())


def _quadratic_forms(ops: Backend, moments: Sequence[Array], features: Sequence[Array]) -> Array:
    """Psi_n^T M_k Psi_n over these sites, of shape (rows, components)."""
    return Operands(ops, moments=ops.sites(moments), Psi=ops.sites(features)).number(FIT)


def _units_and_masses(
    ops: Backend, features: StackedFeatures, weights: Floats, tile: int
) -> tuple[StackedFeatures, Floats]:
    """The rows' features at unit length, and their masses. Both are padded with zeros to a tile,
    and the rows lie innermost."""
    (n_sites, count, size), squares = features.array.shape, site_norms(ops, features.array)
    units, masses = np.zeros((n_sites, size, tile)).mT, np.zeros(tile)
    units[:, :count] = features.array / np.sqrt(np.where(squares > 0, squares, 1.0))[..., None]
    masses[:count] = weights * np.sqrt(squares).prod(axis=0) ** 2
    return StackedFeatures(units, features.sizes), masses


def _stays_single(components: Components, units: Sequence[Floats], masses: Floats) -> bool:
    used = components.in_use()
    if len(components.masses) == 1 or not components.moments[0].any():
        return True
    return len(used.masses) == 1 and not are_dependent(used.moments, units, masses)


def _with_clusters(
    ops: Backend, components: Components, units: Sequence[Floats], masses: Floats
) -> Components:
    """The rows that fit worst found further components, and each row joins the best of all."""
    fits = [_quadratic_forms(ops, [M], [rows]) for M, rows in zip(components.moments, units)]
    squares = [(site * site).sum(axis=(1, 2)) for site in components.moments]
    costs = _row_cost([1 + square - 2 * fit for square, fit in zip(squares, fits)])
    costs[:, squares[0] == 0] = np.inf
    least, nearest = costs.min(axis=1), costs.argmin(axis=1)

    count, sizes = len(components.masses), [site.shape[1] for site in units]
    n_founders = -(-count // COMPONENTS_PER_FOUNDER)
    for new in range(count, count + n_founders):
        founder = (masses * least).argmax()
        own = _row_cost([2 - 2 * (site @ site[founder]) ** 2 for site in units])
        least, nearest = np.minimum(own, least), np.where(own < least, new, nearest)
    is_member = nearest == np.arange(count + n_founders)[:, None]
    roomy = _concatenate(components, no_components(n_founders, sizes))
    return _with_shares(ops, roomy, units, (masses * is_member).T)  # with the rows innermost


def _joining_cost(distances: Sequence[Floats] | Floats) -> Floats:
    """The error of one Kronecker product in place of two, for each unit of mass, from the squared
    distances between their moments at each site. It has a term for each pair of sites."""
    total, pairs = np.zeros((2, *distances[0].shape))
    for distance in np.maximum(distances, 0.0):
        total, pairs = total + distance, pairs + total * distance
    return np.sqrt(pairs)


def _row_cost(distances: Sequence[Floats]) -> Floats:
    return _joining_cost(distances) + COMPACTNESS * np.maximum(np.sum(distances, axis=0), 0.0)


def _with_shares(
    ops: Backend, components: Components, units: Sequence[Floats], shares: Floats
) -> Components:
    """`shares` has the mass that each row gives to each component."""
    totals = components.masses + shares.sum(axis=0)
    divisors = np.where(totals > 0, totals, 1.0)
    kept, shares = (components.masses / divisors)[:, None, None], shares / divisors
    gained = [_second_moments(ops, shares, site) for site in units]
    moments = [kept * old + new for old, new in zip(components.moments, gained)]
    return Components(totals, tuple(map(np.ascontiguousarray, moments)))


def _merge_down(ops: Backend, components: Components, count: int) -> Components:
    """Merges the pair that costs least, as in Ward's clustering, until `count` are left."""
    masses, moments = components.masses.copy(), [site.copy() for site in components.moments]
    if (excess := np.count_nonzero(masses) - count) > 0:
        overlaps = np.array([_overlaps(ops, [site]) for site in moments])
        costs = _merging_costs(overlaps, masses, np.arange(len(masses)))
    for _ in range(excess):
        kept, freed = sorted(divmod(int(costs.argmin()), len(costs)))
        share = masses[freed] / (masses[kept] + masses[freed])
        masses[kept], masses[freed] = masses[kept] + masses[freed], 0.0
        for linear in (*moments, overlaps.transpose(1, 2, 0), overlaps.T):
            linear[kept] = (1 - share) * linear[kept] + share * linear[freed]
        costs[kept] = costs[:, kept] = _merging_costs(overlaps, masses, np.array([kept]))[0]
        costs[freed] = costs[:, freed] = np.inf
    is_left = masses > 0
    return _padded(Components(masses[is_left], tuple(site[is_left] for site in moments)), count)


def _merging_costs(overlaps: Floats, masses: Floats, chosen: Integers) -> Floats:
    """The cost of merging each chosen component with each other one. `overlaps` has a Gram matrix
    for each site."""
    squares = overlaps.diagonal(axis1=1, axis2=2)
    distances = squares[:, chosen, None] + squares[:, None] - 2 * overlaps[:, chosen]
    is_pair = (masses[chosen, None] > 0) & (masses > 0) & (chosen[:, None] != range(len(masses)))
    inverses = 1 / np.maximum(masses, 1e-300)
    return np.where(is_pair, _joining_cost(distances) / (inverses[chosen, None] + inverses), np.inf)


def _concatenate(first: Components, second: Components) -> Components:
    moments = tuple(map(np.concatenate, zip(first.moments, second.moments)))
    return Components(np.append(first.masses, second.masses), moments)


def _padded(components: Components, count: int) -> Components:
    sizes = [site.shape[1] for site in components.moments]
    return _concatenate(components, no_components(count - len(components.masses), sizes))


def _overlaps(ops: Backend, moments: Sequence[Array]) -> Array:
    sites = ops.sites(moments)
    return Operands(ops, moments=sites, other_moments=sites).number(OVERLAP)


def _second_moments(ops: Backend, shares: Array, units: Array) -> Array:
    shape = shares.shape[1], units.shape[1], units.shape[1]
    return sum_over_indices(ops, MOMENTS, shape, shares, units)
