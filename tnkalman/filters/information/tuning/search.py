"""Fits everything anew to rows that are at hand.

The likelihood search gives a stationary kernel, which is the best that few rows allow. With enough
rows, trains compete on some that are held out: one on that kernel as it is, one that alternates
sweeps with retuning, and the same again in other orders of the sites.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.components import with_rows
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.settings import EXACT_ROWS, USUAL_RANK, InformationSettings
from tnkalman.filters.information.tuning.first_basis import fit_first_basis
from tnkalman.filters.information.tuning.first_outliers import outlier_noise
from tnkalman.filters.information.tuning.noise import LEAST_NOISE, exact_noise, noise_from_fit
from tnkalman.filters.information.tuning.order import better_order
from tnkalman.filters.information.tuning.retuning import Tuned
from tnkalman.filters.information.tuning.trials import (
    Sample,
    TrainTrial,
    new_estimate,
    run_trial,
    sweep,
)
from tnkalman.filters.information.validation import errors_on
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import Work
from tnkalman.trains.least_squares import values
from tnkalman.trains.rank_choice import clearly_below
from tnkalman.validation import Floats

LEAST_TRIAL_ROWS = 64
MOST_ORDERS = 2
"""The most orders of the sites that one search tries beside the first."""


class Found(NamedTuple):
    tuned: Tuned
    noise: float


def search(
    settings: InformationSettings, basis: Basis, rows: Measurements, fading: Floats
) -> Work[Found]:
    """A row's noise is 0 if it is to be learnt. If the basis is to be learnt too, `basis` gives
    only the first order of the sites. The estimate holds the rows."""
    count = len(rows.y)
    has_trials = count >= max(min(EXACT_ROWS, settings.most_kept), LEAST_TRIAL_ROWS)
    added = outlier_noise(rows.X, rows.y)
    sample = Sample(rows, fading, added)
    if settings.learns_basis:
        assert isinstance(basis, LearntBasis)
        basis, noise = yield from fit_first_basis(settings, sample, basis._inputs, has_trials)
    else:
        latest = sample.take(np.flatnonzero(added == 0)[-EXACT_ROWS:])
        noise = exact_noise(latest.whitened(basis, 0.0))
    settings.require_room(FeatureMap.of(basis).sizes)
    if not has_trials:
        whitened = sample.whitened(basis, noise)
        estimate = new_estimate(settings, whitened)
        mean = yield from sweep(settings, whitened, estimate.mean)
        return Found(Tuned(basis, estimate._replace(mean=mean, kept=whitened)), noise)

    plain = yield from run_trial(settings, basis, sample, noise, USUAL_RANK)
    if settings.changes_its_train:
        best = yield from run_trial(settings, basis, sample, noise)
        if settings.learns_basis and count > EXACT_ROWS:
            assert isinstance(basis, LearntBasis)
            best = yield from reorder(settings, basis, sample, noise, best)
        if best.losses.sum() < plain.losses.sum():
            return (yield from _finish(settings, best, sample, 0.0))
    # The likelihood measured the noise beside this very prior, on more rows than are held out.
    return (yield from _finish(settings, plain, sample, noise * settings.learns_basis))


def reorder(
    settings: InformationSettings,
    basis: LearntBasis,
    sample: Sample,
    misfit: float,
    best: TrainTrial,
) -> Work[TrainTrial]:
    """The best of a trial that started on this basis and misfit, and of others in better orders."""
    for _ in range(MOST_ORDERS):
        assert isinstance(best.tuned.basis, LearntBasis)
        if (order := better_order(best.tuned.basis, best.tuned.estimate.mean)) is None:
            break
        basis = basis._with_sites([basis._sites[site] for site in order])
        trial = yield from run_trial(settings, basis, sample, misfit)
        if not clearly_below(trial.losses, best.losses):  # by chance alone, it is often lower
            break
        best = trial
    return best


def _finish(
    settings: InformationSettings, trial: TrainTrial, sample: Sample, least_noise: float
) -> Work[Found]:
    """The held-out rows calibrate the variance and measure the noise, and are then learnt too."""
    basis, estimate = trial.tuned
    weighted, held = sample.weighted(basis, trial.misfit), sample.held_out
    mean = yield from sweep(settings, weighted, estimate.mean)
    test = weighted.take(held)
    errors, residuals = (test.y - values(NUMPY, z, test.features) for z in (estimate.mean, mean))
    noise = max(
        noise_from_fit(errors, residuals, float(np.median(test.noise))),
        least_noise,
        LEAST_NOISE * float(np.var(sample.rows.y[sample.added == 0])),
    )
    rows = sample.whitened(basis, noise)
    tile = settings.tile(1)
    estimate = estimate._replace(
        history=errors_on(NUMPY, estimate, rows.take(held)),
        mean=mean,
        components=with_rows(NUMPY, estimate.components, test.features, test.precisions, tile),
        kept=rows,
    )
    return Found(Tuned(basis, estimate), noise)
