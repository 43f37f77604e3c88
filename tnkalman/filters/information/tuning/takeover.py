"""Runs a search, and lets the rival that wins it go on in the running filter's place."""

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tuning.ground import Ground
from tnkalman.filters.information.tuning.rivals import Contest, Winner
from tnkalman.filters.information.tuning.state import LastSearch, Reason, Tuning
from tnkalman.pauses import Work, with_effort


def search_again(
    settings: InformationSettings, tuning: Tuning, posterior: InformationPosterior, reason: Reason
) -> Work[tuple[Tuning, InformationPosterior]]:
    """A rival that wins has learnt the waiting rows too. Otherwise they go on waiting."""
    added = tuning.added_noise(settings, posterior)
    with_waiting, n_rows = tuning.keep_waiting(posterior, added), tuning.n_rows(posterior)
    n_lost = tuning.last_search.n_lost + 1
    winner, effort = yield from with_effort(Contest(settings, with_waiting, posterior).run())
    if winner:
        n_outliers = posterior.estimate.n_outliers + int(np.count_nonzero(added))
        work = _take_over(settings, with_waiting, posterior, winner, n_outliers)
        tuning, posterior = yield from work
        reason, n_lost = Reason.CHANGE if winner.is_change else reason, 0
    last = LastSearch(n_rows, reason, n_lost, tuning.ground.landmarks, effort)
    return tuning._replace(last_search=last), posterior


def _take_over(
    settings: InformationSettings,
    tuning: Tuning,
    running: InformationPosterior,
    winner: Winner,
    n_outliers: int,
) -> Work[tuple[Tuning, InformationPosterior]]:
    ((basis, estimate), noise, _), kept, n_rows, _ = winner
    n_outliers += int(kept.is_outlier.sum() - tuning.kept.is_outlier[-kept.size :].sum())
    keeps_rows = len(estimate.kept.y) == n_rows < settings.most_kept
    estimate = estimate._replace(
        n_rows=n_rows, kept=estimate.kept.first(keeps_rows * n_rows), n_outliers=n_outliers
    )
    tuning = tuning._replace(
        feature_map=tuning.feature_map.with_basis(basis),
        noise=noise if settings.learns_noise else tuning.noise,
        kept=kept,
        ground=Ground.none(kept.X.shape[1]),
        n_uncounted=tuning.n_rows(running) - n_rows,
    )
    posterior = yield from InformationPosterior.building(NUMPY, estimate, running.origins)
    tuning = yield from tuning.with_blind_spots(settings, estimate.mean)
    return tuning.with_ground(settings, kept, anew=True), posterior
