"""Tunes a kernel by small steps, on rows that are each predicted from their few nearest.

The loss is a Student's t, which a rare large error barely moves, plus half the logarithm of the
squared error, without which a kernel would buy good variances with a poor mean. With a prediction's
weights w and b = (-w, 1), the error is b^T y and its variance b^T K b. So the loss's slope in the
covariance K has rank two, and a step is cheap.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.likelihood.hyperparameters import Coordinates, Hyperparameters
from tnkalman.likelihood.kernel import Kernel, Points, add_to_diagonal
from tnkalman.pauses import Work, effort
from tnkalman.regression.kernels.neighbours import Hidden, Index, merge_neighbours
from tnkalman.validation import Floats, Integers, Mask

N_NEAREST, N_COMPANIONS, BATCH, DEGREES = 24, 6, 48, 12
RATE, NUMBERS_FASTER = 0.08, 1.5
STEPS_PER_SEARCH = 10
STEPS_PER_BLOCK, SETTLED_ROWS = 2, 600
"""As a stream goes on, the rate falls with the square root of its rows over that many."""


class Adam(NamedTuple):
    """The running moments of the gradient (Kingma and Ba, 2015)."""

    mean: Floats
    square: Floats
    n_steps: int = 0

    @classmethod
    def at_rest(cls, size: int = 0) -> "Adam":
        return cls(np.zeros(size), np.zeros(size))

    def update(self, gradient: Floats) -> "Adam":
        old = self if len(self.mean) == len(gradient) else Adam.at_rest(len(gradient))
        return Adam(
            0.9 * old.mean + 0.1 * gradient, 0.99 * old.square + 0.01 * gradient**2, old.n_steps + 1
        )

    @property
    def direction(self) -> Floats:
        size = np.sqrt(self.square / (1 - 0.99**self.n_steps))
        return -self.mean / (1 - 0.9**self.n_steps) / (size + 1e-8)


class Tuner(NamedTuple):
    space: Hyperparameters
    points: Points
    """The points are in the order of time."""
    targets: Integers
    """The indices of the points that the kernel is tuned to predict."""
    in_blocks: bool

    def tune(self, kernel: Kernel, n_steps: int, seed: int) -> Work[Kernel]:
        """Tune at a rate that falls to zero over the last half of the steps."""
        random, adam = np.random.RandomState(seed), Adam.at_rest()
        rates = RATE * np.minimum(2 - 2 * np.arange(n_steps) / n_steps, 1)
        for start in range(0, n_steps, STEPS_PER_SEARCH):
            index = Index(kernel, self.points)
            kernel, adam = yield from self._steps(
                index, adam, rates[start:][:STEPS_PER_SEARCH], random
            )
        return kernel

    def tune_online(self, index: Index, adam: Adam, n_rows: int) -> Work[tuple[Kernel, Adam]]:
        """Take the few steps that go with one block of a stream."""
        rate = RATE * min((SETTLED_ROWS / len(self.targets)) ** 0.5, 1)
        rates = np.full(STEPS_PER_BLOCK, rate)
        return self._steps(index, adam, rates, np.random.RandomState(n_rows % 2**32))

    def _steps(
        self, index: Index, adam: Adam, rates: Floats, random: np.random.RandomState
    ) -> Work[tuple[Kernel, Adam]]:
        around = Coordinates(self.space, index.kernel, rotates=True)
        vector, kernel = around.vector, index.kernel
        pace = around.per_group(NUMBERS_FASTER, 1.0, len(kernel.axes) ** -0.5)
        for step, rate in enumerate(rates):
            slopes = student_slopes(kernel, *self._neighbourhoods(index, random))
            of_prior = around.penalty(vector)[1] / len(self.targets)
            adam = adam.update(np.nan_to_num(around.gradient(kernel, slopes) + of_prior))
            vector = np.clip(vector + rate * pace * adam.direction, around.low, around.high)
            kernel = around.kernel(vector)
            if step % 5 == 4:
                yield effort()
        return kernel, adam

    def _neighbourhoods(self, index: Index, random: np.random.RandomState) -> tuple[Points, Mask]:
        """A batch of them, each with its target last; and which of their points count."""
        shares, moves = random.random_sample(BATCH), index.kernel.moves
        shares = 1 - shares**2 if moves else shares  # this favours recent rows
        indices = self.targets[
            np.minimum(shares * len(self.targets), len(self.targets) - 1).astype(int)
        ]
        if moves:
            hidden = Hidden.future(indices, index.size)
            latest = index.nearest_in_time(index.times[indices], hidden)
            at = index.located[indices], index.located[latest[:, 0]]
            near, companions = index.nearest_with_companions(*at, N_NEAREST, N_COMPANIONS, hidden)
            near, taper = merge_neighbours(
                near, np.ones(near.shape), np.hstack([latest, companions])
            )
        else:
            hidden = Hidden.around(indices, index.size, self.in_blocks)
            near = index.nearest(index.located[indices], N_NEAREST, hidden)
            taper = np.ones(near.shape)
        return self.points.take(np.column_stack([near, indices])), (taper > 0) & ~hidden.covers(
            near
        )


def student_slopes(kernel: Kernel, groups: Points, counts: Mask) -> dict[str, Any]:
    """The slopes of the mean loss of each group's last point, predicted from those that count."""
    terms = kernel.between(groups, groups)
    K = add_to_diagonal(terms.total, kernel.noise_of(groups))
    inner = add_to_diagonal(
        K[:, :-1, :-1] * (counts[:, None] & counts[..., None]), K[:, -1, -1:] * ~counts
    )
    known = np.stack([K[:, :-1, -1], groups.y[:, :-1]], axis=-1) * counts[..., None]
    weights, alpha = np.moveaxis(np.linalg.solve(inner, known), -1, 0)
    b, alpha = (
        np.pad(-weights, ((0, 0), (0, 1)), constant_values=1),
        np.pad(alpha, ((0, 0), (0, 1))),
    )
    error, variance = np.vecdot(b, groups.y), np.vecdot(b, K[:, -1])
    variance = np.maximum(variance, 1e-13 * K[:, -1, -1])
    robust_weights = (DEGREES + 1) / (DEGREES + error**2 / variance)
    by_variance, by_mean = (
        (1 - robust_weights * error**2 / variance) / 2 / variance,
        -robust_weights * error / variance,
    )
    by_mean = by_mean - error / np.mean(error**2 + 1e-20 * variance)
    half = b[..., None] * (by_variance[:, None] * b + by_mean[:, None] * alpha)[:, None]
    return kernel.slopes_in_fields(groups, terms, (half + half.mT) / (2 * len(b)))
