"""The TNIF's step on a block of rows. In whitened weights z, with the information matrix Lambda:

    minimise  sum_n w_n (y_n - Psi_n^T z)^2  +  (z - z_old)^T Lambda (z - z_old)

by one half sweep, after which the block's rows join the components of Lambda. At the start of a
stream the train changes too much for that, so the rows are kept and the step fits them all.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.calibration import ErrorHistory, added_share
from tnkalman.filters.information.components import no_components, with_rows
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.tangent_space import VarianceParts
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import Cores, canonical, clip_ranks, kronecker_train
from tnkalman.trains.information_term import Components, Information
from tnkalman.trains.least_squares import Objective, Problem, Sweeper, is_complete, values
from tnkalman.validation import Floats

DISCOUNT_POWER = 2.0
"""After n rows, row i counts (i / n) to at most this power, as a poorer train absorbed early rows.
The power falls to zero as the errors come down to what the information implies."""
INFLATION = 0.05
"""The share of the squared error beyond the noise that counts as noise."""
OUTLIER_RATIO = 10.0
"""A row whose squared error is more than this many times the block's is inflated by its own."""
MOST_STEPS, MOST_EXACT_STEPS = 16, 200
"""Of conjugate gradients at a site: below full rank, and at it."""


class Estimate(NamedTuple):
    """What a TNIF knows as of its last full block."""

    mean: Cores
    """The whitened train z, canonical at its first site."""
    components: Components
    kept: WhitenedRows
    """All rows so far, or none."""
    history: ErrorHistory
    n_rows: int
    independent_share: float = 0.0
    """Of the variance that the calibration adds, the share that rows do not have in common."""

    @property
    def keeps_rows(self) -> bool:
        return len(self.kept.y) == self.n_rows

    @property
    def is_finite(self) -> bool:
        squares = [np.vdot(each, each) for each in (*self.mean, self.history.errors)]
        return bool(np.isfinite(sum(squares) + self.components.masses.sum()))


def prior_estimate(settings: InformationSettings, sizes: list[int]) -> Estimate:
    ranks = clip_ranks(settings.mean_rank, sizes, "mean_rank")
    mean = _zero_train([np.ones(size) for size in sizes], list(zip(ranks, sizes, ranks[1:])))
    components = no_components(settings.components, sizes)
    return Estimate(mean, components, WhitenedRows.zeros(sizes), ErrorHistory.ones(), 0)


def step(
    ops: Backend,
    settings: InformationSettings,
    before: Estimate,
    block: WhitenedRows,
    predicted: Floats,
    parts: VarianceParts,
    scales: Floats,
) -> Estimate:
    """The estimate after a block, of which `before` predicted these means, parts and scales."""
    errors = ErrorHistory(block.y - predicted, block.noise, *parts)
    n_rows, fading = before.n_rows + len(block.y), settings.forgetting ** len(block.y)
    rows, start, residuals = block.apply_forgetting(settings.forgetting), before.mean, errors.errors
    if before.keeps_rows:
        start = start if before.n_rows else start_for(block, start)
        rows = concatenate_rows(before.kept._replace(fading=fading * before.kept.fading), rows)
        residuals = rows.y - values(ops, start, rows.features)
    weights = row_weights(rows, residuals, excess_error(errors), start)

    if before.keeps_rows:
        components = before.components.discount(0.0)
        problem = Problem(rows.features, rows.y, weights)
    else:
        power = 0.0 if is_complete(start) else DISCOUNT_POWER * added_share(parts, scales)
        components = before.components.discount(fading * (before.n_rows / n_rows) ** power)
        center, information = (fading * start[0], *start[1:]), [Information(components, start)]
        problem = Problem(rows.features, rows.y, weights, center, information)
    n_steps = MOST_EXACT_STEPS if is_complete(start) else MOST_STEPS
    pads_to_one_length = before.keeps_rows and ops.compiles_each_shape
    tile = settings.most_kept if pads_to_one_length else settings.tile(len(rows.y))
    sweeper = Sweeper(ops, Objective.of(ops, problem, start, tile), start, n_steps)
    run_to_end(sweeper.half_sweep())
    return Estimate(
        canonical(sweeper.cores, 0),
        with_rows(ops, components, rows.features, weights, tile),
        rows if before.keeps_rows and n_rows < settings.most_kept else _none_of(rows),
        before.history.followed_by(errors, settings.n_errors(n_rows)),
        n_rows,
        before.independent_share,
    )


def excess_error(history: ErrorHistory) -> float:
    """The mean squared error beyond the noise, to which precise rows count most."""
    if not len(history.errors):
        return 0.0
    excess = history.errors**2 - history.noise
    return max(float(np.average(excess, weights=history.noise.min() / history.noise)), 0.0)


def row_weights(rows: WhitenedRows, residuals: Floats, excess: float, mean: Cores) -> Floats:
    """The rows' precisions. Below full rank, their noise is inflated while the fit is poor, as the
    train cannot yet hold what they say."""
    if is_complete(mean):
        return rows.fading / rows.noise
    excesses = np.maximum(excess, residuals**2 / OUTLIER_RATIO - rows.noise)
    return rows.fading / (rows.noise + INFLATION * excesses)


def start_for(rows: WhitenedRows, like: Cores) -> Cores:
    """A train of zero whose frames lean to the rows' features, so that a first sweep sees them."""
    directions = [np.linalg.svd(site, full_matrices=False)[2][0] for site in rows.features]
    return _zero_train(directions, [core.shape for core in like])


def _zero_train(directions: list[Floats], shapes: list[tuple[int, ...]]) -> Cores:
    first, *frames = kronecker_train(
        [each / np.linalg.norm(each) for each in directions], shapes, 0
    )
    return (np.zeros_like(first), *frames)


def _none_of(rows: WhitenedRows) -> WhitenedRows:
    return WhitenedRows.zeros([site.shape[1] for site in rows.features])
