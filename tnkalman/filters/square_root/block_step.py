"""Potter's update for a block of B rows at once, by Andrews's formula.

With the rows' features as the columns of Phi, and their noise covariance N = R R^T:

    V = L^T Phi        G = L V        S = V^T V + N = C C^T

    w <- w + G z            z = S^-1 (y - Phi^T w)
    L <- L - G M V^T        M = C^-T (C + R)^-1

C is lower triangular, so it also gives each row's prediction from the rows before it.

With forgetting, the weights move between the rows: w_t = a^(t/2) w_0 + eta_t, where
Cov(eta_s, eta_t) = renewal(s, t) P_0. The step then makes the whole block's time update first, and
learns each row as a measurement of the weights at the block's end. That is exact too.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Backend, Number, Sites
from tnkalman.filters.precision import UPDATE_FLOOR, accurate_covariance
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.time_update import forgotten_but_wide
from tnkalman.filters.square_root.truncation import compress, fit_each
from tnkalman.graphs.block_catalog import AGED, MEANS, PLAIN, BlockGraphs
from tnkalman.graphs.operands import Operands

LARGEST_ERROR = 1e100
"""The largest error of a row, in standard deviations. A row is refused well short of overflow,
since one that has been let wait cannot be turned out when its block fails."""


class Block(NamedTuple):
    """Rows with features of zero change nothing, so they can fill a block up."""

    features: Sites
    """Each site's features, of shape (B, I_d)."""
    y: Array
    noise: Array


class Seen(NamedTuple):
    """A block as the state from before it sees it."""

    operands: Operands
    of_prior: Operands | None
    """The same operands with the prior's square root in the place of L, if the filter forgets."""
    errors: Array
    """y less its mean."""
    root: Array
    """C, the Cholesky factor of the rows' covariance with their noise."""
    whitened: Array
    """C^-1 times the rows' errors."""
    prediction: Prediction
    times: Array
    """For each row, the number of real rows before it."""


def graphs(settings: Settings) -> BlockGraphs:
    return AGED if settings.forgetting < 1 else PLAIN


def learn(
    ops: Backend, settings: Settings, state: State, block: Block, seen: Seen, count: int | Array
) -> State:
    """The trains after a block that has `count` real rows."""
    operands, chosen = observe(ops, settings, state, block, seen, count), graphs(settings)
    targets = chosen.mean_update, chosen.sqrt_update
    mean, sqrt = fit_each(settings, targets, operands, state.n_rows)
    if settings.forgetting < 1:
        sqrt = compress(ops, settings, sqrt, like=state.sqrt)
    return state._replace(mean=mean, sqrt=sqrt)


def see(
    ops: Backend, settings: Settings, state: State, block: Block, is_real: Array | None = None
) -> Seen:
    """No row's result depends on the rows after it, to the last bit.

    Time passes only with the rows that are real. By default all are.
    """
    t = np.arange(settings.block) if is_real is None else is_real.cumsum() - is_real
    xp, a, of_prior = ops.xp, settings.forgetting, None
    trains = {"mean": state.mean, "sqrt": state.sqrt, "Phi": block.features}
    operands = Operands(ops, **trains)
    floor = UPDATE_FLOOR * state.peak_variance - block.noise
    mean, covariance = (
        operands.number(MEANS),
        accurate_covariance(operands, PLAIN.covariance, floor),
    )
    if a < 1:
        of_prior = Operands(ops, **trains | {"sqrt": prior_train(ops, state)})
        mean = a ** (t / 2) * mean
        covariance = age_covariance(a, t[:, None], t, covariance, of_prior.number(PLAIN.covariance))
    root = _root(ops, covariance, block.noise)
    whitened = ops.solve_lower(root, block.y - mean)
    earlier = root * np.tri(settings.block, k=-1)
    prediction = Prediction(
        xp.where(abs(whitened) < LARGEST_ERROR, mean + earlier @ whitened, xp.nan),
        xp.maximum(covariance.diagonal() - (earlier**2).sum(axis=1), 0.0),
    )
    return Seen(operands, of_prior, block.y - mean, root, whitened, prediction, t)


def observe(
    ops: Backend, settings: Settings, state: State, block: Block, seen: Seen, count: int | Array
) -> Operands:
    """The trains that the update's graphs read, with z and M."""
    operands, root, noise_root = seen.operands, seen.root, ops.xp.diag(block.noise**0.5)
    if seen.of_prior is not None:
        operands, bridged = _at_the_end(ops, settings, state, block, seen.times, count)
        unexplained = bridged * seen.of_prior.number(PLAIN.covariance)
        root = _root(ops, operands.number(AGED.covariance) + unexplained, block.noise)
        noise_root = _root(ops, unexplained, block.noise)
    identity = np.eye(settings.block)
    inverse = ops.solve_lower(root, identity)
    operands.scalars.update(
        z=inverse.T @ (inverse @ seen.errors),
        M=inverse.T @ ops.solve_lower(root + noise_root, identity),
        inverse_S=inverse.T @ inverse,
    )
    return operands


def renewal(a: float, s: Number, t: Number) -> Array:
    apart: Any = abs(s - t)
    return a ** (apart / 2) * (1 - a ** ((s + t - apart) / 2))


def bridge(a: float, t: Array, n: Number) -> tuple[Array, Array]:
    """Row t saw a share rho_t of eta_n. The rest of eta_t is noise, whose covariance is the second
    result times the prior's."""
    rho = renewal(a, t, n) / renewal(a, n, n)
    return rho, renewal(a, t[:, None], t) - rho[:, None] * rho * renewal(a, n, n)


def age_covariance(
    a: float, s: Number, t: Number, covariance: Array, prior_covariance: Array
) -> Array:
    """The covariance between rows at times s and t, from those that L and L_0 give at time 0."""
    return a ** ((s + t) / 2) * covariance + renewal(a, s, t) * prior_covariance


def prior_train(ops: Backend, state: State) -> Sites:
    return ops.map([_as_core] * len(state.prior), state.prior)


def _as_core(factor: Array) -> Array:
    return factor[None, :, :, None]


def _at_the_end(
    ops: Backend, settings: Settings, state: State, block: Block, times: Array, count: int | Array
) -> tuple[Operands, Array]:
    """The operands at time n = `count`, where L is [a^(n/2) L, sqrt(1 - a^n) L_0].

    Row t saw the first of those parts before it shrank. The second result is that of `bridge`.
    """
    a, t = settings.forgetting, ops.xp.minimum(times, count)
    wide = forgotten_but_wide(ops, settings, state, a**count)
    rho, bridged = bridge(a, t, count)
    center, widths = settings.center_of(len(wide.sqrt)), [s[2] for s in ops.shapes(wide.sqrt)]
    is_old = np.arange(widths[center]) < ops.shapes(state.sqrt)[center][2]
    diagonals = [np.ones((settings.block, width)) for width in widths]
    diagonals[center] = ops.xp.where(is_old, a ** ((t - count) / 2)[:, None], rho[:, None])
    age = ops.sites([each[:, :, None] * np.eye(each.shape[1]) for each in diagonals])
    trains = {"mean": wide.mean, "sqrt": wide.sqrt, "Phi": block.features, "age": age}
    return Operands(ops, **trains), bridged


def _root(ops: Backend, covariance: Array, noise: Array) -> Array:
    """The Cholesky factor of covariance + diag(noise)."""
    root = ops.cholesky(covariance + ops.xp.diag(noise))

    def repair() -> Array:
        """Rounding has left a negative eigenvalue that outweighs a tiny noise."""
        u, s, _ = ops.svd(covariance)
        return ops.cholesky((u * s) @ u.T + ops.xp.diag(noise + 1e-14 * s.sum()))

    return ops.cond(ops.xp.isnan(root[-1, -1]), repair, lambda: root)
