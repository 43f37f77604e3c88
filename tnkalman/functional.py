"""The TNSRKF as pure functions of an immutable state, for `jax.jit`, `vmap`, `grad` and `scan`.

They run on jax if any argument is a jax array, and on numpy otherwise. They check shapes but
not values, and jax must be in float64: call them inside `with jax.enable_x64(True)`.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Shape, backend_of
from tnkalman.backends.ordering import ordered_by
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
    """Learn one row, or one block of rows.

    Args:
        settings: Those with which the state was made.
        state: The posterior before the row.
        features: `basis.features(x)`: an array of shape (I_d,) for each site. With
            `settings.block` above 1, each has shape (block, I_d).
        y: The target: a number, or an array of shape (block,).
        noise_variance: A number, or one for each row of the block. A row whose noise variance is
            infinite is padding. It is predicted and changes nothing: it is not counted, nothing is
            forgotten for it, and its `y` may be NaN.

    Returns:
        The new `State`, and the `Prediction` of the rows from before they were learnt.

    Raises:
        ValueError: If a shape is wrong, the state was made for other settings, or jax is not in
            float64.

    Example:
        >>> import tnkalman as tk
        >>> basis, settings = tk.VolterraBasis(n_inputs=1, degree=1), tk.functional.Settings(1, 1)
        >>> state = tk.functional.init(settings, basis.prior_factors())
        >>> state, before = tk.functional.step(settings, state, basis.features([1.0]), 3.0, 1.0)
        >>> after = tk.functional.predict(state, basis.features([1.0]))
        >>> print(before.variance.round(2), after.variance.round(2))
        2.0 0.67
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
    take = ordered_by(settings.optimizer, take)
    after, made = take(ops, settings, repack_sites(state, ops.sites), phi, y, noise_variance)
    return _finish_state(ops, after, "step"), made


def propagate(
    settings: Settings, state: State, transition: Sequence[Array], noise_sqrt: Sequence[Array]
) -> State:
    """Move the weights one step in time, as `TNSRKF.propagate` does.

    The time update is::

        w <- A w        P <- A P A^T + N N^T

    Args:
        settings: Those with which the state was made.
        state: The posterior before the time update.
        transition: The Kronecker factors of A: an array of shape (I_d, I_d) for each site.
        noise_sqrt: The Kronecker factors of N: an array with I_d rows for each site.

    Returns:
        The new `State`.

    Raises:
        ValueError: If a shape is wrong, the state was made for other settings, or the settings
            are Potter's method without forgetting.

    Example:
        >>> import numpy as np
        >>> import tnkalman as tk
        >>> basis, settings = tk.VolterraBasis(n_inputs=1, degree=1), tk.functional.Settings(1, 1)
        >>> state = tk.functional.init(settings, basis.prior_factors())
        >>> state = tk.functional.propagate(settings, state, [np.eye(2)], [0.5 * np.eye(2)])
        >>> print(tk.functional.predict(state, basis.features([0.0])).variance.round(2))
        1.25
    """
    require_made_for(settings, state)
    dynamics.require_shapes(transition, noise_sqrt, [core.shape[1] for core in state.mean])
    ops = _backend(state, *transition, *noise_sqrt)
    factors = time_update.prepare_dynamics(ops, settings, state, transition, noise_sqrt)
    after = ordered_by(settings.optimizer, time_update.propagate)(
        ops, settings, repack_sites(state, ops.sites), *map(ops.sites, factors)
    )
    return _finish_state(ops, after, "propagate")


def predict(state: State, features: Sequence[Array]) -> Prediction:
    """Predict the latent function's mean and variance.

    Args:
        state: The posterior.
        features: `basis.features(X)`: an array of shape (I_d,) or (rows, I_d) for each site.

    Returns:
        A `Prediction`, whose arrays have shape () or (rows,).

    Raises:
        ValueError: If the features do not suit the state, or jax is not in float64.

    Example:
        >>> import tnkalman as tk
        >>> kf = tk.TNSRKF(tk.VolterraBasis(n_inputs=1, degree=1), noise_variance=1e-6)
        >>> _ = kf.update([0.0, 1.0], [1.0, 3.0])
        >>> tk.functional.predict(kf.state, kf.basis.features([[2.0], [3.0]])).mean.round(2)
        array([5., 7.])
    """
    rows = features[0].shape[:-1][:1] if len(features) else ()
    _require_features(state, features, rows, "one row or many")
    ops = _backend(state, *features)
    phi = ops.sites([site.reshape(-1, site.shape[-1]) for site in apply_scales(state, features)])
    made = prediction.predict(ops, repack_sites(state, ops.sites), phi)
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
