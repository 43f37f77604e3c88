"""The paper's Table 2: at full rank, and with enough doublings, the TNSRKF is the Kalman filter."""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

NOISE = 0.01

args = common.options(__doc__)
random = np.random.default_rng(0)
basis = tk.HilbertBasis(
    n_dims=3, n_basis=4, lengthscale=0.1**0.5, signal_variance=1, half_width=1.2
)
X = random.uniform(-1, 1, (200, 3))
prior = tk.TNSRKF(basis, NOISE).predict_covariance(X)
f = random.multivariate_normal(np.zeros(200), prior, method="eigh")
y = f[:100] + NOISE**0.5 * random.standard_normal(100)
problem = common.first_rows(common.DataSplit(X[:100], y, X[100:], f[100:]), args.rows)

filters = {"Kalman filter": tk.KalmanFilter(basis, NOISE)}
filters |= {f"TNSRKF, p = {p}": tk.TNSRKF(basis, NOISE, 4, 16, doublings=p) for p in (8, 4, 2, 1)}
figure = Figure(figsize=(9, 3.5), layout="constrained")
rmse_axes, nll_axes = figure.subplots(1, 2)
print(f"{'':16}{'RMSE':>9}{'NLL':>11}  largest gap to the Kalman mean")
for name, kf in filters.items():
    rows, rmse, nll = common.history(kf, problem, every=5)
    gap = np.abs(kf.predict(X).mean - filters["Kalman filter"].predict(X).mean).max()
    print(f"{name:16}{rmse[-1]:9.5f}{nll[-1]:11.3f}  {gap:.1e}")
    look = {"color": "0.8", "linewidth": 6} if name == "Kalman filter" else {"linewidth": 1.2}
    rmse_axes.plot(rows, rmse, label=name, **look)
    nll_axes.plot(rows, nll, **look)
rmse_axes.set(xlabel="rows seen", ylabel="test RMSE")
nll_axes.set(xlabel="rows seen", ylabel="test NLL")
rmse_axes.legend()
common.save(figure, args.out, "paper_equivalence")
