"""From format version 1 to version 2."""

from typing import Any

import numpy as np

Record = dict[str, Any]
CHANCE_INNOVATION = 0.15


def _filter(record: Record) -> Record:
    """It had no blocks, so no rows wait."""
    features = tuple(np.empty((0, len(factor))) for factor in record["prior_factors"])
    return record | {"state": record["state"] | {"waiting": (features, np.empty(0), np.empty(0))}}


def _regressor(record: Record) -> Record:
    """It read dates as ticks, so its length scales are in those."""
    if "stages" not in record:
        return record
    learners = [_learner(stage) for stage in record["stages"]]
    model = {
        "learners": learners,
        "n_given": max(each["n_rows"] for each in learners),
        "n_reported": 0,
    }
    return record | {"model": model, "dates_as_ticks": True}


def _learner(stage: Record) -> Record:
    """A warm-up was the exact GP on rows that it kept, which needs no posterior of its own. A
    stream kept no rows: its filter becomes the tensor part, and its trend the dense part."""
    ((kind, record),) = stage.items()
    prior, n_inputs = dict(record["prior"]), len(record["prior"]["lengthscale"])
    stds = np.sqrt(prior.pop("trend_variances"))
    level, slope = np.r_[stds, 0.0, 0.0][:2] ** 2
    prior |= {"level_variance": float(level), "slope_variance": float(slope)}
    prior |= dict.fromkeys(("drift_variance", "drift_rate", "level_rate", "fade_rate"), 0.0)
    none = {"X": np.empty((0, n_inputs)), **{name: np.empty(0) for name in ("y", "share", "known")}}
    rows = record["rows"] if kind == "warmup" else none
    indices = np.arange(len(rows["y"]))
    learner: Record = {
        "memory": {"parts": [rows | {"time": indices, "number": indices}], "n_dropped": 0},
        "waiting": none | {"time": indices[:0], "number": indices[:0]},
        "n_rows": len(indices),
        "set_aside": indices[:0],
    }
    if kind == "warmup":
        return learner | {"posterior": {"dense": {"prior": prior, "time": len(indices) - 1}}}

    kf, trend = record["filter"], record["trend"]
    mean, covariance, used = np.zeros(2 + n_inputs), np.eye(2 + n_inputs), slice(1, 1 + len(stds))
    mean[used], covariance[used, used] = (
        trend["coefficients"] / stds,
        trend["covariance"] / np.outer(stds, stds),
    )
    anchors = {"points": np.empty((0, n_inputs)), "root": np.empty((0, 0))}
    dense = {
        "prior": prior,
        "anchors": anchors,
        "mean": mean,
        "covariance": covariance,
        "time": kf.n_rows - 1,
    }
    flat = {"knots": np.empty((0, 0)), "heights": np.empty((0, 0))}
    calibration = {"profile": flat, "running": 1.0, "weight": 0.0}
    confounded = np.zeros(covariance.shape)
    confounded[used, used] = trend["confounded"] / np.outer(stds, stds)
    surplus = max(record["normalized_innovation"] - 1 - CHANCE_INNOVATION, 0.0)
    posterior = {
        "dense": dense,
        "tensor": {"filter": kf},
        "fences": np.tile([[-1e300], [1e300]], n_inputs),
        "forecasts": calibration,
        "predictions": calibration,
        "version_1": {"confounded": confounded, "surplus": surplus},
    }
    learner["memory"]["n_dropped"] = kf.n_rows
    return learner | {"posterior": posterior, "n_rows": kf.n_rows}


def _river(record: Record) -> Record:
    """It held a whole regressor, which has been migrated already."""
    return record | {"model": None, "migrated": record["model"] if record["count"] else None}


def _narx(record: Record) -> Record:
    """It had one output, and kept only as many samples as its lags needed."""
    if len(record) == 1:
        return record
    u, y, low, high, n_samples = (
        record["history"][k] for k in ("u", "y", "low", "high", "n_samples")
    )
    history = {"u": u, "y": y[:, None], "age": np.arange(n_samples - len(y), n_samples)}
    fitted = {
        "signals": {
            name: {"name": name, "width": width, "labels": ()}
            for name, width in (("u", u.shape[1]), ("y", 1))
        },
        "lags": record["lags"],
        "regressor": record["regressor"],
        "history": (history, {"low": np.array([low]), "high": np.array([high])}),
        "n_samples": n_samples,
        "selection": None,
        "n_searched": n_samples,
    }
    return {"params": record["params"], "fitted": fitted}


UPGRADES = {
    "TNSRKF": _filter,
    "TensorGPRegressor": _regressor,
    "RiverRegressor": _river,
    "NARX": _narx,
}
