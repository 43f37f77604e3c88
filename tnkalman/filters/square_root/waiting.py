"""The rows that wait for their block to fill, and the posterior that counts them. All on numpy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Array
from tnkalman.filters.precision import PREDICTION_FLOOR
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import block_step, prediction, step
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.graphs import catalog
from tnkalman.graphs.block_catalog import PLAIN, WAITING_COVARIANCE
from tnkalman.graphs.operands import Operands
from tnkalman.validation import Floats


def empty_block(prior_factors: Sequence[Floats]) -> Block:
    return Block(tuple(np.empty((0, len(f))) for f in prior_factors), np.empty(0), np.empty(0))


def join_blocks(first: Block, second: Block, length: int) -> Block:
    """The first `length` rows of the two, as a copy."""
    room = min(length - len(first.y), len(second.y))

    def join(a: Floats, b: Floats) -> Floats:
        return np.concatenate([a, b[:room]])

    features = tuple(map(join, first.features, second.features))
    return Block(features, join(first.y, second.y), join(first.noise, second.noise))


def pad_block(rows: Block, length: int) -> Block:
    zeros = [np.zeros((length, site.shape[1])) for site in rows.features]
    return join_blocks(rows, Block(zeros, np.zeros(length), np.ones(length)), length)


class Posterior(NamedTuple):
    trains: State
    """The trains as of the last full block."""
    waiting: Block

    @property
    def n_waiting(self) -> int:
        return len(self.waiting.y)

    def absorb_waiting(self, settings: Settings) -> State:
        """The trains with the waiting rows taken in, as a short block."""
        if not self.n_waiting:
            return self.trains
        block = pad_block(self.waiting, settings.block)
        is_real = np.arange(settings.block) < self.n_waiting
        return step.step_on_block(NUMPY, settings, self.trains, block, is_real)[0]

    def see(self, settings: Settings) -> block_step.Seen:
        return block_step.see(NUMPY, settings, self.trains, pad_block(self.waiting, settings.block))

    def predict(self, settings: Settings, features: Sequence[Floats]) -> Prediction:
        """The trains' prediction, conditioned exactly on the waiting rows."""
        now = prediction.operands_at(NUMPY, self.trains, tuple(features))
        mean, variance = prediction.moments(now, PREDICTION_FLOOR * self.trains.peak_variance)
        if not self.n_waiting:
            return Prediction(mean, variance)
        if (a := settings.forgetting) < 1:
            n, of_prior = self.n_waiting, self._of_prior(now).number(catalog.PREDICTIVE_VARIANCE)
            mean, variance = (
                a ** (n / 2) * mean,
                block_step.age_covariance(a, n, n, variance, of_prior),
            )
        explained, whitened = self._explain(settings, now)
        variance = np.maximum(variance - (explained**2).sum(axis=0), 0.0)
        return Prediction(mean + whitened @ explained, variance)

    def covariance(self, settings: Settings, features: Sequence[Floats]) -> Floats:
        result = prediction.covariance(self.trains, tuple(features))
        if not self.n_waiting:
            return result
        if (a := settings.forgetting) < 1:
            of_prior = prediction.covariance(self._with_prior_root(), tuple(features))
            result = block_step.age_covariance(a, self.n_waiting, self.n_waiting, result, of_prior)
        now = prediction.operands_at(NUMPY, self.trains, tuple(features))
        prediction.moments(now, PREDICTION_FLOOR * self.trains.peak_variance)  # keeps v's digits
        explained, _ = self._explain(settings, now)
        return result - explained.T @ explained

    def _explain(self, settings: Settings, now: Operands) -> tuple[Floats, Floats]:
        """C^-1 times the waiting rows' covariance with those of `now`, and times their errors."""
        seen = self.see(settings)
        cross = _cross_covariance(seen.operands, now)
        if seen.of_prior is not None:
            times = np.arange(settings.block)[:, None], self.n_waiting
            of_prior = _cross_covariance(seen.of_prior, self._of_prior(now))
            cross = block_step.age_covariance(settings.forgetting, *times, cross, of_prior)
        return NUMPY.solve_lower(seen.root, cross), seen.whitened

    def _of_prior(self, now: Operands) -> Operands:
        prior = self._with_prior_root()
        return prediction.operands_at(NUMPY, prior, now.trains["phi"])

    def _with_prior_root(self) -> State:
        return self.trains._replace(sqrt=block_step.prior_train(NUMPY, self.trains))


def _cross_covariance(block: Operands, now: Operands) -> Array:
    now.trains[PLAIN.sqrt_features.name] = block.train(PLAIN.sqrt_features)
    return now.number(WAITING_COVARIANCE).T
