"""Free runs, in which a model is fed its own outputs. Many go side by side."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import Samples, Segments
from tnkalman.validation import Floats

Step = Callable[[Floats], Floats]
"""A function from lagged values, of shape (runs, columns), to the next outputs."""

DIVERGENCE_MARGIN = 100.0
"""A run has blown up once it is this many times the outputs' range outside that range."""


class PlantModel(Protocol):
    """y_t as a function of its lags. X has shape (rows, columns)."""

    @property
    def lags(self) -> Lags:
        """What the columns of X are."""

    def stepper(self) -> Step:
        """The mean, of shape (rows, outputs), as a function of X."""

    def jacobian(self, X: Floats) -> Floats:
        """The mean's slopes: shape (rows, columns, outputs)."""

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        """The mean's and the noise's, each of shape (rows, outputs)."""

    def draw(self, count: int, random: np.random.RandomState) -> Step:
        """Make a step for `count` runs, each of which keeps one drawn function, and gets fresh
        noise."""


class Range(NamedTuple):
    """The lowest and the highest value of each output."""

    low: Floats
    high: Floats

    def include(self, y: Floats) -> "Range":
        low, high = np.vstack([self.low, y]), np.vstack([self.high, y])
        return Range(np.fmin.reduce(low), np.fmax.reduce(high))

    @property
    def width(self) -> Floats:
        width = np.where(self.high > self.low, self.high - self.low, abs(self.high))
        return np.where(width > 0, width, 1.0)

    def widen(self, times: float) -> "Range":
        return Range(self.low - times * self.width, self.high + times * self.width)

    def distance_outside(self, y: Floats) -> Floats:
        """How far outside each value is, in widths."""
        return np.maximum(np.maximum(self.low - y, y - self.high), 0.0) / self.width


class Runs(NamedTuple):
    y: Floats
    """Shape (runs, horizon, outputs)."""
    X: Floats | None
    """What the model was fed: shape (runs, horizon, columns)."""


def run(
    step: Step,
    lags: Lags,
    samples: Samples,
    segments: Segments,
    limits: Range,
    keep: bool = False,
) -> Runs:
    """Outputs are held within the limits, so that an unstable run stays finite."""
    count, horizon, n_outputs = len(segments.starts), segments.horizon, samples.y.shape[1]
    window, times = max(lags.outputs, default=0), segments.times
    y = np.empty((count, window + horizon, n_outputs))
    y[:, :window] = samples.y[segments.starts[:, None] + np.arange(-window, 0)]
    alike = (times == times[:1]).all()
    inputs = lags.input_columns(samples.u, times[:1] if alike else times)
    fed_back = window - np.array(lags.outputs[::-1], dtype=np.int64)
    width = len(fed_back) * n_outputs
    X = np.empty((horizon if keep else 1, count, width + inputs.shape[-1]))
    for t in range(horizon):
        row = X[t if keep else 0]
        row[:, :width] = y[:, t + fed_back].reshape(count, width)
        row[:, width:] = inputs[:, t]
        np.fmin(np.fmax(step(row), limits.low), limits.high, out=y[:, window + t])
    return Runs(y[:, window:], X.transpose(1, 0, 2) if keep else None)


def errors_of(y: Floats, samples: Samples, segments: Segments) -> Floats:
    """The errors of runs along these segments. They are zero past a segment's end."""
    return np.where(segments.inside[..., None], samples.y[segments.times] - y, 0.0)


def last_variance(model: PlantModel, X: Floats, with_noise: bool) -> Floats:
    """The variance of each run's last output, to first order. X is what the runs were fed.

    Each step's noise is independent. The error of the function persists from step to step.
    """
    horizon = X.shape[1]
    lags = model.lags.outputs[::-1]
    noisy = persistent = np.zeros(())
    effects: dict[int, Floats] = {}  # of a step's outputs on the last ones
    for t in reversed(range(horizon)):
        latent, noise = model.variances(X[:, t])
        n_outputs, is_last = latent.shape[1], t == horizon - 1
        counts = with_noise or not is_last
        effect = effects.pop(t, np.eye(n_outputs) * is_last)
        noisy = noisy + (effect**2 * noise[..., None]).sum(axis=-2) * counts
        persistent = persistent + effect * np.sqrt(latent)[..., None]
        slopes = model.jacobian(X[:, t])[:, : len(lags) * n_outputs] @ effect
        for k, lag in enumerate(lags):
            through_lag = slopes[:, k * n_outputs : (k + 1) * n_outputs]
            effects[t - lag] = effects.get(t - lag, 0.0) + through_lag
    return noisy + (persistent**2).sum(axis=1)
