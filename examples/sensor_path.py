"""Map a field from every reading of a moving sensor, with a TNIF that is told nothing.

The record starts badly: the sensor rests and gives an error code, and later its feed freezes. Three
runs are learnt in their order, and a fourth is kept back to test the map.
"""

import common
import numpy as np
from matplotlib.figure import Figure
from scipy.signal import lfilter

import tnkalman as tk

args = common.options(__doc__, data="the folder of magnetic runs; without it, they are made up")
random = np.random.default_rng(0)
sources, strengths = random.uniform(-3, 3, (60, 2)), 8 * random.normal(size=60)


def made_up_run(k: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and readings, whose errors persist along the path."""
    t = np.linspace(0, 1, args.rows or 5000)[:, None]
    path = [2.5, 2.0] * np.sin(t * [5 + 3 * k, 16 - 3 * k] + [k, 0])
    field = np.exp(-((path[:, None] - sources) ** 2).sum(axis=2) / 0.6) @ strengths - 40
    error = lfilter([0.06], [1, -0.98], random.normal(size=len(t)))
    return path, field + error + 0.3 * random.normal(size=len(t))


def measured_run(k: int) -> tuple[np.ndarray, np.ndarray]:
    files = (args.data / f"{k + 2}-{part}.csv" for part in ("loc", "mag"))
    path, field = (np.loadtxt(file, delimiter=",")[: args.rows] for file in files)
    return path, field[:, 2]


*runs, (new_path, new_field) = map(measured_run if args.data else made_up_run, range(4))
X, y = map(np.concatenate, zip(*runs))
resting = X[0] + 0.002 * random.normal(size=(1000, 2))
readings = np.r_[np.full(50, -999.0), y[0] + 0.3 * random.normal(size=950)]
frozen = np.sort(np.r_[np.arange(len(y)), np.full(3000, len(y) // 4)])
X, y = np.r_[resting, X[frozen]], np.r_[readings, y[frozen]]

kf = tk.TNIF()
kf.update(X, y)
mean, variance = kf.predict(new_path)
print(kf.summary())
print(
    f"on the new run: RMSE {tk.rmse(new_field, mean):.2f}, and "
    f"{100 * tk.coverage(new_field, mean, variance, kf.noise_variance):.0f}% within the interval"
)
print(f"a constant: RMSE {new_field.std():.2f}")

figure = Figure(figsize=(11, 7), layout="constrained")
plots = figure.subplot_mosaic("ms;rr", height_ratios=(1.6, 1))
axes = np.linspace(X.min(axis=0), X.max(axis=0), 100).T
grid_mean, grid_variance = kf.predict(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
for name, title, values, colours in (
    ("m", "The map, µT", grid_mean, "RdBu_r"),
    ("s", "Its standard deviation, µT", np.sqrt(grid_variance), "Purples"),
):
    figure.colorbar(plots[name].contourf(*axes, values.reshape(100, 100), 20, cmap=colours))
    for path, _ in runs:
        (learnt,) = plots[name].plot(*path.T, color="0.25", linewidth=0.5)
    (new,) = plots[name].plot(*new_path.T, color="C2", linewidth=1.2)
    plots[name].set(title=title, xlabel="x, m", ylabel="y, m", aspect="equal")
figure.legend([learnt, new], ["learnt runs", "new run"], loc="outside upper center", ncols=2)
std = np.sqrt(variance + kf.noise_variance)
tk.plotting.plot_predictions(new_field, mean, std, ax=plots["r"])
plots["r"].set(title="The new run", xlabel="reading", ylabel="field, µT")
common.save(figure, args.out, "sensor_path")
