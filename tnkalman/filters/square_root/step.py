"""Algorithm 1 as a pure function of the state, for either backend.

For one row with features phi, target y and noise variance sigma^2:

    v = L^T phi        g = L v        S = v^T v + sigma^2

    w <- w + g (y - phi^T w) / S
    L <- [L - g v^T / S,  sigma g / S]             the augmented method
    L <- L - g v^T / (S + sigma sqrt(S))           Potter's

No right side is ever formed. ALS fits a train of the filter's ranks to each.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tnkalman.backends import Array, Backend, Shape, Sites
from tnkalman.filters.precision import UPDATE_FLOOR
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import block_step
from tnkalman.filters.square_root.prediction import moments
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.time_update import forget
from tnkalman.filters.square_root.truncation import compress, fit_each
from tnkalman.graphs import catalog
from tnkalman.graphs.ladder import Target
from tnkalman.graphs.operands import Operands
from tnkalman.trains.canonical import is_full_rank


def step(
    ops: Backend, settings: Settings, state: State, features: Sites, y: Array, noise: Array
) -> tuple[State, Prediction]:
    """The state after one row or one block, and each row's prediction from before it.

    Args:
        features: For each site, shape (I_d,), in the state's scale.
        y, noise: The target and its noise variance, each of shape ().

    With blocks, all three have a leading axis over the block's rows.
    """
    if settings.block > 1:
        return step_on_block(ops, settings, state, block_step.Block(features, y, noise))
    operands, prediction = observe(ops, settings, state, features, y, noise)
    mean, sqrt = fit_each(settings, targets(settings), operands, state.n_rows)
    if settings.method == "augmented":
        sqrt = compress(ops, settings, sqrt, like=state.sqrt)
    peak = ops.xp.maximum(state.peak_variance, ops.constant(prediction.variance))
    after = state._replace(mean=mean, sqrt=sqrt, n_rows=state.n_rows + 1, peak_variance=peak)
    return forget(ops, settings, after) if settings.forgetting < 1 else after, prediction


def step_on_block(
    ops: Backend,
    settings: Settings,
    state: State,
    block: block_step.Block,
    is_real: Array | None = None,
) -> tuple[State, Prediction]:
    """Take a step as `step` does, on a block of rows. Rows that are not real must tell nothing, and
    are not counted. By default all are.

    The block update forms the rows' covariance, which loses digits if the prior is wide and the
    rows nearly fix one another. At full rank, single steps give the same posterior and keep them.
    """
    count = settings.block if is_real is None else is_real.sum()
    seen = block_step.see(ops, settings, state, block, is_real)
    variance = ops.constant(seen.prediction.variance)

    def at_once() -> State:  # a block that took no time would divide by zero
        return block_step.learn(ops, settings, state, block, seen, count + (count == 0))

    if settings.forgetting == 1 and is_full_rank(ops.shapes(state.sqrt)):
        loses_digits = (variance + block.noise).min() < UPDATE_FLOOR * variance.max()
        after = ops.cond(loses_digits, lambda: _row_by_row(ops, settings, state, block), at_once)
    else:
        after = at_once()
    peak = ops.xp.maximum(state.peak_variance, variance.max())
    return after._replace(n_rows=state.n_rows + count, peak_variance=peak), seen.prediction


def _row_by_row(ops: Backend, settings: Settings, state: State, block: block_step.Block) -> State:
    """Each step moves the trains' centre to the other end, as a block does once. So the number of
    steps is made odd, by a last row of zeros."""
    singly, size = replace(settings, block=1), settings.block
    first, block = ops.constant((state._replace(n_rows=-(-state.n_rows // size)), block))
    y, noise = ops.xp.asarray(block.y), ops.xp.asarray(block.noise)

    def next_row(carry: tuple[Array, State]) -> tuple[Array, State]:
        done, before = carry
        row, weight = done % size, done < size
        features = ops.map([lambda site: weight * site[row]] * len(state.mean), block.features)
        return done + 1, step(ops, singly, before, features, y[row], noise[row])[0]

    last = ops.while_loop(lambda carry: carry[0] < (size | 1), next_row, (0, first))[1]
    return state._replace(mean=last.mean, sqrt=last.sqrt)


def arguments(rows: block_step.Block) -> tuple[Sites, Array, Array]:
    """One step's rows as `step` takes them: a single row has no leading axis."""
    if len(rows.y) > 1:
        return rows
    return tuple([site[0] for site in rows.features]), rows.y[0], rows.noise[0]


def observe(
    ops: Backend, settings: Settings, state: State, features: Sites, y: Array, noise: Array
) -> tuple[Operands, Prediction]:
    """The trains and scalars that one row's update reads, and the row's phi^T w and v^T v."""
    operands = Operands(ops, mean=state.mean, sqrt=state.sqrt, phi=features)
    prediction = moments(operands, UPDATE_FLOOR * state.peak_variance - noise)
    S, noise_std = prediction.variance + noise, noise**0.5
    operands.scalars.update(
        innovation=y - prediction.mean,
        inverse_S=1 / S,
        noise_std=noise_std,
        potter_factor=1 / (S + noise_std * S**0.5),
    )
    if settings.method == "augmented":
        center = settings.center_of(len(features))
        operands.trains["spare_column"] = ops.sites(spare_column(operands.shapes("sqrt"), center))
    return operands, prediction


def targets(settings: Settings) -> tuple[Target, Target]:
    """The sums to which the mean and the square root are fitted."""
    if settings.block > 1:
        graphs = block_step.graphs(settings)
        return graphs.mean_update, graphs.sqrt_update
    augmented = settings.method == "augmented"
    return catalog.MEAN_UPDATE, catalog.AUGMENTED_UPDATE if augmented else catalog.POTTER_UPDATE


def is_finite(ops: Backend, settings: Settings, state: State) -> Array:
    """Anything that went wrong in a sweep reaches the core that the sweep solved last."""
    sites = (settings.center_of(len(state.mean)),) if settings.gains_columns else (0, -1)
    cores = [train[site] for train in (state.mean, state.sqrt) for site in sites]
    return ops.xp.isfinite(sum(ops.xp.vdot(core, core) for core in cores))


def spare_column(shapes: Sequence[Shape], center: int) -> list[Array]:
    """The Kronecker factors of e, the unit vector that points at the spare column."""
    factors = [np.zeros(shape[2]) for shape in shapes]
    for site, factor in enumerate(factors):
        factor[-1 if site == center else 0] = 1.0
    return factors
