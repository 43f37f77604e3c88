"""The rows that a train is given. They are not quite the kept ones, since the present train tells
the function from the drift, and knows of rows that are gone."""

import numpy as np
from scipy.linalg import solveh_banded

from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import Prior
from tnkalman.validation import Mask

LEAST_SWEPT = 1024
"""Sweeps on fewer rows would leave the train free between them."""


def subtract_drift(rows: Rows, prior: Prior) -> Rows:
    """Subtract the drift's posterior mean, given the train's residuals. Each refit is thus a
    step of backfitting. The drift is Markov, so its precision is tridiagonal.

    Where rows that share a drift lie close in x too, that would take the function away with it.
    """
    kernel = prior.kernel
    if not prior.is_tuned or prior.shared_drift >= kernel.drift:
        return rows
    kept = np.exp(-np.maximum(kernel.drift_rate * np.diff(rows.time), 1e-6))
    coupling = kept / (1 - kept**2)
    own = 1 + np.r_[kept * coupling, 0] + np.r_[0, kept * coupling]
    signal_to_noise = kernel.drift / (rows.known + rows.share * kernel.noise)
    drift = solveh_banded(
        [np.r_[0, -coupling], own + signal_to_noise], signal_to_noise * (rows.y - rows.fitted)
    )
    return rows._replace(y=rows.y - drift)


def add_pseudo_observations(rows: Rows, fresh: Mask, most: int) -> Rows:
    """The fresh rows, after at most that many older ones, which are put on the present train."""
    older = np.flatnonzero(~fresh)
    count = np.clip(LEAST_SWEPT - fresh.sum(), 0, min(len(older), most))
    added = rows.take(older[np.linspace(0, len(older) - 1, count).astype(int)])
    return added._replace(y=added.fitted).join(rows.take(fresh))


def reweight_for_dropped(rows: Rows, fresh: Mask, n_dropped: int, misfit: float) -> Rows:
    """The older rows stand for the dropped ones too, which the present train has learnt. So each
    y moves toward that train, and its noise shrinks, with the `misfit` that a train adds to it.
    If none is older, all rows do that."""
    stands_in = fresh if fresh.all() else ~fresh
    share = np.where(stands_in, stands_in.sum() / (stands_in.sum() + n_dropped), 1.0)
    y = rows.fitted + share * (rows.y - rows.fitted)
    known = share * rows.known - (1 - share) * misfit
    return rows._replace(y=y, share=share * rows.share, known=known)
