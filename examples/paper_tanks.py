"""The paper's Figs. 8 to 10: the TNSRKF against the TNKF on the tanks, with the exact posterior
and the filter smoothed after every 50 rows."""

import copy
import warnings

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

args = common.options(__doc__, data="the folder with the authors' *_cascaded.csv")
if args.data:
    problem = common.authors_tanks(args.data)
else:
    problem = common.lagged_tanks(tk.datasets.simulate_tanks())
problem = common.first_rows(problem, args.rows)
curves = {}


def report(name: str, curve: np.ndarray, remark: str = "") -> None:
    curves[name] = rows, rmse, nll = curve
    print(f"{name:17} {rows[-1]:4.0f} rows  RMSE {rmse[-1]:.4f}  NLL {nll[-1]:7.1f}  {remark}")


def run_tnkf(rank: int) -> None:
    """Stop at the first negative variance, after which the filter means nothing."""
    kf, points = tk.TNKF(common.TANKS_BASIS, common.TANKS_NOISE, 10, rank), []
    for x, y in zip(problem.X, problem.y):
        with warnings.catch_warnings(action="ignore", category=tk.DefinitenessWarning):
            lost = kf.update(x, y).variance[0] < 0
            if lost or kf.n_rows % 10 == 1 or kf.n_rows == len(problem.y):
                points.append((kf.n_rows, *common.scores(kf, problem)))
        if lost:
            break
    report(f"TNKF, R_P = {rank}", np.transpose(points), "lost definiteness" if lost else "")


report("exact", common.history(tk.ExactFilter(common.TANKS_BASIS, common.TANKS_NOISE), problem))
for rank in (1, 2, 4):
    report(f"TNSRKF, R_L = {rank}", common.history(common.paper_filter(rank), problem))
    run_tnkf(rank**2)
for rank in (2, 4):
    report(f"smoothed, R_L = {rank}", common.history(common.paper_filter(rank), problem, 50, True))

figure = Figure(figsize=(10, 6), layout="constrained")
for (rmse_axes, nll_axes), rank in zip(figure.subplots(2, 2, sharex=True).T, (2, 4)):
    for name, style in {
        "exact": "k--",
        "TNKF, R_P = 1": "C2-",
        "TNSRKF, R_L = 1": "C0:",
        f"TNSRKF, R_L = {rank}": "C3-",
        f"smoothed, R_L = {rank}": "C1-",
        f"TNKF, R_P = {rank**2}": "C4-X",
    }.items():
        rows, rmse, nll = curves[name]
        rmse_axes.plot(rows, rmse, style, label=name, markevery=[-1])
        nll_axes.plot(rows, nll, style, markevery=[-1])
    rmse_axes.set(title=f"R_L = {rank}; X marks where the TNKF stops", ylabel="test RMSE")
    nll_axes.set(xlabel="rows seen", ylabel="test NLL")
    rmse_axes.legend(fontsize="small")
common.save(figure, args.out, "paper_tanks_scores")

figure, kf = Figure(figsize=(10, 7), layout="constrained"), common.paper_filter(4)
for ax, stop in zip(figure.subplots(3, sharex=True, sharey=True), (100, 200, len(problem.y))):
    kf.update(problem.X[kf.n_rows : stop], problem.y[kf.n_rows : stop])
    mean, variance = kf.predict(problem.X_test)
    samples = 33 + np.arange(len(mean))
    tk.plotting.plot_predictions(problem.y_test, mean, variance**0.5, x=samples, ax=ax)
    (smoothed := copy.copy(kf)).smooth(problem.X[:stop], problem.y[:stop])
    ax.plot(samples, smoothed.predict(problem.X_test).mean, "C1", linewidth=1, label="smoothed")
    ax.legend(fontsize="small", ncols=4, loc="upper left")
    ax.set(title=f"After {kf.n_rows} rows, R_L = 4", ylabel="level (10 V, centred)")
ax.set_xlabel("sample")
common.save(figure, args.out, "paper_tanks_predictions")
