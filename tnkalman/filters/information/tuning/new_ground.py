"""Widens a learnt basis for rows beyond its range, and carries the estimate over to it."""

from collections.abc import Callable

import numpy as np

from tnkalman.bases.axis import Axis
from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tuning.retuning import Tuned, on_other_sites
from tnkalman.filters.information.tuning.sites import (
    LEAST_LENGTHSCALE,
    choose_axis,
    make_site,
    quantiles,
    shortened_gap,
)
from tnkalman.filters.information.tuning.spectra import as_measured, spectra_of
from tnkalman.filters.smoothing.whitening import change_weights
from tnkalman.trains.canonical import canonical
from tnkalman.validation import Floats

LEAST_ROWS = 4
"""The rows that must lie beyond the range for it to widen. Fewer beyond the range are a
tail or a glitch, and not worth the old resolution."""
THINNING = 4
"""A block's values join an input's sample thinned by this, since it stands for many more rows."""
AHEAD = 0.25
"""The share of the range by which it is widened beyond the rows, since they are on the move."""
LEAST_RELEVANCE = 0.1
"""That of a widened site. An input that did not matter so far may do so on the new ground."""
TOLERANCE = 1e-7
"""The share of its kernel's variance that a widened site may miss."""
MOST_GROWTH, LOSS = 10.0, 0.1
"""A close copy of the mean can need large weights, whose factors multiply over the sites and then
rule all later steps. If their squared norm would grow more, the copy is loosened, until it adds
this share to the squared error that the mean has from its noise."""


def widen(settings: InformationSettings, before: Tuned, seen: Floats, X: Floats) -> Tuned:
    """The estimate on a basis that reaches the rows X. `seen` has rows that stand for the old
    ground, which may have grown since the sites took their samples."""
    basis, estimate = before
    assert isinstance(basis, LearntBasis)
    is_due = np.count_nonzero(basis._distances_beyond(X), axis=0) >= min(LEAST_ROWS, len(X))
    if not is_due.any():
        return before
    basis = basis._with_sites(
        [
            _with_sample(site, seen[:, site.input]) if is_own else site
            for site, is_own in zip(basis._sites, is_due)
        ]
    )
    pairs = zip(basis._sites, as_measured(basis, estimate))
    sites = [_widened(site, measured, X[:, site.input]) for site, measured in pairs]
    after = on_other_sites(settings, Tuned(basis, estimate), sites, *_carry(estimate, basis, sites))
    return before if after.basis is basis else after


def _carry(
    estimate: Estimate, basis: LearntBasis, sites: list[LearntSite]
) -> tuple[list[Floats], list[Floats]]:
    """The matrices that take each site's weights and its features from the old site to the new one.
    Each is a GP's regression on the old ground, with as little noise as `MOST_GROWTH` allows."""
    mean, tolerance = estimate.mean, 1 / max(estimate.components.masses.sum(), 1.0)
    n_entries, energy = sum(core.size for core in mean), spectra_of(*estimate[:2])[0].energy
    pairs = list(zip(basis._sites, sites))
    to_new = [_regression(old, new, old.sample) for old, new in pairs]
    while 10 * tolerance * max(energy, n_entries) <= LOSS * n_entries:
        moved = canonical(change_weights(mean, [each(tolerance) for each in to_new]), 0)
        if np.sum(moved[0] ** 2) <= MOST_GROWTH * np.sum(mean[0] ** 2):
            break
        tolerance *= 10
    of_features = [_regression(new, old, old.sample)(tolerance) for old, new in pairs]
    return [each(tolerance) for each in to_new], of_features


def _with_sample(site: LearntSite, x: Floats) -> LearntSite:
    within = x[(site.axis.low <= x) & (x <= site.axis.high)]
    return site._replace(sample=quantiles(np.append(site.sample, within)))


def _widened(site: LearntSite, measured: LearntSite, x: Floats) -> LearntSite:
    """A wider site, on a stationary kernel with the smoothness and the relevance that were
    measured."""
    old, x = site.axis, np.sort(x)
    count = min(LEAST_ROWS, len(x))
    low, high = min(x[count - 1], site.sample[0]), max(x[-count], site.sample[-1])
    if old.period or (old.low <= low and high <= old.high):
        return site
    x = x[(low <= x) & (x <= high)]
    if site.sample[0] == site.sample[-1]:
        values = np.append(x, site.sample[0])
        axis, shrinkage = choose_axis(values), 0.5
    else:
        values = np.r_[site.sample, x[::THINNING], low, high]
        axis, shrinkage = _reaching(old, low, high)
        if measured.lengthscale * shrinkage < LEAST_LENGTHSCALE:
            axis, shrinkage = _reaching(_with_gaps_to(old, x), low, high)
    lengthscale = measured.lengthscale * shrinkage
    relevance = max(measured.relevance, LEAST_RELEVANCE)
    new = make_site(site.input, axis, values, lengthscale, TOLERANCE, relevance / 10, relevance)
    variance = np.mean(site.whitened(site.sample) ** 2, axis=0).sum()
    return new._replace(variances=variance * new.variances)


def _reaching(old: Axis, low: float, high: float) -> tuple[Axis, float]:
    """The axis with a range that holds these ends, and the share of it that the old range takes."""
    tight = old._replace(low=low, high=high)
    axis = old._replace(
        low=tight.inverse(-1 - 2 * AHEAD) if low < old.low else old.low,
        high=tight.inverse(1 + 2 * AHEAD) if high > old.high else old.high,
    )
    return axis, np.ptp(axis(np.array([old.low, old.high]))) / 2


def _with_gaps_to(old: Axis, x: Floats) -> Axis:
    """The axis with the stretch from its range to the nearest values beyond it shortened."""
    below, above = x[x < old.low][-1:], x[x > old.high][:1]
    length = (old.offset(old.high) - old.offset(old.low)) / 2
    ends = [*((each, old.low) for each in below), *((old.high, each) for each in above)]
    gaps = [shortened_gap(start, end, length) for start, end in ends if end - start > length]
    return old._replace(gaps=tuple(sorted([*old.gaps, *gaps])))


def _regression(target: LearntSite, design: LearntSite, x: Floats) -> Callable[[float], Floats]:
    """The coefficients of one site's features in the other's at these values, given the noise as a
    share of the variance."""
    if target is design:
        return lambda _: np.eye(len(target.variances))
    u, s, vt = np.linalg.svd(design.whitened(x), full_matrices=False)
    projected = u.T @ target.whitened(x)
    return lambda noise: (vt.T * (s / (s**2 + noise * np.sum(s**2)))) @ projected
