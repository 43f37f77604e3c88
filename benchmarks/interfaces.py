"""What a TNIF's row costs in each form in which users hand it over."""

import copy
import gc
import time

import numpy as np
import pandas as pd
import polars as pl
from measure import publish

import tnkalman as tk

FIRST, TIMED = 2816, 1024


def milliseconds(kf: tk.TNIF, batches: list, y: np.ndarray, backend: str = "numpy") -> float:
    """The least of three runs, so that plans and compiled programs are at hand."""
    runs = []
    for _ in range(3):
        own, start = copy.deepcopy(kf), time.perf_counter()
        own.backend = backend
        for rows, targets in zip(batches, np.split(y, len(batches))):
            own.forecast(rows)
            own.update(rows, targets)
        runs.append(time.perf_counter() - start)
    return 1e3 * min(runs) / len(y)


def column(n_inputs: int) -> dict[str, float]:
    random, names = np.random.default_rng(0), [f"x{k}" for k in range(n_inputs)]
    X = random.uniform(-1, 1, (FIRST + TIMED, n_inputs))
    y = np.sin(2 * X[:, 0]) * X[:, 1] + 0.1 * random.normal(size=len(X))
    kf = tk.TNIF()
    kf.update(pd.DataFrame(X[:FIRST], columns=names), y[:FIRST])
    X, y = X[FIRST:], y[FIRST:]
    frame, polars = pd.DataFrame(X, columns=names), pl.DataFrame(X, schema=names)
    forms = {
        "An array": list(X),
        "A dict": frame.to_dict("records"),
        "A pandas Series": [row for _, row in frame.iterrows()],
        "A pandas frame of one row": [frame[k : k + 1] for k in range(TIMED)],
        "A polars frame of one row": list(polars.iter_slices(1)),
        "Arrays of 4 rows": np.split(X, TIMED // 4),
        "Arrays of 16 rows": np.split(X, TIMED // 16),
    }
    gc.freeze()  # as in loop.py
    found = {name: milliseconds(kf, batches, y) for name, batches in forms.items()}
    return found | {"An array, on jax": milliseconds(kf, list(X), y, "jax")}


def main() -> None:
    narrow, wide = column(2), column(100)
    rows = [[name, narrow[name], wide[name]] for name in narrow]
    publish("benchmarks.md", "interfaces", ("ms a row", "2 inputs", "100 inputs"), rows)
