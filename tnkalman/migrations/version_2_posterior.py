"""A regressor's posterior as version 2 had it, frozen. It gives that release's answers until the
model learns a row, and from then on serves as its train, until a new one does better.

    y_t = trend(x) + inducing(x) + tensor(x) + drift_t + noise

A dense Kalman filter held the weights of the drift, the level, the slopes and the inducing points.
Each had the prior N(0, 1), and faded at its own rate. Rows that waited for their block were
conditioned on.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases import kernels
from tnkalman.bases.mercer import unexpressed_by
from tnkalman.regression.prediction.predictor import Moments
from tnkalman.validation import Floats

NO_TIME, OUTLIER_STDS, ROUNDING = -1, 10.0, 1e-13
DRIFT, LEVEL = 0, 1


class Featured(NamedTuple):
    X: Floats
    age: Floats
    """The time since the dense filter's."""
    features: Floats
    faded: Floats
    tensor_mean: Floats
    rest: Floats
    """The variance of the tensor part, and of what neither part expresses."""
    missed: Floats
    """The share of the prior's variance that the tensor part's basis misses."""


class Version2Posterior:
    def __init__(
        self, posterior: dict[str, Any], waiting: dict[str, Any], n_rows: int, bounds: Any
    ) -> None:
        self._fields = {
            "posterior": posterior,
            "waiting": waiting,
            "n_rows": n_rows,
            "bounds": bounds,
        }
        self.n_rows, self.dense = n_rows, SimpleNamespace(**posterior["dense"])
        self.prior = prior = SimpleNamespace(**self.dense.prior)
        self.filter = posterior["tensor"] and posterior["tensor"]["filter"]
        self.covariance = np.tril(self.dense.covariance) + np.tril(self.dense.covariance, -1).T
        self.n_trend = 2 + len(prior.lengthscale)
        self.rates = np.full(len(self.dense.mean), float(prior.fade_rate))
        self.rates[[DRIFT, LEVEL]] = prior.drift_rate, prior.level_rate + prior.fade_rate
        rows = SimpleNamespace(**waiting)
        self.now = int(rows.time.max(initial=self.dense.time)) + 1
        self.waiting = self._featurize(rows.X, rows.time, rows.time != NO_TIME)
        self.root, whitened, self.is_outlier = self._weigh(rows)

        # The mean, as weights at the next row's time, and as the waiting rows' own kernels.
        seen, later = self.waiting, self.now - self.dense.time
        alpha, kept = (
            NUMPY.solve_lower(self.root, whitened, transposed=True),
            np.exp(-self.rates * later),
        )
        unseen = seen.features * np.exp(-self.rates * (later - seen.age[:, None]))
        self.weights = kept * self.dense.mean + alpha @ (
            kept * (seen.faded @ self.covariance - seen.faded) + unseen
        )
        self.own = alpha * np.exp(-prior.fade_rate * (later - seen.age)) * (self.filter is None)
        self.weights[self.n_trend :] -= self.own @ seen.features[:, self.n_trend :]

    def __call__(self, X: Floats) -> Floats:
        return self._mean(self._featurize(X, np.full(len(X), self.now), False))

    def gradient(self, X: Floats) -> Floats:
        result, steps = (
            np.zeros(X.shape),
            1e-5 * np.minimum(self.prior.lengthscale, self.prior.x_scale),
        )
        for d, step in enumerate(steps):
            ahead, behind = (X + sign * step * (np.arange(X.shape[1]) == d) for sign in (1, -1))
            result[:, d] = (self(ahead) - self(behind)) / (ahead - behind)[:, d]
        return result

    def answers_after(self, n_rows: int) -> Any:
        return self.moments if n_rows == self.n_rows else None

    def moments(self, X: Floats, ahead: Floats | None) -> Moments:
        """`ahead` is each row's time since the latest row, for a forecast."""
        prior, is_forecast = self.prior, ahead is not None
        steps = np.zeros(len(X)) if ahead is None else np.maximum(ahead - 1, 0)
        seen = self._featurize(X, self.now + steps, is_forecast)
        mean, variance = self._mean(seen), self._variance(seen)
        explained = NUMPY.solve_lower(self.root, self._between(self.waiting, seen))
        variance = np.maximum(variance - (explained**2).sum(axis=0), 0.0)
        if is_forecast:
            level = prior.level_variance**0.5 * self.weights[LEVEL]
            slow = mean - prior.y_offset + level * np.expm1(-prior.level_rate * steps)
            drift = (
                prior.drift_variance**0.5 * self.weights[DRIFT] * np.exp(-prior.drift_rate * steps)
            )
            mean = prior.y_offset + slow * np.exp(-prior.fade_rate * steps) + drift
        usual, recent = (
            np.clip(self._factor(name, X, mean), *self._fields["bounds"])
            for name in ("predictions", "forecasts")
        )
        factor = usual + is_forecast * np.exp(-2 * prior.drift_rate * steps) * (recent - usual)
        unknown = np.minimum(variance / prior.signal_variance, 1.0)
        noise = prior.noise_variance + prior.drift_variance * (not is_forecast)
        if older := self._fields["posterior"].get("version_1"):  # it widened its intervals so
            unknown = np.minimum(seen.rest / prior.signal_variance, 1.0)
            variance += unknown * np.vecdot(seen.features, seen.features @ older["confounded"])
            variance += (1 - unknown) * older["surplus"] * (seen.rest + noise)
        return Moments(mean, variance * (unknown + (1 - unknown) * factor), factor * noise)

    def _gram(self, A: Floats, B: Floats) -> Floats:
        gram = np.full((len(A), len(B)), float(self.prior.signal_variance))
        for a, b, lengthscale in zip(A.T, B.T, self.prior.lengthscale):
            gram *= kernels.factor(self.prior.kernel, a, b, lengthscale)
        return gram

    def _featurize(self, X: Floats, time: Floats, drifts: Any) -> Featured:
        prior, X = self.prior, X[:, : len(self.prior.lengthscale)]
        inducing = self.dense.anchors  # the key in version 2
        induced = NUMPY.solve_lower(inducing["root"], self._gram(inducing["points"], X)).T
        ends = np.ones((len(X), 1)) * prior.level_variance**0.5
        slopes = prior.slope_variance**0.5 * (X - prior.x_offset) / prior.x_scale
        features = np.column_stack(
            [prior.drift_variance**0.5 * drifts * np.ones(len(X)), ends, slopes, induced]
        )
        mean, variance, missed = np.zeros(len(X)), np.zeros(len(X)), np.ones(len(X))
        if self.filter and len(X):
            known = X[:, : self.filter.basis.n_inputs]
            mean, variance = self.filter.predict(known)
            missed = unexpressed_by(self.filter.basis, self.filter.basis.features(known))
        rest = variance + missed * np.maximum(
            prior.signal_variance - np.vecdot(induced, induced), 0.0
        )
        age = time - self.dense.time
        return Featured(
            X, age, features, features * np.exp(-self.rates * age[:, None]), mean, rest, missed
        )

    def _mean(self, seen: Featured) -> Floats:
        dense = (
            seen.features[:, LEVEL:] @ self.weights[LEVEL:]
            + self._gram(seen.X, self.waiting.X) @ self.own
        )
        return self.prior.y_offset + dense + seen.tensor_mean

    def _variance(self, seen: Featured) -> Floats:
        renewed = np.vecdot(seen.features, seen.features) - np.vecdot(seen.faded, seen.faded)
        return (
            np.maximum(np.vecdot(seen.faded, seen.faded @ self.covariance) + renewed, 0.0)
            + seen.rest
        )

    def _between(self, a: Featured, b: Featured) -> Floats:
        result = a.faded @ self.covariance @ b.faded.T
        gaps, ages = abs(a.age[:, None] - b.age), a.age[:, None] + b.age
        for rate in np.unique(self.rates[self.rates > 0]):
            shared = a.features[:, self.rates == rate] @ b.features[:, self.rates == rate].T
            result += (np.exp(-rate * gaps) - np.exp(-rate * ages)) * shared
        if self.filter is None:
            induced = a.features[:, self.n_trend :] @ b.features[:, self.n_trend :].T
            result += (self._gram(a.X, b.X) - induced) * np.exp(-self.prior.fade_rate * gaps)
        return result

    def _weigh(self, rows: SimpleNamespace) -> tuple[Floats, Floats, Any]:
        """The waiting rows' Cholesky factor and whitened errors. Outliers got a large noise."""
        prior, seen, (low, high) = self.prior, self.waiting, self._fields["posterior"]["fences"]
        mean = prior.y_offset + seen.faded @ self.dense.mean + seen.tensor_mean
        errors, covariance, variance = (
            rows.y - mean,
            self._between(seen, seen),
            self._variance(seen),
        )
        whole = prior.signal_variance + np.vecdot(seen.features, seen.features)
        noise = (
            rows.known
            + rows.share * prior.noise_variance
            + prior.drift_variance * (rows.time == NO_TIME)
        )
        is_outlier = ((low > rows.X) | (high < rows.X)).any(axis=1)
        noise = (
            np.maximum(noise, ROUNDING * whole) + is_outlier * (errors**2 + whole) * OUTLIER_STDS**2
        )
        limit = OUTLIER_STDS * np.sqrt(np.maximum(self._factor("forecasts", rows.X, mean), 1.0))
        while True:
            for extra in (0.0, *ROUNDING * 100.0 ** np.arange(1, 6)):
                np.fill_diagonal(covariance, variance + noise + extra * whole)
                if np.isfinite(root := NUMPY.cholesky(covariance)).all():
                    break
            whitened = NUMPY.solve_lower(root, errors)
            if not len(beyond := np.flatnonzero((abs(whitened) > limit) & ~is_outlier)):
                return root, whitened, is_outlier
            noise[beyond[0]] += (whitened[beyond[0]] * root[beyond[0], beyond[0]]) ** 2
            is_outlier[beyond[0]] = True

    def _factor(self, name: str, X: Floats, mean: Floats) -> Floats:
        calibration = self._fields["posterior"][name]
        chance, log = (
            2 / max(calibration["weight"], 1.0) ** 0.5,
            np.log(max(calibration["running"], 0.01)),
        )
        covariates, profile = [*X.T[: len(self.prior.lengthscale)], mean], calibration["profile"]
        lines = sum(
            map(np.interp, covariates, profile["knots"], profile["heights"]), np.zeros(len(X))
        )
        return np.exp(lines + (log * max(1 - (chance / log) ** 2, 0.0) if log else 0.0))

    def _record(self) -> dict[str, Any]:
        return self._fields
