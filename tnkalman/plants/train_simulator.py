"""A model of a plant for long records: a plane, plus a train for each output."""

from typing import NamedTuple

import numpy as np

from tnkalman.plants.free_runs import Step
from tnkalman.plants.lags import Lags
from tnkalman.plants.nonlinearity import Nonlinearity
from tnkalman.plants.simulator import Simulator
from tnkalman.validation import Floats, Mask


class TrainSimulator(NamedTuple):
    plane: Simulator
    """A linear model, which also gives the variances."""
    nonlinearities: tuple[Nonlinearity, ...]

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
        for train in self.nonlinearities:
            is_core.append(np.arange(train.n_weights) >= train.axes.size)
            entries += [core.ravel() for core in train.cores]
        return np.concatenate(is_core), np.concatenate(entries)

    def nonlinear(self, X: Floats) -> Floats:
        return np.column_stack([train(X) for train in self.nonlinearities])

    def stepper(self) -> Step:
        linear = self.plane.stepper()
        return lambda X: linear(X) + self.nonlinear(X)

    def jacobian(self, X: Floats) -> Floats:
        return self.plane.jacobian(X) + np.stack(
            [train.gradient(X) for train in self.nonlinearities], axis=-1
        )

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        return self.plane.variances(X)

    def drawn(self, count: int, random: np.random.RandomState) -> Step:
        linear = self.plane.drawn(count, random)
        return lambda X: linear(X) + self.nonlinear(X)

    def slopes_in_weights(self, X: Floats) -> Floats:
        """Shape (rows, outputs, weights): the plane's, and then each train's."""
        parts = [self.plane.slopes_in_weights(X)]
        for output, train in enumerate(self.nonlinearities):
            own = train.slopes_in_weights(X)
            parts.append(own[:, None] * (np.arange(len(self.nonlinearities)) == output)[:, None])
        return np.concatenate(parts, axis=2)

    def moved(self, step: Floats) -> "TrainSimulator":
        sizes = [self.plane.weights.size, *(train.n_weights for train in self.nonlinearities)]
        of_plane, *of_trains = np.split(step, np.cumsum(sizes[:-1]))
        return TrainSimulator(
            self.plane.moved(of_plane),
            tuple(map(Nonlinearity.moved, self.nonlinearities, of_trains)),
        )
