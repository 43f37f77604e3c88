"""Brings the prior's variances and the ranks up to date with the train. The function stays as it
is, but for the noise in any rank that is cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis, LearntSite
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.truncation import truncate
from tnkalman.filters.information.tuning.changes import change_moments
from tnkalman.filters.information.tuning.ranks import Ranks, choose_ranks
from tnkalman.filters.information.tuning.sites import (
    MOST_FEATURES,
    with_fewer_features,
    with_more_features,
)
from tnkalman.filters.information.tuning.spectra import Spectrum, spectra_of
from tnkalman.filters.information.tuning.variances import (
    energy_shares,
    serves_other_ground,
    variance_factors,
)
from tnkalman.filters.smoothing.whitening import change_weights
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import canonical, clip_ranks, inner_ranks
from tnkalman.trains.information_term import Information
from tnkalman.trains.least_squares import STEPS, Objective, Problem, Sweeper
from tnkalman.trains.rounding import resize_bonds
from tnkalman.validation import Floats

NEEDED = 50.0
"""The energy in a site's last two features, in units of the noise, at which it gets more."""
SPARE_FEATURES = 3
"""The features that a site keeps beyond its last one in use, to look for more."""
ENTRIES_PER_ROW, MOST_ENTRIES = 1.0, 20_000
"""A train with more entries for each row does not grow between searches: they would fit what
passes, and cost time in every row. One with more in all gets no further features."""


class Tuned(NamedTuple):
    basis: Basis
    estimate: Estimate
    """The estimate, in that basis's whitened weights."""


def retune(settings: InformationSettings, before: Tuned, will_sweep: bool = True) -> Work[Tuned]:
    """Unless the caller `will_sweep` over all rows, the mean is solved again for the new prior, and
    sites may gain or lose features."""
    basis, estimate = before
    spectra = spectra_of(estimate.mean, estimate.components)
    yield effort(n_calls=1.5 * len(spectra))
    n_entries = sum(core.size for core in estimate.mean)
    has_room = will_sweep or n_entries <= ENTRIES_PER_ROW * estimate.n_rows
    if settings.learns_ranks:
        highest = settings.max_rank if has_room else inner_ranks(estimate.mean)
        estimate = _with_ranks(estimate, choose_ranks(spectra, highest))
    if not settings.learns_basis:
        return Tuned(basis, estimate)
    assert isinstance(basis, LearntBasis)
    factors = variance_factors([site.variances for site in basis._sites], spectra, basis._spread**2)
    basis, estimate = _rescale(basis, estimate, factors)
    yield effort(n_calls=1.5 * len(spectra))
    if will_sweep:
        return Tuned(basis, estimate)
    estimate = yield from _solve_again(estimate, factors)
    resized = _resize_sites(
        settings, Tuned(basis, estimate), spectra, has_room and n_entries <= MOST_ENTRIES
    )
    yield effort(n_calls=2 * len(spectra))
    return resized


def with_answer_ranks(settings: InformationSettings, tuned: Tuned) -> Tuned:
    """Count the ranks of the answer again, for a mean that has changed much since they were
    counted."""
    basis, estimate = tuned
    if not settings.learns_ranks:
        return tuned
    ranks = choose_ranks(spectra_of(estimate.mean, estimate.components), settings.max_rank)
    return Tuned(basis, estimate._replace(answer_ranks=ranks.answer))


def _with_ranks(estimate: Estimate, ranks: Ranks) -> Estimate:
    mean = truncate(estimate.mean, estimate.components, ranks.whole)
    wanted = np.maximum(ranks.whole, inner_ranks(mean)).astype(int)
    mean = resize_bonds(mean, clip_ranks(wanted, [core.shape[1] for core in mean], "rank"))
    return estimate._replace(mean=mean, answer_ranks=ranks.answer)


def _rescale(
    basis: LearntBasis, estimate: Estimate, factors: Sequence[Floats]
) -> tuple[LearntBasis, Estimate]:
    """The same function and the same rows, with the prior's variances multiplied by the factors."""
    sites = [
        site._replace(variances=site.variances * by) for site, by in zip(basis._sites, factors)
    ]
    mean = canonical(change_weights(estimate.mean, [np.diag(by**-0.5) for by in factors]), 0)
    components = change_moments(estimate.components, [np.diag(by**0.5) for by in factors])
    return basis._with_sites(sites), estimate._replace(mean=mean, components=components)


def _resize_sites(
    settings: InformationSettings, before: Tuned, spectra: Sequence[Spectrum], has_room: bool
) -> Tuned:
    """A site that needs its last features gets more, of which the mean and the components know
    nothing. One whose last features hold only noise loses them, since they cost time in every
    row."""
    basis = before.basis
    assert isinstance(basis, LearntBasis)

    def resized(site: LearntSite, spectrum: Spectrum) -> LearntSite:
        energies = energy_shares(site.variances, spectrum) * spectrum.energy
        if energies[-2:].sum() > NEEDED:
            is_whole = len(energies) >= min(len(np.unique(site.sample)), MOST_FEATURES)
            return with_more_features(site) if has_room and not is_whole else site
        in_use = np.flatnonzero((energies > 0) | serves_other_ground(site.variances, spectrum))
        return with_fewer_features(site, int(in_use.max(initial=0)) + 1 + SPARE_FEATURES)

    sites = list(map(resized, basis._sites, spectra))
    embeddings = [np.eye(old, len(new.variances)) for old, new in zip(basis.n_basis, sites)]
    return on_other_sites(settings, before, sites, [each.T for each in embeddings], embeddings)


def on_other_sites(
    settings: InformationSettings,
    before: Tuned,
    sites: Sequence[LearntSite],
    of_weights: Sequence[Floats],
    of_features: Sequence[Floats],
) -> Tuned:
    """The matrices take each site's weights and its features to the new site's."""
    basis, estimate = before
    assert isinstance(basis, LearntBasis)
    if all(new is old for new, old in zip(sites, basis._sites)):
        return before
    mean = canonical(change_weights(estimate.mean, of_weights), 0)
    wanted = inner_ranks(mean) if settings.learns_ranks else settings.mean_rank
    mean = resize_bonds(mean, clip_ranks(wanted, [core.shape[1] for core in mean], "rank"))
    components = change_moments(estimate.components, of_features)
    return Tuned(basis._with_sites(sites), estimate._replace(mean=mean, components=components))


def _solve_again(estimate: Estimate, factors: Sequence[Floats]) -> Work[Estimate]:
    """One pass in which weights that the rows do not hold in place shrink with their variance."""
    mean = estimate.mean
    center = change_weights(mean, [np.diag(np.minimum(by / by[0], 1)) for by in factors])
    none = [np.empty((0, core.shape[1])) for core in mean], np.empty(0), np.empty(0)
    problem = Problem(*none, center, [Information(estimate.components, mean)])
    sweeper = Sweeper(NUMPY, Objective.of(NUMPY, problem, mean), mean, STEPS)
    yield effort(n_calls=2 * len(mean))
    yield from sweeper.half_sweep()
    return estimate._replace(mean=canonical(sweeper.cores, 0))
