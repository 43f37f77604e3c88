"""Fits everything again to the kept rows; or only lets the train learn the latest of them.

It is a pure function of its spec, written as work with pauses. A table's fit runs it through, and
a stream spreads it over the rows that follow.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.pauses import Work, effort
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import choose_prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.calibration import RECENT, Calibration
from tnkalman.regression.prediction.predictor import Fit, HeldOut, Predictor, choose_hidden
from tnkalman.regression.prediction.train import evaluate_train
from tnkalman.regression.refitting.spec import CONTINUE, FROM_SCRATCH, ROUTINE, RefitSpec
from tnkalman.regression.refitting.train_choice import fit_new_train, update_train
from tnkalman.regression.refitting.train_rows import subtract_drift
from tnkalman.validation import Floats

CALIBRATION_ROWS, SERIES_CALIBRATION_ROWS = 2000, 400
OPTIMISM = 4.0


class Refit(NamedTuple):
    fit: Fit
    fitted: Floats
    """The train's value at each of the spec's rows."""


def refit(spec: RefitSpec) -> Work[Refit]:
    rows, options, fit = spec.rows, spec.options, spec.fit
    if fit and fit.train:
        spec = spec._replace(rows=subtract_drift(rows, fit.prior))
    if fit and fit.train and spec.kind == CONTINUE:
        fresh = rows.number >= spec.first_fresh
        train = yield from update_train(fit.train, spec.rows, fresh, options)
        return Refit(fit._replace(train=train), (yield from evaluate_train(train, rows.X)))

    kept = rows.thin(options.memory)
    if fit and spec.kind == CONTINUE:
        prior = fit.prior
    else:
        previous = fit.prior if fit and spec.kind != FROM_SCRATCH else None
        prior = yield from choose_prior(kept, options, previous, spec.kind == ROUTINE, spec.seed)
    new = Fit.of(prior)
    function, measurement = yield from _cross_predict(new, kept, options)
    gain, fitted = 1.0, np.zeros(rows.size)
    if spec.n_rows >= options.first_train_at:
        misfit = float(np.mean((function.y - function.parts.nearest) ** 2))
        new, gain = yield from fit_new_train(spec, new, misfit)
        assert new.train
        fitted = yield from evaluate_train(new.train, rows.X)

    if prior.is_tuned:  # the axes were tuned on these very rows, which flatters their errors
        gain *= 1 + OPTIMISM * min(np.count_nonzero(prior.kernel.axes) / kept.size, 0.1)
    # The train has seen these rows, so its share in the errors is that on the held-out ones.
    by_input, calibrations = options.noise_variance is None, []
    count = RECENT if prior.kernel.moves else CALIBRATION_ROWS
    for made in (function, measurement)[: 1 + prior.kernel.moves]:
        errors = made.errors(made.parts.nearest)
        errors = errors if prior.kernel.moves else errors.with_one_mean_per_input()
        calibrations.append(
            Calibration.fit(errors._replace(ratios=gain * errors.ratios), by_input, count)
        )
        yield effort()
    return Refit(new._replace(calibrations=(calibrations[0], calibrations[-1])), fitted)


def _cross_predict(fit: Fit, rows: Rows, options: Options) -> Work[tuple[HeldOut, HeldOut]]:
    """Predict some rows, each from the others: a table's from all over, or a stream's latest."""
    rows = fit.prior.rows_for_gp(rows, options)
    gp, indices = fit.gp_on(rows, options), np.flatnonzero(rows.tuning_mask())
    if gp.kernel.moves:
        indices = indices[-SERIES_CALIBRATION_ROWS:]
    most = SERIES_CALIBRATION_ROWS if options.in_blocks else CALIBRATION_ROWS
    indices = indices[:: -(-len(indices) // most)]
    yield effort()
    hidden = choose_hidden(indices, gp, options)
    return (yield from Predictor(fit, gp, 0.0).predict_held_out_in_pieces(gp.take(indices), hidden))
