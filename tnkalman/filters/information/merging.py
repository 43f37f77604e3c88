"""Joins what several TNIFs have learnt. Information adds, so with D_p the components of filter p
and z_p its mean, the merged mean solves

    (I + sum_p D_p) z = sum_p (I + D_p) z_p

Rows that a filter still holds enter as rows, which is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import ErrorHistory
from tnkalman.filters.information.components import pool_components, with_rows
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.settings import MOST_ERRORS, InformationSettings
from tnkalman.filters.information.step import Estimate, excess_error, row_weights, start_for
from tnkalman.filters.information.validation import choose_held_out, errors_on
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.information_term import Components, Information
from tnkalman.trains.least_squares import Problem, solve_by_sweeps, values
from tnkalman.trains.rounding import add, resize_bonds, round_cores
from tnkalman.validation import Floats

N_SWEEPS = 3
SUM_RANK_RATIO = 3
"""A sum of many means is rounded as it grows, to this many times the merged rank."""


class Knowledge(NamedTuple):
    """What one filter brings."""

    rows: WhitenedRows
    """Those that it still holds."""
    weights: Floats
    information: list[Information]
    """What its other rows left, if it has had any."""
    components: Components
    """Of all its rows."""

    @classmethod
    def of(
        cls, ops: Backend, settings: InformationSettings, posterior: InformationPosterior
    ) -> "Knowledge":
        estimate, waiting, forgetting = posterior.estimate, posterior.waiting, settings.forgetting
        kept, fading = estimate.kept, forgetting ** len(waiting.y)
        rows = concatenate_rows(
            kept._replace(fading=fading * kept.fading), waiting.apply_forgetting(forgetting)
        )
        residuals = rows.y - values(ops, estimate.mean, rows.features) if len(rows.y) else rows.y
        weights = row_weights(rows, residuals, excess_error(estimate.history), estimate.mean)
        components = estimate.components.discount(fading)
        information = [] if estimate.keeps_rows else [Information(components, estimate.mean)]
        if len(waiting.y):
            own = weights[len(kept.y) :]
            components = with_rows(ops, components, waiting.features, own, settings.tile(len(own)))
        return cls(rows, weights, information, components)


def merge_estimates(
    ops: Backend,
    settings: InformationSettings,
    prior: Estimate,
    parts: Sequence[InformationPosterior],
) -> Estimate:
    """`prior` is a new filter's estimate, with the ranks and the number of components wanted."""
    counts = np.array([part.estimate.n_rows + len(part.waiting.y) for part in parts])
    n_rows, ranks = int(counts.sum()), [1, *(core.shape[-1] for core in prior.mean)]
    if not n_rows:
        return prior
    known = [Knowledge.of(ops, settings, part) for part in parts]
    rows = concatenate_rows(*(each.rows for each in known))
    weights = np.concatenate([each.weights for each in known])
    information = [one for each in known for one in each.information]

    center, start = None, start_for(rows, prior.mean) if len(rows.y) else prior.mean
    if any(part.estimate.n_rows for part in parts):
        means = [part.estimate.mean for part in parts]
        start = resize_bonds(weighted_sum(means, counts / n_rows, ranks), ranks)
    if information:
        center = weighted_sum([each.mean for each in information], np.ones(len(information)), ranks)
    problem = Problem(rows.features, rows.y, weights, center, information)
    components = pool_components(ops, [prior.components, *(each.components for each in known)])

    def solve(problem: Problem, start: Cores) -> Cores:
        return canonical(run_to_end(solve_by_sweeps(ops, problem, start, N_SWEEPS)), 0)

    # Filters that are still at their start err far more than their merger will. Their rows are at
    # hand, so a trial solution leaves some out, and its errors take the place of theirs.
    history = _pool_histories([part.estimate.history for part in parts])
    if 2 * len(rows.y) > n_rows and len(held := choose_held_out(len(rows.y))):
        is_fitted = ~np.isin(np.arange(len(rows.y)), held)
        start = solve(problem._replace(weights=weights * is_fitted), start)
        # Its variance must not know them either, or the scales would have to make up for that.
        fitted = pool_components(ops, [prior.components, *(one.components for one in information)])
        for first in range(0, len(rows.y), tile := settings.tile(1)):
            part = slice(first, first + tile)
            own = (weights * is_fitted)[part]
            fitted = with_rows(ops, fitted, rows.take(part).features, own, tile)
        history = errors_on(ops, start, fitted, rows.take(held))
    mean, keeps_rows = solve(problem, start), not information and n_rows < settings.most_kept
    share = float(np.average([part.estimate.independent_share for part in parts], weights=counts))
    return Estimate(mean, components, rows if keeps_rows else prior.kept, history, n_rows, share)


def weighted_sum(trains: Sequence[Cores], weights: Floats, ranks: Sequence[int]) -> Cores:
    total = (weights[0] * trains[0][0], *trains[0][1:])
    for train, weight in zip(trains[1:], weights[1:]):
        total = round_cores(add(total, train, weight), [SUM_RANK_RATIO * rank for rank in ranks])
    return total


def _pool_histories(histories: Sequence[ErrorHistory]) -> ErrorHistory:
    """Each filter's latest errors."""
    count = max(MOST_ERRORS // len(histories), 1)
    return ErrorHistory(
        *(np.concatenate([one[-count:] for one in each]) for each in zip(*histories))
    )
