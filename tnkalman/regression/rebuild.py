"""Fits everything again to the kept rows; or only lets the train learn the latest of them.

It is a pure function of its order, written as work with pauses. A table's fit runs it through, and
a stream spreads it over the rows that follow.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.filters.tnsrkf import counted_as
from tnkalman.pauses import Work
from tnkalman.regression.blend import Blend, Parts
from tnkalman.regression.calibration import RECENT, Calibration
from tnkalman.regression.gp import FUNCTION, MEASUREMENT
from tnkalman.regression.kernel import Points
from tnkalman.regression.neighbours import Hidden
from tnkalman.regression.options import Options
from tnkalman.regression.predictor import Fit, Predictor, Replayed, hidden_for
from tnkalman.regression.prior import chosen_prior
from tnkalman.regression.rows import Rows
from tnkalman.regression.train import Surface, Train, values_of
from tnkalman.validation import Floats, Integers, Mask

HELD_OUT_SHARE, MOST_HELD_OUT, HELD_OUT_RUN = 0.1, 1500, 25
"""Of a series, runs of that many rows are held out, since one row's neighbours give it away."""
TRIAL_ROWS, TRIAL_SWEEPS = 5000, 2
CALIBRATION_ROWS, SERIES_CALIBRATION_ROWS, PIECE_ROWS = 2000, 400, 100


CONTINUE, ROUTINE, CALLED, AFRESH = "continue", "routine", "called", "afresh"
"""The train learns the latest rows. Or it is built anew, on the kernel as it is; or that kernel is
tuned harder first; or nothing of the present prior is used."""


class Order(NamedTuple):
    """All that a rebuild depends on."""

    rows: Rows
    """In the order of time, and none of them wild."""
    options: Options
    fit: Fit | None
    """The present one."""
    n_rows: int
    """All that have been learnt, the dropped ones too."""
    first_fresh: int
    """The number of the first row that the present train has not learnt."""
    kind: str
    """One of the four above."""
    may_keep_train: bool
    """Not if the options have changed."""
    seed: int


class Rebuilt(NamedTuple):
    fit: Fit
    fitted: Floats
    """The train's value at each of the order's rows."""


def rebuilt(order: Order) -> Work[Rebuilt]:
    rows, options, fit = order.rows, order.options, order.fit
    fresh = rows.number >= order.first_fresh
    if fit and fit.train and order.kind == CONTINUE:
        train = yield from fit.train.continued(rows.take(fresh), options)
        return Rebuilt(fit._replace(train=train), (yield from values_of(train, rows.X)))

    kept = rows.thinned(options.memory)
    if fit and order.kind == CONTINUE:
        prior = fit.prior
    else:
        previous = fit.prior if fit and order.kind != AFRESH else None
        prior = yield from chosen_prior(kept, options, previous, order.kind == ROUTINE, order.seed)
    new = Fit.of(prior)
    replays = yield from _own_predictions(new, kept, options)
    gain, fitted = 1.0, np.zeros(rows.size)
    if order.n_rows >= options.warmup or order.n_rows > 2 * rows.size:
        misfit = _mean_square(replays[FUNCTION], replays[FUNCTION].parts.nearest)
        new, gain = yield from _with_train(order, new, misfit)
        assert new.train
        fitted = yield from values_of(new.train, rows.X)

    # The train has seen these rows, so its share in the errors is that on the held-out ones.
    by_input, count = (
        options.noise_variance is None,
        RECENT if prior.kernel.moves else CALIBRATION_ROWS,
    )
    calibrations = []
    for replay in replays[: 1 + prior.kernel.moves]:
        clues, ratios = errors = replay.errors(replay.parts.nearest)
        calibrations.append(
            Calibration.fitted(errors._replace(ratios=gain * ratios), by_input, count)
        )
        yield
    return Rebuilt(new._replace(calibrations=(calibrations[0], calibrations[-1])), fitted)


def _own_predictions(fit: Fit, rows: Rows, options: Options) -> Work[tuple[Replayed, Replayed]]:
    """Of some of the rows, each from the others: a table's from all over, a stream's latest."""
    gp, places = fit.gp_on(rows, options), np.flatnonzero(rows.steering())
    if gp.kernel.moves:
        places = places[len(places) // 8 :][-SERIES_CALIBRATION_ROWS:]
    places = places[:: -(-len(places) // CALIBRATION_ROWS)]
    yield
    return (
        yield from _replayed(
            Predictor(fit, gp, 0.0), gp.take(places), hidden_for(places, gp, options)
        )
    )


def _replayed(
    predictor: Predictor, queries: Points, hidden: Hidden | None
) -> Work[tuple[Replayed, Replayed]]:
    pieces = []
    for start in range(0, len(queries.y), PIECE_ROWS):
        part = slice(start, start + PIECE_ROWS)
        pieces.append(predictor.replayed(queries.take(part), hidden and hidden.take(part)))
        yield

    def joined(replays: tuple[Replayed, ...]) -> Replayed:
        parts, *others = zip(*replays)
        return Replayed(Parts(*map(np.concatenate, zip(*parts))), *map(np.concatenate, others))

    function, measurement = map(joined, zip(*pieces))
    return function, measurement


def _with_train(order: Order, fit: Fit, misfit: float) -> Work[tuple[Fit, float]]:
    """The fit with the best train and its blend, and the share of the squared error that is left."""
    rows, options, old = order.rows, order.options, order.fit
    n_dropped = order.n_rows - rows.size if old and old.train else 0
    has_forgotten = n_dropped > HELD_OUT_SHARE * rows.size
    fresh = rows.number >= order.first_fresh
    if has_forgotten:
        rows = _with_dropped_rows(rows, fresh, n_dropped)
    held = _held_out(order, (fresh | (not has_forgotten)) & order.rows.steering())
    seen, test = rows.take(~held), rows.take(held)

    def error(train: Surface) -> float:
        return float(np.sum((test.y - train(test.X)) ** 2 / (test.known + test.share)))

    # Each kernel gets a trial on some of the rows, and the better goes on.
    kernels = [fit.prior.kernel, *[fit.prior.rival] * bool(fit.prior.rival)]
    in_trial = np.arange(seen.size) % -(-seen.size // TRIAL_ROWS) == 0
    in_trial |= len(kernels) == 1 or bool(fit.prior.kernel.fade_rate)
    trials = []
    for kernel in kernels:
        noise = kernel.noise * fit.prior.units.share
        rest = (
            max(misfit - noise, 0.0)
            if kernel is fit.prior.kernel
            else kernel.drift + kernel.rough / 2
        )
        train = Train.at_prior(fit.prior.plane, kernel, rest, rows, options)
        train = yield from train.learnt(seen.take(in_trial))
        if len(kernels) > 1:
            train = yield from train.smoothed(seen.take(in_trial), options, TRIAL_SWEEPS)
        trials.append(train)
    train = min(trials, key=error) if test.size else trials[0]
    if train is trials[0]:
        fit = fit._replace(prior=fit.prior._replace(rival=None))
    train = yield from (yield from train.learnt(seen.take(~in_trial))).smoothed(seen, options)

    gain = 1.0
    if old and old.train and fit.prior.units.step:
        fit = fit._replace(blend=old.blend)  # a stream's forecasts keep it up
    elif test.size:
        blend, gain = yield from _blend(
            fit._replace(train=train), seen.thinned(options.memory), test, options
        )
        fit = fit._replace(blend=blend)
    if has_forgotten and old and old.train and order.may_keep_train:
        rival = yield from old.train.continued(order.rows.take(fresh & ~held), options)
        if error(rival) <= error(train):
            return fit._replace(train=(yield from rival.continued(test, options))), gain
    train = yield from (yield from train.learnt(test)).smoothed(rows, options, 1)
    return fit._replace(
        train=train._replace(filter=counted_as(train.filter, rows.size + n_dropped))
    ), gain


def _with_dropped_rows(rows: Rows, fresh: Mask, n_dropped: int) -> Rows:
    """The older rows stand for the dropped ones too, which the present train has learnt. So each
    y moves toward that train, and its noise shrinks. If few are older, all rows do that."""
    stands_in = ~fresh if np.mean(~fresh) > 0.2 else np.ones(rows.size, dtype=bool)
    share = np.where(stands_in, stands_in.sum() / (stands_in.sum() + n_dropped), 1.0)
    y = rows.fitted + share * (rows.y - rows.fitted)
    return rows._replace(y=y, share=share * rows.share, known=share * rows.known)


def _held_out(order: Order, eligible: Mask) -> Mask:
    places, held = np.flatnonzero(eligible), np.zeros(len(eligible), dtype=bool)
    if (order.options.forgetting or 1) < 1:  # the filter must take them in order
        chosen: Integers = places[::-1]
    else:
        run = HELD_OUT_RUN if order.rows.time.any() or order.options.in_blocks else 1
        runs = np.random.RandomState(order.seed).permutation(len(places) // run + 1)
        chosen = places[np.argsort(runs[np.arange(len(places)) // run], kind="stable")]
    held[chosen[: min(int(HELD_OUT_SHARE * len(eligible)), MOST_HELD_OUT, len(places) // 2)]] = True
    return held


def _blend(fit: Fit, seen: Rows, test: Rows, options: Options) -> Work[tuple[Blend, float]]:
    assert fit.train
    seen = seen._replace(fitted=(yield from values_of(fit.train, seen.X)))
    queries = fit.points(test._replace(fitted=fit.train(test.X)))
    predictor = Predictor(fit, fit.gp_on(seen, options), 0.0)
    replay = (yield from _replayed(predictor, queries, None))[MEASUREMENT]
    blend = Blend.leaning().after(replay.parts, replay.y, replay.variance)
    alone, both = (
        replay.errors(mean).ratios.sum() for mean in (replay.parts.nearest, blend(replay.parts))
    )
    return blend, float(both / alone) if alone else 1.0


def _mean_square(replay: Replayed, mean: Floats) -> float:
    return float(np.mean((replay.y - mean) ** 2))
