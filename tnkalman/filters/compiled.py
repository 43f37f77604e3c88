"""The TNSRKF's pure functions, compiled by jax. The state goes in and comes out as numpy arrays."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree

from tnkalman.backends import Array
from tnkalman.backends.jax_backend import JAX
from tnkalman.filters import step
from tnkalman.filters.state import Prediction, Settings, State, relaid
from tnkalman.validation import Floats

BLOCK_ROWS = 128
FEW_ROWS = 16

# A step is a thousand kernels of under a microsecond each. These options keep them on one
# thread and compile them quickly; together they halve both times.
CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
    "xla_llvm_disable_expensive_passes": True,
}


def advance(
    settings: Settings, state: State, features: Sequence[Floats], y: Floats, noise: Floats
) -> tuple[State, Prediction]:
    """Take up to BLOCK_ROWS leading rows, stopping before any that overflows."""
    count = min(len(y), BLOCK_ROWS)
    phi = JAX.sites([_padded(site, BLOCK_ROWS) for site in features])
    arguments = relaid(state, JAX.sites), phi, _padded(y, BLOCK_ROWS), _padded(noise, BLOCK_ROWS)
    with jax.enable_x64(True):
        done, finite, after, made = _on_host(_jitted(_run)(settings, *arguments, count))
        if not finite:  # rare, so going again beats keeping a copy of the state at every row
            done, _, after, made = _on_host(_jitted(_run)(settings, *arguments, int(done) - 1))
    return relaid(after, tuple), Prediction(made.mean[:done], made.variance[:done])


def predict(optimizer: str, state: State, features: Sequence[Floats], most: int) -> Prediction:
    """Rows are padded to one of two lengths, so there are two compilations at most."""
    count = len(features[0])
    length = min(FEW_ROWS, most) if count <= FEW_ROWS else most
    phi = JAX.sites([_padded(site, length) for site in features])
    with jax.enable_x64(True):
        made = _on_host(_jitted(_predict)(optimizer, relaid(state, JAX.sites), phi))
    return Prediction(made.mean[:count], made.variance[:count])


def _run(settings: Settings, state: State, phi: Any, y: Array, noise: Array, count: Array) -> Any:
    """A scan whose length is a run-time value, so that one compilation serves every batch."""

    def one_row(carry: Any) -> Any:
        row, _, state, made = carry
        features = tree.map(lambda block: block[:, row], phi)
        state, new = step.step(JAX, settings, state, features, y[row], noise[row])
        finite = step.is_finite(JAX, settings, state) & jnp.isfinite(new.mean + new.variance)
        return row + 1, finite, state, tree.map(lambda all, one: all.at[row].set(one), made, new)

    start = 0, True, state, Prediction(jnp.zeros_like(y), jnp.zeros_like(y))
    return lax.while_loop(lambda carry: carry[1] & (carry[0] < count), one_row, start)


def _predict(optimizer: str, state: State, phi: Any) -> Prediction:
    return step.predict(JAX, optimizer, state, phi)


@cache
def _jitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0, compiler_options=_known_options())


@cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and it rejects those that it does not know."""

    def accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if accepted(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if accepted({name: value})}


def _padded(array: Floats, length: int) -> Floats:
    padded = np.zeros((length, *array.shape[1:]))
    padded[: len(array)] = array[:length]
    return padded


def _on_host(values: Any) -> Any:
    return tree.map(np.asarray, values)
