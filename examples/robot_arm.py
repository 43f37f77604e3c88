"""Learn where the hand of an arm with 14 joints is, in one pass over a stream of noisy readings.

The paper's TNSRKF and an exact GP are given a kernel with 4^14 weights, and the noise. The TNIF is
told nothing. The hand's place has a low rank as a tensor train, of which an exact GP can make no
use.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

N_JOINTS, NOISE, MOST_EXACT_ROWS = 14, 0.1, 2500
UNTOLD = "TNIF, told nothing"

args = common.options(__doc__)
n_rows, random = args.rows or 40_000, np.random.default_rng(0)


def joints(angles: np.ndarray) -> np.ndarray:
    """Shape (rows, joints, 2), for links of length 1."""
    headings = np.cumsum(angles, axis=1)
    return np.cumsum(np.stack([np.sin(headings), np.cos(headings)], axis=-1), axis=1)


def hand(filters: list, angles: np.ndarray) -> np.ndarray:
    """The mean and the variance, each of shape (rows, 2)."""
    return np.stack([kf.predict(angles) for kf in filters], axis=-1)


X, X_test = (random.uniform(-0.8, 0.8, (count, N_JOINTS)) for count in (n_rows, 1000))
Y, Y_test = (joints(A)[:, -1] + NOISE * random.normal(size=(len(A), 2)) for A in (X, X_test))
truth = joints(X_test)[:, -1]
basis = tk.MercerBasis(X, lengthscale=1.2, signal_variance=1e4, tolerance=1e-5, max_basis=4)
models = {
    "TNSRKF": [tk.TNSRKF(basis, NOISE**2, 4, 1, method="potter", block=64) for _ in "xy"],
    UNTOLD: [tk.TNIF() for _ in "xy"],
    "exact GP": [tk.ExactFilter(basis, NOISE**2) for _ in "xy"],
}

figure = Figure(figsize=(12, 3.9), layout="constrained")
arms, errors, intervals = figure.subplots(1, 3, width_ratios=(4, 3, 3))
shown = np.argsort(np.arctan2(*truth.T))[np.linspace(50, 950, 7).astype(int)]
for arm in joints(X_test[shown]):
    arms.plot(*np.vstack([[0, 0], arm]).T, ".-", color="0.6", linewidth=1, markersize=4)
for (name, filters), style in zip(models.items(), ("C1s", "C3o", "C0X")):
    stops, curve = n_rows // 2 ** np.arange(7)[::-1], []
    for stop in stops[stops <= MOST_EXACT_ROWS] if name == "exact GP" else stops:
        for kf, y in zip(filters, Y.T):
            kf.update(X[kf.n_rows : stop], y[kf.n_rows : stop])
        mean, variance = hand(filters, X_test)
        noise = [kf.noise_variance for kf in filters]
        covered = 100 * tk.coverage(Y_test, mean, variance + noise)
        curve.append((stop, tk.rmse(truth, mean), covered, np.sqrt(variance.mean())))
    rows, error, covered, std = np.transpose(curve)
    errors.loglog(rows, error, f"{style}-", label=name, markersize=5)
    intervals.semilogx(rows, covered, f"{style}-", markersize=5)
    print(
        f"{name}: RMSE {error[-1]:.3f}, standard deviation {std[-1]:.3f}, "
        f"coverage {covered[-1]:.1f}%, after {rows[-1]:,.0f} rows"
    )
arms.plot(*hand(models[UNTOLD], X_test[shown])[0].T, "C3o", markersize=6, label=UNTOLD)
arms.set(title=f"The predicted hand, after {n_rows:,} rows", aspect="equal")
errors.axhline(NOISE, color="0.5", linestyle=":", label="the sensor's noise")
errors.set(title="Error on new poses", xlabel="rows seen", ylabel="RMSE, in links")
errors.set_yticks(ticks := [0.01, 0.03, 0.1, 0.3, 1, 3], map(str, ticks))
intervals.axhline(95, color="0.5", linestyle=":")
intervals.set(title="Readings inside the 95% interval", xlabel="rows seen", ylabel="%")
intervals.set_ylim(top=101, bottom=min(85, intervals.get_ylim()[0]))
for ax in (errors, intervals):
    ax.set_xticks(stops[::2], [f"{stop:,}" for stop in stops[::2]])
    ax.minorticks_off()
arms.legend(loc="upper left")
errors.legend(fontsize="x-small")
kf = models[UNTOLD][0]
n_weights = np.prod(kf.basis.n_basis, dtype=float)
print(f"\n{kf.summary()}\n\n{n_weights:.2g} weights in {kf.nbytes:,} bytes")
common.save(figure, args.out, "robot_arm")
