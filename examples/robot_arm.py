"""Learn where the hand of an arm with 14 joints is, from a stream of noisy readings.

The filter holds a posterior over 4^14 weights. The hand's place has a low rank as a tensor train,
which the filter is not told, and of which an exact GP with the same prior can make no use.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

N_JOINTS, NOISE = 14, 0.1

args = common.options(__doc__)
n_rows, random = args.rows or 4000, np.random.default_rng(0)


def joints(angles: np.ndarray) -> np.ndarray:
    """Shape (rows, joints, 2), for links of length 1."""
    headings = np.cumsum(angles, axis=1)
    return np.cumsum(np.stack([np.sin(headings), np.cos(headings)], axis=-1), axis=1)


def hand(filters: list, angles: np.ndarray) -> np.ndarray:
    return np.column_stack([kf.predict(angles).mean for kf in filters])


X, X_test = (random.uniform(-0.8, 0.8, (count, N_JOINTS)) for count in (n_rows, 500))
Y, truth = joints(X)[:, -1] + NOISE * random.normal(size=(n_rows, 2)), joints(X_test)[:, -1]
basis = tk.MercerBasis(X, lengthscale=1.2, signal_variance=1e4, tolerance=1e-5, max_basis=4)
trains = [tk.TNSRKF(basis, NOISE**2, 4, 1, method="potter", block=64) for _ in "xy"]
exact = [tk.ExactFilter(basis, NOISE**2) for _ in "xy"]
curves = {"tensor train": [], "exact GP": []}
for stop in n_rows // 2 ** np.arange(5)[::-1]:
    for name, filters in zip(curves, (trains, exact)):
        for kf, y in zip(filters, Y.T):
            kf.update(X[kf.n_rows : stop], y[kf.n_rows : stop])
            if filters is trains:
                kf.smooth(X[:stop], y[:stop])
        curves[name].append((stop, tk.rmse(truth, hand(filters, X_test))))

figure = Figure(figsize=(11, 4.2), layout="constrained")
arms, errors = figure.subplots(1, 2, width_ratios=(3, 2))
shown = np.argsort(np.arctan2(*truth.T))[np.linspace(25, 475, 7).astype(int)]
for arm in joints(X_test[shown]):
    arms.plot(*np.vstack([[0, 0], arm]).T, ".-", color="0.6", linewidth=1, markersize=4)
for (name, curve), filters, style in zip(curves.items(), (trains, exact), ("C3o", "C0X")):
    arms.plot(*hand(filters, X_test[shown]).T, style, markersize=7, label=name)
    errors.loglog(*zip(*curve), f"{style}-", label=name)
    print(f"{name}: RMSE {curve[-1][1]:.3f} after {curve[-1][0]:,} rows")
arms.set(title=f"Where each puts the hand, after {n_rows:,} rows", aspect="equal")
errors.axhline(NOISE, color="0.5", linestyle=":", label="the sensor's noise")
errors.set(title="Error on new poses", xlabel="rows seen", ylabel="RMSE, in links")
errors.set_xticks(stops := [stop for stop, _ in curve], [f"{stop:,}" for stop in stops])
errors.set_yticks(ticks := [0.1, 0.3, 1, 3], map(str, ticks))
errors.minorticks_off()
for ax in (arms, errors):
    ax.legend()
print(f"{np.prod(basis.n_basis):,} weights in {trains[0].nbytes:,} bytes")
common.save(figure, args.out, "robot_arm")
