"""A TNIF's whole state, in the user's own units: the posterior, and the tuning that it rests on."""

import uuid
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import Shortfall, missed_covariance, shortfall
from tnkalman.errors import NonFiniteError
from tnkalman.filters.information.conditioning import Explained
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.periods import period_of_each
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import SEARCHES, InformationSettings
from tnkalman.filters.information.step import prior_estimate
from tnkalman.filters.information.tuning.first_basis import blank_basis
from tnkalman.filters.information.tuning.state import Reason, Tuning
from tnkalman.filters.information.tuning.stream import end_block
from tnkalman.filters.information.waiting import Waiting
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.filters.streaming import NO_ROWS
from tnkalman.pauses import Work, run_to_end
from tnkalman.reading import Labels
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.stacking import StackedFeatures
from tnkalman.validation import Floats


class Sighting(NamedTuple):
    """All that a state makes of some rows before it knows their targets."""

    features: StackedFeatures
    missed: Shortfall
    offset: Floats | float
    """The prior mean."""
    beyond: Floats
    """The variance for the rows' distance from the basis's range and from all rows."""
    loadings: Floats
    """The rows' loadings on the blind spots."""
    explained: Explained | None
    """What the waiting rows explain of these."""

    def in_users_units(self, made: Prediction) -> Prediction:
        return Prediction(np.array(made.mean + self.offset, ndmin=1), made.variance + self.beyond)


class InformationState(NamedTuple):
    tuning: Tuning
    posterior: InformationPosterior

    @classmethod
    def first(cls, settings: InformationSettings, basis: Basis, noise: float) -> "InformationState":
        feature_map = FeatureMap.of(basis)
        settings.require_room(feature_map.sizes)
        posterior = InformationPosterior.of(NUMPY, prior_estimate(settings, feature_map.sizes), ())
        return cls(Tuning.first(feature_map, noise), posterior)

    @property
    def waiting(self) -> Waiting:
        return self.posterior.waiting

    @property
    def n_waiting(self) -> int:
        return self.posterior.waiting.n_rows

    @property
    def n_rows(self) -> int:
        return self.tuning.n_rows(self.posterior)

    def n_inputs(self, settings: InformationSettings) -> int | None:
        """The number of inputs, or None if only the first rows will tell it."""
        is_blank = settings.learns_basis and not self.n_rows
        return settings.n_inputs if is_blank else self.tuning.feature_map.basis.n_inputs

    def shaped_for(
        self, settings: InformationSettings, X: Floats, labels: Labels | None = None
    ) -> "InformationState":
        """A filter that learns its basis finds the number of inputs in its first rows. If it is to
        learn those, their `labels` tell which are periodic."""
        if settings.periods and labels is not None and not self.n_rows:
            periods = period_of_each(settings.periods, X.shape[1], labels)
        elif X.shape[1] == self.tuning.feature_map.basis.n_inputs:
            return self
        else:
            periods = np.zeros(X.shape[1])
        return InformationState.first(settings, blank_basis(periods), self.tuning.noise)

    def backend(self, ops: Backend, settings: InformationSettings) -> Backend:
        """Each search changes the shapes, which jax would have to compile for a few blocks' use."""
        is_young = self.posterior.estimate.n_rows < SEARCHES[-1]
        return NUMPY if settings.changes_its_train and is_young else ops

    def sight(self, X: Floats, in_turn: bool = False) -> Sighting:
        """Work out up to a tile of rows to predict, or rows to learn `in_turn`. For one row, these
        are the same."""
        feature_map, X = self.tuning.feature_map, self.tuning.wrapped(X)
        features, missed = feature_map.features(X), shortfall(feature_map.basis, X)
        is_alone = len(X) == 1 or not in_turn
        explained = self.waiting.current.explain(NUMPY, features) if is_alone else None
        spots, outside = self.tuning.blind_spots, self.tuning.variance_outside_box(X, in_turn)
        loadings, beyond = spots.loadings(X), missed.variance if outside is None else outside
        if spots.are_open and is_alone:
            beyond = beyond + spots.variance(loadings)
        elif spots.are_open:
            beyond = beyond + spots.with_waiting(loadings, self.tuning.noise)[1]
        offset = prior_mean(feature_map.basis, X)
        return Sighting(features, missed, offset, beyond, loadings, explained)

    def advance(
        self,
        ops: Backend,
        settings: InformationSettings,
        new: Measurements,
        seen: Sighting | None = None,
    ) -> tuple["InformationState", Prediction, str]:
        """The state with some of these rows waiting, each one's prediction from before it, and any
        complaint of rows beyond the basis. A row's noise is 0 if it is to be learnt. A single row
        may have been `seen` already."""
        tuning, posterior = self
        if not posterior.estimate.n_rows:
            new = new.take(slice(1))
        new = Measurements(tuning.wrapped(new.X), *new[1:])
        if settings.tunes and (is_repeat := tuning.kept.find_repeats(tuning.waiting, new)).any():
            count = int(np.append(is_repeat != is_repeat[0], True).argmax())
            if is_repeat[0]:
                made = Prediction(*np.repeat(self.predict(new.X[:1], seen), count, axis=1))
                return self._replace(tuning=tuning.with_repeats(count)), made, ""
            new = new.take(slice(count))
        X, y, noise = new
        seen = seen or self.sight(X, in_turn=True)
        in_force = tuning.noise_of(noise) if settings.learns_noise else noise
        rows = WhitenedRows.new(seen.features, y - seen.offset, in_force + seen.missed.variance)
        prior = seen.explained.variance.prior if seen.explained else squared_norms(seen.features)
        if (count := rows.n_within_range(prior)) < len(y):
            safe = new.take(slice(count))
            return self.advance(ops, settings, safe) if count else (self, NO_ROWS, "")
        if not posterior.origins:
            posterior = posterior._replace(origins=(uuid.uuid4().hex,))
        posterior, made = posterior.with_rows(ops, settings, tuning.weighed(rows), seen.explained)
        tuning = tuning.with_waiting(new, seen.loadings) if settings.tunes else tuning
        after = InformationState(tuning, posterior)
        return after, seen.in_users_units(made), "" if settings.widens else seen.missed.complaint

    def with_all(
        self, ops: Backend, settings: InformationSettings, rows: Measurements
    ) -> "InformationState":
        """The state with these rows waiting, which an earlier state has accepted. One that would
        overflow in this state's units can be refused no more, and is left out."""
        state = self
        while (done := state.n_rows - self.n_rows) < len(rows.y):
            state, made, _ = state.advance(ops, settings, rows.take(slice(done, None)))
            if not len(made.mean):
                state = state._replace(tuning=state.tuning.without_a_row())
        return state

    def end_block(
        self, ops: Backend, settings: InformationSettings, reason: Reason | None = None
    ) -> Work["InformationState"]:
        """The state with no row waiting. Given a reason, it has searched too."""
        tuning, ops = self.tuning, self.backend(ops, settings)
        if settings.tunes:
            tuning, posterior = yield from end_block(ops, settings, *self, reason)
        else:
            posterior = yield from self.posterior.seen_whole(ops, settings)
            estimate = yield from posterior.absorbing(ops, settings)
            posterior = yield from InformationPosterior.building(ops, estimate, posterior.origins)
        return InformationState(tuning, posterior)

    @np.errstate(all="ignore")
    def after_all(self, settings: InformationSettings, rows: Measurements) -> "InformationState":
        """The state after all of these checked rows, on numpy and without pauses."""
        state = self
        while (done := state.n_rows - self.n_rows) < len(rows.y):
            block = rows.take(slice(done, done + state.posterior.room(settings)))
            state, made, _ = state.advance(NUMPY, settings, block)
            if not len(made.mean):
                raise NonFiniteError(f"y = {rows.y[done]:g} would make the filter's state overflow")
            if state.posterior.is_full(settings):
                state = run_to_end(state.end_block(NUMPY, settings))
        return state

    def predict(self, X: Floats, seen: Sighting | None = None) -> Prediction:
        seen = seen or self.sight(X)
        assert seen.explained
        return seen.in_users_units(seen.explained.prediction)

    def covariance(self, X: Floats) -> Floats:
        feature_map, spots = self.tuning.feature_map, self.tuning.blind_spots
        result = self.waiting.current.covariance(NUMPY, feature_map.features(X))
        if remainder := self.tuning.remainder():
            result += missed_covariance(feature_map.basis, remainder, X)
        loadings = spots.given_waiting(spots.loadings(X))
        return result + loadings @ loadings.T
