"""A model of a plant for long records: a linear part, plus a train for each output."""

from typing import NamedTuple

import numpy as np

from tnkalman.plants.free_runs import Step
from tnkalman.plants.lags import Lags
from tnkalman.plants.nonlinearity import Nonlinearity
from tnkalman.plants.simulator import Simulator
from tnkalman.validation import Floats, Mask


class TrainSimulator(NamedTuple):
    linear_part: Simulator
    """A linear model, which also gives the variances."""
    nonlinearities: tuple[Nonlinearity, ...]

    @property
    def lags(self) -> Lags:
        return self.linear_part.lags

    @property
    def noise(self) -> Floats:
        return self.linear_part.noise

    @property
    def core_weights(self) -> tuple[Mask, Floats]:
        """Which of the weights are entries of cores, and those entries."""
        is_core, entries = [np.zeros(self.linear_part.weights.size, dtype=bool)], []
        for train in self.nonlinearities:
            is_core.append(np.arange(train.n_weights) >= train.axes.size)
            entries += [core.ravel() for core in train.cores]
        return np.concatenate(is_core), np.concatenate(entries)

    def nonlinear(self, X: Floats) -> Floats:
        return np.column_stack([train(X) for train in self.nonlinearities])

    def stepper(self) -> Step:
        linear = self.linear_part.stepper()
        return lambda X: linear(X) + self.nonlinear(X)

    def jacobian(self, X: Floats) -> Floats:
        return self.linear_part.jacobian(X) + np.stack(
            [train.gradient(X) for train in self.nonlinearities], axis=-1
        )

    def variances(self, X: Floats) -> tuple[Floats, Floats]:
        return self.linear_part.variances(X)

    def draw(self, count: int, random: np.random.RandomState) -> Step:
        linear = self.linear_part.draw(count, random)
        return lambda X: linear(X) + self.nonlinear(X)

    def slopes_in_weights(self, X: Floats) -> Floats:
        """Shape (rows, outputs, weights): the linear part's, and then each train's."""
        parts = [self.linear_part.slopes_in_weights(X)]
        for output, train in enumerate(self.nonlinearities):
            own = train.slopes_in_weights(X)
            parts.append(own[:, None] * (np.arange(len(self.nonlinearities)) == output)[:, None])
        return np.concatenate(parts, axis=2)

    def move(self, step: Floats) -> "TrainSimulator":
        sizes = [self.linear_part.weights.size, *(train.n_weights for train in self.nonlinearities)]
        of_linear_part, *of_trains = np.split(step, np.cumsum(sizes[:-1]))
        return TrainSimulator(
            self.linear_part.move(of_linear_part),
            tuple(map(Nonlinearity.move, self.nonlinearities, of_trains)),
        )
