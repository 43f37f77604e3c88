"""The TNIF beside the TNSRKF and smoothing: accuracy, speed, and a million rows."""

import time
from typing import NamedTuple

import numpy as np
import public_data
from measure import (
    best_seconds,
    in_new_process,
    peak_resident_mib,
    publish,
    seconds,
    smooth_problem,
    updating,
    written,
)
from scipy.signal import lfilter
from sklearn.gaussian_process.kernels import RBF
from smoothing import LENGTHSCALES, NOISE
from sparse_gp import RecursiveSparseGP

import tnkalman as tk

PAGE = "choosing-a-filter.md"
METHODS = "TNSRKF", "TNIF", "TNIF, then `smooth`"


class Task(NamedTuple):
    basis: tk.Basis
    noise: float
    rank: int
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    truth: np.ndarray
    """What the RMSE is measured against: the function if it is known, and else y."""


def made_up(basis, std, rank, function, X, X_test) -> Task:
    random = np.random.default_rng(1)
    y, y_test = (function(A) + std * random.normal(size=len(A)) for A in (X, X_test))
    return Task(basis, std**2, rank, X, y, X_test, y_test, function(X_test))


def arm(n_rows: int) -> Task:
    X = np.random.default_rng(0).uniform(-0.8, 0.8, (n_rows + 2000, 14))
    basis = tk.MercerBasis(X, 1.2, 1e4, tolerance=1e-5, max_basis=4)
    return made_up(
        basis, 0.1, 4, lambda A: np.sin(A.cumsum(axis=1)).sum(axis=1), X[2000:], X[:2000]
    )


def slow_inputs() -> Task:
    X = np.sin(
        lfilter([0.2], [1, -0.98], np.random.default_rng(0).normal(size=(70_000, 6)), axis=0)
    )
    basis = tk.MercerBasis(X, 1.0, 2.0, tolerance=1e-5)
    function = lambda A: np.sin(A.sum(axis=1)) + np.cos(2 * A[:, ::2]).prod(axis=1)  # noqa: E731
    return made_up(basis, 0.2, 6, function, X[:30_000], X[30_000::20])


def field(is_in_corner: bool) -> Task:
    """The rows avoid one corner of a square. The test rows are among them, or in that corner."""
    random = np.random.default_rng(0)
    X, sources = random.uniform(-4, 4, (12_000, 2)), random.uniform(-5, 5, (30, 2))
    heights, seen = random.normal(size=30), X[X.min(axis=1) < -1]
    function = lambda A: np.exp(-((A[:, None] - sources) ** 2).sum(axis=2) / 2.5) @ heights  # noqa: E731
    X_test = X[X.min(axis=1) > 1.5] if is_in_corner else seen[6000:]
    return made_up(tk.MercerBasis(X, 1.5, tolerance=1e-5), 0.05, 8, function, seen[:6000], X_test)


def kin40k(rank: int = 10, is_sorted: bool = False, noise: float = NOISE) -> Task:
    X, y, X_test, y_test = public_data.table("kin40k")
    order = np.argsort(X[:, 3]) if is_sorted else slice(None)
    basis = tk.MercerBasis(X, LENGTHSCALES, 1.6, tolerance=1e-5)
    return Task(basis, noise, rank, X[order], y[order], X_test, y_test, y_test)


def paper_tanks() -> Task:
    from common import TANKS_BASIS, TANKS_NOISE

    data = public_data.paper_tanks()
    return Task(TANKS_BASIS, TANKS_NOISE, 10, *data, data.y_test)


def paper_volterra() -> Task:
    files = (f"Volterra_{name}sequence.csv" for name in ("input", "output"))
    u, f = (np.loadtxt(public_data.folder("paper_volterra") / file) for file in files)
    X = np.column_stack([np.pad(u, (lag, 0))[: len(u)] for lag in range(3)])
    std = np.sqrt(np.mean(f[:1000] ** 2)) / 1000  # 60 dB
    y = f + std * np.random.default_rng(0).normal(size=len(f))
    basis = tk.VolterraBasis(3, 7, 0.2)
    return Task(basis, std**2, 2, X[:1000], y[:1000], X[1000:], y[1000:], f[1000:])


def in_blocks(task: Task, **options) -> tk.TNSRKF:
    return tk.TNSRKF(*task[:3], 2, method="potter", block=16, **options)


def run(method: str, task: Task) -> tuple[float, float, float, float]:
    """The RMSE, the coverage, the seconds, and the MiB by which the process grew."""
    before, start = peak_resident_mib(), time.perf_counter()
    kf = in_blocks(task) if method == "TNSRKF" else tk.TNIF(*task[:3])
    kf.update(task.X, task.y)
    if "smooth" in method:
        kf.smooth(task.X, task.y)
    cost = time.perf_counter() - start, peak_resident_mib() - before
    mean, variance = kf.predict(task.X_test)
    return tk.rmse(task.truth, mean), tk.coverage(task.y_test, mean, variance, task.noise), *cost


def compare() -> None:
    usual = {
        "The arm, 40,000 rows": arm(40_000),
        "Six slow inputs, 30,000 rows": slow_inputs(),
        "A field, 6,000 rows": field(False),
        "kin40k, 36,000 rows": kin40k(),
        "kin40k, sorted by an input": kin40k(is_sorted=True),
        "The paper's tanks, 992 rows": paper_tanks(),
    }
    hard = {
        "A short stream: the arm, 4,000 rows": arm(4000),
        "A rank that is too low: kin40k at rank 3": kin40k(3),
        "A noise 100 times too low: kin40k": kin40k(noise=NOISE / 100),
        "A noise 100 times too high: kin40k": kin40k(noise=NOISE * 100),
        "Far from all rows: the field's empty corner": field(True),
        "The paper's Volterra system, 1,000 rows": paper_volterra(),
    }
    found = {
        name: [in_new_process(run, method, task) for method in METHODS]
        for name, task in (usual | hard).items()
    }
    for table, names in (("accuracy", usual), ("weak", hard)):
        rows = [[name, *(written(*each[:2]) for each in found[name])] for name in names]
        publish(PAGE, table, ("RMSE (95% coverage)", *METHODS), rows)
    rows = [[name, *(f"{s:.1f}; {mib:.0f}" for *_, s, mib in found[name])] for name in usual]
    publish(PAGE, "cost", ("Seconds; MiB", *METHODS), rows)


def speed() -> None:
    task, square, jobs, errors = kin40k(), np.ones((512, 512)), {}, {}
    X, y, count = task.X, task.y, 4096
    models = {
        "TNSRKF in blocks, numpy": in_blocks(task),
        "TNSRKF in blocks, jax": in_blocks(task, backend="jax"),
        "TNIF, numpy": tk.TNIF(*task[:3]),
        "TNIF, jax": tk.TNIF(*task[:3], backend="jax"),
        **{
            f"Recursive sparse GP, {n:,} points": RecursiveSparseGP(
                1.6 * RBF(LENGTHSCALES), NOISE, X[:n], 64
            )
            for n in (256, 1024)
        },
    }
    for name, model in models.items():
        whole = seconds(lambda: model.update(X, y))  # noqa: B023
        errors[name] = whole, tk.rmse(task.truth, model.predict(task.X_test).mean)
        jobs[name] = updating(model, X[:count], y[:count])
    best = best_seconds(jobs | {"product": lambda: square @ square}, rounds=5)
    rate, rows = 2 * 512**3 / best["product"], []
    for name, model in models.items():
        each, over_limit = best[name] / count, "-"
        if hasattr(model, "step_cost"):
            step_rows = 256 if name.startswith("TNIF") else 16
            over_limit = each / (sum(model.step_cost().values()) / step_rows / rate)
        rows.append([name, 1e6 * each, over_limit, *errors[name]])
    limit = f"Times the limit ({rate / 1e9:.0f} Gflop/s)"
    publish(PAGE, "speed", ("kin40k", "µs a row", limit, "All rows, s", "RMSE"), rows)


def million() -> list[list]:
    X_test, y_test = smooth_problem(8, 5000, 1.2, seed=1)
    kf, rows = tk.TNIF(tk.MercerBasis(X_test, 1.2), 0.01, 16), []
    for since, until in ((0, 10_000), (10_000, 100_000), (100_000, 500_000), (500_000, 10**6)):
        batches = (smooth_problem(8, 5000, 1.2, seed + 2) for seed in range(since, until, 5000))
        spent = sum(seconds(lambda: kf.update(*batch)) for batch in batches)  # noqa: B023
        mean, variance = kf.predict(X_test)
        scores = written(tk.rmse(y_test, mean), tk.coverage(y_test, mean, variance, 0.01))
        rows.append([until, 1e6 * spent / (until - since), peak_resident_mib(), scores])
    return rows


def main() -> None:
    compare()
    speed()
    header = "Rows", "µs a row since the line above", "Process peak, MiB", "RMSE (95% coverage)"
    publish(PAGE, "million", header, in_new_process(million))
