"""Predictions from a state (lines 6 and 7 of Algorithm 1), for either backend."""

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Number, Sites
from tnkalman.filters.precision import PREDICTION_FLOOR, accurate_covariance
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root.state import State
from tnkalman.graphs import catalog
from tnkalman.graphs.operands import Operands


def moments(operands: Operands, floor: Number) -> Prediction:
    """phi^T w and phi^T L L^T phi, from the operands `mean`, `sqrt` and `phi`.

    A variance below `floor` is computed again, in the slower way that keeps its digits.
    """
    mean = operands.number(catalog.PREDICTIVE_MEAN)
    variance = accurate_covariance(operands, catalog.PREDICTIVE_VARIANCE, floor)
    # This is v^T v, so only rounding can take it below zero.
    return Prediction(mean, operands.ops.xp.maximum(variance, 0.0))


def operands_at(ops: Backend, state: State, features: Sites) -> Operands:
    """The operands for features of shape (rows, I_d) at each site."""
    trains = {"mean": state.mean, "sqrt": state.sqrt, "phi": features}
    return Operands(ops, frozenset({"phi"}), **trains)


def predict(ops: Backend, state: State, features: Sites) -> Prediction:
    operands = operands_at(ops, state, features)
    return moments(operands, PREDICTION_FLOOR * state.peak_variance)


def covariance(state: State, features: Sites) -> Array:
    """The latent covariance between all rows of numpy features: one row against those after it."""
    all_rows = operands_at(NUMPY, state, features)
    floor = PREDICTION_FLOOR * state.peak_variance
    accurate_covariance(all_rows, catalog.PREDICTIVE_VARIANCE, floor)
    v = all_rows.train(catalog.SQRT_FEATURES)
    result = np.empty((len(v[0]),) * 2)
    for row in range(len(result)):
        operands = Operands(
            NUMPY,
            frozenset({catalog.SQRT_FEATURES.name}),
            other_sqrt_features=tuple(core[row] for core in v),
            sqrt_features=tuple(core[row:] for core in v),
        )
        result[row, row:] = result[row:, row] = operands.number(catalog.PREDICTIVE_COVARIANCE)
    return result
