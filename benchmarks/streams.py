"""The TNIF, the regressor and their peers on real streams: errors, and the time that a row takes.

Scores start after 1,000 rows. Each row is forecast before it is learnt, and every 50 rows the next
50 are forecast at once.
"""

import gc
import pickle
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
TIMES = "Median", "99%", "Worst", "Mean"
COLOURS = "black", "red", "tab:blue", "green", "orange", "purple", "gray", "olive"


class Online(NamedTuple):
    """Both take a slice of the stream. A forecast is a mean, and any standard deviation."""

    learn: Callable[[slice], Any]
    forecast: Callable[[slice], Any]
    model: Any = None


def tnif(X: np.ndarray, y: np.ndarray) -> Online:
    kf = tk.TNIF()

    def forecast(rows: slice) -> list[np.ndarray]:
        mean, variance = kf.forecast(X[rows], include_noise=True)
        return [mean, np.sqrt(variance)]

    return Online(lambda rows: kf.update(X[rows], y[rows]), forecast, kf)


def regressor(X: np.ndarray, y: np.ndarray) -> Online:
    model = TensorGPRegressor()
    return Online(
        lambda rows: model.partial_fit(X[rows], y[rows]),
        lambda rows: model.forecast(X[rows], return_std=True, include_noise=True),
        model,
    )


def of_river(last: Any, X: np.ndarray, y: np.ndarray) -> Online:
    """It gets standardised inputs and targets."""
    model = preprocessing.StandardScaler() | preprocessing.TargetStandardScaler(last.clone())
    inputs, targets = [dict(enumerate(x)) for x in X.tolist()], y.tolist()
    return Online(
        lambda rows: list(map(model.learn_one, inputs[rows], targets[rows])),
        lambda rows: [list(map(model.predict_one, inputs[rows]))],
        model,
    )


def boosted_trees(X: np.ndarray, y: np.ndarray) -> Online:
    model = HistGradientBoostingRegressor(early_stopping=False)
    return Online(
        lambda rows: rows.stop % TREES_EVERY or model.fit(X[: rows.stop], y[: rows.stop]),
        lambda rows: [model.predict(X[rows])],
        model,
    )


def least_squares(X: np.ndarray, y: np.ndarray) -> Online:
    """Recursive least squares on the inputs and the last y. Further ahead it is fed its own
    forecasts. The first rows standardise the inputs."""
    table = np.column_stack([np.ones(len(y)), X, np.roll(y, 1)])
    center, scale = table[:FIRST].mean(axis=0), table[:FIRST].std(axis=0)
    center[0], scale[scale == 0] = 0.0, 1.0
    weights, P = np.zeros(table.shape[1]), 1e4 * np.eye(table.shape[1])

    def learn(rows: slice) -> None:
        for h, target in zip((table[rows] - center) / scale, y[rows]):
            gain = P @ h
            total = h @ gain + 1
            weights[:] += gain * (target - h @ weights) / total
            P[:] -= np.outer(gain, gain) / total

    def forecast(rows: slice) -> list[list[float]]:
        means = [y[rows.start - 1]]
        for row in table[rows]:
            means.append((np.append(row[:-1], means[-1]) - center) / scale @ weights)
        return [means[1:]]

    return Online(learn, forecast, (weights, P))


def last_value(_: np.ndarray, y: np.ndarray) -> Online:
    return Online(lambda rows: None, lambda rows: [np.full_like(y[rows], y[rows.start - 1])])


METHODS = {  # one for each seed, if it draws random numbers
    "`TNIF()`": [tnif],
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
    "Least squares with the last y": [least_squares],
    "The last value": [last_value],
}


def followed(model: Online, y: np.ndarray) -> tuple[list, list[float], int]:
    """The RMSE and coverage for the next row and for 50 rows; each row's milliseconds; and the
    model's bytes at the end."""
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
    scores = [
        (tk.rmse(y[FIRST:], mean), tk.coverage(y[FIRST:], mean, std[0] ** 2) if std else np.nan)
        for mean, *std in map(np.hstack, (following, ahead))
    ]
    return scores, times, len(pickle.dumps(model.model))


def spread_of(times: Any) -> list[float]:
    return [*np.quantile(times, [0.5, 0.99, 1]), np.mean(times)]


def main() -> None:
    figure, errors, latencies = Figure(figsize=(9, 4.5), layout="constrained"), [], []
    ax, streams = figure.add_subplot(), [public_data.stream(name) for name in STREAMS]
    ax.set_prop_cycle(color=COLOURS, linewidth=[2.5] * 2 + [1.2] * 6)
    for name, makers in METHODS.items():
        cells, times, most = [], [], 0
        for X, y in streams:
            scores, runs, sizes = zip(*(followed(make(X, y), y) for make in makers))
            cells.append("; ".join(written(*each) for each in np.median(scores, axis=0)))
            most = max(most, *sizes)
            times.append(sorted(runs, key=sum)[len(runs) // 2])
        errors.append([name, *cells])
        print(*errors[-1], flush=True)
        if makers == [tnif]:
            by_stream = [[each, *spread_of(own)] for each, own in zip(STREAMS, times)]
            publish("benchmarks.md", "latency by stream", ("`TNIF()`, ms a row", *TIMES), by_stream)
        if makers != [last_value]:
            pooled = np.sort(np.concatenate(times))
            latencies.append([name, *spread_of(pooled), most / 1000])
            ax.loglog(pooled, np.linspace(1, 1 / len(pooled), len(pooled)), label=name.strip("`"))
    ax.set(xlabel="ms to forecast and learn a row", ylabel="share of rows that take longer")
    figure.legend(loc="outside upper center", ncols=3, fontsize="small")
    publish_figure(figure, "latency")
    publish("benchmarks.md", "latency", ("ms a row", *TIMES, "KB"), latencies)
    publish("accuracy.md", "streams", ("Next row; 50 rows ahead", *STREAMS), errors)
