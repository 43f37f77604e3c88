"""Orders the sites so that inputs which interact lie close together. An interaction takes up rank
at every bond that it crosses."""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.filters.information.tangent_space import environments
from tnkalman.trains.canonical import Cores
from tnkalman.trains.information_term import extend_environment
from tnkalman.trains.site_solver import Site
from tnkalman.validation import Floats, Integers

LEAST_SAVING = 0.2
"""The share of its cost that another order must save, to be worth a trial."""


def better_order(basis: LearntBasis, mean: Cores) -> Integers | None:
    """The sites in an order that costs clearly less, if there is one. The cost is the sum over all
    pairs of their distance, times the root of their interaction's energy."""
    present = np.arange(len(mean))
    if len(mean) < 3 or not (strengths := np.sqrt(interaction_energies(basis, mean))).any():
        return None
    # What all pairs share is no guide to their order.
    strengths = np.maximum(strengths - np.median(strengths), 0.0)
    laplacian = np.diag(strengths.sum(axis=1)) - strengths
    spectral = np.argsort(np.linalg.eigh(laplacian)[1][:, 1], kind="stable")
    orders = [_improve(strengths, start) for start in (present, spectral)]
    best = min(orders, key=lambda order: _cost(strengths, order))
    return best if _cost(strengths, best) < (1 - LEAST_SAVING) * _cost(strengths, present) else None


def interaction_energies(basis: LearntBasis, mean: Cores) -> Floats:
    """For each pair of sites, the variance of all terms that depend on both, under independent
    inputs. It is the function's mean square with the features of those two sites centred."""
    features = [site.whitened(site.sample) for site in basis._sites]
    whole, centred = (
        [(each.T @ each)[None] / len(each) for each in sites]
        for sites in (features, [each - each.mean(axis=0) for each in features])
    )
    rights, count = environments(NUMPY, mean, whole, rightward=False), len(mean)
    lefts, energies = np.ones((count, 1, 1)), np.zeros((count, count))
    for d, core in enumerate(mean):  # left environment k is centred at site k
        site, is_own = Site(NUMPY, core.shape, True), (np.arange(count) == d)[:, None, None]
        closed = extend_environment(site, lefts, core, centred[d].repeat(count, axis=0), core)
        energies[:d, d] = np.sum(closed * rights[d], axis=(1, 2))[:d]
        lefts = extend_environment(site, lefts, core, np.where(is_own, centred[d], whole[d]), core)
    return np.maximum(energies + energies.T, 0.0)


def _cost(strengths: Floats, order: Integers) -> float:
    places = np.argsort(order)
    return float(np.sum(strengths * abs(places[:, None] - places)))


def _improve(strengths: Floats, order: Integers) -> Integers:
    """Moves each site to its best place in turn, for as long as that helps."""
    while True:
        before = _cost(strengths, order)
        for site in range(len(order)):
            others = order[order != site]
            # A site lengthens the pairs that cross its place, and has its own distances.
            among = strengths[np.ix_(others, others)]
            crossing = np.cumsum(np.triu(among).sum(axis=1)) - np.cumsum(np.tril(among).sum(axis=1))
            offsets = np.arange(len(others)) - np.arange(len(order))[:, None]
            own = np.where(offsets < 0, -offsets, offsets + 1) @ strengths[site, others]
            order = np.insert(others, np.argmin(np.append(0.0, crossing) + own), site)
        if _cost(strengths, order) >= (1 - 1e-9) * before:
            return order
