"""What a TNIF writes to a checkpoint. Its Gaussian and its scales are worked out again."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.drift import MOST_ROWS
from tnkalman.filters.information.forecasts import Forecaster
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.pacing import BlockJob, StreamState
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.state import InformationState
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tuning.checkpoints import require_rows, tuning_arrays, tuning_from
from tnkalman.filters.smoothing.solving import Measurements
from tnkalman.pauses import WorkSoFar
from tnkalman.storage import require_like
from tnkalman.storage.schema import from_plain, to_plain
from tnkalman.trains.canonical import inner_ranks
from tnkalman.trains.information_term import Components
from tnkalman.validation import integer


def to_arrays(settings: InformationSettings, stream: StreamState) -> dict[str, Any]:
    """An unfinished job is saved as its input, with the rows that have come since."""
    current, forecaster, job = stream
    return _state_arrays(settings, job.closed if job else current) | {
        "later": [each._asdict() for each in job.later] if job else None,
        "forecaster": to_plain(forecaster),
    }


def from_arrays(
    ops: Backend,
    settings: InformationSettings,
    first: InformationState,
    arrays: dict[str, Any],
    n_rows: int,
) -> StreamState:
    """The inverse of `to_arrays`. `first` has the saved basis and noise, and no rows."""
    arrays, width = dict(arrays), first.tuning.feature_map.basis.n_inputs
    batches, forecaster = arrays.pop("later"), _forecaster_from(arrays.pop("forecaster"), width)
    later = tuple(Measurements(**each) for each in batches or ())
    current = closed = _state_from(
        ops, settings, first, arrays, n_rows - sum(len(y) for _, y, _ in later)
    )
    for rows in later:
        require_rows(rows, len(rows.y), width)
        current = current.with_all(ops, settings, rows)
    job = None if batches is None else BlockJob(closed, later, WorkSoFar())
    return StreamState(current, forecaster, job)


def _forecaster_from(saved: dict[str, Any], n_inputs: int) -> Forecaster:
    found, first = from_plain(Forecaster, saved), Forecaster.first(n_inputs)
    follower, count = found.follower, min(len(found.pending), MOST_ROWS - 1)
    like = replace(first, pending=np.empty((count, first.pending.shape[1])))
    require_like(saved, to_plain(like), "the filter's drift")
    numbers = *follower.bank, *follower[1:], found.pending, found.latest
    counts = np.array([follower.n_skipped, follower.bank.n_rows])
    squares = follower.losses, follower.moments[:3], found.pending[:, 1:3], counts
    if not (all(np.isfinite(each).all() for each in numbers) and _all_above(squares, -TINY)):
        raise ValueError("the filter's drift is not finite, or has a negative variance")
    return found


def _state_arrays(settings: InformationSettings, state: InformationState) -> dict[str, Any]:
    tuning, (estimate, _, waiting, origins) = state
    arrays = _posterior_arrays(estimate, waiting.rows, waiting.batches, origins)
    arrays["n_uncounted"] = tuning.n_uncounted
    if settings.tunes:
        learns = {"basis": settings.learns_basis, "noise_variance": settings.learns_noise}
        arrays["tuning"] = {
            "learns": [name for name, is_learnt in learns.items() if is_learnt],
            **tuning_arrays(tuning),
            "answer_ranks": state.posterior.estimate.answer_ranks,
        }
    return arrays


def _state_from(
    ops: Backend,
    settings: InformationSettings,
    first: InformationState,
    arrays: dict[str, Any],
    n_rows: int,
) -> InformationState:
    (tuning, prior), answer_ranks = first, tuple[int, ...]()
    tuning = tuning._replace(n_uncounted=integer(arrays.pop("n_uncounted"), "n_uncounted", 0))
    if settings.tunes:
        saved = arrays.pop("tuning")
        tuning = tuning_from(saved, tuning, n_rows, len(arrays["waiting"]["y"]))
        answer_ranks = tuple(integer(rank, "a rank") for rank in saved["answer_ranks"])
        ranks = inner_ranks(arrays["mean"]) if settings.learns_ranks else settings.mean_rank
        shaped = replace(settings, mean_rank=ranks, components=len(arrays["masses"]))
        prior = InformationState.first(shaped, tuning.feature_map.basis, tuning.noise).posterior
        if len(answer_ranks) not in (0, len(arrays["mean"]) - 1):
            raise ValueError("the filter's ranks do not agree with its sites")
    n_counted = n_rows - tuning.n_uncounted
    return InformationState(
        tuning, _posterior_from(ops, settings, prior, arrays, n_counted, answer_ranks)
    )


def _posterior_arrays(
    estimate: Estimate, waiting: WhitenedRows, batches: Sequence[int], origins: Sequence[str]
) -> dict[str, Any]:
    kept, waiting = (
        rows._replace(features=tuple(rows.features)) for rows in (estimate.kept, waiting)
    )
    return {
        "mean": estimate.mean,
        **estimate.components._asdict(),
        "kept": kept._asdict(),
        "history": estimate.history._asdict(),
        "independent_share": estimate.independent_share,
        "n_outliers": estimate.n_outliers,
        "waiting": waiting._asdict(),
        "batches": np.array(batches, dtype=np.int64),
        "origins": origins,
    }


def _posterior_from(
    ops: Backend,
    settings: InformationSettings,
    prior: InformationPosterior,
    arrays: dict[str, Any],
    n_rows: int,
    answer_ranks: tuple[int, ...],
) -> InformationPosterior:
    """`prior` is a new filter's, for the shapes."""
    kept, waiting = WhitenedRows(**arrays["kept"]), WhitenedRows(**arrays["waiting"])
    history, batches = ErrorHistory(**arrays["history"]), tuple(map(int, arrays["batches"]))
    components, origins = (
        Components(arrays["masses"], arrays["moments"]),
        tuple(map(str, arrays["origins"])),
    )
    share = float(arrays["independent_share"])
    estimate = Estimate(
        arrays["mean"], components, kept, history, n_rows - len(waiting.y), share, answer_ranks
    )._replace(n_outliers=integer(arrays["n_outliers"], "n_outliers", 0))

    sizes = [core.shape[1] for core in prior.estimate.mean]
    like = prior.estimate._replace(
        kept=WhitenedRows.zeros(sizes, len(kept.y)), history=ErrorHistory.ones(len(history.errors))
    )
    expected = _posterior_arrays(like, WhitenedRows.zeros(sizes, len(waiting.y)), batches, origins)
    require_like(arrays, expected, "the filter's state")
    may_keep = estimate.n_rows * (estimate.n_rows < settings.most_kept)
    if (
        estimate.n_rows < 0
        or len(kept.y) not in (0, may_keep)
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
    if not _all_above(variances, -TINY):
        raise ValueError("one of the filter's masses or variances is negative")
    columns = *history, *kept.features, *kept[1:], *waiting.features, *waiting[1:]
    if not estimate.is_finite or not all(np.isfinite(each).all() for each in columns):
        raise ValueError("the filter's state is not finite")
    posterior = InformationPosterior.of(ops, estimate, origins)
    for end in accumulate(batches):
        while (count := posterior.waiting.n_rows) < end:
            batch = waiting.take(slice(count, end if estimate.n_rows else count + 1))
            posterior, _ = posterior.with_rows(ops, settings, batch)
    return posterior


def _all_above(arrays: Sequence[np.ndarray], bound: float) -> bool:
    return all((array > bound).all() for array in arrays)
