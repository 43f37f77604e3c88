"""A model of a plant for long records: a plane, plus a train for each output."""

from typing import NamedTuple

import numpy as np

from tnkalman.plants.bend import Bend
from tnkalman.plants.free_runs import Step
from tnkalman.plants.lags import Lags
from tnkalman.plants.simulator import Simulator
from tnkalman.validation import Floats, Mask


class TrainSimulator(NamedTuple):
    plane: Simulator
    """A linear model, which also gives the variances."""
    bends: tuple[Bend, ...]

    @property
    def lags(self) -> Lags:
        return self.plane.lags

    @property
    def noise(self) -> Floats:
        return self.plane.noise

    @property
    def core_weights(self) -> tuple[Mask, Floats]:
        """Which of the weights are entries of cores, and those entries."""
        is_core, entries = [np.zeros(self.plane.weights.size, dtype=bool)], []
        for bend in self.bends:
            is_core.append(np.arange(bend.n_weights) >= bend.axes.size)
            entries += [core.ravel() for core in bend.cores]
        return np.concatenate(is_core), np.concatenate(entries)

    def bent(self, X: Floats) -> Floats:
        return np.column_stack([bend(X) for bend in self.bends])

    def stepper(self) -> Step:
        linear = self.plane.stepper()
        return lambda X: linear(X) + self.bent(X)

    def jacobian(self, X: Floats) -> Floats:
        return self.plane.jacobian(X) + np.stack([bend.gradient(X) for bend in self.bends], axis=-1)

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        return self.plane.variances(X)

    def drawn(self, count: int, random: np.random.RandomState) -> Step:
        linear = self.plane.drawn(count, random)
        return lambda X: linear(X) + self.bent(X)

    def slopes_in_weights(self, X: Floats) -> Floats:
        """Shape (rows, outputs, weights): the plane's, and then each train's."""
        parts = [self.plane.slopes_in_weights(X)]
        for output, bend in enumerate(self.bends):
            own = bend.slopes_in_weights(X)
            parts.append(own[:, None] * (np.arange(len(self.bends)) == output)[:, None])
        return np.concatenate(parts, axis=2)

    def moved(self, step: Floats) -> "TrainSimulator":
        sizes = [self.plane.weights.size, *(bend.n_weights for bend in self.bends)]
        of_plane, *of_bends = np.split(step, np.cumsum(sizes[:-1]))
        return TrainSimulator(
            self.plane.moved(of_plane), tuple(map(Bend.moved, self.bends, of_bends))
        )
