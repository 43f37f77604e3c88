"""Joins what several TNIFs have learnt. Information adds, so with D_p the components of filter p
and z_p its mean, the merged mean solves

    (I + sum_p D_p) z = sum_p (I + D_p) z_p

Rows that a filter still holds enter as rows, which is exact.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import TINY
from tnkalman.filters.information.components import mean_square, pool_components, with_rows
from tnkalman.filters.information.history import ErrorHistory, concatenate_histories
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.screening import OutlierScreen
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate, fitted_weights, start_for
from tnkalman.filters.information.validation import choose_held_out, errors_on
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.information_term import Components, Information
from tnkalman.trains.least_squares import Problem, solve_by_sweeps
from tnkalman.trains.rounding import add, resize_bonds, round_cores
from tnkalman.validation import Floats

N_SWEEPS = 3
SUM_RANK_RATIO = 3
"""A sum of many means is rounded as it grows, to this many times the merged rank."""


class Knowledge(NamedTuple):
    """What one filter brings."""

    rows: WhitenedRows
    """The rows that the filter still holds."""
    weights: Floats
    information: list[Information]
    """What its other rows left, if it has had any."""
    components: Components
    """The components of all its rows."""

    @classmethod
    def of(
        cls,
        ops: Backend,
        settings: InformationSettings,
        posterior: InformationPosterior,
        screen: OutlierScreen,
    ) -> "Knowledge":
        estimate, waiting = posterior.estimate, posterior.waiting.rows
        waiting = waiting.with_noise(waiting.noise + posterior.waiting.added_noise(settings))
        kept, fading = estimate.kept, settings.forgetting ** len(waiting.y)
        waiting = waiting.apply_forgetting(settings.forgetting)
        rows = screen(concatenate_rows(kept._replace(fading=fading * kept.fading), waiting))
        weights = fitted_weights(rows, estimate.mean, estimate.history.excess())
        components = estimate.components.discount(fading)
        information = [] if estimate.keeps_rows else [Information(components, estimate.mean)]
        own, tile = weights[len(kept.y) :], settings.tile(len(waiting.y))
        return cls(
            rows, weights, information, with_rows(ops.host, components, waiting.features, own, tile)
        )


def merge_estimates(
    ops: Backend,
    settings: InformationSettings,
    prior: Estimate,
    parts: Sequence[InformationPosterior],
) -> Estimate:
    """`prior` is a new filter's estimate, with the ranks and the number of components wanted."""
    counts = np.array([part.n_rows for part in parts])
    n_rows, ranks = int(counts.sum()), [1, *(core.shape[-1] for core in prior.mean)]
    if not n_rows:
        return prior
    longest = parts[int(counts.argmax())].estimate
    screen = OutlierScreen(ops, longest)
    known = [Knowledge.of(ops, settings, part, screen) for part in parts]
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
    components = pool_components(ops.host, [prior.components, *(each.components for each in known)])

    def solve(problem: Problem, start: Cores) -> Cores:
        return canonical(run_to_end(solve_by_sweeps(ops, problem, start, N_SWEEPS)), 0)

    # Filters that are still at their start err far more than their merger will, so their errors are
    # not used. Their rows are at hand and give new errors: against a trial solution that leaves
    # some out, if they are most of all rows; and else against the filter with the longest stream.
    share = float(np.average([part.estimate.independent_share for part in parts], weights=counts))
    n_outliers = sum(part.n_outliers(settings) for part in parts)
    merged = prior._replace(n_rows=n_rows, independent_share=share, n_outliers=n_outliers)
    if 2 * len(rows.y) > n_rows and len(held := choose_held_out(len(rows.y))):
        fitted = weights * ~np.isin(np.arange(len(rows.y)), held)
        start = solve(problem._replace(weights=fitted), start)
        # Its variance must not know them either, or the scales would have to make up for that.
        trial = pool_components(
            ops.host, [prior.components, *(one.components for one in information)]
        )
        trial = with_rows(ops.host, trial, rows.features, fitted, settings.tile(1))
        history = run_to_end(
            errors_on(ops, merged._replace(mean=start, components=trial), rows.take(held))
        )
        mean = solve(problem, start)
    else:
        mean = solve(problem, start)
        under_way = [part.estimate for part in parts if not part.estimate.keeps_rows]
        history = _pool_errors(ops, under_way, mean, settings) if under_way else longest.history
        if under_way and len(rows.y):
            errors = run_to_end(
                errors_on(ops, longest, rows.take(slice(-settings.most_errors, None)))
            )
            news = history.thin(errors, n_rows).latest(len(history.errors) // 2)
            history = history.followed_by(news, settings.most_errors)
    kept = rows if not information and n_rows < settings.most_kept else prior.kept
    return merged._replace(mean=mean, components=components, kept=kept, history=history)


def weighted_sum(trains: Sequence[Cores], weights: Floats, ranks: Sequence[int]) -> Cores:
    total = (weights[0] * trains[0][0], *trains[0][1:])
    for train, weight in zip(trains[1:], weights[1:]):
        total = round_cores(add(total, train, weight), [SUM_RANK_RATIO * rank for rank in ranks])
    return total


def _pool_errors(
    ops: Backend, estimates: Sequence[Estimate], mean: Cores, settings: InformationSettings
) -> ErrorHistory:
    """Each filter's latest errors, in proportion to its rows, as the merged mean would make them.

    A rank that holds each filter's ground may be too low for them all. The merged mean then moves
    further from a filter's own than that filter's variance allows, and errs more by as much.
    """
    n_rows, histories = sum(each.n_rows for each in estimates), []
    for each in estimates:
        own = each.history.latest(-(-settings.most_errors * each.n_rows // n_rows))
        variances = each.history.scales(each.independent_share).variance(own.parts)
        moved = mean_square(ops.host, each.components, canonical(add(mean, each.mean, -1.0), 0))
        added = max(moved - variances.sum() / (own.prior.sum() + TINY), 0.0) * own.prior
        histories.append(
            own._replace(errors=own.errors * np.sqrt(1 + added / (variances + own.noise)))
        )
    return concatenate_histories(*histories)
