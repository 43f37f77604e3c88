"""Smoothing: what it gains, what a sweep costs, and its memory at a million rows."""

import copy
import tracemalloc

import numpy as np
import public_data
from measure import best_seconds, publish, seconds, smooth_problem
from scipy.linalg import solve

import tnkalman as tk

LENGTHSCALES, NOISE = [2.6, 2.0, 1.2, 1.4, 1.3, 1.1, 1.1, 1.4], 0.003


def plain_half_sweep(cores: list[np.ndarray], features: list[np.ndarray], y: np.ndarray) -> None:
    """ALS as textbooks have it: each site's normal equations are formed and solved directly."""
    rights = [np.ones((len(y), 1))]
    for core, site in zip(cores[:0:-1], features[:0:-1]):
        rights.append(np.einsum("aib,ni,nb->na", core, site, rights[-1], optimize=True))
    left = rights[0]
    for core, site, right in zip(cores, features, rights[::-1]):
        half = (left[:, :, None] * site[:, None]).reshape(len(y), -1)
        matrix, pull = NOISE * np.eye(core.size), np.zeros(core.size)
        for rows in np.array_split(np.arange(len(y)), 16):
            design = (half[rows, :, None] * right[rows, None]).reshape(len(rows), -1)
            matrix += design.T @ design
            pull += y[rows] @ design
        solved = solve(matrix, pull, assume_a="pos").reshape(-1, core.shape[2])
        left = half @ np.linalg.qr(solved)[0]


def gains(basis: tk.MercerBasis, data: public_data.Split) -> tk.TNSRKF:
    X, y, X_test, y_test = data

    def scores(kf: tk.TNSRKF) -> list:
        mean, variance = kf.predict(X_test)
        covered = tk.coverage(y_test, mean, variance + basis.residual_variance(X_test), NOISE)
        return [tk.rmse(y_test, mean), f"{covered:.1%}"]

    rows = []
    for rank, new_rank in ((3, "auto"), (10, None), (20, None)):
        kf = tk.TNSRKF(basis, NOISE, rank, 2, method="potter", block=16)
        row = [f"{rank}", seconds(lambda: kf.update(X, y)), *scores(kf)]  # noqa: B023
        row += [seconds(lambda: kf.smooth(X, y, rank=new_rank)), *scores(kf)]  # noqa: B023
        row[0] += f', then "auto": {" ".join(map(str, kf.ranks["mean"]))}' * bool(new_rank)
        rows.append(row)
    columns = "RMSE", "95% coverage"
    publish("smoothing.md", "gains", ("R_w", "Filter, s", *columns, "Smoothing, s", *columns), rows)
    return kf


def sweep(kf: tk.TNSRKF, X: np.ndarray, y: np.ndarray) -> None:
    """A sweep's time is that of five less that of one, which leaves out computing the features."""
    on_jax, square = copy.copy(kf), np.ones((2000, 2000), dtype=np.float32)
    on_jax.backend = "jax"
    jobs = {
        (name, count): lambda each=each, count=count: copy.copy(each).smooth(X, y, sweeps=count)
        for name, each in (("numpy", kf), ("jax", on_jax))
        for count in (1, 5)
    }
    times = best_seconds(jobs | {"product": lambda: square @ square}, rounds=4)
    limit = sum(kf.sweep_cost(len(y)).values()) / (2 * 2000**3 / times["product"])
    whitened = [site @ root for site, root in zip(kf.basis.features(X), kf.basis.prior_factors())]
    cores = list(kf.mean.canonical(0).cores)
    found = {
        "Its operations at the speed of a large float32 product": limit,
        **{f"`smooth` on {b}": (times[b, 5] - times[b, 1]) / 4 for b in ("numpy", "jax")},
        "Plain ALS with a direct solve": 2 * seconds(lambda: plain_half_sweep(cores, whitened, y)),
    }
    rows = [[name, time, time / limit] for name, time in found.items()]
    publish("smoothing.md", "sweep", ("One sweep", "Seconds", "Over the limit"), rows)


def memory() -> None:
    X_test, y_test = smooth_problem(8, 5000, 1.2, seed=1)
    kf = tk.TNSRKF(tk.MercerBasis(X_test, 1.2), 0.01, 16, 1, method="potter", block=64)
    X, y = map(np.concatenate, zip(*(smooth_problem(8, 10_000, 1.2, k) for k in range(2, 102))))
    rows = []
    for count in (10_000, 100_000, 1_000_000):
        kf.update(X[kf.n_rows : count], y[kf.n_rows : count])
        tracemalloc.start()
        (after := copy.copy(kf)).smooth(X[:count], y[:count])
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        rows.append([count, peak, *(tk.rmse(y_test, k.predict(X_test).mean) for k in (kf, after))])
    publish("smoothing.md", "memory", ("Rows", "Peak, MiB", "RMSE before", "After"), rows)


def main() -> None:
    data = public_data.table("kin40k")
    kf = gains(tk.MercerBasis(data[0], LENGTHSCALES, 1.6, tolerance=1e-5), data)
    sweep(kf, *data[:2])
    memory()
