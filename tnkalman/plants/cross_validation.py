"""Trials of plant models. Each is fitted without one quarter of the samples, and then simulates
that quarter. All simulate the same samples, from the same starts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.plants.coloured_noise import whitened_variances
from tnkalman.plants.free_runs import Range
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.lags import Lags
from tnkalman.plants.nonlinearity import Nonlinearity, tune_kernel
from tnkalman.plants.plant import Calibrated
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.simulator import Features, Simulator
from tnkalman.plants.train_simulator import TrainSimulator
from tnkalman.plants.training import Trainer, Tunable
from tnkalman.validation import Floats

FOLDS = 4
LONGEST_HORIZON = 1000
PRIOR_SCALES = 1.0, 0.1
ONE_STEP_WEIGHTS = 0.1, 0.01, 0.001, 1e-5
TRAIN_SHAPES = (4, 3), (7, 5)
"""Sites and rank: for a nonlinearity in few directions, and for one in many."""
TRAIN_ROUNDS, WORTH_A_ROUND = 4, 0.97
ASTRAY = 2.0
TRIAL_MARGIN = 2.0
"""In trials, a run is held within this many times the outputs' range of that range."""


class Trial(NamedTuple):
    """One row of the summary: a model that was tried, and its error."""

    outputs: str
    inputs: str
    model: str
    ridge: float
    prior_scale: float
    """The factor on the variance of a GP's prior."""
    on_differences: bool
    """Whether the GP also reads the steps between lags, which show a speed."""
    one_step_weight: float | None
    """The weight of the one-step errors in tuning to free runs, or None if it was not tuned."""
    error: float
    """The RMSE of the held-out runs over the output's standard deviation, averaged over quarters
    and outputs."""


class Candidate(NamedTuple):
    """A trial of a model that is linear in its weights, with all that went into it."""

    trial: Trial
    scales: Floats
    """Each output's one-step error under the linear model, which is the unit of the GP's prior."""
    by_fold: list[Simulator]
    errors: Floats
    """The error on each held-out quarter."""

    @property
    def lags(self) -> Lags:
        return self.by_fold[0].lags


class TrainCandidate(NamedTuple):
    """Trains cost too much for more than one fold, so only the last quarter is held out."""

    trial: Trial
    model: TrainSimulator


class CrossValidation:
    def __init__(
        self, samples: Samples, window: int, by_one_step: bool = False, whitens: bool = False
    ) -> None:
        """In a closed loop the input gives the noise away, which flatters a wrong model's free run,
        and an unstable plant's run leaves the record. Trials are then scored `by_one_step`, and not
        tuned to runs. With `whitens`, those errors count only as far as their past leaves them."""
        self.by_one_step, self.whitens = by_one_step, whitens
        self.samples, self.times = samples, np.flatnonzero(samples.usable(window))
        measured = samples.y[self.times]
        extent = Range(measured.min(axis=0), measured.max(axis=0))
        self.limits = extent.widen(TRIAL_MARGIN)
        self.spread = np.maximum(measured.std(axis=0), 1e-9 * extent.width)
        quarters = [
            np.isin(np.arange(samples.size), part) for part in np.array_split(self.times, FOLDS)
        ]
        pieces = [Segments.within(mask, samples.size) for mask in quarters]
        self.held_out = [self._trainer_on([piece]) for piece in pieces]
        self.rests = [self._trainer_on(pieces[:k] + pieces[k + 1 :]) for k in range(FOLDS)]
        self.whole = self._trainer_on(pieces)

    def linear(self, lags: Lags, ridge: float = 0.0) -> Candidate:
        features = Features.linear(lags.table(self.samples, self.times), ridge)
        trial = Trial(*lags.format(), "linear", ridge, 1.0, False, None, np.inf)
        return self._one_step(trial, lags, features, self._scales(lags, features))

    def with_a_gp(self, lags: Lags, on_differences: bool, ridge: float) -> Candidate:
        """Try a GP at each scale of its prior, and return the better trial."""
        X, y = self.whole.table(lags)
        arx = self.whole.fit_one_step(lags, Features.linear(X, ridge), 1.0)
        scales = np.sqrt(arx.noise)
        coordinates = lags.with_differences(y.shape[1]) if on_differences else np.eye(X.shape[1])
        features = arx.features.with_a_gp(X, (y - arx.stepper()(X)) / scales, coordinates)
        trials = (
            Trial(*lags.format(), "GP", ridge, prior_scale, on_differences, None, np.inf)
            for prior_scale in PRIOR_SCALES
        )
        return min(
            (self._one_step(trial, lags, features, scales) for trial in trials), key=error_of
        )

    def retry(self, model: Simulator, trial: Trial) -> Candidate:
        """A trial from an earlier search, with the same GP. The linear part is made anew, since it
        lacks any input that had not moved by then."""
        lags, untuned = model.lags, trial._replace(one_step_weight=None)
        linear = Features.linear(self.whole.table(lags)[0], trial.ridge)
        features, scales = model.features.with_linear_part(linear), self._scales(lags, linear)
        candidate = self._one_step(untuned, lags, features, scales)
        return min(
            [candidate, *(self.tune(candidate) if trial.one_step_weight else ())], key=error_of
        )

    def tune(self, candidate: Candidate) -> list[Candidate]:
        """Tune with ever less weight on the one-step errors, for as long as that helps."""
        found = [candidate]
        for weight in ONE_STEP_WEIGHTS if self._can_tune(candidate.by_fold[0].weights.size) else ():
            pairs = zip(self.rests, found[-1].by_fold)
            by_fold = [
                rest.tune(start, candidate.trial.prior_scale, candidate.scales, weight)
                for rest, start in pairs
            ]
            trial = candidate.trial._replace(one_step_weight=weight)
            found.append(self._score(candidate._replace(trial=trial, by_fold=by_fold)))
            if error_of(found[-1]) > 1.02 * error_of(found[-2]):
                break
        return found[1:]

    def finish(self, candidate: Candidate) -> Calibrated:
        """The model fitted to all samples, and its calibration from the held-out runs."""
        first, prior = candidate.by_fold[0], (candidate.trial.prior_scale, candidate.scales)
        simulator = self.whole.fit_one_step(first.lags, first.features, candidate.trial.prior_scale)
        for weight in ONE_STEP_WEIGHTS:
            if weight >= (candidate.trial.one_step_weight or np.inf):
                simulator = self.whole.tune(simulator, *prior, weight)
        simulator = self._unless_astray(simulator, candidate.by_fold, candidate.trial)
        trials = [
            (rest.with_spread(fitted, *prior), held_out.segments)
            for rest, fitted, held_out in zip(self.rests, candidate.by_fold, self.held_out)
        ]
        horizons = Horizons.measure(trials, self.samples, self.limits, LONGEST_HORIZON)
        return Calibrated(self.whole.with_spread(simulator, *prior), horizons)

    def with_trains(self, lags: Lags) -> list[TrainCandidate]:
        """Try a train of each shape."""
        rest, found = self.rests[-1], []
        X, y = rest.table(lags)
        linear_part = rest.fit_one_step(lags, Features.linear(X), 1.0)
        left = (y - linear_part.stepper()(X)).T
        kernels = [tune_kernel(X, own) for own in left]
        for n_sites, rank in TRAIN_SHAPES:
            nonlinearities = tuple(
                Nonlinearity.start(X, own, kernel, n_sites, rank)
                for own, kernel in zip(left, kernels)
            )
            trial = Trial(
                *lags.format(),
                f"train of rank {rank} on {nonlinearities[0].axes.shape[1]} axes",
                0.0,
                1.0,
                False,
                None,
                np.inf,
            )
            found.append(self._score_trains(trial, rest.with_trains(linear_part, nonlinearities)))
        return found

    def tune_trains(self, candidate: TrainCandidate) -> TrainCandidate:
        """Tune in rounds, for as long as the held-out run improves."""
        trial = candidate.trial._replace(one_step_weight=ONE_STEP_WEIGHTS[2])
        for _ in range(TRAIN_ROUNDS * self._can_tune(len(candidate.model.core_weights[0]))):
            before, after = (
                candidate,
                self._score_trains(trial, self.rests[-1].tune_trains(candidate.model)),
            )
            candidate = min(before, after, key=error_of)
            if error_of(after) > WORTH_A_ROUND * error_of(before):
                break
        return candidate

    def finish_trains(self, candidate: TrainCandidate) -> Calibrated:
        def with_spread(trainer: Trainer, model: TrainSimulator) -> TrainSimulator:
            return model._replace(
                linear_part=trainer.with_spread(model.linear_part, 1.0, np.sqrt(model.noise))
            )

        trials = [(with_spread(self.rests[-1], candidate.model), self.held_out[-1].segments)]
        horizons = Horizons.measure(trials, self.samples, self.limits, LONGEST_HORIZON)
        if candidate.trial.one_step_weight:
            model = self.whole.tune_trains(candidate.model)
        else:
            model = self.whole.with_trains(*candidate.model)
        model = self._unless_astray(model, [candidate.model], candidate.trial)
        return Calibrated(with_spread(self.whole, model), horizons)

    def _unless_astray(self, final: Tunable, tried: Sequence[Tunable], trial: Trial) -> Tunable:
        """The model fitted to all samples has had no trial, and no run longer than a quarter. Near
        an integrator its pole can slip past 1. If it runs the whole record far worse than the
        models that were tried, the best of those takes its place."""
        if self.by_one_step:
            return final
        usable = np.isin(np.arange(self.samples.size), self.times)
        record = self._trainer_on([Segments.within(usable, self.samples.size)])
        if (error := self._error(record, final)) <= ASTRAY * trial.error:
            return final
        errors = [self._error(record, model) for model in tried]
        return tried[int(np.argmin(errors))] if error > ASTRAY * np.median(errors) else final

    def _can_tune(self, n_weights: int) -> bool:
        return not self.by_one_step and self.whole.can_tune(n_weights)

    def _scales(self, lags: Lags, linear: Features) -> Floats:
        return np.sqrt(self.whole.fit_one_step(lags, linear, 1.0).noise)

    def _one_step(self, trial: Trial, lags: Lags, features: Features, scales: Floats) -> Candidate:
        by_fold = [
            trainer.fit_one_step(lags, features, trial.prior_scale) for trainer in self.rests
        ]
        return self._score(Candidate(trial, scales, by_fold, np.empty(0)))

    def _score(self, candidate: Candidate) -> Candidate:
        errors = np.array(list(map(self._error, self.held_out, candidate.by_fold)))
        return candidate._replace(
            trial=candidate.trial._replace(error=float(errors.mean())), errors=errors
        )

    def _score_trains(self, trial: Trial, model: TrainSimulator) -> TrainCandidate:
        return TrainCandidate(trial._replace(error=self._error(self.held_out[-1], model)), model)

    def _error(self, trainer: Trainer, model: Simulator | TrainSimulator) -> float:
        if self.by_one_step:
            X, y = trainer.table(model.lags)
            errors = y - model.stepper()(X)
        else:
            errors = trainer.errors(model)[trainer.segments.inside]
        squares = (
            whitened_variances(errors, trainer.times)
            if self.whitens
            else np.mean(errors**2, axis=0)
        )
        return float(np.mean(np.sqrt(squares) / self.spread))

    def _trainer_on(self, parts: list[Segments]) -> Trainer:
        segments = Segments(*map(np.concatenate, zip(*parts)))
        return Trainer(self.samples, segments, self.limits, self.whitens)


def error_of(candidate: Candidate | TrainCandidate) -> float:
    return candidate.trial.error
