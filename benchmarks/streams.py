"""The regressor and its peers on real streams: errors, and the time that a row takes.

Scores start after 1,000 rows. Each row is forecast before it is learnt, and every 50 rows the next
50 are forecast at once.
"""

import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import public_data
from matplotlib.figure import Figure
from measure import SEEDS, publish, publish_figure, written
from river import forest, linear_model, neighbors, preprocessing, tree
from sklearn.ensemble import HistGradientBoostingRegressor

import tnkalman as tk
from tnkalman.estimators import TensorGPRegressor

STREAMS = "gas_turbine", "bike", "sarcos", "magnetic", "metro_traffic", "steel_energy"
FIRST, AHEAD, TREES_EVERY = 1000, 50, 250
COLOURS = "tab:red", "tab:blue", "tab:green", "tab:orange", "tab:purple", "tab:gray"


class Online(NamedTuple):
    """Both take a slice of the stream. A forecast is a mean, and any standard deviation."""

    learn: Callable[[slice], Any]
    forecast: Callable[[slice], Any]


def regressor(X: np.ndarray, y: np.ndarray) -> Online:
    model = TensorGPRegressor()
    return Online(
        lambda rows: model.partial_fit(X[rows], y[rows]),
        lambda rows: model.forecast(X[rows], return_std=True, include_noise=True),
    )


def of_river(last: Any, X: np.ndarray, y: np.ndarray) -> Online:
    """It gets standardised inputs and targets."""
    model = preprocessing.StandardScaler() | preprocessing.TargetStandardScaler(last.clone())
    inputs, targets = [dict(enumerate(x)) for x in X.tolist()], y.tolist()
    return Online(
        lambda rows: list(map(model.learn_one, inputs[rows], targets[rows])),
        lambda rows: [list(map(model.predict_one, inputs[rows]))],
    )


def boosted_trees(X: np.ndarray, y: np.ndarray) -> Online:
    model = HistGradientBoostingRegressor(early_stopping=False)
    return Online(
        lambda rows: rows.stop % TREES_EVERY or model.fit(X[: rows.stop], y[: rows.stop]),
        lambda rows: [model.predict(X[rows])],
    )


def last_value(_: np.ndarray, y: np.ndarray) -> Online:
    return Online(lambda rows: None, lambda rows: [np.full_like(y[rows], y[rows.start - 1])])


METHODS = {  # one for each seed, if it draws random numbers
    "Regressor": [regressor],
    "river: adaptive random forest": [
        partial(of_river, forest.ARFRegressor(seed=s)) for s in SEEDS
    ],
    "river: Hoeffding adaptive tree": [
        partial(of_river, tree.HoeffdingAdaptiveTreeRegressor(seed=s)) for s in SEEDS
    ],
    "river: nearest neighbours": [
        partial(of_river, neighbors.KNNRegressor(engine=neighbors.LazySearch(200)))
    ],
    "river: Bayesian linear model": [partial(of_river, linear_model.BayesianLinearRegression())],
    f"Boosted trees, refitted every {TREES_EVERY} rows": [boosted_trees],
    "The last value": [last_value],
}


def followed(model: Online, y: np.ndarray) -> tuple[list, list[float]]:
    """The RMSE and coverage for the next row and for 50 rows; and each row's milliseconds."""
    model.learn(slice(0, FIRST))
    following, ahead, times = [], [], []
    gc.freeze()  # as in loop.py
    for row in range(FIRST, len(y)):
        if row % AHEAD == 0:
            ahead.append(model.forecast(slice(row, row + AHEAD)))
        start = time.perf_counter()
        following.append(model.forecast(slice(row, row + 1)))
        model.learn(slice(row, row + 1))
        times.append(1e3 * (time.perf_counter() - start))
    return [
        (tk.rmse(y[FIRST:], mean), tk.coverage(y[FIRST:], mean, std[0] ** 2) if std else np.nan)
        for mean, *std in map(np.hstack, (following, ahead))
    ], times


def main() -> None:
    figure, errors, latencies = Figure(figsize=(9, 4.5), layout="constrained"), [], []
    ax, streams = figure.add_subplot(), [public_data.stream(name) for name in STREAMS]
    ax.set_prop_cycle(color=COLOURS, linewidth=[2.5] + [1.2] * 5)
    for name, makers in METHODS.items():
        cells, times = [], []
        for X, y in streams:
            scores, runs = zip(*(followed(make(X, y), y) for make in makers))
            cells.append("; ".join(written(*each) for each in np.median(scores, axis=0)))
            times.append(sorted(runs, key=sum)[len(runs) // 2])
        errors.append([name, *cells])
        print(*errors[-1], flush=True)
        if makers != [last_value]:
            pooled = np.sort(np.concatenate(times))
            latencies.append([name, *np.quantile(pooled, [0.5, 0.99, 1]), pooled.mean()])
            ax.loglog(pooled, np.linspace(1, 1 / len(pooled), len(pooled)), label=name)
    ax.set(xlabel="ms to forecast and learn a row", ylabel="share of rows that take longer")
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    publish_figure(figure, "latency")
    publish("benchmarks.md", "latency", ("ms a row", "Median", "99%", "Worst", "Mean"), latencies)
    publish("accuracy.md", "streams", ("Next row; 50 rows ahead", *STREAMS), errors)
