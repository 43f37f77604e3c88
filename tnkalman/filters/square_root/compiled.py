"""The TNSRKF's pure functions, compiled by jax. The state goes in and comes out as numpy arrays."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree

from tnkalman.backends import Array
from tnkalman.backends.jax_backend import JAX, compiler_options
from tnkalman.backends.ordering import Optimizer, current_optimizer
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import prediction, step, time_update
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings, State, repack_sites
from tnkalman.validation import Floats

STEPS_PER_CALL = 128
FEW_ROWS = 16


def advance(settings: Settings, state: State, rows: Block) -> tuple[State, Prediction]:
    """Take up to STEPS_PER_CALL whole steps, stopping before any that overflows."""

    def by_step(array: Floats) -> Floats:
        shape = (-1, *settings.step_shape, *array.shape[1:])
        return _pad_rows(array.reshape(shape), STEPS_PER_CALL)

    phi = JAX.sites([by_step(site) for site in rows.features])
    arguments = settings, repack_sites(state, JAX.sites), phi, by_step(rows.y), by_step(rows.noise)
    done, finite, after, made = _call(_run, *arguments, len(rows.y) // settings.block)
    if not finite:  # rare, so going again beats keeping a copy of the state at every step
        done, _, after, made = _call(_run, *arguments, int(done) - 1)
    return repack_sites(after, tuple), Prediction(*(moment[:done].ravel() for moment in made))


def predict(state: State, features: Sequence[Floats], most: int) -> Prediction:
    """Rows are padded to one of two lengths, so there are two compilations at most."""
    count = len(features[0])
    length = min(FEW_ROWS, most) if count <= FEW_ROWS else most
    # Rows of zeros would have a variance of zero, which is computed twice.
    phi = JAX.sites([site[np.arange(length) % count] for site in features])
    made = _call(_predict, current_optimizer(), repack_sites(state, JAX.sites), phi)
    return Prediction(made.mean[:count], made.variance[:count])


def propagate(
    settings: Settings, state: State, transition: Sequence[Floats], noise_sqrt: Sequence[Floats]
) -> State:
    factors = JAX.sites(transition), JAX.sites(noise_sqrt)
    return repack_sites(
        _call(_propagate, settings, repack_sites(state, JAX.sites), *factors), tuple
    )


def _run(settings: Settings, state: State, phi: Any, y: Array, noise: Array, count: Array) -> Any:
    """A scan whose length is a run-time value, so that one compilation serves every batch."""

    def one_step(carry: Any) -> Any:
        done, _, state, made = carry
        features = tree.map(lambda stacked: stacked[:, done], phi)
        state, new = step.step(JAX, settings, state, features, y[done], noise[done])
        finite = step.is_finite(JAX, settings, state) & jnp.isfinite(new.mean + new.variance).all()
        return done + 1, finite, state, tree.map(lambda all, one: all.at[done].set(one), made, new)

    def goes_on(carry: Any) -> Array:
        done, finite, *_ = carry
        return finite & (done < count)

    start = 0, True, state, Prediction(0 * noise, 0 * noise)
    return lax.while_loop(goes_on, one_step, start)


def _predict(optimizer: Optimizer, state: State, phi: Any) -> Prediction:
    """The optimiser is an argument so that jax compiles anew for another."""
    return prediction.predict(JAX, state, phi)


def _propagate(settings: Settings, state: State, transition: Any, noise_sqrt: Any) -> State:
    return time_update.propagate(JAX, settings, state, transition, noise_sqrt)


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    with JAX.at_top_level():
        return tree.map(np.asarray, _jit(function)(*arguments))


@cache
def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0, compiler_options=compiler_options())


def _pad_rows(array: Floats, length: int) -> Floats:
    padded = np.zeros((length, *array.shape[1:]))
    padded[: len(array)] = array[:length]
    return padded
