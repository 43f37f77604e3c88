"""The TNSRKF as pure functions of an immutable state, for `jax.jit`, `vmap`, `grad` and `scan`.

They run on jax if any argument is a jax array, and on numpy otherwise. They check shapes but
not values, and jax must be in float64: call them inside `with jax.enable_x64(True)`.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Shape, backend_of
from tnkalman.filters import dynamics
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import padding, prediction, time_update
from tnkalman.filters.square_root import step as algorithm
from tnkalman.filters.square_root.state import (
    Settings,
    State,
    apply_scales,
    init,
    repack_sites,
    require_made_for,
)

__all__ = ["Settings", "State", "init", "predict", "propagate", "step"]


def step(
    settings: Settings, state: State, features: Sequence[Array], y: Array, noise_variance: Array
) -> tuple[State, Prediction]:
    """The state after one row, and that row's prediction from before.

    `features` is `basis.features(x)`: an array of shape (I_d,) for each site. With
    `settings.block` above 1 it takes that many rows, and `features` and `y` have an axis for them.

    A row whose `noise_variance` is infinite is padding. It is predicted and changes nothing: it
    is not counted, nothing is forgotten for it, and its `y` may be NaN.
    """
    rows = settings.step_shape
    _require_features(state, features, rows, f"{settings.block} rows" if rows else "one row")
    require_made_for(settings, state)
    ops = _backend(state, *features, y, noise_variance)
    may_be_padded = backend_of(noise_variance) is not NUMPY or np.isinf(noise_variance).any()
    if rows:
        if np.shape(y) != rows or np.shape(noise_variance) not in ((), rows):
            raise ValueError(f"y must have shape {rows}, and noise_variance that or ()")
        noise_variance = ops.xp.broadcast_to(noise_variance, rows)
    phi = ops.sites(apply_scales(state, features))
    take = padding.padded_step if may_be_padded else algorithm.step
    after, made = take(ops, settings, repack_sites(state, ops.sites), phi, y, noise_variance)
    return _finish_state(ops, after, "step"), made


def propagate(
    settings: Settings, state: State, transition: Sequence[Array], noise_sqrt: Sequence[Array]
) -> State:
    """The state after the time update w <- A w and P <- A P A^T + N N^T, as `TNSRKF.propagate`."""
    require_made_for(settings, state)
    dynamics.require_shapes(transition, noise_sqrt, [core.shape[1] for core in state.mean])
    ops = _backend(state, *transition, *noise_sqrt)
    factors = time_update.prepare_dynamics(ops, settings, state, transition, noise_sqrt)
    after = time_update.propagate(
        ops, settings, repack_sites(state, ops.sites), *map(ops.sites, factors)
    )
    return _finish_state(ops, after, "propagate")


def predict(state: State, features: Sequence[Array]) -> Prediction:
    """The latent mean and variance. Each site's features have shape (I_d,) or (rows, I_d)."""
    rows = features[0].shape[:-1][:1] if len(features) else ()
    _require_features(state, features, rows, "one row or many")
    ops = _backend(state, *features)
    phi = ops.sites([site.reshape(-1, site.shape[-1]) for site in apply_scales(state, features)])
    made = prediction.predict(ops, "dp", repack_sites(state, ops.sites), phi)
    return Prediction(*(moment.reshape(rows) for moment in made))


def _require_features(state: State, features: Sequence[Array], rows: Shape, wanted: str) -> None:
    sizes, shapes = [core.shape[1] for core in state.mean], [site.shape for site in features]
    if shapes != [(*rows, size) for size in sizes]:
        raise ValueError(
            f"features must be for {wanted}, with site sizes {sizes}, but are {shapes}"
        )


def _backend(state: State, *others: Array) -> Backend:
    ops = backend_of(*state.mean, *state.sqrt, state.n_rows, *others)
    if ops is not NUMPY and ops.xp.result_type(float) != "float64":
        raise ValueError("the filter needs float64: call it inside `with jax.enable_x64(True):`")
    return ops


def _finish_state(ops: Backend, state: State, function: str) -> State:
    state = repack_sites(state, tuple)
    mean, sqrt = ops.without_gradient(
        (state.mean, state.sqrt),
        f"functional.{function} cannot be differentiated: its QR steps have no derivative where a "
        "train is short of rank, as it is at the prior. Gradients through functional.predict are "
        "exact for a fixed state. With jax.lax.stop_gradient around the new state, each row's "
        "prediction can be differentiated too, but only with its state held fixed. That leaves out "
        "how the parameters shaped the state, so it is not the gradient of the likelihood and may "
        "even have the opposite sign. For that gradient use finite differences. To fit a kernel, "
        "use tnkalman.fit_basis",
    )
    return state._replace(mean=mean, sqrt=sqrt)
