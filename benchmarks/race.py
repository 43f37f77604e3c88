"""Accuracy against total time on kin40k: the TNSRKF and the recursive sparse GP, both in blocks."""

import time

import numpy as np
import public_data
from matplotlib.figure import Figure
from measure import publish, publish_figure
from sklearn.gaussian_process.kernels import RBF
from sparse_gp import RecursiveSparseGP

import tnkalman as tk

LENGTHSCALE, SIGNAL, NOISE = [3.5, 2.7, 1.6, 1.9, 1.7, 1.45, 1.45, 1.85], 1.6, 0.012
STOPS = 1024, 2048, 4096, 8192, 16384, 24576, 36000


def runners(X: np.ndarray) -> dict:
    def tensor(**options) -> tk.TNSRKF:
        basis = tk.MercerBasis(X, LENGTHSCALE, SIGNAL, tolerance=1e-4)
        return tk.TNSRKF(basis, NOISE, 20, 2, method="potter", **options)

    def sparse(size: int) -> RecursiveSparseGP:
        return RecursiveSparseGP(SIGNAL * RBF(LENGTHSCALE), NOISE, X[:size], block=64)

    return {
        "TNSRKF, single rows, numpy": tensor,
        "TNSRKF, blocks of 16, numpy": lambda: tensor(block=16),
        "TNSRKF, blocks of 16, jax": lambda: tensor(block=16, backend="jax"),
        **{f"Sparse GP, {n:,} points": lambda n=n: sparse(n) for n in (256, 1024, 2048, 4096)},
    }


def main() -> None:
    X, y, X_test, y_test = public_data.table("kin40k")
    figure, table = Figure(figsize=(8, 4.5), layout="constrained"), []
    ax = figure.add_subplot()
    for name, make in runners(X).items():
        start, points = time.perf_counter(), []
        model, spent = make(), 0.0
        for rows in map(slice, (0, *STOPS), STOPS):
            model.update(X[rows], y[rows])
            spent += time.perf_counter() - start
            points.append((spent, tk.rmse(y_test, model.predict(X_test).mean)))
            start = time.perf_counter()
        ax.loglog(*zip(*points), "o-" if "TNSRKF" in name else "s--", markersize=4, label=name)
        last = 1e3 * (points[-1][0] - points[-2][0]) / (STOPS[-1] - STOPS[-2])
        table.append([name, points[-1][0], last, points[-1][1]])
    ax.set(xlabel="seconds in all, with setting up and compiling", ylabel="test RMSE")
    ax.set_yticks(ticks := [0.1, 0.2, 0.3, 0.5], map(str, ticks))
    ax.set_yticks([], minor=True)
    ax.legend(fontsize="small")
    publish_figure(figure, "race")
    publish(
        "benchmarks.md", "race", ("36,000 rows", "Seconds", "ms a row at the end", "RMSE"), table
    )
