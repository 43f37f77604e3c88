"""Scaling, length scales, signal, noise and trend, fitted to a sample."""

import numpy as np
from scipy.optimize import minimize

from tnkalman.errors import NonFiniteError
from tnkalman.estimators.criteria import evaluate
from tnkalman.estimators.model import Options, Prior, Rows
from tnkalman.validation import Floats

SCOUT_ROWS = 250
"""Several starts are tried on this many rows, and the best is refined on all."""
TREND_MIN_GAIN = 1.0

# For standardised data: each parameter's typical value, the standard deviation of a weak prior
# on its logarithm, and its bounds. The priors matter only when there are few rows.
LENGTHSCALE = 1.0, 2.0, 1e-2, 1e3  # the typical value is times sqrt(D)
SIGNAL = 0.5, 3.0, 1e-8, 1e3
NOISE = 0.05, 4.0, 1e-6, 1e1
SLOPES = 0.1, 4.0, 1e-6, 1e2
SERIES_SPREAD = 1.0


def fit_prior(rows: Rows, options: Options) -> Prior:
    if options.criterion == "marginal_likelihood":  # the other needs the rows in their order
        rows = _merged(rows)
    problem = _Problem(rows, options)
    start = problem.typical
    if len(rows.y) > 1 and problem.free.any():
        scout = rows.take(np.sort(np.random.RandomState(0).permutation(len(rows.y))[:SCOUT_ROWS]))
        _, start = min((problem.solve(scout, s) for s in problem.starts()), key=lambda fit: fit[0])
        if len(rows.y) > SCOUT_ROWS:
            _, start = problem.solve(rows, start)
    prior = problem.prior(start)
    if options.trend == "auto":
        constant = prior._replace(trend_variances=prior.trend_variances[:1])
        without, with_slopes = (evaluate(options.criterion, p, rows)[0] for p in (constant, prior))
        if without - with_slopes < TREND_MIN_GAIN:
            return constant
    return prior


class _Problem:
    """The parameters are logarithms in standardised units: D length scales, then the signal,
    the noise and the variance of the trend's slopes."""

    def __init__(self, rows: Rows, options: Options) -> None:
        self.options, self.n_inputs = options, rows.X.shape[1]
        weights = None if rows.known.any() else 1 / rows.share
        self.x_offset, self.x_scale = _center_and_scale(rows.X, weights, options.normalize)
        y_offset, y_scale = _center_and_scale(rows.y[:, None], weights, options.normalize)
        self.y_offset = 0.0 if options.trend == "none" else float(y_offset[0])
        self.y_variance = float(y_scale[0] ** 2 + (y_offset[0] - self.y_offset) ** 2)
        if not np.isfinite([self.y_variance**2, *self.x_scale]).all():
            raise NonFiniteError("the data are too large: their variance overflows")

        # The noise is that of a row of weight 1, however large or small the weights are.
        shares = rows.share[rows.share > 0]
        noise_unit = self.y_variance / (np.median(shares) if len(shares) else 1.0)
        self.units = np.r_[self.x_scale, self.y_variance, noise_unit, self.y_variance]
        table = np.array([LENGTHSCALE] * self.n_inputs + [SIGNAL, NOISE, SLOPES])
        table[: self.n_inputs, 0] *= np.sqrt(self.n_inputs)
        in_series, has_slopes = (
            options.criterion == "blocked_cv",
            options.trend in ("auto", "linear"),
        )
        if in_series:
            # A few held-out blocks pin the parameters down loosely, so the priors say more: the
            # slopes are all but unconstrained, and the GP is about as large as what they leave.
            left = self._left_by_linear_fit(rows) if has_slopes else 1.0
            table[-3:, 0] = left, left / 2, SLOPES[-1]
            table[:-2, 1] = SERIES_SPREAD
        self.typical, self.spread = np.log(table[:, 0]), table[:, 1]
        self.bounds = np.log(table[:, 2:])

        self.free = np.ones(len(table), dtype=bool)
        self.free[-1] = has_slopes and not in_series
        noise = options.noise_variance or (None if len(shares) else rows.known.mean())
        given = (slice(0, -3), options.lengthscale), (-3, options.signal_variance), (-2, noise)
        for index, value in given:
            if value is not None:
                self.typical[index], self.free[index] = np.log(value / self.units[index]), False

    def _left_by_linear_fit(self, rows: Rows) -> float:
        """The share of y's variance in the residuals, if there are enough rows to tell."""
        h = np.column_stack([np.ones(len(rows.y)), (rows.X - self.x_offset) / self.x_scale])
        spare = len(h) - h.shape[1]
        if spare < h.shape[1]:
            return SIGNAL[0]
        y = rows.y - self.y_offset
        residuals = y - h @ np.linalg.lstsq(h, y)[0]
        return max(residuals @ residuals / spare / self.y_variance, 2 * NOISE[2])

    def starts(self) -> list[Floats]:
        """A smooth function under noise, and a rough one with little noise."""
        rough = np.r_[np.full(self.n_inputs, -1.5), 0.0, -2.0, 0.0]
        return [self.typical, self.typical + rough * self.free]

    def prior(self, theta: Floats) -> Prior:
        *lengthscale, signal, noise, slopes = np.exp(theta) * self.units
        count = {"none": 0, "constant": 1}.get(self.options.trend, 1 + self.n_inputs)
        trend = np.r_[self.y_variance, np.full(self.n_inputs, slopes)][:count]
        scaling = self.x_offset, self.x_scale, self.y_offset
        return Prior(self.options.kernel, np.array(lengthscale), signal, noise, trend, *scaling)

    def solve(self, rows: Rows, start: Floats) -> tuple[float, Floats]:
        theta, repeats = start.copy(), _chance_repeats(rows)
        criterion = self.options.criterion
        baseline = evaluate(criterion, self.prior(self.typical), rows)[0]  # takes out y's units

        def objective(free: Floats) -> tuple[float, Floats]:
            theta[self.free] = free
            loss, gradient = evaluate(criterion, self.prior(theta), rows)
            gradient[-2] += 0.5 * repeats
            z = (theta - self.typical) / self.spread
            loss += 0.5 * (repeats * theta[-2] + z @ z) - baseline
            return loss, (gradient + z / self.spread)[self.free]

        result = minimize(
            objective,
            start[self.free],
            jac=True,
            method="L-BFGS-B",
            bounds=self.bounds[self.free],
            options={"maxiter": 80, "ftol": 1e-6},
        )
        theta[self.free] = result.x
        return result.fun, theta


def _merged(rows: Rows) -> Rows:
    """Copies of a row become one row of more weight; else they would argue for zero noise."""
    if rows.known.any():
        return rows
    distinct, groups = np.unique(np.column_stack([rows.X, rows.y]), axis=0, return_inverse=True)
    weights = np.bincount(groups.ravel(), 1 / rows.share)
    return Rows(distinct[:, :-1], distinct[:, -1], 1 / weights, np.zeros(len(weights)))


def _chance_repeats(rows: Rows) -> float:
    """If y takes few values, equal rows are separate measurements that tell of the noise."""
    if rows.known.any() or 2 * len(np.unique(rows.y)) > len(rows.y):
        return 0.0
    counts = 1 / rows.share
    return float((counts - 1).sum()) if np.allclose(counts, counts.round(), atol=0) else 0.0


def _center_and_scale(X: Floats, weights: Floats | None, normalize: bool) -> tuple[Floats, Floats]:
    """A constant column is scaled by its own size, or by 1 if that is zero."""
    if not normalize:
        return np.zeros(X.shape[1]), np.ones(X.shape[1])
    center = np.average(X, axis=0, weights=weights)
    spread = np.sqrt(np.average((X - center) ** 2, axis=0, weights=weights))
    fallback = np.where(center == 0, 1.0, abs(center))
    return center, np.where(spread > 1e-13 * abs(center), spread, fallback)
