"""How much wider or narrower than its drawn runs a model's errors are, by steps from the start."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np

from tnkalman.metrics import stds_for
from tnkalman.plants.free_runs import PlantModel, Range, errors_of, run
from tnkalman.plants.samples import Samples, Segments
from tnkalman.validation import Floats, Integers

N_LONG = 48
SHORT = 512, 15
"""The first octaves have few steps, so they get this many more runs, of this length."""
LEVEL = 0.9
"""The quantile at which errors and drawn deviations are matched."""


class Horizons(NamedTuple):
    steps: Floats
    factors: Floats
    """The errors' size over the drawn runs' spread: shape (steps, outputs)."""
    stds: Floats
    """The standard deviations of the runs' errors. A band is never narrower, since the draws know
    nothing of a wrong model."""

    @classmethod
    def plain(cls, n_outputs: int) -> "Horizons":
        """The drawn runs as they are."""
        return cls(np.ones(1), np.ones((1, n_outputs)), np.zeros((1, n_outputs)))

    @classmethod
    def measure(
        cls,
        trials: Iterable[tuple[PlantModel, Segments]],
        samples: Samples,
        limits: Range,
        longest: int,
    ) -> "Horizons":
        """Measure the errors of each model's runs that start all over its segments, pooled by
        octave."""
        random, steps, pairs = np.random.RandomState(0), [], []
        for (model, segments), (count, horizon) in product(trials, (SHORT, (N_LONG, longest))):
            starts = segments.stagger(count, horizon)
            mean, drawn = (
                run(step, model.lags, samples, starts, limits).y
                for step in (model.stepper(), model.draw(count, random))
            )
            steps.append(np.nonzero(starts.inside)[1] + 1)
            pairs.append(
                abs(np.stack([errors_of(mean, samples, starts), drawn - mean]))[:, starts.inside]
            )
        ahead, sizes = np.concatenate(steps), np.concatenate(pairs, axis=1)
        # The last octave has few runs, so it joins the one before.
        octaves = np.minimum(np.log2(ahead).astype(int), max(int(np.log2(ahead.max())) - 1, 0))
        bins = [octaves == octave for octave in np.unique(octaves)]
        errors, deviations = np.stack(
            [np.quantile(sizes[:, b], LEVEL, axis=1) for b in bins], axis=1
        )
        factors = errors / np.maximum(deviations, 1e-12 * limits.width)
        return cls(np.array([np.median(ahead[b]) for b in bins]), factors, errors / stds_for(LEVEL))

    def at(self, steps: Integers) -> tuple[Floats, Floats]:
        """The factors and the standard deviations, each of shape (steps, outputs)."""

        def interpolated(table: Floats) -> Floats:
            return np.column_stack([np.interp(steps, self.steps, column) for column in table.T])

        return interpolated(self.factors), interpolated(self.stds)
