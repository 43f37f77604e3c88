"""A TNIF's whole state, in the user's own units: the posterior, and the tuning that it rests on."""

import uuid
from typing import NamedTuple

from tnkalman.backends import NUMPY, Backend
from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.prior_mean import prior_mean
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import missed_covariance, shortfall
from tnkalman.filters.information.feature_map import FeatureMap
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import prior_estimate
from tnkalman.filters.information.tuning.stream import Tuning, end_block, latest
from tnkalman.filters.information.waiting import Waiting
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.filters.streaming import NO_ROWS
from tnkalman.validation import Floats, Mask

UNKNOWN = 0.75
"""The share of a variance without which the std is less than half."""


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

    def backend(self, ops: Backend, settings: InformationSettings) -> Backend:
        """Each search changes the shapes, which jax would have to compile for a few blocks' use."""
        return NUMPY if settings.changes_its_train and self.tuning.is_searching else ops

    def advance(
        self, ops: Backend, settings: InformationSettings, new: Measurements
    ) -> tuple["InformationState", Prediction, str]:
        """The state after some of these rows, each one's prediction from before it, and any
        complaint of rows beyond the basis. A row's noise is 0 if it is to be learnt."""
        (tuning, posterior), feature_map = self, self.tuning.feature_map
        X, y, noise = (column[: posterior.room(settings)] for column in new)
        rows, missed = feature_map.rows(X, y, tuning.noise_of(noise))
        if not (is_safe := rows.are_within_range)[0]:
            return self, NO_ROWS, ""
        rows = rows if is_safe.all() else rows.first(int(is_safe.argmin()))
        origins, own_ops = posterior.origins or (uuid.uuid4().hex,), self.backend(ops, settings)
        posterior, made = posterior._replace(origins=origins).with_rows(own_ops, settings, rows)
        X, y, noise, beyond = (each[: len(made.mean)] for each in (X, y, noise, missed.variance))
        beyond = beyond + self._unseen_variance(X, in_turn=True)
        made = Prediction(made.mean + prior_mean(feature_map.basis, X), made.variance + beyond)

        complaint = "" if settings.widens else missed.complaint
        if settings.tunes:
            tuning = tuning.with_rows(Measurements(X, y, noise))
        if posterior.room(settings):
            return InformationState(tuning, posterior), made, complaint
        if settings.tunes:
            tuning, estimate, of_block = end_block(own_ops, settings, tuning, posterior)
            complaint = complaint or of_block
        else:
            estimate = posterior.absorb_waiting(own_ops, settings)
        own_ops = self._replace(tuning=tuning).backend(ops, settings)
        posterior = InformationPosterior.of(own_ops, estimate, origins)
        return InformationState(tuning, posterior), made, complaint

    def predict(self, ops: Backend, X: Floats) -> Prediction:
        feature_map = self.tuning.feature_map
        mean, variance = self.waiting.current.predict(ops, feature_map.features(X))
        return Prediction(mean + prior_mean(feature_map.basis, X), variance + self._beyond(X))

    def is_unknown_at(self, X: Floats) -> Mask:
        """Whether most of a row's std is for its distance from all rows, and not the Gaussian's."""
        beyond = self._beyond(X)
        return beyond > UNKNOWN * self.predict(NUMPY, X).variance if beyond.any() else beyond > 0

    def covariance(self, ops: Backend, X: Floats) -> Floats:
        feature_map = self.tuning.feature_map
        within = self.waiting.current.covariance(ops, feature_map.features(X))
        result = within + missed_covariance(basis := feature_map.basis, X)
        if isinstance(basis, LearntBasis) and len(self.tuning.ground.box):
            result += self.tuning.ground.covariance(basis, self._waiting_inputs, X)
        return result

    def _beyond(self, X: Floats) -> Floats:
        missed = shortfall(self.tuning.feature_map.basis, X).variance
        return missed + self._unseen_variance(X, in_turn=False)

    def _unseen_variance(self, X: Floats, in_turn: bool) -> Floats | float:
        basis, ground = self.tuning.feature_map.basis, self.tuning.ground
        if isinstance(basis, LearntBasis) and len(ground.box):
            return ground.variance(basis, self._waiting_inputs, X, in_turn)
        return 0.0

    @property
    def _waiting_inputs(self) -> Floats:
        return latest(self.tuning.rows, len(self.waiting.y)).X
