"""The public data sets under TNKALMAN_DATA. docs/accuracy.md gives their sources."""

import os
import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat

import tnkalman as tk

sys.path.append(str(Path(__file__).parent.parent / "examples"))
from common import authors_tanks

Split = tuple[np.ndarray, ...]
LONGEST_STREAM = 12_000
WINDOWS = {
    **{"cascaded_tanks": 50, "actuator": 10, "ced1": 10, "ced2": 10, "flutter": 10},
    **{"robot_arm": 10, "emps": 20, "wiener_hammerstein": 50, "bouc_wen": 20},
    **{"two_tanks": 50, "cstr": 50, "winding": 50, "glass_furnace": 20},
}
"""For each record, the measured samples from which a free run starts."""


def folder(name: str) -> Path:
    if "TNKALMAN_DATA" not in os.environ:
        raise SystemExit("set TNKALMAN_DATA to the folder of public data")
    return Path(os.environ["TNKALMAN_DATA"]) / name


def paper_tanks() -> Split:
    return authors_tanks(folder("paper_tanks"))


def table(name: str) -> Split:
    """X, y, X_test and y_test of the first published split."""
    if (folder(name) / "data.txt").exists():
        rows = np.loadtxt(folder(name) / "data.txt")
        test = np.zeros(len(rows), dtype=bool)
        test[np.loadtxt(folder(name) / "index_test_0.txt").astype(int)] = True
    else:
        rows = np.loadtxt(folder(name) / "data.csv.gz", delimiter=",")
        test = np.loadtxt(folder(name) / "test_mask.csv.gz", delimiter=",", usecols=0) == 1
    return rows[~test, :-1], rows[~test, -1], rows[test, :-1], rows[test, -1]


def stream(name: str) -> Split:
    """X and y in the order of time."""

    def joined(pattern: str, **options) -> np.ndarray:
        files = sorted(folder(name).glob(pattern))
        return np.concatenate([np.loadtxt(file, delimiter=",", **options) for file in files])

    if name == "gas_turbine":  # NOx from nine sensors
        rows = joined("gt_*.csv", usecols=[*range(9), 10])
    elif name == "bike":  # all rentals from the calendar and the weather
        rows = joined("hour.csv", skiprows=1, usecols=[*range(2, 14), 16])
    elif (file := folder(name) / "rows.csv.gz").exists():  # after a column of dates
        rows = np.loadtxt(file, delimiter=",", skiprows=1, dtype=str)[:, 1:].astype(float)
    elif name == "sarcos":  # the first joint's torque
        rows = loadmat(folder(name) / "sarcos_inv_test.mat")["sarcos_inv_test"][:, :22]
    else:  # the field's strength from the position, at every fifth sample
        strength = np.linalg.norm(joined("*-mag.csv"), axis=1)
        rows = np.column_stack([joined("*-loc.csv"), strength])[::5]
    return rows[:LONGEST_STREAM, :-1], rows[:LONGEST_STREAM, -1]


def record(name: str) -> Split:
    """u and y to train on, and u and y to test on, each with a column for each signal."""
    if name == "cascaded_tanks":
        parts = tk.datasets.load_cascaded_tanks(folder(name) / "dataBenchmark.csv")
    elif name == "emps":
        files = (loadmat(folder(name) / f"DATA_EMPS{end}.mat") for end in ("", "_PULSES"))
        parts = [file[signal] for file in files for signal in ("vir", "qm")]
    elif name == "bouc_wen":
        parts = np.loadtxt(folder(name) / "signals.csv.gz", delimiter=",", skiprows=1).T
    else:
        u, y, train, test = _one_record(name)
        parts = u[train], y[train], u[test], y[test]
    return tuple(np.asarray(part, dtype=float).reshape(len(part), -1) for part in parts)


def _one_record(name: str) -> tuple[np.ndarray, np.ndarray, slice, slice]:
    def exported(source: str, *pieces: str) -> list[np.ndarray]:
        files = ([folder(source) / f"{axis}_{piece}.txt" for piece in pieces] for axis in "XY")
        return [np.hstack([np.loadtxt(file, skiprows=1) for file in each]) for each in files]

    if name == "wiener_hammerstein":  # a tenth of the published training and test parts
        u, y = exported(name, "train", "test", "validation")
        return u, y, slice(5200, 15_200), slice(105_200, 110_200)
    if name == "cstr":
        columns = np.loadtxt(folder(name) / "cstr.dat")
        return columns[:, 1], columns[:, 2:], slice(3000), slice(5000, 7000)
    if name.startswith("ced"):
        (u, y), cut = exported("ced", "train" if name == "ced1" else "test"), 400
    elif name == "glass_furnace":
        (_, u, y), cut = np.hsplit(np.loadtxt(folder(name) / f"{name}.dat"), [1, 4]), 623
    elif name == "actuator":
        file = loadmat(folder(name) / "actuator.mat")
        u, y, cut = file["u"], file["p"], 512
    elif name == "two_tanks":
        file = loadmat(folder(name) / "tank.mat")
        u, y, cut = file["u"].T, file["y"].T, 1250
    else:
        n_inputs, cut = {"flutter": (1, 512), "robot_arm": (1, 800), "winding": (5, 1250)}[name]
        u, y = np.hsplit(np.loadtxt(folder(name) / f"{name}.dat"), [n_inputs])
    return u, y, slice(cut), slice(cut, None)
