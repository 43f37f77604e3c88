"""Free runs of NARX("auto", "auto") on public records, beside ARX and sysidentpy.

Each rival tries several sizes, and keeps the best by a free run over the last quarter of the
training record. No method sees the test record before its run.
"""

import contextlib
from collections.abc import Callable
from itertools import product

import numpy as np
import public_data
from measure import publish, seconds
from sysidentpy.basis_function import Polynomial
from sysidentpy.model_structure_selection import FROLS
from sysidentpy.parameter_estimation import LeastSquares

from tnkalman.estimators import NARX
from tnkalman.plants.lazy_selection import resolve_selection

BAND_SAMPLES = 1000
PUBLISHED = {  # GP-NARX, and the best black-box result
    "cascaded_tanks": "0.62; 0.31",
    "ced1": "0.102; -",
    "ced2": "0.090; -",
    "emps": "1.69; 0.0026",
    "wiener_hammerstein": "0.023; 0.00024",
}
Record = tuple[np.ndarray, np.ndarray]


def error(run: np.ndarray, y: np.ndarray, window: int) -> float:
    """The RMSE; with several outputs, the mean of each one's over its spread."""
    errors = np.sqrt(np.mean((run - y)[window:] ** 2, axis=0))
    value = errors[0] if y.shape[1] == 1 else np.mean(errors / y.std(axis=0))
    return float(value) if np.isfinite(value) else np.inf


def arx(order: int, train: Record, u: np.ndarray, start: np.ndarray) -> np.ndarray:
    def row(u: np.ndarray, y: np.ndarray, t: int) -> np.ndarray:
        return np.r_[1.0, y[t - order : t].ravel(), u[t - order : t].ravel()]

    table = [row(*train, t) for t in range(order, len(train[1]))]
    weights = np.linalg.lstsq(table, train[1][order:])[0]
    y = np.pad(start, ((0, len(u) - len(start)), (0, 0)))
    for t in range(len(start), len(u)):
        y[t] = row(u, y, t) @ weights
    return y


def frols(size: tuple[int, int], train: Record, u: np.ndarray, start: np.ndarray) -> np.ndarray:
    """A polynomial NARX of up to 20 terms, chosen by forward regression and the AIC."""
    order, degree = size
    model = FROLS(
        ylag=order,
        xlag=order,
        n_info_values=20,
        basis_function=Polynomial(degree),
        estimator=LeastSquares(),
    )
    skipped, run = len(start) - order, np.full((len(u), 1), np.nan)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        model.fit(X=train[0], y=train[1])
        run[skipped:] = model.predict(X=u[skipped:], y=start[skipped:])
    return run


def best_of(method: Callable, sizes: list, train: Record, test: Record, window: int) -> str:
    (u, y), cut = train, 3 * len(train[1]) // 4

    def held_out(size: object) -> float:
        run = method(size, (u[:cut], y[:cut]), u[cut - window :], y[cut - window : cut])
        return error(run, y[cut - window :], window)

    with np.errstate(all="ignore"):
        run = method(min(sizes, key=held_out), train, test[0], test[1][:window])
        found = error(run, test[1], window)
    return f"{found:#.3g}" if found < 100 * max(np.ptp(y), 1) else "blows up"


def ours(name: str, window: int) -> tuple[list, list]:
    u, y, u_test, y_test = public_data.record(name)
    model, runs = NARX("auto", "auto", max_lag=window), []
    fit = seconds(lambda: model.fit(u, y))
    free = seconds(lambda: runs.append(model.simulate(u_test, y_test[:window])))
    _, *band = model.simulate(u_test[:BAND_SAMPLES], y_test[:window], return_band=True)
    lower, upper = (bound.reshape(-1, y.shape[1])[window:] for bound in band)
    measured = y_test[window:BAND_SAMPLES]
    covered = np.mean((lower <= measured) & (measured <= upper))
    found = error(runs[0].reshape(y_test.shape), y_test, window)
    kind = resolve_selection(model._fitted.selection).trials[0].model.split()[0]
    return [found, f"{covered:.0%}", kind], [name, len(y), fit, 1e3 * free / len(y_test)]


def main() -> None:
    scores, times = zip(*(ours(*each) for each in public_data.WINDOWS.items()))
    publish(
        "benchmarks.md", "plants", ("Record", "Samples", "Fit, s", "Free run, ms a sample"), times
    )
    rows = []
    for (name, window), own in zip(public_data.WINDOWS.items(), scores):
        u, y, u_test, y_test = public_data.record(name)
        data = (u, y), (u_test, y_test), window
        linear = best_of(arx, [n for n in (1, 2, 3, 5, 10, 20) if n <= window], *data)
        one_to_one = u.shape[1] == y.shape[1] == 1
        theirs = (
            best_of(frols, list(product((2, 5, 10), (1, 2))) + [(3, 3)], *data)
            if one_to_one
            else "-"
        )
        rows.append([name, *own, linear, theirs, PUBLISHED.get(name, "-")])
    header = (
        "Record",
        "NARX",
        "Its 95% band",
        "Its model",
        "ARX",
        "sysidentpy",
        "Published: GP-NARX; best",
    )
    publish("accuracy.md", "plants", header, rows)
