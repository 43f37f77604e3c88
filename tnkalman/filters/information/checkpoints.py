"""What a TNIF writes to a checkpoint. Its Gaussian and its scales are worked out again."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.storage import require_like
from tnkalman.trains.information_term import Components


def to_arrays(posterior: InformationPosterior) -> dict[str, Any]:
    estimate = posterior.estimate
    return {
        "mean": estimate.mean,
        **estimate.components._asdict(),
        "kept": estimate.kept._asdict(),
        "history": estimate.history._asdict(),
        "independent_share": estimate.independent_share,
        "waiting": posterior.waiting.rows._asdict(),
        "batches": np.array(posterior.waiting.batches, dtype=np.int64),
        "origins": posterior.origins,
    }


def from_arrays(
    ops: Backend,
    settings: InformationSettings,
    prior: InformationPosterior,
    arrays: dict[str, Any],
    n_rows: int,
) -> InformationPosterior:
    """The inverse of `to_arrays`. `prior` is a new filter's state, for the shapes."""
    kept, waiting = WhitenedRows(**arrays["kept"]), WhitenedRows(**arrays["waiting"])
    history, batches = ErrorHistory(**arrays["history"]), tuple(map(int, arrays["batches"]))
    components, origins = Components(arrays["masses"], arrays["moments"]), arrays["origins"]
    share = float(arrays["independent_share"])
    estimate = Estimate(arrays["mean"], components, kept, history, n_rows - len(waiting.y), share)

    sizes = [core.shape[1] for core in prior.estimate.mean]
    like = prior._replace(
        estimate=prior.estimate._replace(
            kept=WhitenedRows.zeros(sizes, len(kept.y)),
            history=ErrorHistory.ones(len(history.errors)),
        ),
        waiting=prior.waiting._replace(
            rows=WhitenedRows.zeros(sizes, len(waiting.y)), batches=batches
        ),
        origins=tuple(map(str, origins)),
    )
    require_like(arrays, to_arrays(like), "the filter's state")
    may_keep = estimate.n_rows * (estimate.n_rows < settings.most_kept)
    if (
        estimate.n_rows < 0
        or len(kept.y) not in (0, may_keep)
        or len(waiting.y) >= settings.block_after(estimate.n_rows)
        or sum(batches) != len(waiting.y)
        or min(batches, default=1) < 1
    ):
        raise ValueError("the filter's counts of rows do not agree")
    if not _all_above([kept.noise, waiting.noise, history.noise, history.prior_stds], 0.0):
        raise ValueError("a row's noise variance is not positive")
    shares = np.array([share, 1 - share])
    variances = (
        components.masses,
        kept.fading,
        shares,
        history.surprises,
        history.novelty,
        *history.parts,
    )
    if not _all_above(variances, -np.finfo(float).tiny):
        raise ValueError("one of the filter's masses or variances is negative")
    columns = *history, *kept.features, *kept[1:], *waiting.features, *waiting[1:]
    if not estimate.is_finite or not all(np.isfinite(each).all() for each in columns):
        raise ValueError("the filter's state is not finite")
    posterior = InformationPosterior.of(ops, estimate, like.origins)
    for end in accumulate(batches):
        while (count := len(posterior.waiting.y)) < end:
            posterior, _ = posterior.advance(ops, settings, waiting.take(slice(count, end)))
    return posterior


def _all_above(arrays: Sequence[np.ndarray], bound: float) -> bool:
    return all((array > bound).all() for array in arrays)
