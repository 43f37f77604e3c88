"""Gathers the rows' information, sum_n w_n Psi_n Psi_n^T, into a few Kronecker products.

A cluster of rows is summarised by the product of its second moments at each site. That is exact if
the sites vary independently within the cluster, and positive semidefinite in any case.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import Array, Backend, compiled
from tnkalman.filters.information.dependence import are_dependent
from tnkalman.filters.information.rows import pad_features
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.information_catalog import FIT, MOMENTS, OVERLAP
from tnkalman.graphs.operands import Operands
from tnkalman.trains.information_term import Components
from tnkalman.validation import Floats


def no_components(count: int, sizes: Sequence[int]) -> Components:
    return Components(np.zeros(count), tuple(np.zeros((count, size, size)) for size in sizes))


def with_rows(
    ops: Backend, components: Components, features: Sequence[Floats], weights: Floats, tile: int
) -> Components:
    """Each row joins the component that fits it best. A component without mass still draws rows by
    its moments, so rows that are given again are clustered anew from there."""
    *features, masses = pad_features([*features, weights[:, None]], tile)
    norms = [np.linalg.norm(site, axis=1, keepdims=True) for site in features]
    masses = (masses * np.prod(norms, axis=0) ** 2)[:, 0]
    units = [site / np.where(norm > 0, norm, 1.0) for site, norm in zip(features, norms)]
    if _stays_single(components, units, masses):
        first = _with_shares(ops, components.in_use(), units, masses[:, None])
        pairs = zip(first.moments, components.moments)
        moments = tuple(np.concatenate([own, site[1:]]) for own, site in pairs)
        return Components(np.append(first.masses, components.masses[1:]), moments)
    components, fits = _with_new_component(ops, components, units, masses)
    is_member = fits.argmax(axis=1) == np.arange(fits.shape[1])[:, None]
    return _with_shares(ops, components, units, (masses * is_member).T)  # with the rows innermost


def pool_components(ops: Backend, parts: Sequence[Components]) -> Components:
    """The sum of the parts, merged down to as many components as the first has."""
    result = parts[0]
    for part in parts[1:]:
        for k in np.flatnonzero(part.masses):
            moments = [
                np.concatenate([a, b[k, None]]) for a, b in zip(result.moments, part.moments)
            ]
            result = Components(np.append(result.masses, part.masses[k]), tuple(moments))
            _, kept, freed = _cheapest_merger(ops, result.moments, result.masses)
            masses, merged = _merge_pair(result, result.masses, kept, freed)
            others = np.arange(len(masses)) != freed
            result = Components(masses[others], tuple(site[others] for site in merged))
    return result


def _stays_single(components: Components, units: Sequence[Floats], masses: Floats) -> bool:
    used = components.in_use()
    if len(components.masses) == 1 or not components.moments[0].any():
        return True
    return len(used.masses) == 1 and not are_dependent(used.moments, units, masses)


def _with_shares(
    ops: Backend, components: Components, units: Sequence[Floats], shares: Floats
) -> Components:
    """`shares` has the mass that each row gives to each component."""
    totals = components.masses + shares.sum(axis=0)
    divisors = np.where(totals > 0, totals, 1.0)
    kept, shares = (components.masses / divisors)[:, None, None], shares / divisors
    gained = [np.asarray(compiled(ops, _second_moments, ops)(shares, site)) for site in units]
    moments = [kept * old + new for old, new in zip(components.moments, gained)]
    return Components(totals, tuple(map(np.ascontiguousarray, moments)))


def _with_new_component(
    ops: Backend, components: Components, units: Sequence[Floats], masses: Floats
) -> tuple[Components, Floats]:
    """The row that fits worst founds a component, if that gains more than merging two others
    loses. Also gives each row's fit to each component."""
    fits = _fits(ops, components.moments, units)
    best = fits.max(axis=1)
    founder = np.where(masses > 0, best, np.inf).argmin()
    own = [site[founder, None, :, None] * site[founder] for site in units]
    new_fits = _fits(ops, own, units)[:, 0]
    expected = components.masses + np.bincount(
        fits.argmax(axis=1), masses * (best > 0), fits.shape[1]
    )
    cost, kept, freed = _cheapest_merger(ops, components.moments, expected)
    if not cost < masses @ np.maximum(new_fits - best, 0.0):
        return components, fits
    has_mass = components.masses[[kept, freed]].any()
    merged = _merge_pair(components, components.masses if has_mass else expected, kept, freed)
    for site, moments in zip(merged.moments, own):
        site[freed] = moments[0]
    fits[:, kept], fits[:, freed] = fits[:, [kept, freed]].max(axis=1), new_fits
    return merged, fits


def _cheapest_merger(
    ops: Backend, moments: Sequence[Floats], masses: Floats
) -> tuple[float, int, int]:
    """Its cost, which is the lighter one's mass times how unlike the two are; and the heavier and
    the lighter component."""
    cosines = np.asarray(compiled(ops, _overlaps, ops)(_normalize(moments)))
    costs = np.maximum(1 - cosines, 0.0) * np.minimum.outer(masses, masses)
    np.fill_diagonal(costs, np.inf)
    first, second = divmod(int(costs.argmin()), len(costs))
    pair = (first, second) if masses[first] >= masses[second] else (second, first)
    return costs[first, second], *pair


def _merge_pair(components: Components, weights: Floats, kept: int, freed: int) -> Components:
    """A copy in which `kept` stands for both, and `freed` has no mass."""
    masses, moments = components.masses.copy(), tuple(map(np.copy, components.moments))
    masses[kept], masses[freed] = masses[kept] + masses[freed], 0.0
    share = weights[freed] / ((weights[kept] + weights[freed]) or 1.0)
    for site in moments:
        site[kept] = (1 - share) * site[kept] + share * site[freed]
    return Components(masses, moments)


def _fits(ops: Backend, moments: Sequence[Floats], units: Sequence[Floats]) -> Floats:
    """The cosine between each row's Psi Psi^T and each component."""
    return np.array(compiled(ops, _quadratic_forms, ops)(_normalize(moments), units))


def _normalize(moments: Sequence[Floats]) -> list[Floats]:
    norms = [np.sqrt((site * site).sum(axis=(1, 2), keepdims=True)) for site in moments]
    return [site / np.where(norm > 0, norm, 1.0) for site, norm in zip(moments, norms)]


def _quadratic_forms(ops: Backend, moments: Sequence[Array], units: Sequence[Array]) -> Array:
    return Operands(ops, "dp", moments=ops.sites(moments), Psi=ops.sites(units)).number(FIT)


def _overlaps(ops: Backend, moments: Sequence[Array]) -> Array:
    sites = ops.sites(moments)
    return Operands(ops, "dp", moments=sites, other_moments=sites).number(OVERLAP)


def _second_moments(ops: Backend, shares: Array, units: Array) -> Array:
    shapes = (units.shape,), (shares.shape[1], units.shape[1], units.shape[1])
    half, solve = (slice_function(ops, MOMENTS, name, *shapes) for name in ("half", "solve"))
    return solve(half(shares, units), ops.xp.ones_like(shares), units)
