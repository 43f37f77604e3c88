"""What a `NARX` has learnt, and how samples add to that: by its regressor, and by a search."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone

from tnkalman.errors import warn
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.estimators.signals import Signals
from tnkalman.plants.candidates import Request
from tnkalman.plants.cross_validation import Trial
from tnkalman.plants.excitation import find_first_moves
from tnkalman.plants.free_runs import Range
from tnkalman.plants.lags import Lags, check_input_lags, check_output_lags
from tnkalman.plants.lazy_selection import LazySelection, resolve_selection
from tnkalman.plants.plant import Plant
from tnkalman.plants.samples import Samples
from tnkalman.plants.search import LEAST_SAMPLES, Selection, refit_weights, search
from tnkalman.storage import require_shapes
from tnkalman.tables import Text, table
from tnkalman.validation import Floats, integer

KEPT_SAMPLES = 30_000
COMMIT_SAMPLES = 256
GROWTH = 1.5
_SETTINGS = tuple(TensorGPRegressor().get_params())


@dataclass(frozen=True, eq=False)
class Identified:
    signals: Signals
    lags: Lags
    regressor: TensorGPRegressor
    history: Samples
    """The latest samples: for the next call's lags, for searches, and for checks on runs."""
    measured: Range
    n_samples: int = 0
    selection: Selection | LazySelection | None = None
    n_searched: int = 0
    """The number of samples when the plant's model was last fitted."""
    is_record_closed: bool = False
    """Whether the next sample starts another experiment."""

    @property
    def has_learnt(self) -> bool:
        return bool(np.all(getattr(self.regressor, "n_samples_seen_", 0)))

    @property
    def next_age(self) -> int:
        return (
            0 if self.is_record_closed or not self.history.size else int(self.history.age[-1]) + 1
        )

    @property
    def n_usable(self) -> int:
        """The kept samples that lack nothing for their lags."""
        return int(self.history.usable(max(self.lags.longest, 1)).sum())

    @property
    def plant(self) -> Plant:
        assert self.selection
        return Plant(*resolve_selection(self.selection)[:2], self.measured)

    def warn_of_new_inputs(self, samples: Samples) -> None:
        """Name each input that the plant's model was not fitted to the like of."""
        assert self.selection
        if excitation := resolve_selection(self.selection).excitation:
            self._warn_of(excitation.find_novelties(samples))

    def warn_of_first_moves(self, samples: Samples) -> None:
        """The regressor widens its intervals by the distance from its rows, but it has no scale for
        an input that never moved."""
        if self.history.size == self.n_samples:
            self._warn_of(find_first_moves(self.history, samples))

    def _warn_of(self, novelties: dict[int, str]) -> None:
        labels = self.signals.u.labels
        for k, novelty in novelties.items():
            if self.lags.inputs[k]:
                warn(
                    f"Input {repr(labels[k]) if labels else k} {novelty}. The model cannot know "
                    "the plant's response to that, and may err by more than its intervals allow."
                )

    def warn_if_unstable(self) -> None:
        assert self.selection
        if pole := resolve_selection(self.selection).unstable_pole:
            warn(
                f"The plant's model is unstable: it has a pole of magnitude {pole:.4g}. Without a "
                "controller, any error in a free run grows by that factor at each sample. Use "
                "predict(steps=k) for a short horizon, or step dynamics() under a controller."
            )

    @property
    def is_tried(self) -> bool:
        """Whether the plant's model comes from a search, or will."""
        if isinstance(pending := self.selection, LazySelection):
            is_long = pending.samples.usable(max(self.lags.longest, 1)).sum() >= LEAST_SAMPLES
            return bool(is_long) and not pending.request.is_open
        return bool(pending and pending.trials)

    def with_samples(self, samples: Samples) -> "Identified":
        """Add the samples to the history, without learning them."""
        kept = slice(-max(KEPT_SAMPLES, self.lags.longest), None)
        return replace(
            self,
            history=self.history.followed_by(samples).take(kept),
            measured=self.measured.include(samples.y),
            n_samples=self.n_samples + samples.size,
            is_record_closed=False,
        )

    def summary(self) -> Text:
        outputs, inputs = self.lags.format()
        head = f"output lags: {outputs}\ninput lags: {inputs}"
        if not (trials := resolve_selection(self.selection).trials if self.selection else ()):
            return Text(head)
        header = "output lags", "input lags", "model", "reads", "fitted to", "held-out error"
        listed = table(header, [_describe(trial) for trial in trials])
        return Text(f"{head}\nchosen at {self.n_searched:,} samples: the first of\n{listed}")

    def settle(self) -> Self:
        """Resolve a lazy search that has already run, so that a checkpoint holds its result."""
        if isinstance(self.selection, LazySelection):
            return replace(self, selection=self.selection.settle())
        return self

    def check(self) -> Self:
        """Check that the fields of a loaded model fit together."""
        if not isinstance(self.regressor, TensorGPRegressor):
            raise ValueError("its NARX has no regressor")
        integer(self.n_samples, "the count of samples", self.history.size)
        size, (n_inputs, n_outputs) = self.history.size, (each.width or 0 for each in self.signals)
        require_shapes(
            "the history",
            *zip(self.history, [(size, n_inputs), (size, n_outputs), (size,)]),
            *((bound, (n_outputs,)) for bound in self.measured),
        )
        if self.has_learnt:
            X = np.zeros((1, self.lags.n_columns(n_outputs)))
            self.regressor.predict(X)
            if isinstance(self.selection, Selection) and self.selection.excitation:
                self.selection.excitation.require_inputs(n_inputs)
            if not isinstance(self.selection, LazySelection):
                self.plant.chosen.model.variances(X)
        elif self.history.usable(self.lags.longest).any():
            raise ValueError("its NARX has samples that its regressor has not learnt")
        return self


class Procedure:
    """A `NARX`'s parameters, checked against its signals."""

    def __init__(self, params: dict[str, Any], signals: Signals) -> None:
        if not isinstance(params["regressor"], TensorGPRegressor | None):
            raise TypeError(f"regressor must be a TensorGPRegressor, got {params['regressor']!r}")
        self.signals, self.settings = signals, params["regressor"] or TensorGPRegressor()
        self.request = Request(
            check_output_lags(params["output_lags"]),
            check_input_lags(params["input_lags"], signals.u.width or 0),
            integer(params["max_lag"], "max_lag"),
        )
        self.first_lags = self.request.first_lags(signals.u.width or 0)
        if not self.first_lags.n_columns(1):
            raise ValueError("input_lags and output_lags are both empty")
        if self.request.is_open and np.iterable(self.settings.lengthscale):
            raise ValueError('with "auto" lags, the regressor\'s lengthscale must be one number')

    def unfitted(self) -> Identified:
        u, y = (np.empty((0, signal.width or 0)) for signal in self.signals)
        unknown = Range(np.full(y.shape[1], np.inf), np.full(y.shape[1], -np.inf))
        history = Samples.of_one_experiment(u, y)
        return Identified(self.signals, self.first_lags, self._new_regressor(), history, unknown)

    def fit(self, samples: Samples) -> Identified:
        fitted = self.refit(self.unfitted().with_samples(samples), samples)
        if not fitted.has_learnt:
            raise ValueError(
                f"a lag of {fitted.lags.longest} needs more than {fitted.lags.longest} samples in "
                f"a row with none missing, and this record has {samples.size} in all"
            )
        return fitted

    def advance(self, fitted: Identified, samples: Samples) -> Identified:
        """Learn some leading samples. The plant's model is fitted again whenever the samples have
        grown by half: by a search, or without `auto_refit` only in its weights. Until enough
        samples are usable for a trial, it follows every sample.

        While every sample is kept, a search for lags depends on nothing else. So of those that fall
        within one call only the last is made, and the result is as if all had been.
        """
        due, end = _next_search(fitted.n_searched), fitted.n_samples + samples.size
        searches = self.settings.auto_refit or not fitted.is_tried
        if searches and self.request.is_open and due <= min(end, KEPT_SAMPLES):
            while self.settings.auto_refit and _next_search(due) <= min(end, KEPT_SAMPLES):
                due = _next_search(due)
            fitted = fitted.with_samples(samples.take(slice(max(due - fitted.n_samples, 1))))
            return self.refit(fitted, fitted.history)
        count = min(max(due - fitted.n_samples, 1), COMMIT_SAMPLES)
        n_lacking = 0 if fitted.is_tried else LEAST_SAMPLES - fitted.n_usable
        if n_lacking > 0:
            count = min(count, n_lacking)
        fitted = self._learn(fitted, samples.take(slice(count)))
        if fitted.n_samples >= due and searches:
            return self.refit(fitted, fitted.history, keep_regressor=True)
        if fitted.n_samples >= due and fitted.selection:
            selection = refit_weights(resolve_selection(fitted.selection), fitted.history)
            return replace(fitted, selection=selection, n_searched=fitted.n_samples)
        return replace(fitted, selection=self._pending(fitted)) if n_lacking > 0 else fitted

    def refit(
        self, fitted: Identified, samples: Samples, keep_regressor: bool = False
    ) -> Identified:
        """Search, and fit a new regressor unless the old one is to be kept and has the lags."""
        selection, cautions = (
            search(fitted.history, self.request) if self.request.is_open else (None, ())
        )
        for caution in cautions:
            warn(caution)
        lags, regressor = (
            selection.chosen.model.lags if selection else self.first_lags,
            fitted.regressor,
        )
        if not keep_regressor or lags != fitted.lags:
            regressor, (X, y, weights) = self._new_regressor(), _rows(lags, samples, samples.size)
            if weights.any():
                regressor.fit(X, y, weights)
        fitted = replace(fitted, lags=lags, regressor=regressor, n_searched=fitted.n_samples)
        return replace(fitted, selection=selection or self._pending(fitted))

    def refit_now(self, fitted: Identified) -> Identified:
        """The regressor may know more than the samples that are kept, so it stays if it can."""
        after = self.refit(fitted, fitted.history, keep_regressor=True)
        if after.regressor is fitted.regressor:
            return replace(after, regressor=self._with_settings(fitted.regressor).refit())
        return after

    def _pending(self, fitted: Identified) -> LazySelection | None:
        if not fitted.has_learnt:
            return None
        request = (
            self.request if self.request.is_open else Request(*fitted.lags, self.request.max_lag)
        )
        return LazySelection(fitted.history, request, fitted.measured)

    def _learn(self, fitted: Identified, samples: Samples) -> Identified:
        before = fitted.history.take(slice(max(fitted.history.size - fitted.lags.longest, 0), None))
        regressor = self._with_settings(fitted.regressor)
        regressor.partial_fit(*_rows(fitted.lags, before.followed_by(samples), samples.size))
        return replace(fitted.with_samples(samples), regressor=regressor)

    def _with_settings(self, regressor: TensorGPRegressor) -> TensorGPRegressor:
        """A copy that has the settings as they are now."""
        result = copy.copy(regressor)
        result.__dict__.update({name: getattr(self.settings, name) for name in _SETTINGS})
        result.criterion = result.criterion or "blocked_cv"
        return result

    def _new_regressor(self) -> TensorGPRegressor:
        return clone(self.settings).set_params(criterion=self.settings.criterion or "blocked_cv")


def _describe(trial: Trial) -> tuple[str, str, str, str, str, float]:
    model = trial.model + f" with prior scale {trial.prior_scale:g}" * (trial.model == "GP")
    model += f", ridge {trial.ridge:g}" * bool(trial.ridge)
    weight, reads = (
        trial.one_step_weight,
        "lags and their steps" if trial.on_differences else "lags",
    )
    goal = "one step" if weight is None else f"free runs + {weight:g} one step"
    return trial.outputs, trial.inputs, model, reads, goal, trial.error


def _next_search(n_samples: int) -> int:
    return max(int(GROWTH * n_samples), LEAST_SAMPLES)


def _rows(lags: Lags, samples: Samples, count: int) -> tuple[Floats, Floats, Floats]:
    """X, y and weights for the last samples. One that lacks anything has a weight of zero, so the
    regressor's row numbers are those of the samples."""
    first, times = samples.size - count, lags.complete(samples)
    times = times[times >= first]
    n_outputs = samples.y.shape[1]
    X, y = np.zeros((count, lags.n_columns(n_outputs))), np.zeros((count, n_outputs))
    weights, rows = np.zeros(count), times - first
    X[rows], y[rows], weights[rows] = lags.table(samples, times), samples.y[times], 1.0
    return X, y[:, 0] if n_outputs == 1 else y, weights
