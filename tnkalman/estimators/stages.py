"""How one output moves from its warm-up to its stream. Every function returns a new stage."""

from typing import Any

import numpy as np

from tnkalman.estimators.model import Options, Rows
from tnkalman.estimators.stream import Stream
from tnkalman.estimators.warmup import Warmup

Stage = Warmup | Stream


def from_table(rows: Rows, options: Options, random: np.random.RandomState) -> Stage:
    """With all rows at hand, they are shuffled, unless forgetting makes their order matter."""
    if len(rows.y) < options.warmup:
        return Warmup.fitted(rows, options)
    if options.forgetting == 1:
        order = random.permutation(len(rows.y))
        order[: options.warmup].sort()  # blocked_cv needs its sample in the order of time
        rows = rows.take(order)
    return _past_warmup(rows, rows.X, options)


def updated(stage: Stage, rows: Rows, options: Options) -> Stage:
    if not len(rows.y):
        return stage
    if isinstance(stage, Stream):
        return stage.updated(rows)
    if stage.n_rows + len(rows.y) < options.warmup:
        return stage.updated(rows, options)
    rows = stage.rows.join(rows)
    return _past_warmup(rows, rows.X[: options.warmup], options)


def slopes(stage: Stage) -> np.ndarray:
    """The trend's slope in each input, in the data's own units."""
    coefficients = stage.trend.coefficients if isinstance(stage, Stream) else stage.trend()[0]
    scale = stage.prior.x_scale
    return coefficients[1:] / scale if len(coefficients) > 1 else np.zeros_like(scale)


def record(stage: Stage) -> dict[str, Any]:
    return {"stream" if isinstance(stage, Stream) else "warmup": stage.record()}


def restored(record: dict[str, Any]) -> Stage:
    if "stream" in record:
        return Stream.restored(record["stream"])
    return Warmup.restored(record["warmup"])


def _past_warmup(rows: Rows, inputs: np.ndarray, options: Options) -> Stream:
    warmup = Warmup.fitted(rows.take(slice(options.warmup)), options)
    return Stream.after(warmup, inputs, options).updated(rows.take(slice(options.warmup, None)))
