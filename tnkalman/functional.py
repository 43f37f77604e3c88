"""The TNSRKF as pure functions of an immutable state, for `jax.jit`, `vmap`, `grad` and `scan`.

They run on jax if any argument is a jax array, and on numpy otherwise. They check shapes but
not values, and jax must be in float64: call them inside `with jax.enable_x64(True)`.
"""

from collections.abc import Sequence

from tnkalman.backends import NUMPY, Array, Backend, backend_of
from tnkalman.filters import step as algorithm
from tnkalman.filters.state import Prediction, Settings, State, init, relaid

__all__ = ["Settings", "State", "init", "predict", "step"]


def step(
    settings: Settings, state: State, features: Sequence[Array], y: Array, noise_variance: Array
) -> tuple[State, Prediction]:
    """The state after one row, and that row's prediction from before.

    `features` is `basis.features(x)`: an array of shape (I_d,) for each site.
    """
    ops = _backend(state, features, (1,), y, noise_variance)
    phi = ops.sites(algorithm.scaled(state, features))
    after, made = algorithm.step(ops, settings, relaid(state, ops.sites), phi, y, noise_variance)
    return relaid(after, tuple), made


def predict(state: State, features: Sequence[Array]) -> Prediction:
    """The latent mean and variance. Each site's features have shape (I_d,) or (rows, I_d)."""
    ops = _backend(state, features, (1, 2))
    phi = ops.sites(
        [site.reshape(-1, site.shape[-1]) for site in algorithm.scaled(state, features)]
    )
    made = algorithm.predict(ops, "dp", relaid(state, ops.sites), phi)
    return Prediction(*(moment.reshape(features[0].shape[:-1]) for moment in made))


def _backend(
    state: State, features: Sequence[Array], ndims: tuple[int, ...], *others: Array
) -> Backend:
    sizes, shapes = [core.shape[1] for core in state.mean], [site.shape for site in features]
    lead = shapes[0][:-1] if shapes else ()
    if shapes != [(*lead, size) for size in sizes] or len(lead) + 1 not in ndims:
        rows = "one row" if ndims == (1,) else "one row or many"
        raise ValueError(f"features must be for {rows}, with site sizes {sizes}, but are {shapes}")
    ops = backend_of(*state.mean, *state.sqrt, state.n_rows, *features, *others)
    if ops is not NUMPY and ops.xp.result_type(float) != "float64":
        raise ValueError("the filter needs float64: call it inside `with jax.enable_x64(True):`")
    return ops
