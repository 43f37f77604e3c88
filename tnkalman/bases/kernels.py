"""One-dimensional stationary kernels, as functions of the distance r in length scales."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends import Array, Number

FAR = 1e3
"""Every kernel is exactly zero from here on. Capping r keeps polynomials in it finite."""
NEGLIGIBLE_SQUARE = 200.0
"""exp(-0.5 r^2) is below 1e-43 from this r^2 on."""


class KernelForm(NamedTuple):
    value: Callable[[Any, Array], Array]
    """k(r), given the array namespace and r >= 0."""
    decay: Callable[[Array], Array]
    """-d log k / dr."""
    degrees: float
    """Of freedom of the Student's t that is its spectral density."""
    decay_over_distance: Callable[[Array], Number] | None = None
    """`decay` over r, which stays finite at 0 only if the kernel's functions have a derivative."""


_R3, _R5 = np.sqrt(3), np.sqrt(5)

KERNELS = {
    "squared_exponential": KernelForm(
        lambda xp, r: xp.exp(-0.5 * r * r), lambda r: r, np.inf, lambda r: 1.0
    ),
    "matern12": KernelForm(lambda xp, r: xp.exp(-r), np.ones_like, 1),
    "matern32": KernelForm(
        lambda xp, r: (1 + _R3 * r) * xp.exp(-_R3 * r),
        lambda r: 3 * r / (1 + _R3 * r),
        3,
        lambda r: 3 / (1 + _R3 * r),
    ),
    "matern52": KernelForm(
        lambda xp, r: (1 + r * (_R5 + 5 / 3 * r)) * xp.exp(-_R5 * r),
        lambda r: 5 * r * (1 + _R5 * r) / (3 + r * (3 * _R5 + 5 * r)),
        5,
        lambda r: 5 * (1 + _R5 * r) / (3 + r * (3 * _R5 + 5 * r)),
    ),
}


def factor(name: str, a: Array, b: Array, lengthscale: float) -> Array:
    """The kernel between each of the points a and each of the points b, in one dimension."""
    return at_offsets(name, (a[..., None] - b) / lengthscale)


def at_offsets(name: str, offsets: Array, xp: Any = np) -> Array:
    """For offsets of either sign, in length scales."""
    return KERNELS[name].value(xp, xp.minimum(abs(offsets), FAR))


def slope_at_offsets(name: str, offsets: Array, xp: Any = np) -> Array:
    """The derivative of `at_offsets`. It uses no sign, so jax can differentiate it again at 0."""
    form, offsets = KERNELS[name], xp.clip(offsets, -FAR, FAR)
    assert form.decay_over_distance
    return -offsets * form.decay_over_distance(abs(offsets)) * form.value(xp, abs(offsets))


def log_slope(name: str, a: Array, b: Array, lengthscale: float) -> Array:
    """The slope in a of the logarithm of `factor`."""
    offsets = np.clip((a[..., None] - b) / lengthscale, -FAR, FAR)
    return -np.sign(offsets) * KERNELS[name].decay(abs(offsets)) / lengthscale
