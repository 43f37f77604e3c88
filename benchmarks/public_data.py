"""The public data sets under TNKALMAN_DATA, each as X, y, X_test, y_test. See docs/accuracy.md."""

import os
import sys
from pathlib import Path

import numpy as np

import tnkalman as tk

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from common import LAGS, authors_tanks

Split = tuple[np.ndarray, ...]
SERIES_LAGS = {"cascaded_tanks": LAGS, "hair_dryer": 5, "heat_exchanger": 5}


def folder(name: str) -> Path:
    if "TNKALMAN_DATA" not in os.environ:
        raise SystemExit("set TNKALMAN_DATA to the folder of public data")
    return Path(os.environ["TNKALMAN_DATA"]) / name


def paper_tanks() -> Split:
    return authors_tanks(folder("paper_tanks"))


def table(name: str) -> Split:
    """The first published split."""
    if name == "paper_tanks":
        return paper_tanks()
    if name == "paper_volterra":
        u, y = (np.loadtxt(folder(name) / f"Volterra_{k}sequence.csv") for k in ("input", "output"))
        y += np.sqrt(np.mean(y**2) / 1e6) * np.random.default_rng(0).normal(size=len(y))  # 60 dB
        rows = np.column_stack([*(np.pad(u, (lag, 0))[: len(u)] for lag in range(3)), y])
        test = np.arange(len(rows)) >= 1000
    elif (folder(name) / "data.txt").exists():
        rows = np.loadtxt(folder(name) / "data.txt")
        test = np.zeros(len(rows), dtype=bool)
        test[np.loadtxt(folder(name) / "index_test_0.txt").astype(int)] = True
    else:
        rows = np.loadtxt(folder(name) / "data.csv.gz", delimiter=",")
        test = np.loadtxt(folder(name) / "test_mask.csv.gz", delimiter=",", usecols=0) == 1
    return rows[~test, :-1], rows[~test, -1], rows[test, :-1], rows[test, -1]


def series(name: str) -> Split:
    """u and y to train on, and u and y to test on."""
    if name == "cascaded_tanks":
        return tk.datasets.load_cascaded_tanks(folder(name) / "dataBenchmark.csv")
    if name == "hair_dryer":
        record, cut = np.loadtxt(folder(name) / "dryer.dat"), 500
    else:
        record, cut = (
            np.loadtxt(folder(name) / "exchanger.csv", delimiter=",", skiprows=1)[:, 1:],
            3000,
        )
    return *record[:cut].T, *record[cut:].T
