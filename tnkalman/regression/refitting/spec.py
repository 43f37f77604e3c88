"""What a refit is asked to do."""

from typing import NamedTuple

from tnkalman.regression.data.rows import Rows
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.predictor import Fit

CONTINUE, ROUTINE, REQUESTED, FROM_SCRATCH = "continue", "routine", "called", "afresh"
"""The kinds of refit, by the names that checkpoints hold.

- CONTINUE: the train learns the latest rows.
- ROUTINE: the train is built anew, on the kernel as it is.
- REQUESTED: the same, but the kernel is tuned harder first.
- FROM_SCRATCH: nothing of the present prior is used.
"""


class RefitSpec(NamedTuple):
    """All that a refit depends on."""

    rows: Rows
    """They are in the order of time, and hold no outlier."""
    options: Options
    fit: Fit | None
    """The present one."""
    n_rows: int
    """All that have been learnt, the dropped ones too."""
    n_dropped: int
    first_fresh: int
    """The number of the first row that the present train has not learnt."""
    kind: str
    """One of the four above."""
    may_keep_train: bool
    """It is False if the options have changed."""
    seed: int
