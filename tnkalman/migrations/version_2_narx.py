"""A NARX of version 2 keeps the model that made its free runs, until its next search."""

from typing import Any

import numpy as np

from tnkalman.estimators.identification import Identified
from tnkalman.estimators.regressor import TensorGPRegressor, model_of
from tnkalman.estimators.signals import Columns, Signals
from tnkalman.plants.cross_validation import CrossValidation, Trial
from tnkalman.plants.free_runs import DIVERGENCE_MARGIN, Range, Step
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.lags import Lags
from tnkalman.plants.plant import Calibrated
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.search import LEAST_SAMPLES, Selection
from tnkalman.plants.simulator import Features, Simulator
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.validation import Floats

Record = dict[str, Any]
CHECKED_SAMPLES, CHECKED_HORIZON = 2000, 512
OPTIMISM, MISFIT = 3.0, 1.5
"""Errors on the samples that a model has learnt may be that many times too small, and errors that
outgrow the draws grow again by up to that on new data."""
N_WAVES, FINER = 16, 2.5
"""A posterior's errors vary on a finer scale than its prior."""


class Version2Plant:
    """With lags set by hand, the regressor made the free runs too."""

    def __init__(self, lags: Record, regressor: TensorGPRegressor) -> None:
        self.lags, self.regressor = Lags(**lags), regressor
        self.predictors = [learner.predictor for learner in model_of(regressor).learners]

    def stepper(self) -> Step:
        means = [each.fit.train or each.mean for each in self.predictors]
        return lambda X: np.column_stack([mean(X) for mean in means])

    def jacobian(self, X: Floats) -> Floats:
        return np.stack([each.gradient(X) for each in self.predictors], axis=-1)

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        _, latent, noise = np.stack([each.moments(X) for each in self.predictors], axis=-1)
        return latent, noise

    def draw(self, count: int, random: np.random.RandomState) -> Step:
        """Each run errs by the function's standard deviation times a few waves of its own."""
        axes = np.array([each.gp.kernel.axes for each in self.predictors])
        waves = FINER * axes @ random.standard_normal((count, *axes.shape[:2], N_WAVES))
        phases = random.uniform(0, 2 * np.pi, (count, len(axes), 1, N_WAVES))

        def step(X: Floats) -> Floats:
            mean, latent, noise = np.stack([each.moments(X) for each in self.predictors], axis=-1)
            own = np.cos(X[:, None, None] @ waves + phases).sum(axis=(2, 3)) * np.sqrt(2 / N_WAVES)
            return random.normal(mean + own * np.sqrt(latent), np.sqrt(noise))

        return step

    def _record(self) -> Record:
        return {"lags": self.lags._asdict(), "regressor": self.regressor}


def narx(record: Record) -> Record:
    if len(record) == 1:
        return record
    old = record["fitted"]
    history, measured = Samples(**old["history"][0]), Range(**old["history"][1])
    signals, lags = (
        Signals(*(Columns(**old["signals"][name]) for name in "uy")),
        Lags(**old["lags"]),
    )
    fitted = Identified(signals, lags, old["regressor"], history, measured, old["n_samples"])
    if not fitted.has_learnt:
        return record | {"fitted": to_plain(fitted)}
    if selection := old["selection"]:
        chosen = Calibrated(_simulator(selection["simulator"]), Horizons(**selection["horizons"]))
        trials, n_searched = (
            tuple(_trial(**each) for each in selection["trials"]),
            old["n_searched"],
        )
    else:
        model = Version2Plant(old["lags"], old["regressor"])
        chosen = Calibrated(model, _own_horizons(model, history, measured))
        trials, n_searched = (
            (Trial(*lags.format(), "the regressor", 0.0, 1.0, False, None, np.nan),),
            old["n_samples"],
        )
    linear = None
    if history.usable(window := max(lags.longest, 1)).sum() >= LEAST_SAMPLES:
        folds = CrossValidation(history, window)
        linear = folds.finish(folds.linear(lags))
    return record | {
        "fitted": to_plain(fitted)
        | {"selection": to_plain(Selection(chosen, linear, trials)), "n_searched": n_searched}
    }


def _simulator(old: Record) -> Simulator:
    """Its spread was one matrix for all outputs, in which they did not mix."""
    ridge = np.zeros(old["features"]["whitening"].shape[1])
    features = from_plain(Features, old["features"] | {"ridge": ridge})
    n = len(old["noise"])
    spread = np.array([old["spread"][output::n, output::n] for output in range(n)])
    return Simulator(Lags(**old["lags"]), features, old["weights"], old["noise"], spread)


def _trial(
    outputs: str, inputs: str, trust: float, on_differences: bool, leash: Any, error: float
) -> Trial:
    return Trial(
        outputs,
        inputs,
        "GP" if trust else "linear",
        0.0,
        trust or 1.0,
        on_differences,
        leash,
        error,
    )


def _own_horizons(model: Version2Plant, history: Samples, measured: Range) -> Horizons:
    usable = history.usable(model.lags.longest)
    usable[:-CHECKED_SAMPLES] = False
    if not usable.any():
        return Horizons.plain(history.y.shape[1])
    trial = model, Segments.within(usable, history.size)
    own = Horizons.measure([trial], history, measured.widen(DIVERGENCE_MARGIN), CHECKED_HORIZON)
    factors = np.maximum(own.factors, np.minimum(OPTIMISM * own.factors, 1))
    return own._replace(factors=factors, stds=own.stds * np.clip(factors, 1, MISFIT))
