"""Map a magnetic field as the gradient of a potential, from runs that are learnt apart and merged.

A static field has no curl, so its two level components are the partial derivatives of one
function. Each run has a filter of its own, and the last run is kept back to test the map.
"""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

args = common.options(__doc__, data="the folder of magnetic runs; without it, they are made up")
random = np.random.default_rng(0)
sources, strengths = random.uniform(-2, 2, (40, 2)), 5 * random.normal(size=40)


def made_up_run(k: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and readings. The first three runs each cover a strip, and the last crosses all."""
    t = np.linspace(0, 1, args.rows or 800)[:, None]
    centre, reach = ([1.2 * (k - 1), 0], [0.7, 1.8]) if k < 3 else ([0, 0], [1.7, 1.5])
    path = centre + reach * np.sin(t * ([31, 44] if k < 3 else [7, 16]) + [k, 0])
    offsets = path[:, None] - sources
    bumps = strengths * np.exp(-(offsets**2).sum(axis=2) / 0.4)
    return path, -5 * (bumps[..., None] * offsets).sum(axis=1) + 3 * random.normal(size=path.shape)


def measured_run(k: int) -> tuple[np.ndarray, ...]:
    files = (args.data / f"{k + 1}-{part}.csv" for part in ("loc", "mag"))
    return tuple(np.loadtxt(file, delimiter=",")[::10, :2][: args.rows] for file in files)


def along(points: np.ndarray, *inputs: int) -> np.ndarray:
    """A row for the derivative along each of these inputs at each point. -1 asks for the value."""
    return np.column_stack([points.repeat(len(inputs), axis=0), np.tile(inputs, len(points))])


*runs, (new_path, new_field) = map(measured_run if args.data else made_up_run, range(4))
earth = np.vstack([field for _, field in runs]).mean(axis=0)
visited = np.vstack([new_path, *(path for path, _ in runs)])
axes = np.linspace(visited.min(axis=0) - 0.3, visited.max(axis=0) + 0.3, 80)
basis = tk.DerivativeBasis(tk.MercerBasis(axes, 0.45, 20.0, tolerance=1e-3, max_basis=48))

filters = [tk.TNIF(basis, noise_variance=9.0, mean_rank=20) for _ in runs]
for kf, (path, field) in zip(filters, runs):
    kf.update(along(path, 0, 1), (field - earth).ravel())
merged = tk.merge(filters)
for name, kf in [*((f"run {k} alone", kf) for k, kf in enumerate(filters, 1)), ("merged", merged)]:
    mean, variance = (each.reshape(-1, 2) for each in kf.predict(along(new_path, 0, 1)))
    print(f"{name}: RMSE {tk.rmse(new_field - earth, mean):.2f} on the new run")

figure = Figure(figsize=(12, 4.2), layout="constrained")
plots = figure.subplot_mosaic("px;py", width_ratios=(1, 1.2))
grid = np.stack(np.meshgrid(*axes.T), axis=-1)
potential = merged.predict(along(grid.reshape(-1, 2), -1)).mean.reshape(80, 80)
limit = np.abs(potential).max()
image = plots["p"].contourf(*axes.T, potential, np.linspace(-limit, limit, 21), cmap="RdBu_r")
figure.colorbar(image, shrink=0.7, format="%.0f")
for k, (path, _) in enumerate(runs):
    plots["p"].plot(*path.T, color=("C2", "C4", "C8")[k], linewidth=0.6, label=f"run {k + 1}")
plots["p"].plot(*new_path.T, "k", linewidth=0.9, label="new run")
plots["p"].set(title="The merged filter's potential", xlabel="x, m", ylabel="y, m", aspect="equal")
plots["p"].legend(fontsize="x-small", ncols=4, loc="upper center")
for k, name in enumerate("xy"):
    std = np.sqrt(variance[:, k] + merged.noise_variance)
    tk.plotting.plot_predictions(new_field[:, k], mean[:, k] + earth[k], std, ax=plots[name])
    plots[name].set(xlabel="reading" * k, ylabel=f"field along {name}, µT")
plots["x"].set_title("Its gradient on the new run")
plots["y"].get_legend().remove()
common.save(figure, args.out, "magnetic_map")
