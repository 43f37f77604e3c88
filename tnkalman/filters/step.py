"""Algorithm 1 as pure functions of the state, for either backend."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Sites
from tnkalman.filters.state import Prediction, Settings, State
from tnkalman.graphs import catalog
from tnkalman.graphs.operands import Operands
from tnkalman.trains.als import fit, round_trip
from tnkalman.trains.columns import compress_columns, pad_columns, with_core


def step(
    ops: Backend, settings: Settings, state: State, features: Sites, y: Array, noise: Array
) -> tuple[State, Prediction]:
    """The state after one row, and that row's prediction from before."""
    operands, prediction = observe(ops, settings, state, features, y, noise)
    mean, sqrt = fit_update(settings, operands, state.n_rows)
    if settings.method == "augmented":
        sqrt = compress(ops, settings, sqrt, like=state.sqrt)
    if settings.forgetting < 1:
        mean, sqrt = forget(ops, settings, mean, sqrt, state.prior)
    return State(mean, sqrt, state.prior, state.scales, state.n_rows + 1), prediction


def scaled(state: State, features: Sequence[Array]) -> Sequence[Array]:
    """The features that go with the weights as the state holds them."""
    if state.scales is None:
        return features
    return [site * state.scales[d] for d, site in enumerate(features)]


def is_finite(ops: Backend, settings: Settings, state: State) -> Array:
    """Anything that went wrong in a sweep reaches the core that the sweep solved last."""
    sites = (settings.center_of(len(state.mean)),) if settings.gains_columns else (0, -1)
    cores = [train[site] for train in (state.mean, state.sqrt) for site in sites]
    return ops.xp.isfinite(sum(ops.xp.vdot(core, core) for core in cores))


def predict(ops: Backend, optimizer: str, state: State, features: Sites) -> Prediction:
    """Lines 6 and 7, for features with a leading axis over rows."""
    trains = {"mean": state.mean, "sqrt": state.sqrt, "phi": features}
    return _moments(Operands(ops, optimizer, frozenset({"phi"}), **trains))


def covariance(optimizer: str, state: State, features: Sites) -> Array:
    """The latent covariance between all rows of numpy features: one row against those after it."""
    batched = Operands(NUMPY, optimizer, frozenset({"phi"}), sqrt=state.sqrt, phi=features)
    v = batched.train(catalog.SQRT_FEATURES)
    result = np.empty((len(v[0]),) * 2)
    for row in range(len(result)):
        operands = Operands(
            NUMPY,
            optimizer,
            frozenset({catalog.SQRT_FEATURES.name}),
            sqrt=state.sqrt,
            psi=tuple(site[row] for site in features),
            sqrt_features=tuple(core[row:] for core in v),
        )
        result[row, row:] = result[row:, row] = operands.number(catalog.PREDICTIVE_COVARIANCE)
    return result


def _moments(operands: Operands) -> Prediction:
    mean = operands.number(catalog.PREDICTIVE_MEAN)
    # This is v^T v, so only rounding can take it below zero.
    variance = operands.ops.xp.maximum(operands.number(catalog.PREDICTIVE_VARIANCE), 0.0)
    return Prediction(mean, variance)


def observe(
    ops: Backend, settings: Settings, state: State, features: Sites, y: Array, noise: Array
) -> tuple[Operands, Prediction]:
    """Everything that the update's graphs read, for one row."""
    operands = Operands(ops, settings.optimizer, mean=state.mean, sqrt=state.sqrt, phi=features)
    prediction = _moments(operands)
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


def sqrt_update(settings: Settings) -> catalog.Target:
    return catalog.AUGMENTED_UPDATE if settings.method == "augmented" else catalog.POTTER_UPDATE


def fit_update(settings: Settings, operands: Operands, n_rows: Array) -> tuple[Sites, Sites]:
    """Lines 3 and 4: fit the mean and the square root to their Kalman updates."""
    update = sqrt_update(settings)
    for _, ladder in catalog.MEAN_UPDATE.terms + update.terms:
        operands.compute_parts(ladder)

    def along(*route: int) -> tuple[Sites, Sites]:
        options = route, settings.sweeps, settings.tolerance
        return fit(catalog.MEAN_UPDATE, operands, *options), fit(update, operands, *options)

    n_sites = len(operands.trains["mean"])
    if settings.gains_columns:
        return along(*round_trip(settings.center_of(n_sites), n_sites))
    last = n_sites - 1
    return operands.ops.cond(n_rows % 2 == 0, lambda: along(0, last), lambda: along(last, 0))


def compress(ops: Backend, settings: Settings, sqrt: Sites, like: Sites) -> Sites:
    """Line 5: bring the centre core back to its usual columns, and clear the spare one."""
    center = settings.center_of(len(sqrt))
    width = ops.shapes(like)[center][2]
    keep = width - (settings.method == "augmented")
    return with_core(ops, sqrt, center, compress_columns(ops, sqrt[center], keep, width))


def forget(
    ops: Backend, settings: Settings, mean: Sites, sqrt: Sites, prior: Sites
) -> tuple[Sites, Sites]:
    """The time update w <- sqrt(a) w and P <- a P + (1 - a) P_0."""
    center = settings.center_of(len(mean))
    operands = side_by_side(ops, settings, sqrt, prior)
    route = round_trip(center, len(mean))
    wide = fit(catalog.TIME_UPDATE, operands, route, settings.sweeps, settings.tolerance)
    decayed = with_core(ops, mean, center, operands.scalars["kept"] * mean[center])
    return decayed, compress(ops, settings, wide, like=sqrt)


def side_by_side(ops: Backend, settings: Settings, sqrt: Sites, prior: Sites) -> Operands:
    """[L, 0] and [0, L_0], and the factors with which the time update adds them."""
    center = settings.center_of(len(sqrt))
    core, factor = sqrt[center], prior[center]
    shifted = pad_columns(ops, factor[..., None], core.shape[2], 0)[..., 0]
    operands = Operands(
        ops,
        settings.optimizer,
        sqrt=with_core(ops, sqrt, center, pad_columns(ops, core, 0, factor.shape[1])),
        prior=with_core(ops, prior, center, shifted),
    )
    operands.scalars.update(kept=settings.forgetting**0.5, renewed=(1 - settings.forgetting) ** 0.5)
    return operands


def spare_column(shapes: Sequence[tuple[int, ...]], center: int) -> list[Array]:
    """The Kronecker factors of e, the unit vector that points at the spare column."""
    factors = [np.zeros(shape[2]) for shape in shapes]
    for site, factor in enumerate(factors):
        factor[-1 if site == center else 0] = 1.0
    return factors
