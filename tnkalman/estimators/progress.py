"""Runs a model's work, with a progress bar on request."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from tqdm import tqdm

from tnkalman.pauses import Result, Work, run_to_end

HALFWAY_PIECES = 150
"""The number of pieces is not known beforehand, so the bar slows as it fills."""


def make_bar(progress: bool, n_rows: int) -> Any:
    """Even a bar that is switched off would cost a single row much of its time."""
    return tqdm(total=n_rows, unit="row") if progress else nullcontext()


def run_with_progress(work: Work[Result], progress: bool, n_rows: int) -> Result:
    """numpy's warnings are off meanwhile, since the model checks its own results."""
    with np.errstate(all="ignore"), tqdm(total=n_rows, unit="row", disable=not progress) as bar:
        result = run_to_end(work, lambda: bar.update((n_rows - bar.n) // HALFWAY_PIECES))
        bar.update(n_rows - bar.n)
    return result
