"""Fits everything anew to rows that are at hand.

The likelihood search gives a stationary kernel, which is the best that very few rows allow. With
more, candidates compete on some that are held out: that kernel as it is, a train that alternates
sweeps with retuning, and the same again in other orders of the sites.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.protocol import Basis
from tnkalman.filters.information.calibration import CLEAR_GAIN
from tnkalman.filters.information.components import adding_rows
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.posterior import exact_gp
from tnkalman.filters.information.settings import EXACT_ROWS, USUAL_RANK, InformationSettings
from tnkalman.filters.information.tuning.first_basis import KernelFit, fit_kernel
from tnkalman.filters.information.tuning.noise import exact_noise, least_noise, noise_from_fit
from tnkalman.filters.information.tuning.order import better_order
from tnkalman.filters.information.tuning.retuning import Tuned, retune, with_answer_ranks
from tnkalman.filters.information.tuning.trials import (
    Sample,
    TrainTrial,
    new_estimate,
    run_trial,
    sweep,
)
from tnkalman.filters.information.validation import errors_on
from tnkalman.pauses import Work, effort
from tnkalman.trains.least_squares import values
from tnkalman.trains.rank_choice import clearly_below
from tnkalman.validation import Floats, Integers

LEAST_TRIAL_ROWS = 64
LEAST_RETUNED_ROWS, ROWS_PER_SITE = 192, 16
"""On fewer rows a retuned train may err less than the exact GP, but its error bars fail."""
FIRST_MISFIT = 0.01
"""A retuned train starts from this share of y's variance, or it would interpolate the rows."""
FEW_ROWS_RATIO = 0.85
"""While few rows are held out, a train must cut the exact GP's mean absolute error to this share.
Their squares would be ruled by a single row."""
NOISE_ALONE = 0.9
"""A kernel with this share of y's variance as its noise claims no structure."""
DENSE_SHARE = 0.5
"""On a dense path, the average row counts for less than this."""
REFINING_ROUNDS = 4
MOST_ORDERS = 2
"""The most orders of the sites that one search tries beside the first."""


class Found(NamedTuple):
    tuned: Tuned
    noise: float
    errors: Floats
    """The errors on the sample's held-out rows, before those were learnt too. There are none
    if the rows are very few."""


def search(settings: InformationSettings, basis: Basis, sample: Sample) -> Work[Found]:
    """If the basis is to be learnt, `basis` gives only the periods and the first order of the
    sites. The estimate holds the rows."""
    has_trials = sample.size >= max(min(EXACT_ROWS, settings.most_kept), LEAST_TRIAL_ROWS)
    if not settings.learns_basis:
        noise = exact_noise(sample.take(sample.ordinary[-EXACT_ROWS:]).whitened(basis, 0.0))
        if has_trials:
            return (yield from _given_prior(settings, basis, noise, sample))
        return (yield from _exact(settings, basis, noise, sample))

    assert isinstance(basis, LearntBasis)
    order = basis._inputs

    def starting_from(fit: KernelFit) -> Work[Found]:
        if has_trials:
            return _best_train(settings, fit, order, sample)
        return _on_few_rows(settings, fit, order, sample)

    fit = yield from fit_kernel(settings, basis._axes_by_input.period, sample, has_trials)
    found = yield from starting_from(fit)
    if not len(found.errors) or fit.noise > NOISE_ALONE:
        return found
    # Heavy tails can pass for fine detail, and the level alone then predicts better.
    errors = found.errors[np.searchsorted(sample.held_out, sample.alone)]
    if errors @ errors > np.sum((sample.rows.y[sample.alone] - fit.level) ** 2):
        return (yield from starting_from(fit.as_noise()))
    return found


def refined(settings: InformationSettings, found: Found, sample: Sample) -> Work[Found]:
    """What was found, fitted and retuned to rows that tell more than the search's did."""
    basis, estimate = found.tuned
    for round_ in range(REFINING_ROUNDS):
        if round_:
            basis, estimate = yield from retune(settings, Tuned(basis, estimate))
        rows = sample.whitened(basis, found.noise)
        mean = yield from sweep(settings, rows, estimate.mean)
        components = (yield from new_estimate(settings, rows)).components
        estimate = estimate._replace(mean=mean, components=components)
    return found._replace(tuned=with_answer_ranks(settings, Tuned(basis, estimate)))


def _on_few_rows(
    settings: InformationSettings, fit: KernelFit, order: Integers, sample: Sample
) -> Work[Found]:
    """The exact GP on the kernel, unless a retuned train does better."""
    exact = yield from _exact(settings, *(yield from _cautious_prior(fit, order, sample)), sample)
    if len(sample.ordinary) < max(ROWS_PER_SITE * len(order), LEAST_RETUNED_ROWS):
        return exact
    basis, noise = fit.for_trains(order)
    misfit = max(noise, FIRST_MISFIT * fit.spread**2, float(np.mean(exact.errors**2)))
    trial = yield from run_trial(settings, basis, sample, misfit)
    weights = sample.test_weights(basis, misfit)
    if np.sqrt(trial.losses).sum() >= FEW_ROWS_RATIO * np.sqrt(weights) @ abs(exact.errors):
        return exact
    (retuned, estimate), noise, errors = yield from _finish(settings, trial, sample, 0.0)
    # A prior that was tuned to few rows flatters them, so their information is discounted.
    components = estimate.components.discount(sample.size / (sample.size + EXACT_ROWS))
    no_rows = estimate.kept.first(0)  # or the exact GP would answer
    return Found(
        Tuned(retuned, estimate._replace(components=components, kept=no_rows)), noise, errors
    )


def _cautious_prior(
    fit: KernelFit, order: Integers, sample: Sample
) -> Work[tuple[LearntBasis, float]]:
    """The exact GP's basis and noise, with a hedge unless the rows clearly rule that out."""
    plain, noise = fit.for_exact_gp(order)
    yield effort(n_calls=3 * plain.n_inputs)
    hedged, losses = fit.hedged(plain), []
    for basis in (plain, hedged):
        exact, _ = yield from exact_gp(NUMPY, sample.whitened(basis, noise))
        losses.append(exact.whitened @ exact.whitened / 2 + np.log(exact.root.diagonal()).sum())
    return plain if losses[1] > losses[0] + CLEAR_GAIN else hedged, noise


def _exact(
    settings: InformationSettings, basis: Basis, noise: float, sample: Sample
) -> Work[Found]:
    """An estimate that holds the rows, so that the exact GP answers."""
    settings.require_room(FeatureMap.of(basis).sizes)
    rows, errors = sample.whitened(basis, noise), np.empty(0)
    estimate = yield from new_estimate(settings, rows)
    mean = yield from sweep(settings, rows, estimate.mean)
    if len(sample.ordinary) >= LEAST_TRIAL_ROWS:
        test = rows.take(sample.held_out)
        exact, _ = yield from exact_gp(NUMPY, rows.take(sample.fitted))
        errors = test.y - exact.predict(NUMPY, test.features).mean
    estimate = estimate._replace(mean=mean, kept=rows, n_rows=sample.size)
    return Found(Tuned(basis, estimate), noise, errors)


def _given_prior(
    settings: InformationSettings, basis: Basis, noise: float, sample: Sample
) -> Work[Found]:
    settings.require_room(FeatureMap.of(basis).sizes)
    best = None
    if settings.learns_ranks:
        best = yield from run_trial(settings, basis, sample, noise)
    best = yield from _or_plain(settings, basis, noise, sample, best)
    return (yield from _finish(settings, best, sample, 0.0))


def _best_train(
    settings: InformationSettings, fit: KernelFit, order: Integers, sample: Sample
) -> Work[Found]:
    """A clump of rows can make the likelihood choose length scales that fail everywhere else. So
    short ones, whose features also cost time in every row, must do clearly better than long
    ones."""
    basis, noise = fit.for_trains(order)
    settings.require_room(basis.n_basis)
    misfit = max(noise, FIRST_MISFIT * fit.spread**2)
    retuned = yield from run_trial(settings, basis, sample, misfit)
    best = yield from _or_plain(settings, basis, noise, sample, retuned)
    if smooth := fit.smoothed():
        other, _ = smooth.for_trains(order)
        trial = yield from run_trial(settings, other, sample, misfit)
        if not clearly_below(best.losses, trial.losses):
            basis, retuned, best = other, trial, trial
    if sample.size > EXACT_ROWS and settings.reorders:
        trial = yield from reorder(settings, basis, sample, misfit, retuned)
        best = _cheapest_of_the_best(best, trial)
    # The likelihood measured the noise beside its own prior, on more rows than are held out.
    return (yield from _finish(settings, best, sample, noise * (best.tuned.basis is basis)))


def _or_plain(
    settings: InformationSettings,
    basis: Basis,
    noise: float,
    sample: Sample,
    best: TrainTrial | None,
) -> Work[TrainTrial]:
    """The better of a trial and one that keeps the prior and a fixed rank. On a dense path, the
    latter can win on the tracks and fail between them."""
    if best and sample.shares.mean() <= DENSE_SHARE:
        return best
    plain = yield from run_trial(settings, basis, sample, noise, USUAL_RANK)
    return _cheapest_of_the_best(best, plain) if best else plain


def _cheapest_of_the_best(*trials: TrainTrial) -> TrainTrial:
    """A train's entries cost time in every row, so a larger one must be clearly better."""
    small, large = sorted(trials, key=lambda each: sum(c.size for c in each.tuned.estimate.mean))
    return large if clearly_below(large.losses, small.losses) else small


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
        order = better_order(best.tuned.basis, best.tuned.estimate.mean)
        yield effort(n_calls=4 * basis.n_inputs)
        if order is None:
            break
        basis = basis._with_sites([basis._sites[site] for site in order])
        trial = yield from run_trial(settings, basis, sample, misfit)
        if not clearly_below(trial.losses, best.losses):  # by chance alone, it is often lower
            break
        best = trial
    return best


def _finish(
    settings: InformationSettings, trial: TrainTrial, sample: Sample, likeliest_noise: float
) -> Work[Found]:
    """The held-out rows calibrate the variance and measure the noise, and are then learnt too."""
    basis, estimate = trial.tuned
    weighted, held = sample.weighted(basis, trial.misfit), sample.held_out
    yield sample.effort
    mean = yield from sweep(settings, weighted, estimate.mean)
    test = weighted.take(held)
    errors = test.y - values(NUMPY, estimate.mean, test.features)
    residuals = weighted.y - values(NUMPY, mean, weighted.features)
    noise = max(
        noise_from_fit(errors, residuals[held], float(np.median(test.noise))),
        # The few held-out rows may lack a heavy tail, which the residuals of all rows then show.
        float(np.average(residuals**2, weights=weighted.precisions * ~sample.is_outlier)),
        likeliest_noise,
        least_noise(sample.rows.y[sample.ordinary]),
    )
    rows = sample.whitened(basis, noise)
    yield 2 * sample.effort
    history, tile = (yield from errors_on(NUMPY, estimate, rows.take(held))), settings.tile(1)
    components = yield from adding_rows(
        NUMPY, estimate.components, test.features, test.precisions, tile
    )
    estimate = estimate._replace(
        history=history,
        mean=mean,
        components=components,
        kept=rows,
        n_rows=sample.size,
    )
    return Found(Tuned(basis, estimate), noise, errors)
