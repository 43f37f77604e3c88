"""Whether a plant's model is unstable about the samples that it was fitted to."""

import numpy as np

from tnkalman.plants.free_runs import PlantModel
from tnkalman.plants.lags import Listed
from tnkalman.plants.samples import Samples, evenly_spaced
from tnkalman.validation import Floats

CLEAR_GROWTH = 100.0
"""A pole is told from an integrator's if it grows by this factor over the samples at hand."""
SAMPLE_ROWS = 200


def companion(output_lags: Listed, slopes: Floats) -> Floats:
    """The matrix that steps the past outputs, the latest first, while the inputs rest.

    `slopes` has a row for each column of the lags' table, and a column for each output.
    """
    n_outputs = slopes.shape[1]
    transition = np.eye(n_outputs * max(output_lags), k=-n_outputs)
    for lag, block in zip(output_lags[::-1], range(0, len(slopes), n_outputs)):
        columns = slice((lag - 1) * n_outputs, lag * n_outputs)
        transition[:n_outputs, columns] = slopes[block : block + n_outputs].T
    return transition


def largest_pole(transition: Floats) -> float:
    """The largest magnitude among the eigenvalues."""
    return float(abs(np.linalg.eigvals(transition)).max())


def is_clearly_unstable(pole: float, n_samples: int) -> bool:
    return bool(pole > CLEAR_GROWTH ** (1 / n_samples))


def find_unstable_pole(model: PlantModel, linear: PlantModel, samples: Samples) -> float | None:
    """The magnitude of the model's largest pole, by its mean slopes, if it is clearly unstable.

    A nonlinear model's slopes can mislead, so the linear model with its lags must agree.
    """
    times = model.lags.complete(samples)
    if not (model.lags.outputs and len(times)):
        return None
    X = model.lags.table(samples, times[evenly_spaced(len(times), SAMPLE_ROWS)])
    for each in (linear, model):
        pole = largest_pole(companion(model.lags.outputs, each.jacobian(X).mean(axis=0)))
        if not is_clearly_unstable(pole, len(times)):
            return None
    return pole
