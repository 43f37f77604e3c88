"""The regressor's defaults on public tables, beside its own parts, the exact GP and other models.

The exact GP is given the regressor's own prior, so the gap is that of the approximation.
"""

import numpy as np
import public_data
from measure import publish, scored, seconds
from parts import ALONE
from scipy.linalg import cholesky, solve_triangular
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from tnkalman.model.prior import Prior

from tnkalman.estimators import TensorGPRegressor
from tnkalman.estimators.regressor import model_of

TABLES = "airfoil", "concrete", "energy", "kin8nm", "pol", "kin40k"


def exact_gp(prior: Prior, X: np.ndarray, y: np.ndarray, X_test: np.ndarray) -> np.ndarray:
    def covariance(A: np.ndarray, B: np.ndarray) -> np.ndarray:
        return prior.gram(A, B) + prior.trend_features(A, False) @ prior.trend_features(B, False).T

    K = np.empty((len(X), len(X)), order="F")  # filled and factorised in place: kin40k's is 10 GB
    for start in range(0, len(X), 500):
        K[start:, start : start + 500] = covariance(X[start:], X[start : start + 500])
    K[np.diag_indices_from(K)] += prior.noise_variance
    root = cholesky(K, lower=True, overwrite_a=True, check_finite=False)
    half = solve_triangular(root, y - prior.y_offset, lower=True, check_finite=False)
    weights = solve_triangular(root, half, lower=True, trans="T", check_finite=False)
    return prior.y_offset + covariance(X_test, X) @ weights


def main() -> None:
    rows, priors = {}, {}
    for name in TABLES:
        X, y, X_test, y_test = public_data.table(name)
        model = TensorGPRegressor()
        trees = HistGradientBoostingRegressor(max_iter=500, early_stopping=False)
        ours, theirs = (seconds(lambda each=each: each.fit(X, y)) for each in (model, trees))  # noqa: B023
        cells = [scored(y_test, *model.predict(X_test, return_std=True, include_noise=True))]
        for alone in ALONE.values():
            with alone():
                cells.append(scored(y_test, TensorGPRegressor().fit(X, y).predict(X_test)))
        others = [scored(y_test, m.predict(X_test)) for m in (trees, LinearRegression().fit(X, y))]
        size, time = f"{len(X):,} x {X.shape[1]}", f"{ours:.1f} s, {ours / theirs:.1f}"
        rows[name], priors[name] = (
            [size, *cells, *others, time],
            model_of(model).learners[0].posterior.prior,
        )
        print(name, rows[name], flush=True)
    for name, prior in priors.items():
        X, y, X_test, y_test = public_data.table(name)
        rows[name].insert(4, scored(y_test, exact_gp(prior, X, y, X_test)))
    header = "Data", "Rows x D", "Regressor", *ALONE, "Exact GP", "500 boosted trees", "Linear"
    header += ("Its fit, and over the trees'",)
    publish("accuracy.md", "tables", header, [[name, *row] for name, row in rows.items()])
