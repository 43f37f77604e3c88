"""Builds a new train on the best of two kernels and a learnt prior, unless the old is better."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tnkalman.likelihood.kernel import Kernel
from tnkalman.pauses import Work
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import Prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.blend import Blend
from tnkalman.regression.prediction.gp import MEASUREMENT
from tnkalman.regression.prediction.predictor import Fit, Predictor
from tnkalman.regression.prediction.train import MeanFunction, Train, evaluate_train
from tnkalman.regression.refitting.learnt_train import RIVAL_ROWS, LearntRival, may_learn_prior
from tnkalman.regression.refitting.spec import RefitSpec
from tnkalman.regression.refitting.train_rows import add_pseudo_observations, reweight_for_dropped
from tnkalman.trains.rank_choice import clearly_below
from tnkalman.validation import Integers, Mask

HELD_OUT_SHARE, MOST_HELD_OUT, HELD_OUT_RUN = 0.1, 1500, 25
"""In a series, runs of `HELD_OUT_RUN` rows are held out, since one row's neighbours give it
away."""
TRIAL_ROWS, TRIAL_SWEEPS = 5000, 2


def fit_new_train(spec: RefitSpec, fit: Fit, misfit: float) -> Work[tuple[Fit, float]]:
    """`misfit` is the squared error of the nearest rows alone. It returns the fit, and the share of
    that error which is left in the blend."""
    options, old = spec.options, spec.fit.train if spec.fit else None
    n_dropped, fresh = spec.n_dropped if old else 0, spec.rows.number >= spec.first_fresh
    held = _choose_held_out(spec, (fresh | (not n_dropped)) & spec.rows.tuning_mask())
    others, test = spec.rows.take(~held), spec.rows.take(held)
    if n_dropped:  # the old train then knows more than the nearest rows
        misfit = min(misfit, float(np.mean((spec.rows.y - spec.rows.fitted) ** 2)))
    rows_for = partial(reweight_for_dropped, others, fresh[~held], n_dropped)
    rival = None
    # A stream's refits are short of time, so only a table tries a learnt prior, and then keeps
    # trying.
    is_wanted = not spec.fit or (isinstance(old, Train) and old.has_learnt_prior)
    if is_wanted and test.size and may_learn_prior(options, others):
        rival = yield from LearntRival.of(fit.prior, rows_for(0.0))
        rival = rival if np.mean(rival.errors_on(test) ** 2) < misfit else None
    train, prior = yield from _fit_on_best_prior(fit.prior, rival, misfit, rows_for, test, options)
    fit, gain = fit._replace(prior=prior, train=train), 1.0
    if spec.fit and old and prior.kernel.moves:
        fit = fit._replace(blends=spec.fit.blends)  # a stream's forecasts keep them up
    elif test.size:
        blend, gain = yield from _fit_blend(fit, others.thin(options.memory), test, options)
        fit = fit._replace(blends=(blend, blend))

    if old and n_dropped and spec.may_keep_train:
        old = yield from update_train(old, others, fresh[~held], options)
        if not test.size or _squared_error(old, test) < _squared_error(train, test):
            rows = spec.rows._replace(fitted=(yield from evaluate_train(old, spec.rows.X)))
            return fit._replace(train=(yield from update_train(old, rows, held, options))), gain
    train = yield from train.learn_and_smooth(test, rows_for(train.misfit).join(test), options, 1)
    if n_dropped:
        train = train.counting(spec.rows.size + n_dropped)
    return fit._replace(train=train), gain


def update_train(
    train: MeanFunction, rows: Rows, fresh: Mask, options: Options
) -> Work[MeanFunction]:
    """Let the train learn the fresh rows. A train from an old checkpoint stays as it is."""
    if not fresh.any() or not isinstance(train, Train):
        return train
    swept = new = rows.take(fresh)
    if (options.forgetting or 1) == 1:
        swept = add_pseudo_observations(rows, fresh, train.filter.n_rows - 1)
    return (yield from train.learn_and_smooth(new, swept, options))


def _fit_on_best_prior(
    prior: Prior,
    rival: LearntRival | None,
    misfit: float,
    rows_for: Callable[[float], Rows],
    test: Rows,
    options: Options,
) -> Work[tuple[Train, Prior]]:
    """Try the alternative kernel on some of the rows. If it loses, the prior drops it. The rival on
    a learnt prior must be clearly better than both."""

    def at_prior(kernel: Kernel, left: float) -> tuple[Train, Rows]:
        rows = rows_for(left := left + prior.shared_drift)
        return Train.at_prior(prior.linear_trend, kernel, left, rows_for(0.0), options), rows

    own, alternative = prior.kernel, prior.alternative
    train, rows = at_prior(own, max(misfit - own.noise * prior.units.share, 0.0))
    if (alternative is None and rival is None) or not test.size:
        return (yield from train.learn_and_smooth(rows, rows, options)), prior
    step = -(-rows.size // (RIVAL_ROWS if rival else TRIAL_ROWS))
    in_trial = np.arange(rows.size) % (1 if own.fade_rate else step) == 0
    trials, errors = [], []
    starts = [(train, rows)]
    if alternative is not None:
        starts.append(at_prior(alternative, alternative.drift + alternative.rough / 2))
    for each, its_rows in starts:
        sample = its_rows.take(in_trial)
        each = yield from each.learn_and_smooth(sample, sample, options, TRIAL_SWEEPS)
        trials.append((each, its_rows))
        errors.append(_squared_error(each, test))
    alternative_wins = errors[-1] < errors[0]
    train, rows = trials[alternative_wins]
    if rival and clearly_below(rival.errors_on(test) ** 2, (test.y - train(test.X)) ** 2):
        return (yield from rival.train(rows_for(0.0), options)), prior
    train = yield from train.learn_and_smooth(rows.take(~in_trial), rows, options)
    return train, prior if alternative_wins else prior._replace(alternative=None)


def _squared_error(train: MeanFunction, rows: Rows) -> float:
    return float(np.sum((rows.y - train(rows.X)) ** 2 / (rows.known + rows.share)))


def _choose_held_out(spec: RefitSpec, eligible: Mask) -> Mask:
    indices, held = np.flatnonzero(eligible), np.zeros(len(eligible), dtype=bool)
    if (spec.options.forgetting or 1) < 1:  # the filter must take them in order
        chosen: Integers = indices[::-1]
    else:
        run = HELD_OUT_RUN if spec.rows.time.any() or spec.options.in_blocks else 1
        runs = np.random.RandomState(spec.seed).permutation(len(indices) // run + 1)
        chosen = indices[np.argsort(runs[np.arange(len(indices)) // run], kind="stable")]
    held[chosen[: min(int(HELD_OUT_SHARE * len(eligible)), MOST_HELD_OUT, len(indices) // 2)]] = (
        True
    )
    return held


def _fit_blend(fit: Fit, seen: Rows, test: Rows, options: Options) -> Work[tuple[Blend, float]]:
    assert fit.train
    seen = seen._replace(fitted=(yield from evaluate_train(fit.train, seen.X)))
    queries = fit.points(test._replace(fitted=fit.train(test.X)))
    predictor = Predictor(fit, fit.gp_on(fit.prior.rows_for_gp(seen, options), options), 0.0)
    made = (yield from predictor.predict_held_out_in_pieces(queries, None))[MEASUREMENT]
    blend = Blend.at_prior().update(made.parts, made.y, made.variance)
    alone, both = (
        made.errors(mean).ratios.sum() for mean in (made.parts.nearest, blend(made.parts))
    )
    return blend, float(both / alone) if alone else 1.0
