"""The estimators' defaults on every public data set, beside an exact, a sparse and a linear model.

The two other GPs are given the estimator's own prior, so the gap is that of the approximation.
"""

import numpy as np
import public_data
from measure import in_new_process, peak_resident_mib, publish, seconds
from scipy.linalg import cho_solve, cholesky, solve_triangular
from sklearn.linear_model import LinearRegression

import tnkalman as tk
from tnkalman.estimators import NARX, TensorGPRegressor
from tnkalman.estimators.model import Prior

TABLES = "airfoil", "concrete", "energy", "kin8nm", "kin40k", "paper_volterra", "paper_tanks"
N_INDUCING, SKIPPED = 512, 50
OTHERS = "Exact GP", f"Sparse GP, {N_INDUCING} points", "Linear"


def exact_gp(prior: Prior, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> tuple:
    K = np.empty((len(X), len(X)), order="F")  # filled and factorised in place: kin40k's is 10 GB
    for start in range(0, len(X), 500):
        K[:, start : start + 500] = prior.covariance(X, X[start : start + 500])
    K[np.diag_indices_from(K)] += prior.noise_variance
    root = cholesky(K, lower=True, overwrite_a=True, check_finite=False)
    right = np.column_stack([y - prior.y_offset, prior.covariance(X, X_test)])
    solved = solve_triangular(root, right, lower=True, check_finite=False)
    variance = prior.variance(X_test) - (solved[:, 1:] ** 2).sum(axis=0)
    return prior.y_offset + solved[:, 0] @ solved[:, 1:], variance + prior.noise_variance


def sparse_gp(prior: Prior, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> tuple:
    """FITC, at random training inputs."""
    Z = np.random.default_rng(0).permutation(X)[:N_INDUCING]
    root = cholesky(prior.covariance(Z, Z) + np.diag(1e-10 * prior.variance(Z)), lower=True)
    V, V_test = (solve_triangular(root, prior.covariance(Z, A), lower=True) for A in (X, X_test))
    noise, noise_test = (
        prior.noise_variance + prior.variance(A) - (B**2).sum(axis=0)
        for A, B in ((X, V), (X_test, V_test))
    )
    solved = cho_solve((cholesky(np.eye(len(Z)) + V / noise @ V.T), False), V_test)
    mean = prior.y_offset + V @ ((y - prior.y_offset) / noise) @ solved
    return mean, (V_test * solved).sum(axis=0) + noise_test


def linear(_: Prior, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> tuple:
    model = LinearRegression().fit(X, y)
    return model.predict(X_test), np.var(y - model.predict(X))


def scores(
    model: TensorGPRegressor, X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray
) -> list[str]:
    mean, std = model.predict(X_test, return_std=True, include_noise=True)
    made = [(mean, std**2)]
    made += [other(model._stages[0].prior, X, y, X_test) for other in (exact_gp, sparse_gp, linear)]
    return [f"{tk.rmse(y_test, m):#.3g} / {tk.coverage(y_test, m, v):.0%}" for m, v in made]


def fitted(name: str) -> tuple[TensorGPRegressor, float, float]:
    model, (X, y, _, _) = TensorGPRegressor(), public_data.table(name)
    return model, seconds(lambda: model.fit(X, y)), peak_resident_mib()


def tables() -> None:
    rows = []
    for name in TABLES:
        (model, time, memory), data = in_new_process(fitted, name), public_data.table(name)
        size = f"{len(data[0]):,} x {data[0].shape[1]}"
        rows.append([name, size, *scores(model, *data), f"{time:.0f} s, {memory:.0f} MiB"])
    publish("accuracy.md", "tables", ["Data", "Rows x D", "Regressor", *OTHERS, "Its fit"], rows)


def series() -> None:
    rows = []
    for name, lags in public_data.SERIES_LAGS.items():
        u, y, u_test, y_test = public_data.series(name)
        model = NARX(lags, lags).fit(u, y)
        X, times = model._table(u[:, None], y, with_target=True)
        X_test = model._lags.table(u_test[:, None], y_test, np.arange(SKIPPED, len(y_test)))
        found = scores(model.regressor_, X, y[times], X_test, y_test[SKIPPED:])
        run, low, high = (
            a[SKIPPED:] for a in model.simulate(u_test, y_test[:SKIPPED], return_band=True)
        )
        inside = np.mean((low <= y_test[SKIPPED:]) & (y_test[SKIPPED:] <= high))
        free = f"{tk.rmse(y_test[SKIPPED:], run):#.3g} / {inside:.0%}"
        rows.append([name, f"{len(X):,} x {X.shape[1]}", *found, free])
    publish("accuracy.md", "series", ["Data", "Rows x D", "NARX", *OTHERS, "NARX, free run"], rows)


def main() -> None:
    series()
    tables()
