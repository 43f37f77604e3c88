"""Chooses a plant's model, and any lags that are not given, by free runs on held-out samples.

Linear models of many orders go first. A few sets of lags then get a GP, and a long record gets
trains too. The weights of the most promising are tuned to the error of the runs themselves.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.plants.candidates import GP_ORDERS, LINEAR_ORDERS, Request
from tnkalman.plants.cross_validation import (
    FOLDS,
    Candidate,
    CrossValidation,
    TrainCandidate,
    Trial,
    error_of,
)
from tnkalman.plants.delays import Delays, find_delays
from tnkalman.plants.excitation import Excitation
from tnkalman.plants.feedback import is_noise_fed_back, needs_feedback_to_be_stable
from tnkalman.plants.free_runs import Range
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.lags import Lags, Listed
from tnkalman.plants.plant import Calibrated
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.simulator import Features, Simulator
from tnkalman.plants.stability import find_unstable_pole
from tnkalman.plants.training import Trainer
from tnkalman.regression.data.outliers import find_fence
from tnkalman.validation import Floats

LEAST_SAMPLES, SAMPLES_PER_TRAIN = 40, 3000
SAMPLES_PER_COLUMN, MOST_GP_COLUMNS = 8, 32
RIDGES = 1e-4, 1e-3, 1e-2
RIDGE_MARGIN = 0.9
"""A GP gets the linear model's ridge only if that brought the error below this share."""
N_TUNED = 2
GP_MARGIN, TRAIN_MARGIN = 0.98, 0.95
"""A GP must bring the error below this share of the linear model's, and trains below that share of
the better of the two."""


class Selection(NamedTuple):
    chosen: Calibrated
    linear: Calibrated | None
    """A linear model with the same lags, unless the chosen model is linear itself."""
    trials: tuple[Trial, ...]
    """The chosen one first, and then by error."""
    excitation: Excitation | None = None
    unstable_pole: float | None = None
    """The magnitude of the chosen model's largest pole, if that is clearly above 1."""

    @classmethod
    def assess(
        cls,
        chosen: Calibrated,
        linear: Calibrated | None,
        trials: tuple[Trial, ...],
        samples: Samples,
    ) -> "Selection":
        """Make a selection, with the limits of the model that its training samples show."""
        pole = find_unstable_pole(chosen.model, (linear or chosen).model, samples)
        return cls(chosen, linear, trials, Excitation.measure(samples), pole)


def search(samples: Samples, request: Request) -> tuple[Selection | None, tuple[str, ...]]:
    """Return the selection and any warnings. It is None if the samples are too few for a trial."""
    samples = mask_outliers(samples)
    lengths = Segments.within(samples.usable(0), max(samples.size, 1)).lengths
    typical = np.median(lengths.repeat(lengths)) if len(lengths) else 0
    window = max(
        min(request.max_lag, int(typical) // 4) * request.is_open, request.longest_given, 1
    )
    if samples.usable(window).sum() < LEAST_SAMPLES:
        return None, ()
    folds = _folds_for(samples, window)
    first_lags, cautions = Delays((1,) * samples.u.shape[1], ())
    if request.inputs is None:
        first_lags, cautions = find_delays(samples, folds.times, window, request.max_lag)
    linear, with_gp = _small_models(folds, request, first_lags, window)

    best_linear, best_gp = min(linear, key=error_of), min(with_gp, key=error_of)
    gains = GP_MARGIN * best_linear.errors - best_gp.errors
    standard_error = gains.std(ddof=1) / FOLDS**0.5
    small = best_gp if gains.mean() > standard_error else best_linear
    trains = _trains(folds, request.for_trains(first_lags, window), best_linear.errors[-1])
    chosen: Candidate | TrainCandidate
    if trains and error_of(trains[0]) < TRAIN_MARGIN * small.errors[-1]:
        chosen, model = trains[0], folds.finish_trains(trains[0])
    else:
        chosen, model = small, folds.finish(small)
    fallback = None if chosen is best_linear else folds.finish(folds.linear(model.model.lags))
    tried: list[Candidate | TrainCandidate] = [*linear, *with_gp, *trains]
    tried.sort(key=lambda each: (each is not chosen, error_of(each)))
    return Selection.assess(model, fallback, tuple(each.trial for each in tried), samples), cautions


def fit_without_trials(samples: Samples, lags: Lags, measured: Range) -> Selection:
    """Fit one step ahead, as the samples are too few to hold any out. Add a GP if there is room."""
    times = lags.complete(samples)
    trainer = Trainer(samples, Segments(times, np.ones_like(times)), measured.widen(2))
    X, y = trainer.table(lags)
    has_room = len(y) > 2 * X.shape[1] + 2
    simulator = trainer.fit_one_step(lags, Features.linear(X, 0.0 if has_room else RIDGES[-1]), 1.0)
    scales = np.sqrt(simulator.noise)
    if has_room:
        features = simulator.features.with_a_gp(
            X, (y - simulator.stepper()(X)) / scales, np.eye(X.shape[1])
        )
        simulator = trainer.fit_one_step(lags, features, 1.0)
    chosen = Calibrated(trainer.with_spread(simulator, 1.0, scales), Horizons.plain(y.shape[1]))
    return Selection(chosen, None, (), Excitation.measure(samples))


def refit_weights(selection: Selection, samples: Samples) -> Selection:
    """The same model, with its weights fitted to more samples."""
    model, samples = selection.chosen.model, mask_outliers(samples)
    if not isinstance(model, Simulator) or not selection.trials:
        return selection
    if samples.usable(model.lags.longest).sum() < LEAST_SAMPLES:
        return selection
    folds = _folds_for(samples, max(model.lags.longest, 1))
    chosen = folds.finish(folds.retry(model, selection.trials[0]))
    fallback = folds.finish(folds.linear(model.lags)) if selection.linear else None
    return Selection.assess(chosen, fallback, selection.trials, samples)


def _folds_for(samples: Samples, window: int) -> CrossValidation:
    """The folds score by free runs, unless feedback makes those favour a wrong model."""
    folds = CrossValidation(samples, window)
    if needs_feedback_to_be_stable(samples, window, folds.limits):
        return CrossValidation(samples, window, by_one_step=True, whitens=True)
    if is_noise_fed_back(samples, folds.times, window):
        return CrossValidation(samples, window, by_one_step=True)
    return folds


def _small_models(
    folds: CrossValidation, request: Request, first_lags: Listed, window: int
) -> tuple[list[Candidate], list[Candidate]]:
    """The linear trials, and those with a GP."""
    n_outputs, most = folds.samples.y.shape[1], len(folds.times) // SAMPLES_PER_COLUMN

    def affordable(family: list[Lags], most: int) -> list[Lags]:
        sizes = {lags: lags.n_columns(n_outputs) for lags in family}
        return [lags for lags in sizes if sizes[lags] <= max(most, min(sizes.values()))]

    at_once = tuple(min(lag, 1) for lag in first_lags)
    family = [
        lags
        for own in (first_lags, at_once)
        for lags in request.families(LINEAR_ORDERS, own, window)
    ]
    plain = [folds.linear(lags) for lags in affordable(family, most)]
    linear = plain + [
        folds.linear(each.lags, ridge) for each in _best(plain, 3) for ridge in RIDGES
    ]
    steadiest = min(linear, key=error_of)
    is_needed = error_of(steadiest) < RIDGE_MARGIN * min(map(error_of, plain))
    ridge = steadiest.trial.ridge * is_needed
    if folds.by_one_step and not is_needed:
        # Under feedback the columns nearly repeat each other, so a ridge that hardly changes the
        # errors one step ahead can move the poles far.
        linear = plain
    linear += [tuned for each in _best(linear, N_TUNED) for tuned in folds.tune(each)]

    # A nonlinear plant can hide its first lags from the test for dead time.
    family = [*request.families(GP_ORDERS, first_lags, window), min(linear, key=error_of).lags]
    family += request.families(GP_ORDERS[-2:], at_once, window)
    with_gp = [
        folds.with_a_gp(lags, False, ridge)
        for lags in affordable(family, min(MOST_GP_COLUMNS, most))
    ]
    with_steps = [m for m in with_gp if max(map(len, (m.lags.outputs, *m.lags.inputs))) > 1]
    with_gp += [folds.with_a_gp(each.lags, True, ridge) for each in _best(with_steps, 2)]
    return linear, with_gp + [
        tuned for each in _best(with_gp, N_TUNED) for tuned in folds.tune(each)
    ]


def _trains(
    folds: CrossValidation, family: list[Lags], linear_error: float
) -> list[TrainCandidate]:
    """Try trains, and sort them by error. Tuning is costly, so only the best lags get it, and only
    if trains help at all."""
    if len(folds.times) < SAMPLES_PER_TRAIN * folds.samples.y.shape[1]:
        return []
    by_lags = sorted(map(folds.with_trains, family), key=lambda shapes: min(map(error_of, shapes)))
    found = [each for shapes in by_lags for each in shapes]
    if min(map(error_of, found)) < linear_error:
        found += [tuned for each in by_lags[0] if (tuned := folds.tune_trains(each)) is not each]
    return sorted(found, key=error_of)


def _best(candidates: list[Candidate], count: int) -> list[Candidate]:
    return sorted(candidates, key=error_of)[:count]


def mask_outliers(samples: Samples) -> Samples:
    """Replace outliers by missing values."""

    def screened(columns: Floats) -> Floats:
        middle, radius = np.reshape([find_fence(column) for column in columns.T], (-1, 2)).T
        return np.where(abs(columns - middle) > radius, np.nan, columns)

    return samples._replace(u=screened(samples.u), y=screened(samples.y))
