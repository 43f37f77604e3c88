"""The paper's Fig. 7: how the ranks matter on a Volterra system with 4^7 weights.

One filter is also smoothed after every 50 rows.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

N_TRAIN, SNR_DB = 1000, 60

args = common.options(__doc__, data="the folder with the authors' Volterra_*sequence.csv")
random = np.random.default_rng(0)
if args.data:
    u, f = (np.loadtxt(args.data / f"Volterra_{name}sequence.csv") for name in ("input", "output"))
else:
    u = random.standard_normal(1300)
X = np.column_stack([np.pad(u, (lag, 0))[: len(u)] for lag in range(3)])
if not args.data:  # a sum of two seventh powers has rank 2
    f = (0.7 + X @ [0.25, 0.15, 0.1]) ** 7 - (0.5 + X @ [-0.1, 0.25, 0.15]) ** 7
noise = np.mean(f[:N_TRAIN] ** 2) / 10 ** (SNR_DB / 10)
y = f[:N_TRAIN] + noise**0.5 * random.standard_normal(N_TRAIN)
problem = common.first_rows(common.DataSplit(X[:N_TRAIN], y, X[N_TRAIN:], f[N_TRAIN:]), args.rows)

basis = tk.VolterraBasis(n_inputs=3, degree=7, prior_variance=0.2)
filters = {
    f"R_w = {mean}, R_L = {sqrt}": tk.TNSRKF(basis, noise, mean, sqrt, doublings=3, center=1)
    for mean in (2, 4)
    for sqrt in (2, 4)
}
filters["smoothed: 2, 4"] = tk.TNSRKF(basis, noise, 2, 4, doublings=3, center=1)
figure = Figure(figsize=(9, 3.5), layout="constrained")
rmse_axes, nll_axes = figure.subplots(1, 2)
for name, kf in (filters | {"exact": tk.ExactFilter(basis, noise)}).items():
    smooths = "smoothed" in name
    rows, rmse, nll = common.history(kf, problem, 50 if smooths else 10, smooths)
    print(f"{name:18} RMSE {rmse[-1]:7.4f}   NLL {nll[-1]:9.1f}")
    style = "k--" if name == "exact" else "-"
    rmse_axes.plot(rows, rmse, style, linewidth=1, label=name)
    nll_axes.plot(rows, nll, style, linewidth=1)
rmse_axes.set(xlabel="rows seen", ylabel="test RMSE", yscale="log")
nll_axes.set(xlabel="rows seen", ylabel="test NLL")
figure.legend(loc="outside upper center", ncols=6, fontsize="small")
common.save(figure, args.out, "paper_volterra")
