"""Fits everything again to the kept rows; or only lets the train learn the latest of them.

It is a pure function of its order, written as work with pauses. A table's fit runs it through, and
a stream spreads it over the rows that follow.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.pauses import Work
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import chosen_prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.calibration import RECENT, Calibration
from tnkalman.regression.prediction.predictor import Fit, HeldOut, Predictor, hidden_for
from tnkalman.regression.prediction.train import values_of
from tnkalman.regression.refitting.order import AFRESH, CONTINUE, ROUTINE, Order
from tnkalman.regression.refitting.train_choice import caught_up, with_new_train
from tnkalman.regression.refitting.train_rows import without_drift
from tnkalman.validation import Floats

CALIBRATION_ROWS, SERIES_CALIBRATION_ROWS = 2000, 400
OPTIMISM = 4.0


class Refit(NamedTuple):
    fit: Fit
    fitted: Floats
    """The train's value at each of the order's rows."""


def refit(order: Order) -> Work[Refit]:
    rows, options, fit = order.rows, order.options, order.fit
    if fit and fit.train:
        order = order._replace(rows=without_drift(rows, fit.prior))
    if fit and fit.train and order.kind == CONTINUE:
        fresh = rows.number >= order.first_fresh
        train = yield from caught_up(fit.train, order.rows, fresh, options)
        return Refit(fit._replace(train=train), (yield from values_of(train, rows.X)))

    kept = rows.thinned(options.memory)
    if fit and order.kind == CONTINUE:
        prior = fit.prior
    else:
        previous = fit.prior if fit and order.kind != AFRESH else None
        prior = yield from chosen_prior(kept, options, previous, order.kind == ROUTINE, order.seed)
    new = Fit.of(prior)
    function, measurement = yield from _own_predictions(new, kept, options)
    gain, fitted = 1.0, np.zeros(rows.size)
    if order.n_rows >= options.first_train_at:
        misfit = float(np.mean((function.y - function.parts.nearest) ** 2))
        new, gain = yield from with_new_train(order, new, misfit)
        assert new.train
        fitted = yield from values_of(new.train, rows.X)

    if prior.is_tuned:  # the axes were tuned on these very rows, which flatters their errors
        gain *= 1 + OPTIMISM * min(np.count_nonzero(prior.kernel.axes) / kept.size, 0.1)
    # The train has seen these rows, so its share in the errors is that on the held-out ones.
    by_input, calibrations = options.noise_variance is None, []
    count = RECENT if prior.kernel.moves else CALIBRATION_ROWS
    for made in (function, measurement)[: 1 + prior.kernel.moves]:
        errors = made.errors(made.parts.nearest)
        errors = errors if prior.kernel.moves else errors.with_one_mean_per_input()
        calibrations.append(
            Calibration.fitted(errors._replace(ratios=gain * errors.ratios), by_input, count)
        )
        yield
    return Refit(new._replace(calibrations=(calibrations[0], calibrations[-1])), fitted)


def _own_predictions(fit: Fit, rows: Rows, options: Options) -> Work[tuple[HeldOut, HeldOut]]:
    """Of some of the rows, each from the others: a table's from all over, a stream's latest."""
    rows = fit.prior.rows_for_gp(rows, options)
    gp, places = fit.gp_on(rows, options), np.flatnonzero(rows.steering())
    if gp.kernel.moves:
        places = places[len(places) // 8 :][-SERIES_CALIBRATION_ROWS:]
    most = SERIES_CALIBRATION_ROWS if options.in_blocks else CALIBRATION_ROWS
    places = places[:: -(-len(places) // most)]
    yield
    hidden = hidden_for(places, gp, options)
    return (yield from Predictor(fit, gp, 0.0).held_out_in_pieces(gp.take(places), hidden))
