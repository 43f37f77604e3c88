"""What the user is told of a learner."""

import copy
from collections.abc import Sequence

import numpy as np

from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.likelihood.search import sample_indices
from tnkalman.regression.data.clock import Clock
from tnkalman.regression.kernels.neighbours import Hidden
from tnkalman.regression.learner import Learner
from tnkalman.regression.model import Model
from tnkalman.regression.prediction.calibration import capped_mean
from tnkalman.regression.prediction.gp import FUNCTION, MEASUREMENT, ExactGP
from tnkalman.tables import Text, table
from tnkalman.validation import Floats

SAMPLE_ROWS = 200


def lengthscales(learner: Learner) -> Floats:
    """How far each input alone must move to be one length scale away. Between categories, that is
    in units of a change of category. It is infinite for an input that the model does not see."""
    prior = learner.prior
    columns, rates = (
        [k for k, _ in prior.encoding.sources],
        np.zeros(learner.n_inputs),
    )
    np.maximum.at(rates, columns, np.linalg.norm(prior.kernel.axes, axis=1))
    if (given := learner.memory.options.lengthscale) and len(given) == len(rates):
        return np.array(given)
    return np.divide(1, rates, out=np.full(len(rates), np.inf), where=rates > 0)


def trend_slopes(learner: Learner) -> Floats:
    """The linear trend's slopes, plus those of an exact GP's linear term."""
    gp, trend = learner.predictor.gp, learner.prior.linear_trend
    slopes = trend.slopes
    if isinstance(gp, ExactGP) and gp.size:
        points = gp.take(np.arange(gp.size))
        fading = np.exp(-gp.kernel.fade_rate * (learner.predictor.now - points.time))
        slopes = slopes + gp.kernel.slope / gp.kernel.scale**2 * (
            (fading * gp.solve(points.y)) @ points.z
        )
    return trend.encoding.slopes_in_inputs(np.zeros((1, learner.n_inputs)), slopes[None])[0]


def copy_filter(learner: Learner) -> TNSRKF | None:
    """A copy, so that what the user does with it leaves the model alone."""
    return copy.copy(learner.memory.whole_filter)


def normalized_innovation(learner: Learner) -> float:
    recent = learner.fit.calibrations[MEASUREMENT].recent
    return capped_mean(recent) if len(recent) else np.nan


def summary(model: Model, names: Sequence[str]) -> Text:
    columns = [_describe(learner, names, model.clock) for learner in model.learners]
    titles = ["value"] if len(columns) == 1 else [f"output {k}" for k in range(len(columns))]
    return table(
        ["", *titles], [[name, *(column[name] for column in columns)] for name in columns[0]]
    )


def _describe(learner: Learner, names: Sequence[str], clock: Clock) -> dict[str, str]:
    fit, gp = learner.fit, learner.predictor.gp
    kernel, unit = gp.kernel, {"dates": " s", "rows": " rows"}.get(clock.kind, "")
    shares, spreads = _measure_importance(learner)
    kf = fit.train.filter if fit.train else None
    train = "none"
    if kf:
        sizes = [len(factor) for factor in kf.basis.prior_factors()]
        rank, (a, b) = max(kf.ranks["mean"], default=1), fit.blends[FUNCTION].shares
        train = f"{np.prod(sizes, dtype=float):.3g} weights on {len(sizes)} axes, rank {rank}"
        train += f"; a = {a:.2f}, b = {b:.2f}"
    rate = max(kernel.speed, kernel.fade_rate)
    return {
        "rows learnt": f"{learner.n_rows:,}",
        "outliers set aside": f"{len(learner.outlier_rows):,}",
        "rows in memory": f"{learner.memory.rows.size + learner.waiting.size:,}",
        **{
            f"input {name}": f"{share:.0%} of the effect; length scale {length:.3g}"
            for name, share, length in zip(names, shares, lengthscales(learner))
        },
        "signal": f"std {kernel.smooth**0.5:.3g} smooth, {kernel.rough**0.5:.3g} rough",
        "noise": f"std {kernel.noise**0.5:.3g}"
        + ", varying with x" * bool(fit.calibrations[FUNCTION].profile.used),
        "drift": f"std {kernel.drift**0.5:.3g}, over {clock.unit / kernel.drift_rate:.3g}{unit}"
        if kernel.drift
        else "none",
        "forgetting": f"over {clock.unit / rate:.3g}{unit}" if rate else "none",
        "train": train,
        "GP": "exact, on all kept rows" if isinstance(gp, ExactGP) else "on the nearest kept rows",
        "repeated inputs": "pooled" if fit.prior.pools else "not pooled",
        **{f"RMSE {name}": f"{value:.3g}" for name, value in spreads.items()},
        "refits": str(learner.schedule.n_refits),
    }


def _measure_importance(learner: Learner) -> tuple[Floats, dict[str, float]]:
    """On a sample of the kept rows: each input's share in how far the prediction moves when that
    input is shuffled; and the error of each part, with the GP blind to the row itself."""
    rows, predictor = learner.held.drop_outliers(), learner.predictor
    X, effects = rows.X[sample_indices(rows.size, SAMPLE_ROWS)], np.zeros(rows.X.shape[1])
    errors = np.full((4, 1), np.nan)
    if rows.size > 1:
        mean, order = predictor.mean(X), np.random.RandomState(0).permutation(len(X))
        for k in range(len(effects)):
            shuffled = np.where(np.arange(len(effects)) == k, X[order], X)
            effects[k] = np.mean((predictor.mean(shuffled) - mean) ** 2)
        indices = sample_indices(predictor.gp.size, SAMPLE_ROWS)
        hidden = Hidden.around(indices, predictor.gp.size, False)
        parts, y, *_ = predictor.predict_held_out(predictor.gp.take(indices), hidden)[MEASUREMENT]
        errors = np.array(
            [y, y - parts.train, y - parts.nearest, y - predictor.fit.blends[MEASUREMENT](parts)]
        )
    names = "of the trend", "with the train", "with the GP", "with both"
    return effects / (effects.sum() or 1), dict(zip(names, np.sqrt(np.mean(errors**2, axis=1))))
