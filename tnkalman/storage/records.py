"""Models as records: nested dicts of plain values, arrays and other models."""

import importlib
import math
import os
from typing import Any, Self

import numpy as np

from tnkalman.errors import CheckpointError, MemoryLimitError
from tnkalman.storage import archive
from tnkalman.validation import choice

# The only classes that a file can name, and where each lives. The names are part of the format.
TYPES = {
    "HilbertBasis": "tnkalman.bases.hilbert",
    "MercerBasis": "tnkalman.bases.mercer",
    "VolterraBasis": "tnkalman.bases.volterra",
    "ExactFilter": "tnkalman.filters.exact",
    "KalmanFilter": "tnkalman.filters.dense",
    "TNKF": "tnkalman.filters.tnkf",
    "TNSRKF": "tnkalman.filters.tnsrkf",
    "NARX": "tnkalman.estimators.narx",
    "RiverRegressor": "tnkalman.estimators.river_adapter",
    "TensorGPRegressor": "tnkalman.estimators.regressor",
}


class Persistent:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `tnkalman.load`, atomically, at exactly this path."""
        arrays: dict[str, np.ndarray] = {}
        archive.write(path, _encode(self, arrays), arrays)

    def _record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        return cls(**record)


def load(path: str | os.PathLike[str], *, basis: Any = None, backend: str | None = None) -> Any:
    """Open a saved filter or estimator. No code in the file is run.

    A basis of your own is not in the file: pass it as `basis`. `backend` overrides the saved one.
    """
    if backend is not None:
        choice(backend, "backend", ("numpy", "jax"))
    model, arrays = archive.read(path)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return [decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "array":
            return arrays[content]
        if kind == "float":
            return float(content)
        if kind == "tuple":
            return tuple(decode(content))
        if kind == "own_basis":
            if basis is None:
                raise ValueError(f"it needs its basis, a {content}: call load(path, basis=...)")
            return basis
        fields = {name: decode(item) for name, item in content.items()}
        if kind == "dict":
            return fields | ({"backend": backend} if backend and "backend" in fields else {})
        if kind not in TYPES:
            raise ValueError(f"it holds a {kind}, which this release does not know")
        cls = getattr(importlib.import_module(TYPES[kind]), kind)
        return cls._restore(fields) if hasattr(cls, "_restore") else cls(**fields)

    try:
        result = decode(model)
    except MemoryLimitError:
        raise
    except ValueError as error:
        raise CheckpointError(f"cannot load {path}: {error}") from error
    except (TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
        raise CheckpointError(f"{path} is corrupt: {error!r}") from error
    if not isinstance(result, Persistent):
        raise CheckpointError(f"{path} is corrupt: it holds no model")
    return result


def require_like(loaded: Any, expected: Any, what: str) -> None:
    """Nested arrays must have the shapes that the saved settings imply."""

    def shapes(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: shapes(item) for name, item in value.items()}
        if isinstance(value, tuple | list):
            return [shapes(item) for item in value]
        return None if value is None else np.shape(value)

    if shapes(loaded) != shapes(expected):
        raise ValueError(f"{what} does not have the shapes that its settings imply")


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """JSON, in which every object has one key that says what it stands for."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": {name: _encode(item, arrays) for name, item in value.items()}}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        dtype = "<i8" if array.dtype.kind in "iu" else "<f8"
        arrays[name := f"a{len(arrays)}"] = np.asarray(array, dtype=dtype, order="C")
        return {"array": name}
    # A subclass of a model is saved as that model; a subclass of a basis may have other features.
    for cls in type(value).__mro__[: None if isinstance(value, Persistent) else 1]:
        if TYPES.get(cls.__name__) == cls.__module__:
            fields = value._record().items()
            return {cls.__name__: {name: _encode(item, arrays) for name, item in fields}}
    if hasattr(value, "prior_factors"):
        return {"own_basis": type(value).__name__}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")
