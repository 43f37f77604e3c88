"""What a TNIF that tunes itself does at the end of a block. Everything goes by counts of rows, so
nothing depends on the batching.

The block's rows join the kept ones. While the stream is short, searches come on a schedule, and
later whenever there is evidence for one. In between, the noise follows every block, the basis
widens whenever rows leave its range, and the variances and the ranks are retuned from the train
alone whenever the stream has grown by a share.
"""

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.bases.learnt import LearntBasis
from tnkalman.filters.information.outliers import starts_a_run
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import SEARCHES, InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tuning.evidence import reason_to_search
from tnkalman.filters.information.tuning.new_ground import widen
from tnkalman.filters.information.tuning.noise import least_noise, noise_from_fit, persistence_of
from tnkalman.filters.information.tuning.retuning import Tuned, retune
from tnkalman.filters.information.tuning.state import Reason, Tuning
from tnkalman.filters.information.tuning.takeover import search_again
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import Work, effort
from tnkalman.trains.least_squares import values
from tnkalman.validation import Floats

GROWTH, PROFILE_GROWTH = 0.2, 0.4
"""The growth of the stream that brings a retuning, and a new profile of the noise."""
JUMP, LEAST_FOR_JUMP = 6.0, 32
"""A block whose noise is this many standard errors off takes the estimate halfway there, if it
tells as much as so many rows."""
NOISE_MEMORY = 0.25
"""The noise is a running mean over this share of the stream, or over the errors that are kept."""


def end_block(
    ops: Backend,
    settings: InformationSettings,
    tuning: Tuning,
    posterior: InformationPosterior,
    reason: Reason | None = None,
) -> Work[tuple[Tuning, InformationPosterior]]:
    """Take in the rows that wait, and search if there is a reason."""
    before, after = posterior.estimate.n_rows, posterior.n_rows
    if tuning.kept.size >= before and (reason or any(before < n <= after for n in SEARCHES)):
        # A rival that has all rows nearly always takes over, which spares the step.
        posterior = yield from posterior.seen_whole(ops, settings)
        work = search_again(settings, tuning, posterior, reason or Reason.MORE_ROWS)
        (tuning, posterior), reason = (yield from work), None
    if posterior.waiting.n_rows:
        tuning, estimate = yield from _learn_block(ops, settings, tuning, posterior)
        posterior = yield from InformationPosterior.building(ops, estimate, posterior.origins)
        reason = reason or reason_to_search(tuning)
    if reason:
        tuning, posterior = yield from search_again(settings, tuning, posterior, reason)
    if _has_grown(settings, before, after, PROFILE_GROWTH):
        tuning = tuning.with_profile()
        yield effort(40_000 * tuning.kept.size)
    return tuning, posterior


def _learn_block(
    ops: Backend, settings: InformationSettings, tuning: Tuning, posterior: InformationPosterior
) -> Work[tuple[Tuning, Estimate]]:
    narrow = tuning.feature_map
    if settings.widens:
        tuning, posterior = yield from _widen(ops, settings, tuning, posterior)
    posterior = yield from posterior.seen_whole(ops, settings)
    added = tuning.added_noise(settings, posterior)
    estimate = yield from posterior.absorbing(ops, settings, added)
    # Only a run that goes on can be a change, so bursts that have ended must not add up to one.
    estimate = estimate._replace(history=estimate.history.without_past_outliers())
    after = tuning.after_block(settings, posterior, added, tuning.feature_map is not narrow)
    yield effort(n_calls=20)
    if tuning.blind_spots.are_open:
        rows = posterior.waiting.rows
        residuals = rows.y - values(NUMPY, estimate.mean, rows.features)
        block = Measurements(tuning.waiting.X, residuals, tuning.persistence * rows.noise + added)
        spots = yield from tuning.blind_spots.after(block, posterior.n_rows)
        after = after._replace(blind_spots=spots)
    if posterior.waiting.settled.gaussian.space is None:  # the exact GP answers until a search
        return after, estimate
    noise, persistence = _next_noise(settings, tuning, posterior, added, estimate)
    share = len(added) / min(estimate.n_rows, max(settings.memory, len(added)))
    after = after._replace(noise=noise).with_persistence(persistence, share)
    if settings.forgetting < 1 and noise > tuning.noise:
        # A change of the function passes for noise at first. Old rows must not outweigh it.
        estimate = estimate._replace(components=estimate.components.discount(tuning.noise / noise))
    is_due = _has_grown(settings, posterior.estimate.n_rows, posterior.n_rows, GROWTH)
    if settings.changes_its_train and is_due:
        before = Tuned(after.feature_map.basis, estimate)
        tuned = yield from retune(settings, before, will_sweep=False)
        return adopt(settings, after, tuned)
    return after, estimate


def _widen(
    ops: Backend, settings: InformationSettings, tuning: Tuning, posterior: InformationPosterior
) -> Work[tuple[Tuning, InformationPosterior]]:
    """If the basis widens, the block waits anew, now with features that can express it."""
    basis, block, kept = tuning.feature_map.basis, tuning.waiting, tuning.kept.X
    assert isinstance(basis, LearntBasis)
    if not basis._distances_beyond(block.X).any():
        return tuning, posterior
    X = np.vstack([kept[basis._distances_beyond(kept).any(axis=1)], block.X])
    before = Tuned(basis, posterior.estimate)
    if (after := widen(settings, before, tuning.ground.landmarks, X)) is before:
        return tuning, posterior
    yield effort(n_calls=5 * basis.n_inputs)
    tuning, estimate = adopt(settings, tuning, after)
    rows, _ = tuning.feature_map.rows(block.X, block.y, tuning.noise_of(block.noise))
    yield effort(n_calls=2 * basis.n_inputs)
    posterior = yield from InformationPosterior.building(ops, estimate, posterior.origins)
    return tuning, (yield from posterior.seen_whole(ops, settings, tuning.weighed(rows)))


def _next_noise(
    settings: InformationSettings,
    tuning: Tuning,
    posterior: InformationPosterior,
    added: Floats,
    after: Estimate,
) -> tuple[float, float]:
    """The next noise and the block's persistence, from its ordinary rows: those within the basis
    that are no outliers. Rows with a noise of their own count only if all have one."""
    rows, (X, _, declared), noise = posterior.waiting.rows, tuning.waiting, tuning.noise
    is_ordinary = rows.noise + added == tuning.noise_of(declared)
    ordinary = np.flatnonzero(is_ordinary & (declared.all() | (declared == 0)))
    if not len(ordinary):
        return noise, tuning.persistence
    rows, means = rows.take(ordinary), (posterior.estimate.mean, after.mean)
    errors, residuals = (rows.y - values(NUMPY, mean, rows.features) for mean in means)
    seen = tuning.kept.take(~tuning.kept.is_outlier)
    persistence = persistence_of(residuals / np.sqrt(rows.noise), X[ordinary], seen.X)
    if settings.learns_noise:
        found = noise_from_fit(errors, residuals, float(rows.noise.mean()))
        count = min(len(ordinary) / persistence, float(starts_a_run(rows.y).sum()))
        share = min(count / min(NOISE_MEMORY * after.n_rows, settings.most_errors), 1.0)
        if count >= LEAST_FOR_JUMP and abs(np.log(found / noise)) > JUMP * np.sqrt(2 / count):
            share = max(share, 0.5)
        noise = max(noise + share * (found - noise), least_noise(seen.y))
    return noise, persistence


def _has_grown(settings: InformationSettings, before: int, after: int, share: float) -> bool:
    """This holds once whenever the rows grow by a share of those that are remembered."""
    counts = np.array([max(before, 1), after])
    remembered = np.minimum(counts, settings.memory)
    # This rises as the logarithm until the memory is full, and in proportion from then on.
    return bool(np.ptp((np.log(remembered) + counts / remembered) // share))


def adopt(settings: InformationSettings, tuning: Tuning, tuned: Tuned) -> tuple[Tuning, Estimate]:
    """Rows that the estimate keeps get the new features, if their inputs are still known."""
    feature_map, estimate = tuning.feature_map.with_basis(tuned.basis), tuned.estimate
    settings.require_room(feature_map.sizes)
    if settings.learns_basis:
        kept = estimate.kept.first(len(estimate.kept.y) * (tuning.kept.size == estimate.n_rows))
        features = feature_map.features(tuning.kept.X[: len(kept.y)])
        estimate = estimate._replace(kept=kept._replace(features=features))
    return tuning._replace(feature_map=feature_map), estimate
