"""Fits a kernel to a few hundred rows at once, by the exact GP's own criteria."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.optimize import minimize

from tnkalman.likelihood.hyperparameters import Coordinates, Hyperparameters
from tnkalman.likelihood.kernel import Kernel, Points, add_to_diagonal
from tnkalman.pauses import Work, effort
from tnkalman.validation import Floats, Integers

SCOUT_ROWS = 200
"""Several starts are tried on this many rows, and the best is refined on all."""
RUN = 4
"""A stream is sampled in runs of this many neighbouring rows, which show its drift."""
LEAST_SERIES_ROWS = 30
TOLERANCE = 1e-3
"""A descent ends when three steps gain fewer nats a row than this."""
LEAST_GAIN = 2.0
"""What a term must gain, in nats, to be kept. Each angle between axes must gain 1."""
MOST_EVALUATIONS, PIECE = 4, 4.0
"""A descent pauses after so many evaluations, or after as many as have this effort."""
N_BLOCKS = 4
ROWS_PER_INDEPENDENT_ROW = 10
"""Errors along a series are correlated, so each row of it counts for less against the priors."""


def marginal_likelihood(y: Floats, inverse: Floats, log_det: float) -> tuple[float, Floats]:
    """Rasmussen and Williams, equations 5.8 and 5.9."""
    alpha = inverse @ y
    count = y.shape[1]
    slopes = blas.dgemm(-0.5, alpha, alpha, 0.5 * count, inverse.T, trans_b=True, overwrite_c=True)
    return 0.5 * (np.vdot(y, alpha) + count * log_det), slopes.T


def blocked_cv(y: Floats, inverse: Floats, _: float) -> tuple[float, Floats]:
    """The negative log density of each row, predicted from the other blocks of consecutive rows.

    On a series, the marginal likelihood rewards a GP that recognises the neighbours in time of
    each row, which is no help on a new record. Holding out long segments does not.
    """
    alpha = inverse @ y
    loss, influences, weighted, of_errors = 0.0, [], [], np.zeros_like(inverse)
    for rows in np.array_split(np.arange(len(y)), min(N_BLOCKS, len(y))):
        block = slice(rows[0], rows[-1] + 1)
        covariance = np.linalg.inv(inverse[block, block])
        errors, variances = covariance @ alpha[block], abs(covariance.diagonal())[:, None]
        loss += 0.5 * np.sum(errors**2 / variances + np.log(variances))
        influences.append(influence := covariance @ inverse[block])
        weighted.append(
            (0.5 * (1 - errors**2 / variances) / variances).sum(axis=1)[:, None] * influence
        )
        of_errors += influence.T @ (errors / variances) @ (influence.T @ alpha[block] - alpha).T
    derivative = np.vstack(weighted).T @ np.vstack(influences) + (of_errors + of_errors.T) / 2
    return loss / ROWS_PER_INDEPENDENT_ROW, derivative / ROWS_PER_INDEPENDENT_ROW


# Each takes y with a column for each output, the inverse of their shared covariance K, and
# log det K. It gives a loss and its slopes in K, and may overwrite the inverse.
CRITERIA = {"marginal_likelihood": marginal_likelihood, "blocked_cv": blocked_cv}


class Scored(NamedTuple):
    loss: float
    kernel: Kernel


class Likelihood(NamedTuple):
    """A criterion on some points."""

    space: Hyperparameters
    criterion: str
    points: Points

    @property
    def effort(self) -> float:
        """That of one evaluation."""
        return effort(300 * len(self.points.y) ** 2)

    def search(self, may_drop_slope: bool) -> Work[Scored]:
        """Fit a kernel on the features' own axes, from a smooth start and from a wiggly one."""
        space, typical = self.space, self.space.typical()
        plain = space.replace_free(typical, rough=0.0, level=space.units.variance)
        if len(self.points.y) < LEAST_SERIES_ROWS:
            plain = space.replace_free(plain, drift=0.0, speed=0.0)
        if len(self.points.y) < 2:
            return Scored(0.0, plain)
        wiggly = space.shorten_scales(
            space.replace_free(plain, axes=4.5 * plain.axes, noise=plain.noise / 7), self.points
        )
        scout = self._replace(
            points=self.points.take(sample_indices(len(self.points.y), SCOUT_ROWS))
        )
        starts = []
        for start in (plain, wiggly):
            starts.append((yield from scout.descend(start)).kernel)
        start = min(starts, key=lambda kernel: self.loss(kernel)[0])
        yield self.effort
        rough = start.rough or min(start.noise * space.units.share, typical.rough)
        found = yield from self.descend(space.replace_free(start, rough=rough))
        return self._prune(found, may_drop_slope)

    def retry_shorter(self, found: Scored) -> Work[Scored]:
        """The better of `found` and a kernel with shorter scales, if the residuals vary finely
        along a feature. A large trend hides such a cycle in y itself."""
        kernel, points = found.kernel, self.points
        if len(points.y) < 2:
            return found
        noise = kernel.noise_of(points)
        covariance = add_to_diagonal(kernel.covariance(points, points), noise)
        _, weights, failed = lapack.dposv(covariance, points.y)
        start = self.space.shorten_scales(kernel, points._replace(y=noise * weights))
        yield self.effort
        if failed or np.array_equal(start.axes, kernel.axes):
            return found
        smooth = min(kernel.smooth, self.space.units.variance)
        again = yield from self.descend(start._replace(smooth=smooth, noise=kernel.noise / 7))
        return again if again.loss + LEAST_GAIN < found.loss else found

    def fit_rotated(self, straight: Scored, start: Kernel) -> Work[Scored]:
        """The better of `straight` and a kernel whose axes are free to rotate from `start`."""
        n_angles = len(start.axes) * (len(start.axes) - 1) // 2
        if not self.space.may_rotate or 2 * n_angles > len(self.points.y):
            return straight
        found = yield from self.descend(start, rotates=True)
        return found if found.loss + n_angles < straight.loss else straight

    def descend(self, start: Kernel, rotates: bool = False, steps: int = 30) -> Work[Scored]:
        around = Coordinates(self.space, start, rotates)
        # L-BFGS starts from a unit curvature, and the rotations' is far higher than the others'.
        scaling = around.per_group(1.0, 1.0, 1 / len(start.axes) ** 0.5)

        def objective(scaled: Floats) -> tuple[float, Floats]:
            kernel = around.kernel(vector := scaled * scaling)
            (loss, slopes), (penalty, of_prior) = self.loss(kernel, True), around.penalty(vector)
            if not np.isfinite(loss):  # a large loss sends the line search back
                return 1e12, np.zeros_like(vector)
            return loss + penalty, (around.gradient(kernel, slopes) + of_prior) * scaling

        bounds = np.column_stack([around.low, around.high]) / scaling[:, None]
        tolerance = TOLERANCE * max(self.points.y.size, 10)
        tolerance /= ROWS_PER_INDEPENDENT_ROW if self.criterion == "blocked_cv" else 1
        loss, scaled = yield from _minimize(
            objective, around.vector / scaling, bounds, steps, tolerance, self.effort
        )
        vector = scaled * scaling
        return Scored(loss - around.penalty(vector)[0], around.kernel(vector))

    def loss(self, kernel: Kernel, with_slopes: bool = False) -> tuple[float, dict[str, Any]]:
        """The criterion and its slopes. It is in units of y's variance, so that stopping rules do
        not depend on them."""
        points, unit = self.points, self.space.units.variance
        terms = kernel.between(points, points)
        covariance = add_to_diagonal(terms.total, kernel.noise_of(points))
        covariance /= unit
        root, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        if failed:
            return np.inf, {}
        log_det = 2 * np.log(root.diagonal()).sum()
        lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
        inverse = add_to_diagonal(np.add(lower, lower.T, order="C"), -lower.diagonal())
        loss, by_entry = CRITERIA[self.criterion](
            points.y.reshape(len(inverse), -1) / unit**0.5, inverse, log_det
        )
        by_entry /= unit
        return loss, kernel.slopes_in_fields(points, terms, by_entry) if with_slopes else {}

    def _prune(self, found: Scored, may_drop_slope: bool) -> Scored:
        """Drop the terms that gain too little. What a drift explained becomes noise."""
        for name in ("speed", "drift", "rough", "slope"):
            kernel = found.kernel
            if getattr(kernel, name) and (name != "slope" or may_drop_slope):
                noise = kernel.noise + kernel.drift / self.space.units.share * (name == "drift")
                simpler = self.space.replace_free(kernel, **{name: 0.0, "noise": noise})
                if (loss := self.loss(simpler)[0]) < found.loss + LEAST_GAIN:
                    found = Scored(loss, simpler)
        return found


def sample_indices(count: int, most: int) -> Integers:
    """The indices of at most this many rows, in order: short runs from all over."""
    starts = RUN * np.random.RandomState(0).permutation(-(-count // RUN))
    indices = (count - 1 - starts[:, None] - np.arange(RUN)).ravel()
    return np.sort(indices[indices >= 0][:most])


class _Pause(Exception):
    pass


def _minimize(
    objective: Callable[[Floats], tuple[float, Floats]],
    start: Floats,
    bounds: Floats,
    steps: int,
    tolerance: float,
    each: float,
) -> Work[tuple[float, Floats]]:
    """L-BFGS-B, with a pause after every few evaluations, which `each` have this effort. scipy
    cannot pause, so it is run again from the start each time, on the values remembered so far."""
    count = min(max(int(PIECE / each), 1), MOST_EVALUATIONS)
    seen: dict[bytes, tuple[float, Floats]] = {}

    def remembered(vector: Floats) -> tuple[float, Floats]:
        if (key := vector.tobytes()) not in seen:
            if len(seen) == allowed:
                raise _Pause
            seen[key] = objective(vector)
        return seen[key][0], seen[key][1].copy()

    def stop_when_slow(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > 3 and losses[-4] - losses[-1] < tolerance:
            raise StopIteration

    while True:
        allowed, losses = len(seen) + count, list[float]()
        settings = {"maxiter": steps, "maxcor": 20, "maxls": 8}
        try:
            minimize(
                remembered,
                start,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                callback=stop_when_slow,
                options=settings,
            )
        except _Pause:
            yield count * each
        else:
            best = min(seen, key=lambda key: seen[key][0])
            yield (len(seen) + count - allowed) * each
            return seen[best][0], np.frombuffer(best)
