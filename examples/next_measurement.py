"""Choose where to measure next, by Thompson sampling: draw a function, and go to its minimum."""

import common
import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

BOX, LEAST, NOISE, N_FIRST = np.array([(-5.0, 10.0), (0.0, 15.0)]), 0.3979, 0.3, 12
args = common.options(__doc__)
n_rows, random = max(args.rows or 80, N_FIRST + 1), np.random.default_rng(0)


def branin(X: np.ndarray) -> np.ndarray:
    """It has three valleys of equal depth."""
    a, b = X.T
    bowl = (b - 5.1 * (a / np.pi) ** 2 / 4 + 5 * a / np.pi - 6) ** 2
    return bowl + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


kf, places = tk.TNIF(bounds=BOX), np.empty((n_rows, 2))
for row, x in enumerate(places):
    if row < N_FIRST:
        x[:] = random.uniform(*BOX.T)
    else:
        x[:] = kf.sample_functions(1, random_state=row).minimize(BOX).x[:, 0]
    kf.update(x, branin(x) + NOISE * random.normal())

for name, X in (("first", places[:N_FIRST]), ("chosen", places[N_FIRST:])):
    print(f"the median of the function at the {name} places: {np.median(branin(X)):.2f}")
best = kf.mean_function().minimize(BOX)
print(f"the learnt minimum is above the true one by {branin(best.x) - LEAST:.4f}")

figure = Figure(figsize=(9.5, 3.8), layout="constrained")
left, right = figure.subplots(1, 2)
a, b = np.meshgrid(*np.linspace(*BOX.T, 120).T)
left.contourf(a, b, np.log(branin(np.stack([a, b], axis=-1))).T, 14, cmap="Blues")
counts, excess = np.arange(1, n_rows + 1), branin(places) - LEAST
for label, rows, look in (
    ("at random", slice(N_FIRST), {"marker": "o", "color": "white", "markeredgecolor": "0.2"}),
    ("chosen", slice(N_FIRST, None), {"marker": ".", "color": "#d1364f"}),
):
    left.plot(*places[rows].T, linestyle="", clip_on=False, **look)
    right.semilogy(counts[rows], excess[rows], linestyle="", label=label, **look)
left.set(title="Where it measured; the valleys are pale", xlabel="input 0", ylabel="input 1")
right.set(title="The function there, above its least value", xlabel="measurement")
right.legend()
common.save(figure, args.out, "next_measurement")
