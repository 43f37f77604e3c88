"""Widens a learnt basis for rows beyond its range, and carries the estimate over to it."""

import numpy as np

from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.tuning.changes import change_moments
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.sites import (
    LEAST_LENGTHSCALE,
    N_QUANTILES,
    choose_axis,
    make_site,
    quantiles,
)
from tnkalman.filters.information.tuning.spectra import as_measured
from tnkalman.filters.smoothing.whitening import change_weights
from tnkalman.trains.canonical import canonical, clip_ranks, inner_ranks
from tnkalman.trains.rounding import resize_bonds
from tnkalman.validation import Floats

LEAST_ROWS = 4
"""The rows of a block that must lie beyond the range for it to widen. Fewer beyond the range are a
tail or a glitch, and not worth the old resolution."""
THINNING = 4
"""A block's values join an input's sample thinned by this, since it stands for many more rows."""
AHEAD = 0.25
"""The share of the range by which it is widened beyond the rows, since they are on the move."""
LEAST_RELEVANCE, TOLERANCE = 0.1, 1e-7
"""The least relevance and the tolerance of a widened site. An input that did not matter so far may
do so on the new ground."""


def widen(before: Tuned, seen: Floats, X: Floats) -> Tuned:
    """The estimate on a basis that reaches these rows, wherever that keeps the old ground. `seen`
    has the least and the greatest value that each input has had."""
    basis, estimate = before
    assert isinstance(basis, LearntBasis)
    is_beyond = np.count_nonzero(basis._distances_beyond(X), axis=0) >= min(LEAST_ROWS, len(X))
    if not is_beyond.any():
        return before
    basis = basis._with_sites(
        [
            _up_to_date(site, seen[:, site.input]) if is_due else site
            for site, is_due in zip(basis._sites, is_beyond)
        ]
    )
    pairs = zip(basis._sites, as_measured(basis, estimate))
    sites = [_widened(site, measured, X[:, site.input]) for site, measured in pairs]
    if all(new is old for new, old in zip(sites, basis._sites)):
        return before
    # The first rows may have shown too little of y to fit the prior's scale, as in a rest.
    scale = max(basis._spread**2 / np.prod([site.variances.sum() for site in sites]), 1.0)
    widened = [new is not old for new, old in zip(sites, basis._sites)].index(True)
    sites[widened] = sites[widened]._replace(variances=scale * sites[widened].variances)
    mass = max(estimate.components.masses.sum(), 1.0)
    of_weights, of_features = zip(
        *(_changes(*pair, scale * mass) for pair in zip(basis._sites, sites))
    )
    mean = canonical(change_weights(estimate.mean, of_weights), 0)
    ranks = clip_ranks(inner_ranks(mean), [len(site.variances) for site in sites], "rank")
    components = change_moments(estimate.components, of_features)
    estimate = estimate._replace(mean=resize_bonds(mean, ranks), components=components)
    return Tuned(basis._with_sites(sites), estimate)


def _up_to_date(site: LearntSite, ends: Floats) -> LearntSite:
    """Half of its sample is spread evenly over the old ground, which may have grown since."""
    if site.sample[0] == site.sample[-1]:
        return site
    first, last = site.axis(ends).clip(-1, 1)
    even = site.axis.inverse(np.linspace(first, last, N_QUANTILES))
    return site._replace(sample=quantiles(np.append(site.sample, even)))


def _widened(site: LearntSite, measured: LearntSite, x: Floats) -> LearntSite:
    """A wider site, on a stationary kernel with the smoothness and the relevance that were
    measured."""
    old, x = site.axis, np.sort(x)
    count = min(LEAST_ROWS, len(x))
    low, high = min(x[count - 1], site.sample[0]), max(x[-count], site.sample[-1])
    if old.low <= low and high <= old.high:
        return site
    x = x[(low <= x) & (x <= high)]
    if site.sample[0] == site.sample[-1]:
        values = np.append(x, site.sample[0])
        axis, shrinkage = choose_axis(values), 0.5
    else:
        values = np.r_[site.sample, x[::THINNING], low, high]
        tight = old._replace(low=low, high=high)
        axis = old._replace(
            low=tight.inverse(-1 - 2 * AHEAD) if low < old.low else old.low,
            high=tight.inverse(1 + 2 * AHEAD) if high > old.high else old.high,
        )
        shrinkage = np.ptp(axis(np.array([old.low, old.high]))) / 2
    lengthscale = measured.lengthscale * shrinkage
    if lengthscale < LEAST_LENGTHSCALE:
        return site
    relevance = max(measured.relevance, LEAST_RELEVANCE)
    new = make_site(site.input, axis, values, lengthscale, TOLERANCE, relevance / 10, relevance)
    variance = np.mean(site.whitened(site.sample) ** 2, axis=0).sum()
    return new._replace(variances=variance * new.variances)


def _changes(old: LearntSite, new: LearntSite, mass: float) -> tuple[Floats, Floats]:
    """The matrices that take a site's weights and its features from the old site to the new one.
    Each is a GP's regression on the old ground, from as much information as the rows gave."""
    if new is old:
        return (np.eye(len(old.variances)),) * 2
    before, after = (site.whitened(old.sample) for site in (old, new))

    def regress(targets: Floats, design: Floats) -> Floats:
        u, s, vt = np.linalg.svd(design, full_matrices=False)
        return (vt.T * (s / (s**2 + np.sum(s**2) / mass))) @ (u.T @ targets)

    return regress(before, after), regress(after, before)
