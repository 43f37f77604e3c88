"""Asks each output's learner, and stacks the answers in the shapes that scikit-learn expects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.limits import require_memory
from tnkalman.regression.learner import Learner
from tnkalman.regression.prediction.joint import Draws, covariance
from tnkalman.validation import Floats

PREDICT_ROWS = 4096


class Outputs(NamedTuple):
    learners: tuple[Learner, ...]
    is_flat: bool
    """Whether y was a vector. The answers then have no axis over the outputs."""

    @on_one_blas_thread
    def collect(self, value: Callable[[Learner], Any], axis: int = 0) -> Any:
        values = [value(learner) for learner in self.learners]
        return values[0] if self.is_flat else np.stack(values, axis=axis)

    def predict(self, X: Floats, times: Floats | None, with_std: bool, with_noise: bool) -> Any:
        """Forecast for these times; or without them, predict the function of x alone."""

        def moments(learner: Learner, rows: slice) -> Floats:
            when = None if times is None else times[rows]
            return np.array(learner.predictor.moments(X[rows], when)).T

        mean, latent, noise = self._collect_in_chunks(len(X), moments).swapaxes(0, 1)
        return (mean.copy(), np.sqrt(latent + with_noise * noise)) if with_std else mean.copy()

    def predict_covariance(self, X: Floats, with_noise: bool) -> Floats:
        size = (8 + 2 * len(self.learners)) * len(X) ** 2
        require_memory(size, f"The covariance of {len(X):,} rows", "Ask for fewer, or return_std")
        return self.collect(lambda each: covariance(each.predictor, X, with_noise), -1)

    def predict_gradient(self, X: Floats) -> Floats:
        return self._collect_in_chunks(len(X), lambda each, rows: each.predictor.gradient(X[rows]))

    def draw_functions(self, count: int, random: np.random.RandomState) -> dict[Learner, Draws]:
        require_memory(2000 * count * len(self.learners), f"{count:,} functions", "Ask for fewer")
        return {learner: Draws(learner.predictor, count, random) for learner in self.learners}

    def evaluate_draws(self, draws: dict[Learner, Draws], X: Floats) -> Floats:
        return self._collect_in_chunks(len(X), lambda each, rows: draws[each](X[rows]), axis=1)

    def _collect_in_chunks(
        self, count: int, function: Callable[[Learner, slice], Floats], axis: int = -1
    ) -> Floats:
        parts = [slice(start, start + PREDICT_ROWS) for start in range(0, count, PREDICT_ROWS)]
        return self.collect(lambda each: np.concatenate([function(each, p) for p in parts]), axis)


def sample_normal(mean: Floats, joint: Floats, count: int, random: np.random.RandomState) -> Floats:
    """Draw from each output's mean and covariance. The draws add a last axis to the mean."""
    require_memory(3 * mean.size * count, f"{count:,} samples", "Ask for fewer")
    values, vectors = np.linalg.eigh(np.atleast_3d(joint).transpose(2, 0, 1))
    roots = vectors * np.sqrt(np.maximum(values, 0.0))[:, None]
    draws = roots @ random.standard_normal((*values.shape, count))
    return mean[..., None] + draws.transpose(1, 0, 2).reshape(*mean.shape, count)
