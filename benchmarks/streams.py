"""The regressor on real streams in their order: errors, and the time that a row takes.

Scores start after 1,000 rows. Each row is forecast before it is learnt, and every 50 rows the next
50 are forecast at once.
"""

import multiprocessing
import time
from functools import partial

import numpy as np
import public_data
from measure import publish, scored
from river import forest, linear_model, neighbors, preprocessing, tree
from sklearn.ensemble import HistGradientBoostingRegressor

from tnkalman.estimators import TensorGPRegressor

STREAMS = "gas_turbine", "bike", "sarcos", "magnetic", "metro_traffic", "steel_energy"
FIRST, AHEAD, TREES_EVERY = 1000, 50, 250
RIVER = {
    "river: adaptive random forest": lambda: forest.ARFRegressor(seed=0),
    "river: Hoeffding adaptive tree": lambda: tree.HoeffdingAdaptiveTreeRegressor(seed=0),
    "river: nearest neighbours": lambda: neighbors.KNNRegressor(engine=neighbors.LazySearch(200)),
    "river: Bayesian linear model": linear_model.BayesianLinearRegression,
}


def ours(name: str) -> tuple[str, list]:
    X, y = public_data.stream(name)
    model, following, ahead, times = (
        TensorGPRegressor().partial_fit(X[:FIRST], y[:FIRST]),
        [],
        [],
        [],
    )
    for row in range(FIRST, len(y)):
        if row % AHEAD == 0:
            ahead.append(model.forecast(X[row : row + AHEAD], return_std=True, include_noise=True))
        start = time.perf_counter()
        following.append(model.forecast(X[row : row + 1], return_std=True, include_noise=True))
        model.partial_fit(X[row : row + 1], y[row : row + 1])
        times.append(1e3 * (time.perf_counter() - start))
    cell = "; ".join(scored(y[FIRST:], *np.hstack(made)) for made in (following, ahead))
    return cell, [name, *np.quantile(times, [0.5, 0.99, 1]), np.mean(times)]


def of_river(kind: str, X: np.ndarray, y: np.ndarray) -> str:
    """Each gets standardised inputs and targets."""
    model = preprocessing.StandardScaler() | preprocessing.TargetStandardScaler(RIVER[kind]())
    rows, following, ahead = [dict(enumerate(x)) for x in X.tolist()], [], []
    for row, (x, target) in enumerate(zip(rows, y.tolist())):
        if row >= FIRST:
            following.append(model.predict_one(x))
            if row % AHEAD == 0:
                ahead += map(model.predict_one, rows[row : row + AHEAD])
        model.learn_one(x, target)
    return "; ".join(scored(y[FIRST:], made) for made in (following, ahead))


def boosted_trees(X: np.ndarray, y: np.ndarray) -> str:
    made = [
        HistGradientBoostingRegressor(early_stopping=False)
        .fit(X[:row], y[:row])
        .predict(X[row : row + TREES_EVERY])
        for row in range(FIRST, len(y), TREES_EVERY)
    ]
    return f"-; {scored(y[FIRST:], np.hstack(made))}"


def last_value(_: np.ndarray, y: np.ndarray) -> str:
    rows = np.arange(FIRST, len(y))
    return "; ".join(scored(y[FIRST:], y[seen - 1]) for seen in (rows, rows - rows % AHEAD))


OTHERS = {
    **{kind: partial(of_river, kind) for kind in RIVER},
    f"Boosted trees, refitted every {TREES_EVERY} rows": boosted_trees,
    "The last value": last_value,
}


def other(method: str, name: str) -> str:
    return OTHERS[method](*public_data.stream(name))


def main() -> None:
    cells, times = zip(*map(ours, STREAMS))
    publish("benchmarks.md", "latency", ("ms a row", "Median", "99%", "Worst", "Mean"), times)
    with multiprocessing.get_context("fork").Pool(2) as pool:  # none of these is timed
        found = pool.starmap(other, [(method, name) for method in OTHERS for name in STREAMS], 1)
    rows = zip(OTHERS, np.reshape(found, (len(OTHERS), -1)))
    table = [["Regressor", *cells], *([method, *row] for method, row in rows)]
    publish("accuracy.md", "streams", ("Next row; 50 rows ahead", *STREAMS), table)
