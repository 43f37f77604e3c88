"""Follow a plant that changes, by forgetting toward the prior."""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

args = common.options(__doc__)
n_rows, random = args.rows or 4000, np.random.default_rng(0)
u, y = random.uniform(-1, 1, n_rows + 2), np.zeros(n_rows + 2)
for t in range(2, len(y)):
    gain = 0.6 if t < len(y) / 2 else 0.3  # halfway, the actuator loses half its strength
    y[t] = 0.4 * y[t - 1] - 0.1 * y[t - 2] + gain * np.tanh(2 * u[t - 1]) + 0.02 * random.normal()
X, y = np.column_stack([y[:-2], y[1:-1], u[1:-1]]), y[2:]

basis = tk.HilbertBasis(
    3, [4, 4, 8], lengthscale=[2, 2, 0.7], signal_variance=0.2, half_width=[4, 4, 2]
)
figure = Figure(figsize=(8, 3.5), layout="constrained")
ax = figure.add_subplot()
for forgetting in (1.0, 0.99999, 0.9999):
    kf = tk.TNSRKF(basis, 0.02**2, mean_rank=4, sqrt_rank=4, method="potter", forgetting=forgetting)
    mean, last = kf.update(X, y).mean, slice(-n_rows // 8, None)
    print(
        f"forgetting {forgetting:<8} final RMSE {tk.rmse(y[last], mean[last]):.3f}   "
        f"normalised innovation {kf.normalized_innovation:.1f}"
    )
    tk.plotting.plot_learning_curve(y, mean, label=f"forgetting = {forgetting}", ax=ax)
ax.set_title("The plant changes halfway")
common.save(figure, args.out, "drift")
