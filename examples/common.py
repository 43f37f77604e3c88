"""What the examples share: their options, and the paper's setup for the tanks."""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import tnkalman as tk

LAGS = [1, 2, 3, 4, 8, 16, 32]
TANKS_BASIS = tk.HilbertBasis(
    n_dims=14, n_basis=4, lengthscale=0.2305**0.5, signal_variance=0.0168, half_width=1.461
)
TANKS_NOISE = 5.5115e-6
VOLTS_PER_UNIT = 10


class DataSplit(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray


def options(description: str | None, data: str | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("--data", type=Path, help=data)
    parser.add_argument("--rows", type=int, help="train on at most this many rows")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the plots")
    return parser.parse_args()


def save(figure: Figure, folder: Path, name: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"saved {folder / name}.png")


def paper_filter(sqrt_rank: int) -> tk.TNSRKF:
    return tk.TNSRKF(TANKS_BASIS, TANKS_NOISE, 10, sqrt_rank, doublings=4, center=9)


def lagged_tanks(data: tk.datasets.TanksData) -> DataSplit:
    """The paper's 14 columns, from measured outputs, and on one scale for both records."""
    tables, start = [], max(LAGS)
    for u, y in (data[:2], data[2:]):
        columns = [y[start - lag : -lag] for lag in LAGS[::-1]]
        tables.append(np.column_stack(columns + [u[start - lag : -lag] for lag in LAGS]))
    low, span = np.vstack(tables).min(axis=0), np.ptp(np.vstack(tables), axis=0)
    X, X_test = (2 * (table - low) / span - 1 for table in tables)
    y, y_test = ((y[start:] - data.y_train.mean()) / VOLTS_PER_UNIT for y in data[1::2])
    return DataSplit(X, y, X_test, y_test)


def authors_tanks(folder: Path) -> DataSplit:
    """The arrays published with the paper, each scaled by its own range as its authors do."""
    X, y, X_test, y_test = (
        np.loadtxt(folder / f"{name}_cascaded.csv", delimiter=",")
        for name in ("X", "y", "Xtest", "ytest")
    )
    X, X_test = (
        2 * (table - table.min(axis=0)) / np.ptp(table, axis=0) - 1 for table in (X, X_test)
    )
    return DataSplit(X, y - y.mean(), X_test, y_test[-len(X_test) :] - y.mean())


def scores(kf: tk.TNSRKF, problem: DataSplit) -> tuple[float, float]:
    """The paper's RMSE and NLL. A negative variance has no likelihood."""
    mean, variance = kf.predict(problem.X_test)
    nll = tk.nll(problem.y_test, mean, variance, reduction="sum") if variance.min() > 0 else np.nan
    return tk.rmse(problem.y_test, mean), nll


def history(
    kf: tk.TNSRKF, problem: DataSplit, every: int = 10, smooths: bool = False
) -> np.ndarray:
    """Learn the rest of the problem's rows, and return rows seen, RMSE and NLL along the way."""
    points = []
    while kf.n_rows < len(problem.y):
        rows = slice(kf.n_rows, kf.n_rows + every)
        kf.update(problem.X[rows], problem.y[rows])
        if smooths:
            kf.smooth(problem.X[: kf.n_rows], problem.y[: kf.n_rows])
        points.append((kf.n_rows, *scores(kf, problem)))
    return np.transpose(points)


def first_rows(problem: DataSplit, count: int | None) -> DataSplit:
    return problem._replace(X=problem.X[:count], y=problem.y[:count])
