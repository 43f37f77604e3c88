"""A fitted plant: its free runs, their band, and its predictions some steps ahead."""

from typing import NamedTuple

import numpy as np

from tnkalman.errors import NonFiniteError, warn
from tnkalman.metrics import stds_for
from tnkalman.plants.free_runs import (
    DIVERGENCE_MARGIN,
    PlantModel,
    Range,
    Runs,
    Step,
    last_variance,
    run,
)
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.simulator import Simulator
from tnkalman.plants.train_simulator import TrainSimulator
from tnkalman.validation import Floats, Integers, Mask

STRAY = 2.0
"""A run is unstable if it goes this many times further from the measured range than the linear
model's, and further than that range is wide."""
CHUNK_FLOATS = 2**20


class Calibrated(NamedTuple):
    model: Simulator | TrainSimulator | PlantModel
    horizons: Horizons


class Plant(NamedTuple):
    chosen: Calibrated
    linear: Calibrated | None
    """A linear model with the same lags, for where the chosen model is unstable."""
    measured: Range

    def free_runs(
        self, samples: Samples, segments: Segments, keep: bool = False
    ) -> tuple[Runs, Mask]:
        """The runs, held short of overflow, and which of them the linear model made. Each run is
        checked alone, so that it does not depend on which others are asked for."""
        seen = self._range_for(samples, segments)

        def run_of(maker: Calibrated) -> tuple[Runs, Floats]:
            runs = self._run(maker.model.stepper(), samples, segments, keep)
            by_step = seen.distance_outside(runs.y.swapaxes(0, 1)).max(axis=2).T
            return runs, by_step.max(axis=1, where=segments.inside, initial=0.0)

        runs, strayed = run_of(self.chosen)
        if not (self.linear and (strayed > 1).any()):
            return runs, np.zeros(len(strayed), dtype=bool)
        plain, plain_strayed = run_of(self.linear)
        is_linear = strayed > np.maximum(STRAY * plain_strayed, 1)
        if is_linear.any():
            warn(
                "The model is unstable for this input, so a linear one with its lags made this run."
            )
        for own, fallback in zip(runs, plain):
            if own is not None and fallback is not None:
                own[is_linear] = fallback[is_linear]
        return runs, is_linear

    def simulate(self, samples: Samples, start: int) -> tuple[Floats, Calibrated]:
        """One run from `start` to the end, and the model that made it."""
        segment = Segments(np.array([start]), np.array([samples.size - start]))
        runs, is_linear = self.free_runs(samples, segment)
        y, seen = runs.y[0], Range(*(bound[0] for bound in self._range_for(samples, segment)))
        if len(outside := np.argwhere(seen.distance_outside(y) > 0.99 * DIVERGENCE_MARGIN)):
            t, k = outside[0]
            raise NonFiniteError(
                f"the simulation blew up: at sample {start + t} it reached {y[t, k]:.3g}, where "
                f"the measured outputs lie between {seen.low[k]:.3g} and {seen.high[k]:.3g}. The "
                "model is unstable for this input."
            )
        return y, self.linear if self.linear and is_linear[0] else self.chosen

    def band(
        self,
        maker: Calibrated,
        samples: Samples,
        y: Floats,
        level: float,
        count: int,
        random: np.random.RandomState,
    ) -> Floats:
        """The lower and upper bounds around the run y, which ends where the samples do."""
        segments = Segments(np.full(count, samples.size - len(y)), np.full(count, len(y)))
        drawn = self._run(maker.model.draw(count, random), samples, segments).y
        lower, upper = np.quantile(drawn - y, [(1 - level) / 2, (1 + level) / 2], axis=0)
        factors, stds = maker.horizons.at(np.arange(1, len(y) + 1))
        least = stds_for(min(level, 1 - 1 / count)) * stds
        return y + [np.minimum(factors * lower, -least), np.maximum(factors * upper, least)]

    def predict_ahead(
        self, samples: Samples, times: Integers, steps: int, noisy: bool | None
    ) -> tuple[Floats, Floats]:
        """The outputs at these times, from the measurements `steps` earlier; and their variance,
        with or without the last step's noise, unless `noisy` is None."""
        mean, variance = np.full((2, len(times), samples.y.shape[1]), np.nan)
        width = self.chosen.model.lags.n_columns(mean.shape[1])
        size = min(max(CHUNK_FLOATS // (steps * width), 1), 512)
        for rows in (slice(start, start + size) for start in range(0, len(times), size)):
            segments = Segments(times[rows] - steps + 1, np.full(len(times[rows]), steps))
            (y, X), is_linear = self.free_runs(samples, segments, keep=noisy is not None)
            mean[rows] = y[:, -1]
            for maker, own in ((self.chosen, ~is_linear), (self.linear, is_linear)):
                if noisy is None or not own.any():
                    continue
                assert maker and X is not None
                factors, stds = maker.horizons.at(np.array([steps]))
                scaled = last_variance(maker.model, X[own], noisy) * factors**2
                variance[rows][own] = np.maximum(scaled, noisy * stds**2)
        return mean, variance

    def _run(self, step: Step, samples: Samples, segments: Segments, keep: bool = False) -> Runs:
        limits = self._range_for(samples, segments).widen(DIVERGENCE_MARGIN)
        return run(step, self.chosen.model.lags, samples, segments, limits, keep)

    def _range_for(self, samples: Samples, segments: Segments) -> Range:
        """The measured range, widened to each run's own start: shape (runs, outputs)."""
        low, high = self.measured
        first = np.full((len(segments.starts), len(low)), np.nan)
        if fed_back := self.chosen.model.lags.outputs:
            first = samples.y[segments.starts - fed_back[0]]
        return Range(np.fmin(low, first), np.fmax(high, first))
