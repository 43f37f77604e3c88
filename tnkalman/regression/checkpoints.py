"""A model from its fields in a checkpoint, once they are known to fit together."""

from typing import Any

import numpy as np

from tnkalman.bases.kernels import KERNELS
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.learner import Learner
from tnkalman.regression.model import Model
from tnkalman.regression.refitting.schedule import BLOCK_ROWS
from tnkalman.storage import require_like
from tnkalman.storage.schema import from_plain
from tnkalman.validation import choice, integer


def restore_model(plain: Any) -> Model:
    model: Model = from_plain(Model, plain)
    if not model.learners:
        raise ValueError("its regressor has no learner")
    integer(model.n_given, "the count of rows given", 0)
    for learner in model.learners:
        _require_whole(learner, model.n_inputs)
    return model._replace(learners=tuple(map(Learner.readmit_waiting, model.learners)))


def _require_whole(learner: Learner, n_inputs: int) -> None:
    for rows in (learner.memory.rows, learner.waiting):
        require_like(
            rows, Rows.table(np.empty((rows.size, n_inputs)), np.empty(rows.size)), "the rows"
        )
    integer(learner.waiting.size, "the count of waiting rows", 0, BLOCK_ROWS - 1)
    for count in (learner.n_rows, learner.schedule.last_refit, learner.schedule.last_job):
        integer(count, "a count of rows", 0)
    kernel = learner.kernel
    choice(kernel.form, "kernel", KERNELS)
    if min(kernel.smooth, kernel.noise, *kernel.scale) <= 0 or min(kernel[3:]) < 0:
        raise ValueError("one of the model's scales is not positive")
    learner.predictor.moments(np.zeros((1, n_inputs)))  # fails if the arrays do not fit together
