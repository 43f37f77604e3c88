"""Time a row and accuracy, beside other ways to the same posterior."""

import copy
import os

import numpy as np
import rivals
from matplotlib.figure import Figure
from measure import best_seconds, publish, publish_figure, seconds, smooth_problem, updating
from public_data import paper_tanks

import tnkalman as tk

REFERENCE = "TNSRKF, blocks of 16, jax"
BLOCKS = {"method": "potter", "block": 16}
TIMED_ROWS = 256


def problems() -> dict[str, tuple[rivals.Case, int]]:
    """Each with the mean rank to use on it."""

    def smooth(
        n_dims: int, n_rows: int, lengthscale: float, n_basis: int, half_width: float
    ) -> rivals.Case:
        basis = tk.HilbertBasis(n_dims, n_basis, lengthscale, 1.0, half_width)
        data = (
            smooth_problem(n_dims, n, lengthscale, seed) for seed, n in enumerate((n_rows, 1000))
        )
        return rivals.Case(basis, 0.01, *next(data), *next(data))

    found = {
        "D = 4, 1,000 rows": (smooth(4, 1000, 1.2, 4, 2.5), 10),
        "D = 8, 5,000 rows": (smooth(8, 5000, 1.2, 5, 2.5), 20),
    }
    if "TNKALMAN_DATA" in os.environ:
        basis = tk.HilbertBasis(14, 4, 0.2305**0.5, 0.0168, 1.461)
        found["paper's tanks, D = 14, 992 rows"] = (
            rivals.Case(basis, 5.5115e-6, *paper_tanks()),
            10,
        )
    return found


def results(problem: rivals.Case, mean_rank: int) -> dict[str, rivals.Result]:
    common = problem.basis, problem.noise
    ours = {
        REFERENCE: tk.TNSRKF(*common, mean_rank, 2, **BLOCKS, backend="jax"),
        "TNSRKF, blocks of 16, numpy": tk.TNSRKF(*common, mean_rank, 2, **BLOCKS),
        "TNSRKF, Potter, jax": tk.TNSRKF(*common, mean_rank, 4, method="potter", backend="jax"),
        "TNSRKF, Potter, numpy": tk.TNSRKF(*common, mean_rank, 4, method="potter"),
        "TNSRKF, augmented, numpy": tk.TNSRKF(*common, mean_rank, 4, doublings=4),
        "ExactFilter": tk.ExactFilter(*common),
    }
    head, tail = slice(-TIMED_ROWS), slice(-TIMED_ROWS, None)
    for kf in ours.values():
        kf.update(problem.X[head], problem.y[head])
    times = best_seconds(
        {k: updating(kf, problem.X[tail], problem.y[tail]) for k, kf in ours.items()}
    )
    found = {}
    for name, kf in ours.items():
        kf.update(problem.X[tail], problem.y[tail])
        found[name] = times[name] / TIMED_ROWS, kf.predict(problem.X_test).mean
    smoothed = copy.copy(ours["TNSRKF, blocks of 16, numpy"])
    extra = seconds(lambda: smoothed.smooth(problem.X, problem.y)) / len(problem.y)
    time = found["TNSRKF, blocks of 16, numpy"][0] + extra
    found["TNSRKF, blocks of 16, numpy, smoothed"] = time, smoothed.predict(problem.X_test).mean
    found["the same graphs, contracted whole"] = rivals.whole_graphs(
        problem, ours["TNSRKF, Potter, numpy"]
    )
    found["TNKF on teneva, R_P = 1"] = rivals.teneva_tnkf(problem, mean_rank)
    if np.prod(problem.basis.n_basis) <= 1000:
        found["filterpy, dense"] = rivals.filterpy_dense(problem)
    found["scikit-learn, refitted"] = rivals.sklearn_refit(problem)
    found["GPyTorch, get_fantasy_model"] = rivals.gpytorch_fantasy(problem)
    for size in (256, 2048):
        for block, taking in ((1, "single rows"), (64, "blocks of 64")):
            if size < len(problem.y):
                name = f"sparse GP, {size:,} points, {taking}"
                found[name] = rivals.recursive_sparse(problem, size, block)
    return found


def main() -> None:
    cases, cells = problems(), {}
    figure = Figure(figsize=(12, 5.5), layout="constrained")
    for ax, (title, (problem, mean_rank)) in zip(figure.subplots(1, len(cases)), cases.items()):
        found = results(problem, mean_rank)
        for name, (time, mean) in found.items():
            error, ratio = tk.rmse(problem.y_test, mean), time / found[REFERENCE][0]
            shown = f"{ratio:,.0f}" if ratio >= 10 else f"{ratio:.2g}"
            cells.setdefault(name, {})[title] = f"{shown} / {error:.3f}"
            k = list(cells).index(name)
            look = {"marker": "o" if k < 7 else "s^vDP*X<>"[k - 7], "color": f"C{k % 10}"}
            ax.semilogx(1e3 * time, error, linestyle="", label=name, **look)
        ax.set(title=title, xlabel="ms a row, at the last rows", ylabel="test RMSE")
    handles = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, fontsize="small")
    publish_figure(figure, "peers")
    table = [[name, *(row.get(title, "-") for title in cases)] for name, row in cells.items()]
    publish("benchmarks.md", "peers", ["Relative time a row / test RMSE", *cases], table)
