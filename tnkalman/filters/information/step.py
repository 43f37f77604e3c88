"""The TNIF's step on a block of rows. In whitened weights z, with the information matrix Lambda:

    minimise  sum_n w_n (y_n - Psi_n^T z)^2  +  (z - z_old)^T Lambda (z - z_old)

by one half sweep, after which the block's rows join the components of Lambda. At the start of a
stream the train changes too much for that, so the rows are kept and the step fits them all.
"""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.filters.information.calibration import Scales, added_share
from tnkalman.filters.information.components import (
    adding_rows,
    as_seeds,
    holds_exactly,
    no_components,
)
from tnkalman.filters.information.gaussian import Gaussian
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.outliers import Deviations
from tnkalman.filters.information.rows import WhitenedRows, concatenate_rows
from tnkalman.filters.information.settings import FIRST_RANK, InformationSettings
from tnkalman.filters.information.shrinkage import shrink
from tnkalman.filters.information.sweep import Padding, Solver, solve_block
from tnkalman.filters.information.truncation import truncate
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, canonical, kronecker_train
from tnkalman.trains.information_term import Components
from tnkalman.trains.least_squares import Objective, Problem, Sweeper, is_complete, values
from tnkalman.trains.norms import squared_norms
from tnkalman.validation import Floats

DISCOUNT_POWER = 2.0
"""After n rows, row i counts (i / n) to at most this power, as a poorer train absorbed early rows.
The power falls to zero as the errors come down to what the information implies."""
TUNING_POWER = 1.0
"""The least such power while the ranks or the prior change, since early rows had neither. A prior
that changes also pulls the mean toward zero by as much, which clears what an earlier one let in."""
INFLATION = 0.05
"""The share of the squared error beyond the noise that counts as noise."""
OWN_ERROR_SHARE = 0.1
"""A row is inflated by this share of its own squared error, if that is more than the block's."""
MOST_STEPS, MOST_EXACT_STEPS = 16, 200
"""The most steps of conjugate gradients at a site, in a damped sweep and in an exact one."""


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
    """The share of the variance that the calibration adds which is independent between rows."""
    answer_ranks: tuple[int, ...] = ()
    """The ranks of the train that answers, if they are learnt. The mean's further ranks are spare:
    they look for structure, but hold only noise so far."""
    n_outliers: int = 0
    """How many rows have been set aside as outliers."""

    @property
    def answer(self) -> Cores:
        """The train that answers. If the ranks are learnt, it is the mean without its spare ranks,
        and with less of its noise."""
        if not self.answer_ranks:
            return self.mean
        return shrink(truncate(self.mean, self.components, self.answer_ranks), self.components)

    def gaussian(self, ops: Backend) -> Work[Gaussian]:
        scales = self.history.scales(self.independent_share)
        yield effort(n_calls=3)
        answer = self.answer
        yield effort(n_calls=2 * len(self.answer_ranks))
        return (yield from Gaussian.of(ops.host, answer, self.components, scales))

    @property
    def keeps_rows(self) -> bool:
        return len(self.kept.y) == self.n_rows

    @property
    def is_finite(self) -> bool:
        squares = [np.vdot(each, each) for each in (*self.mean, self.history.errors)]
        return bool(np.isfinite(sum(squares) + self.components.masses.sum()))


def prior_estimate(
    settings: InformationSettings, sizes: list[int], rank: int = FIRST_RANK
) -> Estimate:
    ranks = settings.first_ranks(sizes, rank)
    mean = _zero_train([np.ones(size) for size in sizes], list(zip(ranks, sizes, ranks[1:])))
    components = no_components(settings.n_components(sizes), sizes)
    return Estimate(mean, components, WhitenedRows.zeros(sizes), ErrorHistory.ones(), 0)


def step(
    ops: Backend,
    settings: InformationSettings,
    before: Estimate,
    block: WhitenedRows,
    errors: ErrorHistory,
    scales: Scales,
) -> Work[Estimate]:
    """The estimate after a block, on which `before` made these errors and had these scales."""
    n_rows, fading = before.n_rows + len(block.y), settings.forgetting ** len(block.y)
    news = before.history.thin(errors, before.n_rows)
    history = before.history.followed_by(news, settings.most_errors)
    rows, start, host = block.apply_forgetting(settings.forgetting), before.mean, ops.host
    components, excess = before.components.discount(fading), history.latest(len(rows.y)).excess()
    is_exact = is_complete(start) and (
        before.keeps_rows or holds_exactly(host, components, rows, settings.tile(len(rows.y)))
    )
    # A retuning soon sweeps again, so further steps would gain nothing.
    n_steps = MOST_STEPS // 3 if settings.learns_basis else MOST_STEPS
    n_steps = MOST_EXACT_STEPS if is_exact else n_steps
    # A learnt noise holds the large errors already, and damping them would bias a rare value.
    own_share = 0.0 if settings.learns_noise else OWN_ERROR_SHARE
    if before.keeps_rows:
        kept = before.kept._replace(fading=fading * before.kept.fading)
        kept = kept.with_noise(kept.noise + misfits(before, kept, excess))
        rows, components = concatenate_rows(kept, rows), as_seeds(components)
        start = start if before.n_rows else start_for(block, start)
        weights = rows.precisions if is_exact else damped_weights(rows, start, excess, own_share)
        problem, tile = Problem(rows.features, rows.y, weights), settings.tile(len(rows.y))
        sweeper = Sweeper(host, Objective.of(host, problem, start, tile), start, n_steps)
        yield effort(n_calls=2 * len(start))
        yield from sweeper.half_sweep()
        mean = sweeper.cores
    else:
        damped = _damped(rows, errors.errors, errors.prior, excess, own_share)
        weights = rows.precisions if is_exact else damped
        problem, tile = Problem(rows.features, rows.y, weights), settings.tile(len(rows.y))
        power = 0.0 if is_exact else DISCOUNT_POWER * added_share(errors.parts, scales)
        growth = 1 + len(news.errors) / before.n_rows
        power = max(power, TUNING_POWER * settings.changes_its_train)
        components = components.discount(growth**-power)
        shrinkage = fading * growth ** -(TUNING_POWER * settings.learns_basis)
        padding = Padding(-(-len(rows.y) // tile) * tile, settings.changes_its_train)
        # On new ground, the average row says more than was known of it.
        solver = Solver(n_steps, is_new_ground=bool(weights @ errors.tangent > len(weights)))
        mean = yield from solve_block(ops, problem, start, components, shrinkage, solver, padding)
    tile = settings.tile(1) if settings.tunes else tile  # its sites may be large
    components = yield from adding_rows(host, components, rows.features, weights, tile)
    return before._replace(
        mean=canonical(mean, 0, host),
        components=components,
        kept=rows if before.keeps_rows and n_rows < settings.most_kept else _none_of(rows),
        history=history,
        n_rows=n_rows,
    )


def damped_weights(
    rows: WhitenedRows, mean: Cores, excess: float, own_share: float = OWN_ERROR_SHARE
) -> Floats:
    """The rows' precisions, with their noise inflated while the train cannot yet hold what they
    say. `excess` is the squared error beyond the noise, as a share of the prior's variance."""
    errors = rows.y - values(NUMPY, mean, rows.features)
    return _damped(rows, errors, squared_norms(rows.features), excess, own_share)


def _damped(
    rows: WhitenedRows, errors: Floats, prior: Floats, excess: float, own_share: float
) -> Floats:
    excesses = np.maximum(excess * prior, own_share * errors**2 - rows.noise)
    return rows.fading / (rows.noise + INFLATION * excesses)


def fitted_weights(rows: WhitenedRows, mean: Cores, excess: float) -> Floats:
    """The weights of rows that are fitted all together, which at full rank needs no damping."""
    if is_complete(mean) or not len(rows.y):
        return rows.precisions
    return damped_weights(rows, mean, excess)


def misfits(estimate: Estimate, rows: WhitenedRows, excess: float) -> Floats:
    """The squared error of each row that is an outlier by its residual, and 0 for the others."""
    if not len(rows.y):
        return rows.y
    mean, prior = values(NUMPY, estimate.mean, rows.features), squared_norms(rows.features)
    own = Deviations.of(rows.y, mean, excess * prior, rows.noise, prior)
    return estimate.history.deviations.followed_by(own).added_noise(len(rows.y))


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
