"""The few array operations and loops that plans and sweeps need, for numpy and jax."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from tnkalman.backends.numpy_backend import NUMPY, NumpyBackend
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.backends.protocol import Array, Backend, Number, Shape, Sites, end_to_end
from tnkalman.extras import require
from tnkalman.validation import choice

__all__ = [
    "NUMPY",
    "Array",
    "Backend",
    "Number",
    "NumpyBackend",
    "Shape",
    "Sites",
    "backend_of",
    "by_name",
    "compiled",
    "end_to_end",
]


def by_name(name: str) -> Backend:
    if choice(name, "backend", ("numpy", "jax")) == "numpy":
        return NUMPY
    require("jax", "jax")
    from tnkalman.backends.jax_backend import JAX

    return JAX


@cached_for_each_optimizer(4096)
def compiled(ops: Backend, function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    """`function(*constants, ...)` for concrete arrays, compiled once for each shape."""
    return ops.compiled(partial(function, *constants))


def backend_of(*values: Any) -> Backend:
    """jax if any of the values is a jax array or tracer, else numpy."""
    plain = all(isinstance(value, np.ndarray | np.generic | float | int) for value in values)
    return by_name("numpy" if plain else "jax")
