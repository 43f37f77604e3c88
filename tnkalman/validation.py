"""Checks that turn what a user passes into clean values, or name what is wrong with it."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


def as_floats(values: ArrayLike | None, name: str) -> Floats:
    """A contiguous float64 array, so that results do not depend on the caller's layout."""
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.c_contiguous:
        return values
    require_collected(values, name)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        array = np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from None
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def is_of_jax(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("jax", "jaxlib")


def require_collected(data: Any, name: str) -> None:
    if hasattr(type(data), "collect") and hasattr(type(data), "columns"):
        raise ValueError(
            f"{name} is a lazy frame, which holds no rows yet. Pass {name}.collect() in its place"
        )


def require_finite(array: Floats, name: str, *, allow_nan: bool = False) -> None:
    good = ~np.isinf(array) if allow_nan else np.isfinite(array)
    if np.count_nonzero(good) < good.size:  # on one row, `all` takes several times as long
        index = tuple(np.argwhere(~good)[0])
        kind = "NaN" if np.isnan(array[index]) else "infinity"
        place = ", ".join(f"{axis} {i}" for axis, i in zip(("row", "column"), index))
        raise ValueError(f"{name} must be finite, but holds {kind}" + (place and f" at {place}"))


def as_rows(X: ArrayLike, n_inputs: int, name: str = "X") -> Floats:
    """Finite rows of shape (rows, n_inputs). A vector is one row, or one column if there is
    one input."""
    array = as_floats(X, name)
    shape = array.shape
    if array.ndim < 2:
        array = array.reshape(-1, 1) if n_inputs == 1 else array.reshape(1, -1)
    if array.ndim != 2 or array.shape[1] != n_inputs:
        raise ValueError(
            f"{name} must have {n_inputs} columns, with shape (rows, {n_inputs}) or "
            f"({n_inputs},) for one row, but has shape {shape}"
        )
    require_finite(array, name)
    return array


def as_targets(y: ArrayLike, n_rows: int, *, allow_nan: bool = False) -> Floats:
    array = as_floats(y, "y")
    if array.shape not in ((n_rows,), (n_rows, 1)) and (array.ndim or n_rows != 1):
        raise ValueError(
            f"y must have one value for each of the {n_rows} rows of X, but has shape {array.shape}"
        )
    array = array.reshape(n_rows)
    require_finite(array, "y", allow_nan=allow_nan)
    return array


def as_bounds(bounds: Any, n_inputs: int | None = None) -> Floats:
    """Checked bounds of shape (inputs, 2)."""
    array = as_floats(bounds, "bounds")
    if not array.size or array.shape != (n_inputs or len(np.atleast_1d(array)), 2):
        inputs = f"each of the {n_inputs} inputs" if n_inputs else "each input"
        raise ValueError(
            f"bounds must have a pair (low, high) for {inputs}, but has shape {array.shape}"
        )
    require_finite(array, "bounds")
    if len(wrong := np.flatnonzero(array[:, 0] > array[:, 1])):
        raise ValueError(f"the bounds of input {wrong[0]} have their low above their high")
    return array


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return np.random.default_rng(random_state)
    return np.random.default_rng(integer(random_state, "random_state", 0))


def positive_each(values: ArrayLike, count: int, name: str, unit: str) -> Floats:
    """`count` positive numbers, from one number or from one for each `unit`."""
    array = as_floats(values, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} must be a number or one for each {unit} ({count}), but has shape {array.shape}"
        )
    bad = ~((array > 0) & (array < np.inf))
    if bad.any():
        raise ValueError(f"{name} must be positive and finite, got {array[bad].flat[0]}")
    return np.full(count, array)


def positive(value: Any, name: str) -> float:
    array = as_floats(value, name)
    if array.ndim or not 0 < array < np.inf:
        raise ValueError(f"{name} must be a positive, finite number, got {value!r}")
    return float(array)


def fraction(value: Any, name: str) -> float:
    number = positive(value, name)
    if number > 1:
        raise ValueError(f"{name} must be above 0 and at most 1, got {value!r}")
    return number


def integer(value: Any, name: str, low: int = 1, high: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if low <= number and (high is None or number <= high):
            return number
    bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {bounds}, got {value!r}")


def integer_each(values: Any, count: int, name: str, unit: str) -> tuple[int, ...]:
    """`count` positive integers, from one integer or from one for each `unit`."""
    if np.ndim(values) == 0:
        return (integer(values, name),) * count
    if len(values) != count:
        raise ValueError(
            f"{name} must be an integer or one for each {unit} ({count}), but has {len(values)}"
        )
    return tuple(integer(value, name) for value in values)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value
