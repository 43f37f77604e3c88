"""Fits a simulator's weights: to the errors one step ahead, and then to those of its free runs."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.linalg import cho_solve, lstsq, solve_triangular

from tnkalman.backends import NUMPY
from tnkalman.limits import FLOAT_BYTES, limit_in_bytes
from tnkalman.plants.coloured_noise import remove_bias
from tnkalman.plants.free_runs import PlantModel, Range, errors_of, run
from tnkalman.plants.lags import Lags
from tnkalman.plants.nonlinearity import Nonlinearity
from tnkalman.plants.samples import Samples, Segments, evenly_spaced
from tnkalman.plants.simulator import Features, Simulator
from tnkalman.plants.train_simulator import TrainSimulator
from tnkalman.validation import Floats, Integers

ITERATIONS, TRAIN_ITERATIONS, TRIES = 5, 3, 5
N_ALTERNATIONS, TRAINS_ONE_STEP_WEIGHT, CORE_PRECISION = 3, 1e-3, 1.0
LEAST_GAIN = 1.0
"""Tuning ends when a step lowers its loss by less than this, which is half a nat."""
OVERLAP, LONGEST_RUN, MOST_STEPS = 3, 600, 8000
"""In tuning, each sample is in about that many runs, within a bound on all runs' steps."""
MOST_SLOPES = 25_000_000
MOST_MEMORY = 0.1
"""Errors are taken to be independent at the latest after this share of all samples."""
SMALLEST_ERROR = 1e-12
"""The floor on the errors, as a share of the outputs' range."""

Tunable = TypeVar("Tunable", Simulator, TrainSimulator)


class Trainer(NamedTuple):
    """Some segments to learn from."""

    samples: Samples
    segments: Segments
    limits: Range
    whitens: bool = False
    """Whether a linear model's residuals may be coloured, by a sensor's noise."""

    @property
    def times(self) -> Integers:
        return self.segments.times[self.segments.inside]

    def fit_one_step(self, lags: Lags, features: Features, prior_scale: float) -> Simulator:
        """Fit by ridge regression. `prior_scale` multiplies the variance of the GP's prior."""
        phi, y = self._regression(lags, features)
        matrix = phi.T @ phi
        matrix += np.diag(features.noise * features.precisions(prior_scale) + 1e-13 * len(y))
        weights = np.ascontiguousarray(np.linalg.solve(matrix, phi.T @ y), dtype=float)
        if self.whitens and not (len(features.inducing_points) or features.ridge.any()):
            weights = remove_bias(phi, y, self.times, weights)
        noise = np.mean((y - phi @ weights) ** 2, axis=0) + self._floor
        return Simulator(lags, features, weights, noise, np.empty((0, 0, 0)))

    def errors(self, model: PlantModel) -> Floats:
        runs = run(model.stepper(), model.lags, self.samples, self.segments, self.limits)
        return errors_of(runs.y, self.samples, self.segments)

    def can_tune(self, n_weights: int) -> bool:
        """Tuning holds the slope of every step of its runs in every weight."""
        slopes = (
            min(OVERLAP * int(self.segments.lengths.sum()), MOST_STEPS)
            * self.samples.y.shape[1]
            * n_weights
        )
        return slopes <= min(MOST_SLOPES, limit_in_bytes() // FLOAT_BYTES // 4)

    def tune(
        self, simulator: Simulator, prior_scale: float, scales: Floats, one_step_weight: float
    ) -> Simulator:
        """Minimise the sum of three losses:

        - the errors of runs from many starts, each counting for less the longer errors persist;
        - the GP's prior;
        - the errors one step ahead, at this weight. Without them, the runs are often fitted by
          dynamics that hold from these starts and from no others.
        """
        phi, y = self._regression(simulator.lags, simulator.features)
        by_step, prior = (
            one_step_weight / simulator.noise,
            self._prior(simulator, prior_scale, scales).ravel(),
        )
        matrix = np.kron(phi.T @ phi, np.diag(by_step)) + np.diag(prior)

        def penalty(model: Simulator) -> tuple[float, Floats, Floats]:
            errors, weights = y - phi @ model.weights, model.weights.ravel()
            loss = np.sum(errors**2 * by_step) + prior @ weights**2
            return float(loss), matrix, (phi.T @ errors * by_step).ravel() - prior * weights

        return self.descend(simulator, penalty, ITERATIONS, 1e-6)

    def with_trains(
        self, linear_part: Simulator, nonlinearities: tuple[Nonlinearity, ...]
    ) -> TrainSimulator:
        """Fit the trains and the linear part in turns to the errors one step ahead."""
        X, y = self.table(linear_part.lags)
        phi, linear_part = (
            linear_part.features(X),
            linear_part._replace(noise=linear_part.noise / 3),
        )
        for _ in range(N_ALTERNATIONS):
            left = y - phi @ linear_part.weights
            nonlinearities = tuple(
                train.smooth(X, *own)
                for train, *own in zip(nonlinearities, left.T, linear_part.noise)
            )
            left = y - TrainSimulator(linear_part, nonlinearities).nonlinear(X)
            weights = np.ascontiguousarray(lstsq(phi, left)[0])
            linear_part = linear_part._replace(
                weights=weights, noise=np.mean((left - phi @ weights) ** 2, axis=0) + self._floor
            )
        return TrainSimulator(linear_part, nonlinearities)

    def tune_trains(self, start: TrainSimulator) -> TrainSimulator:
        """As `tune`, for a few steps in the linear part, the axes and the cores at once."""
        (X, y), by_step = self.table(start.lags), TRAINS_ONE_STEP_WEIGHT / start.noise
        sample = evenly_spaced(len(X), MOST_STEPS // 2)
        X, y, roots = X[sample], y[sample], np.sqrt(by_step * len(X) / len(sample))
        J = (start.slopes_in_weights(X) * roots[:, None]).reshape(y.size, -1)
        is_core = start.core_weights[0]
        matrix = J.T @ J + np.diag(CORE_PRECISION * is_core)

        def penalty(model: TrainSimulator) -> tuple[float, Floats, Floats]:
            errors, entries = ((y - model.stepper()(X)) * roots).ravel(), model.core_weights[1]
            negative_gradient = errors @ J
            negative_gradient[is_core] -= CORE_PRECISION * entries
            return (
                float(errors @ errors + CORE_PRECISION * entries @ entries),
                matrix,
                negative_gradient,
            )

        return self.descend(start, penalty, TRAIN_ITERATIONS, 1e-4)

    def descend(
        self,
        model: Tunable,
        penalty: Callable[[Tunable], tuple[float, Floats, Floats]],
        n_steps: int,
        damping: float,
    ) -> Tunable:
        """Levenberg and Marquardt's method, on the errors of runs plus a penalty.

        `penalty` gives its value, half its Hessian and half its negative gradient. scipy's method
        would factorise the tall Jacobian itself, which is several times slower, and it cannot
        reweight the errors as they fall.
        """
        runs, n_samples = self._overlap_runs(), int(self.segments.lengths.sum())
        for _ in range(n_steps):
            errors, precision, matrix, right_hand_side = runs._linearize(model, n_samples)
            before, curvature, negative_gradient = penalty(model)
            before, matrix = before + np.sum(errors**2 * precision), matrix + curvature
            for _ in range(TRIES):
                root = NUMPY.cholesky(matrix + np.diag(damping * matrix.diagonal()))
                trial = model.move(
                    cho_solve((root, True), right_hand_side + negative_gradient, check_finite=False)
                )
                if (
                    after := np.sum(runs.errors(trial) ** 2 * precision) + penalty(trial)[0]
                ) < before:
                    break
                damping *= 30
            else:
                break
            model, damping = trial, damping / 30
            if before - after < LEAST_GAIN:
                break
        return model

    def with_spread(self, simulator: Simulator, prior_scale: float, scales: Floats) -> Simulator:
        """Add the weights' covariance, as the regression one step ahead gives it."""
        phi, _ = self._regression(simulator.lags, simulator.features)
        gram, roots = phi.T @ phi, []
        for noise, prior in zip(simulator.noise, self._prior(simulator, prior_scale, scales).T):
            root = np.linalg.cholesky(
                gram / noise + np.diag(prior + 1e-12 * gram.diagonal() / noise)
            )
            roots.append(solve_triangular(root, np.eye(len(gram)), lower=True).T)
        return simulator._replace(spread=np.array(roots))

    def table(self, lags: Lags) -> tuple[Floats, Floats]:
        times = self.times
        return lags.table(self.samples, times), self.samples.y[times]

    def _regression(self, lags: Lags, features: Features) -> tuple[Floats, Floats]:
        X, y = self.table(lags)
        return features(X), y

    def _overlap_runs(self) -> "Trainer":
        horizon = max(min(self.segments.horizon // 2, LONGEST_RUN), 1)
        steps = min(OVERLAP * int(self.segments.lengths.sum()), MOST_STEPS)
        return self._replace(segments=self.segments.stagger(steps // horizon, horizon))

    @property
    def _floor(self) -> Floats:
        return (SMALLEST_ERROR * self.limits.width) ** 2

    def _prior(self, simulator: Simulator, prior_scale: float, scales: Floats) -> Floats:
        precisions = simulator.features.precisions(prior_scale)[:, None] / scales**2
        precisions[: simulator.features.n_linear] += 1 / self.limits.width**2
        return precisions

    def _linearize(
        self, simulator: Tunable, n_samples: int
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """The runs' errors e, each output's precision W, J^T W J and J^T W e. Together the runs
        count as `n_samples`."""
        arguments = simulator.lags, self.samples, self.segments, self.limits
        y, X = run(simulator.stepper(), *arguments, keep=True)
        assert X is not None
        errors, inside = errors_of(y, self.samples, self.segments), self.segments.inside
        variance = _long_run_variance(errors, int(inside.sum())) + self._floor
        precision = n_samples / inside.sum() / variance
        weighted = _sensitivities(simulator, X)[inside] * np.sqrt(precision)[:, None]
        J = weighted.reshape(-1, weighted.shape[-1])
        return errors, precision, J.T @ J, (errors[inside] * np.sqrt(precision)).ravel() @ J


def _sensitivities(simulator: Simulator | TrainSimulator, X: Floats) -> Floats:
    """The slopes of the runs' outputs in the weights: shape (runs, horizon, outputs, weights).

    dy_t/dw = df/dw + sum over lags of df/dy_(t - lag) dy_(t - lag)/dw
    """
    (count, horizon, _), n_outputs = X.shape, len(simulator.noise)
    lags, rows = (
        np.array(simulator.lags.outputs[::-1], dtype=np.int64),
        X.reshape(count * horizon, -1),
    )
    window, width = int(lags.max(initial=0)), len(lags) * n_outputs
    feedback = simulator.jacobian(rows)[:, :width].mT.reshape(count, horizon, n_outputs, width)
    direct = simulator.slopes_in_weights(rows).reshape(count, horizon, n_outputs, -1)
    result = np.pad(direct, ((0, 0), (window, 0), (0, 0), (0, 0)))
    for t in range(horizon if width else 0):
        earlier = result[:, window + t - lags].reshape(count, width, -1)
        result[:, window + t] += feedback[:, t] @ earlier
    return result[:, window:]


def _long_run_variance(errors: Floats, count: int) -> Floats:
    """Each output's variance, times the number of samples over which its errors persist."""
    spectrum = abs(np.fft.rfft(errors, 2 * errors.shape[1], axis=1)) ** 2
    covariances = np.fft.irfft(spectrum.sum(axis=0), axis=0)[: errors.shape[1]] / count
    until_negative = np.logical_and.accumulate(covariances > 0)
    summed = 2 * (covariances * until_negative).sum(axis=0) - covariances[0]
    return np.minimum(summed, max(MOST_MEMORY * count, 1) * covariances[0])
