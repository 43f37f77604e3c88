"""What a refit is asked to do."""

from typing import NamedTuple

from tnkalman.regression.data.rows import Rows
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.predictor import Fit

CONTINUE, ROUTINE, CALLED, AFRESH = "continue", "routine", "called", "afresh"
"""The train learns the latest rows. Or it is built anew, on the kernel as it is; or that kernel is
tuned harder first; or nothing of the present prior is used."""


class Order(NamedTuple):
    """All that a refit depends on."""

    rows: Rows
    """In the order of time, and none of them wild."""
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
    """Not if the options have changed."""
    seed: int
