"""An output's first stage: the exact GP on the rows so far, which are kept."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from tnkalman.errors import NonFiniteError
from tnkalman.estimators.hyperparameters import fit_prior
from tnkalman.estimators.model import Options, Prior, Rows
from tnkalman.storage import require_like
from tnkalman.validation import Floats

REFIT_GROWTH = 1.5


class Warmup(NamedTuple):
    prior: Prior
    rows: Rows
    cholesky: Floats
    coefficients: Floats
    """(K + noise)^-1 (y - y_offset)."""
    n_fitted: int
    """The number of rows on which the prior was fitted."""

    @classmethod
    def fitted(cls, rows: Rows, options: Options) -> "Warmup":
        if not len(rows.y):  # nothing is known, not even a scale
            blank = Rows(np.zeros((1, rows.X.shape[1])), np.zeros(1), np.ones(1), np.zeros(1))
            return cls(fit_prior(blank, options), rows, np.empty((0, 0)), np.empty(0), 0)
        prior = fit_prior(rows, options)
        total = prior.covariance(rows.X, rows.X) + np.diag(prior.noise(rows))
        cholesky, failed = lapack.dpotrf(total, lower=True)
        if failed:
            raise ValueError(
                "the noise variance is too small beside the signal for these rows: their "
                "covariance is singular in float64. Raise noise_variance or leave it unset."
            )
        return cls._solved(prior, rows, np.ascontiguousarray(cholesky), len(rows.y))

    @property
    def n_rows(self) -> int:
        return len(self.rows.y)

    @property
    def normalized_innovation(self) -> float:
        fit = (self.rows.y - self.prior.y_offset) @ self.coefficients
        return float(fit / self.n_rows) if self.n_rows else np.nan

    def updated(self, new: Rows, options: Options) -> "Warmup":
        """Refit whenever the rows have grown by half, and between refits extend the Cholesky
        factor. Both go by the row count, so the lengths of the batches do not matter."""
        rows, stage = self.rows.join(new), self
        refit_at = self.n_fitted
        while (later := max(int(refit_at * REFIT_GROWTH), refit_at + 1)) <= len(rows.y):
            refit_at = later
        if refit_at > self.n_fitted:
            stage = self.fitted(rows.take(slice(refit_at)), options)
        prior, cholesky = stage.prior, stage.cholesky
        for n in range(stage.n_rows, len(rows.y)):
            row = rows.take(slice(n, n + 1))
            v = _solve(cholesky, prior.covariance(rows.X[:n], row.X)[:, 0])
            variance = np.maximum(prior.variance(row.X) - v @ v, 0.0) + prior.noise(row)
            cholesky = np.pad(cholesky, (0, 1))
            cholesky[n] = np.r_[v, np.sqrt(variance)]
        return self._solved(prior, rows, cholesky, stage.n_fitted)

    def mean(self, X: Floats) -> Floats:
        return self._mean_from(self.prior.covariance(X, self.rows.X))

    def predict(self, X: Floats) -> tuple[Floats, Floats]:
        cross = self.prior.covariance(X, self.rows.X)
        explained = (_solve(self.cholesky, cross.T) ** 2).sum(axis=0)
        return self._mean_from(cross), np.maximum(self.prior.variance(X) - explained, 0.0)

    def covariance(self, X: Floats) -> Floats:
        v = _solve(self.cholesky, self.prior.covariance(self.rows.X, X))
        return self.prior.covariance(X, X) - v.T @ v

    def trend(self) -> tuple[Floats, Floats]:
        """The posterior mean and covariance of the trend's coefficients."""
        variances = self.prior.trend_variances
        cross = self.prior.trend_features(self.rows.X) * variances
        v = _solve(self.cholesky, cross)
        return self.coefficients @ cross, np.diag(variances) - v.T @ v

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"prior": self.prior._asdict(), "rows": self.rows._asdict()}

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "Warmup":
        parts: dict[str, Any] = {"prior": Prior(**record["prior"]), "rows": Rows(**record["rows"])}
        stage = cls(**record | parts)
        require_like(stage.rows[1:], [stage.coefficients] * 3, "the warm-up")
        return stage

    def _mean_from(self, cross: Floats) -> Floats:
        return self.prior.y_offset + cross @ self.coefficients

    @classmethod
    def _solved(cls, prior: Prior, rows: Rows, cholesky: Floats, n_fitted: int) -> "Warmup":
        whitened = _solve(cholesky, rows.y - prior.y_offset)
        if not np.isfinite(whitened @ whitened + cholesky.trace()):
            raise NonFiniteError("a row is so large that the model would overflow, and was refused")
        return cls(prior, rows, cholesky, _solve(cholesky, whitened, "T"), n_fitted)


def _solve(cholesky: Floats, right: Floats, trans: str = "N") -> Floats:
    if not right.size:
        return right
    return solve_triangular(cholesky, right, trans=trans, lower=True, check_finite=False)
