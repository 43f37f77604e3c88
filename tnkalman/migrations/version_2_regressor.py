"""A regressor of version 2 becomes one with the same rows and kernel, and its old posterior for a
train."""

from dataclasses import replace
from typing import Any

import numpy as np

from tnkalman.estimators.inputs import check_options
from tnkalman.estimators.regressor import TensorGPRegressor, model_of
from tnkalman.likelihood.hyperparameters import Units
from tnkalman.likelihood.kernel import Kernel
from tnkalman.migrations.version_2_posterior import Version2Posterior
from tnkalman.regression.data.clock import Clock
from tnkalman.regression.data.encoding import Encoding
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import LinearTrend, Prior
from tnkalman.regression.learner import Learner
from tnkalman.regression.model import Model
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.blend import Blend
from tnkalman.regression.prediction.predictor import Fit
from tnkalman.regression.refitting.schedule import Schedule
from tnkalman.storage.schema import to_plain

Record = dict[str, Any]


def regressor(record: Record) -> Record:
    if "model" not in record:
        return record
    return record | {
        "model": to_plain(_model(record["model"], TensorGPRegressor(**record["params"])))
    }


def river(record: Record) -> Record:
    model = None
    if record.get("migrated"):
        model = model_of(record["migrated"])
    elif record["model"]:
        model = _model(record["model"], record["regressor"] or TensorGPRegressor())
    return record | {"model": to_plain(model), "categorical": ()}


def _model(old: Record, settings: TensorGPRegressor) -> Model:
    latest = [
        max([each["posterior"]["dense"]["time"], *each["waiting"]["time"]])
        for each in old["learners"]
    ]
    learners = tuple(
        _learner(each, settings, time, old["n_given"])
        for each, time in zip(old["learners"], latest)
    )
    # The latest row gets the time 0. A model that has seen only a table has no clock yet.
    clock = Clock("rows", old["n_given"] - 1.0) if max(latest) >= 0 else Clock()
    return Model(learners, old["n_given"], clock, old["n_reported"])


def _learner(old: Record, settings: TensorGPRegressor, latest: int, n_given: int) -> Learner:
    posterior, fields = old["posterior"], old["posterior"]["dense"]["prior"]
    options = check_options(vars(settings), len(fields["lengthscale"]))
    learner, n_rows = Learner.unfitted(len(fields["lengthscale"]), options), old["n_rows"]
    if not n_rows:
        return learner
    parts = [*old["memory"]["parts"], old["waiting"]]
    X, y, share, known, time, number = (
        np.concatenate([p[name] for p in parts]) for name in Rows._fields[:6]
    )
    rows = Rows(
        X, y, share, known, 1.0 * (time - latest), number, np.isin(number, old["set_aside"]), 0 * y
    )
    fit = Fit.of(_prior(fields, rows, latest >= 0))
    if "tensor" in posterior:
        train = Version2Posterior(
            posterior, old["waiting"], n_rows, _bounds(old.get("options"), options, n_rows)
        )
        rows.is_outlier[rows.size - len(train.is_outlier) :] = train.is_outlier
        train_alone = Blend(np.zeros((2, 2)), np.zeros(2), np.ones(2), np.ones(2))
        fit = fit._replace(train=train, blends=(train_alone, train_alone))
        rows = rows._replace(
            fitted=np.concatenate([train(part) for part in np.array_split(X, len(X) // 1024 + 1)])
        )
    # The old posterior learns no more, so the first refit comes soon.
    schedule = Schedule(1, n_rows, n_rows, n_given, is_requested=True)
    memory = replace(learner.memory, rows=rows.in_time_order(), fit=fit)
    dropped = np.setdiff1d(old["set_aside"], number)
    return replace(
        learner,
        memory=memory,
        n_dropped=old["memory"]["n_dropped"],
        n_rows=n_rows,
        schedule=schedule,
        dropped_outliers=dropped,
    )


def _bounds(built_with: Record | None, options: Options, n_rows: int) -> tuple[float, float]:
    """The bounds on the calibration's factor."""
    used = built_with or options._asdict() | {"noise_variance": None}
    return (
        (0.0, 1e300)
        if used["noise_variance"] is None
        else (1.0, 1e300 if n_rows >= used["warmup"] else 1.0)
    )


def _prior(old: Record, rows: Rows, is_stream: bool) -> Prior:
    scale, n_inputs = old["x_scale"], len(old["x_scale"])
    encoding = Encoding(n_inputs, np.arange(n_inputs), (), old["x_offset"], scale, np.eye(n_inputs))
    kernel = Kernel(
        old["kernel"],
        np.diag(1 / old["lengthscale"]),
        scale,
        smooth=old["signal_variance"],
        rough=0.0,
        roughness=1.0,
        level=old["level_variance"],
        slope=old["slope_variance"],
        noise=old["noise_variance"],
        drift=old["drift_variance"],
        drift_rate=old["drift_rate"],
        fade_rate=old["fade_rate"],
    )
    units = Units(
        scale, old["level_variance"] or old["signal_variance"], rows.typical_share, float(is_stream)
    )
    return Prior(
        LinearTrend(encoding, old["y_offset"], np.zeros(n_inputs)), units, kernel, None, False
    )
