"""A million rows through one filter: time, memory, the least variance, and coverage."""

import copy

import numpy as np
from measure import (
    best_seconds,
    in_new_process,
    peak_resident_mib,
    publish,
    smooth_problem,
    updating,
)

import tnkalman as tk

N_DIMS, NOISE, BATCH = 5, 0.01, 10_000
MARKS = 10_000, 100_000, 250_000, 500_000, 750_000, 1_000_000


def soak() -> list[list]:
    kf = tk.TNSRKF(tk.HilbertBasis(N_DIMS, 6, 1.5, 1.0, 3.5), NOISE, 15, 3, method="potter")
    table, snapshots, least = [], {}, np.inf
    while kf.n_rows < MARKS[-1]:
        X, y = smooth_problem(N_DIMS, BATCH, 1.5, seed=kf.n_rows)
        mean, variance = kf.update(X, y)
        least = min(least, variance.min())
        if kf.n_rows in MARKS:
            snapshots[kf.n_rows] = updating(copy.copy(kf), X[:300], y[:300])
            scores = tk.rmse(y, mean), f"{tk.coverage(y, mean, variance, NOISE):.1%}"
            table.append([kf.n_rows, peak_resident_mib(), f"{least:.1e}", *scores])
    times = best_seconds(snapshots)
    return [[rows, times[rows] / times[MARKS[0]], *rest] for rows, *rest in table]


def main() -> None:
    header = "Rows", "Relative time a row", "Process peak, MiB", "Least variance so far"
    publish("benchmarks.md", "soak", (*header, "RMSE", "95% coverage"), in_new_process(soak))
