"""A million rows through the regressor: time, memory, the least variance, and coverage."""

import time

import numpy as np
from measure import in_new_process, peak_resident_mib, publish, smooth_problem

import tnkalman as tk
from tnkalman.estimators import TensorGPRegressor

N_DIMS, LENGTHSCALE, BATCH, SCORED = 8, 1.2, 5000, 1000
MARKS = 25_000, 100_000, 250_000, 500_000, 750_000, 1_000_000


def soak() -> list[list]:
    model, table, least, spent, since = TensorGPRegressor(), [], np.inf, 0.0, 0
    X_test, y_test = smooth_problem(N_DIMS, BATCH, LENGTHSCALE, seed=1)
    for done in range(BATCH, MARKS[-1] + 1, BATCH):
        X, y = smooth_problem(N_DIMS, BATCH, LENGTHSCALE, seed=done)
        start = time.perf_counter()
        model.partial_fit(X, y)
        spent += time.perf_counter() - start
        least = min(least, model.predict(X_test[:SCORED], return_std=True)[1].min() ** 2)
        if done in MARKS:
            mean, std = model.predict(X_test, return_std=True, include_noise=True)
            scores = tk.rmse(y_test, mean), f"{tk.coverage(y_test, mean, std**2):.1%}"
            ms = 1e3 * spent / (done - since)
            table.append([done, ms, peak_resident_mib(), f"{least:.1e}", *scores])
            print(table[-1], flush=True)
            spent, since = 0.0, done
    print(model.summary())
    return table


def main() -> None:
    header = "Rows", "ms a row since the line above", "Process peak, MiB", "Least variance so far"
    publish("benchmarks.md", "soak", (*header, "RMSE", "95% coverage"), in_new_process(soak))
