"""A fitted plant: its free runs, their band, and its predictions some steps ahead."""

from typing import NamedTuple

import numpy as np

from tnkalman.errors import NonFiniteError, warn
from tnkalman.metrics import stds_for
from tnkalman.plants.free_runs import REACH, PlantModel, Range, Runs, Step, last_variance, run
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.samples import Samples, Stretches
from tnkalman.plants.simulator import Simulator
from tnkalman.plants.train_simulator import TrainSimulator
from tnkalman.validation import Floats, Integers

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
    """With the same lags, for where the chosen model is unstable."""
    measured: Range

    def free_runs(
        self, samples: Samples, stretches: Stretches, keep: bool = False
    ) -> tuple[Runs, Calibrated]:
        """The runs, held short of overflow, and the model that made them."""
        seen, own = (
            self._range_for(samples, stretches),
            self._run(self.chosen.model.stepper(), samples, stretches, keep),
        )
        strayed = seen.strayed(own.y[stretches.inside]).max(initial=0.0)
        if strayed > 1 and self.linear:
            plain = self._run(self.linear.model.stepper(), samples, stretches, keep)
            if strayed > STRAY * seen.strayed(plain.y[stretches.inside]).max():
                warn(
                    "The model is unstable for this input, so a linear one with its lags "
                    "made this run."
                )
                return plain, self.linear
        return own, self.chosen

    def simulated(self, samples: Samples, start: int) -> tuple[Floats, Calibrated]:
        """One run from `start` to the end."""
        stretch = Stretches(np.array([start]), np.array([samples.size - start]))
        runs, maker = self.free_runs(samples, stretch)
        y, seen = runs.y[0], self._range_for(samples, stretch)
        if len(outside := np.argwhere(seen.strayed(y) > 0.99 * REACH)):
            t, k = outside[0]
            raise NonFiniteError(
                f"the simulation blew up: at sample {start + t} it reached {y[t, k]:.3g}, where "
                f"the measured outputs lie between {seen.low[k]:.3g} and {seen.high[k]:.3g}. The "
                "model is unstable for this input."
            )
        return y, maker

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
        stretches = Stretches(np.full(count, samples.size - len(y)), np.full(count, len(y)))
        drawn = self._run(maker.model.drawn(count, random), samples, stretches).y
        lower, upper = np.quantile(drawn - y, [(1 - level) / 2, (1 + level) / 2], axis=0)
        factors, stds = maker.horizons.at(np.arange(1, len(y) + 1))
        least = stds_for(min(level, 1 - 1 / count)) * stds
        return y + [np.minimum(factors * lower, -least), np.maximum(factors * upper, least)]

    def ahead(
        self, samples: Samples, times: Integers, steps: int, noisy: bool | None
    ) -> tuple[Floats, Floats]:
        """The outputs at these times, from the measurements `steps` earlier; and their variance,
        with or without the last step's noise, unless `noisy` is None."""
        mean, variance = np.full((2, len(times), samples.y.shape[1]), np.nan)
        width = self.chosen.model.lags.n_columns(mean.shape[1])
        size = min(max(CHUNK_FLOATS // (steps * width), 1), 512)
        for rows in (slice(start, start + size) for start in range(0, len(times), size)):
            stretches = Stretches(times[rows] - steps + 1, np.full(len(times[rows]), steps))
            (y, X), maker = self.free_runs(samples, stretches, keep=noisy is not None)
            mean[rows] = y[:, -1]
            if noisy is not None:
                assert X is not None
                factors, stds = maker.horizons.at(np.array([steps]))
                scaled = last_variance(maker.model, X, noisy) * factors**2
                variance[rows] = np.maximum(scaled, noisy * stds**2)
        return mean, variance

    def _run(self, step: Step, samples: Samples, stretches: Stretches, keep: bool = False) -> Runs:
        limits = self._range_for(samples, stretches).widened(REACH)
        return run(step, self.chosen.model.lags, samples, stretches, limits, keep)

    def _range_for(self, samples: Samples, stretches: Stretches) -> Range:
        if not (fed_back := self.chosen.model.lags.outputs):
            return self.measured
        return self.measured.including(samples.y[stretches.starts - fed_back[0]])
