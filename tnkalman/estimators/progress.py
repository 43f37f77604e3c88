"""Runs a model's work, with a progress bar on request."""

import numpy as np
from tqdm import tqdm

from tnkalman.pauses import Result, Work, finished

HALFWAY_PIECES = 150
"""The number of pieces is not known beforehand, so the bar slows as it fills."""


def run_with_progress(work: Work[Result], progress: bool, n_rows: int) -> Result:
    """numpy's warnings are off meanwhile, since the model checks its own results."""
    with np.errstate(all="ignore"), tqdm(total=n_rows, unit="row", disable=not progress) as bar:
        result = finished(work, lambda: bar.update((n_rows - bar.n) // HALFWAY_PIECES))
        bar.update(n_rows - bar.n)
    return result
