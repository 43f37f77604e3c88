"""Models as records: nested dicts of plain values, arrays and other models."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from tnkalman.errors import CheckpointError
from tnkalman.storage import archive

# Only within fields of these names may a number be NaN or infinite.
GAPPED_FIELDS = {"X", "history", "samples", "measured", "reach", "deviation", "error"}


class Persistent:
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, which `tnkalman.load` opens.

        The write is atomic, so a failure leaves an earlier file at this path as it was.

        Args:
            path: The file to write. No suffix is added.

        Raises:
            CheckpointError: If the model would not load again.
            OSError: If the file cannot be written.
        """
        writer = _Writer()
        model = writer.encode(self)
        try:  # before it replaces a good file
            Reader(writer.arrays, writer.build, writer.own_basis).decode(model)
        except ValueError as error:
            raise CheckpointError(
                f"this model would not load, and was not saved: {error}"
            ) from error
        archive.write(path, model, writer.arrays)

    def _record(self) -> dict[str, Any]:
        """The fields to save: plain values, arrays, and the classes of `loading.TYPES`."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        """The model from those fields; or a ValueError, if they do not fit together."""
        return cls(**record)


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


def require_shapes(what: str, *arrays_and_shapes: tuple[Any, tuple[int, ...]]) -> None:
    if any(np.shape(array) != shape for array, shape in arrays_and_shapes):
        raise ValueError(f"{what} does not have the shapes that its settings imply")


class _Writer:
    """Makes JSON, in which every object has one key that says what it stands for."""

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.own_basis: Any = None
        self._classes: dict[str, type] = {}

    def build(self, kind: str, fields: dict[str, Any]) -> Any:
        """Make an object of a class that has been encoded."""
        return restore(self._classes[kind], fields)

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        # A subclass of a model is saved as that model; one of a basis may have other features.
        for cls in type(value).__mro__[: None if isinstance(value, Persistent) else 1]:
            if hasattr(cls, "_record") and cls.__module__.startswith("tnkalman."):
                self._classes[cls.__name__] = cls
                return {cls.__name__: self.encode(value._record())["dict"]}
        if isinstance(value, list | range):
            return [self.encode(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": self.encode(list(value))}
        if isinstance(value, dict):
            return {"dict": {name: self.encode(item) for name, item in value.items()}}
        if hasattr(value, "__array__"):
            array, name = np.asarray(value), f"a{len(self.arrays)}"
            dtype = "<i8" if array.dtype.kind in "iub" else "<f8"
            self.arrays[name] = np.asarray(array, dtype=dtype, order="C")
            return {"array": name}
        if hasattr(value, "prior_factors"):
            self.own_basis = value
            return {"own_basis": type(value).__name__}
        raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


class Reader(NamedTuple):
    arrays: dict[str, np.ndarray]
    build: Callable[[str, dict[str, Any]], Any]
    """Makes an object from its class's name and its fields."""
    own_basis: Any
    backend: str | None = None

    def decode(self, value: Any, path: tuple[str, ...] = ()) -> Any:
        if isinstance(value, list):
            return [self.decode(item, path) for item in value]
        if isinstance(value, float):
            return _check_finite(value, path)
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind in ("array", "float"):
            return _check_finite(self.arrays[content] if kind == "array" else float(content), path)
        if kind == "tuple":
            return tuple(self.decode(content, path))
        if kind == "own_basis":
            if self.own_basis is None:
                raise ValueError(f"it needs its basis, a {content}: call load(path, basis=...)")
            return self.own_basis
        fields = {name: self.decode(item, (*path, name)) for name, item in content.items()}
        if self.backend and "backend" in fields:
            fields["backend"] = self.backend
        return fields if kind == "dict" else self.build(kind, fields)


def restore(cls: Any, fields: dict[str, Any]) -> Any:
    """Make a model or a basis from its saved fields."""
    return cls._restore(fields) if hasattr(cls, "_restore") else cls(**fields)


def _check_finite(numbers: Any, path: tuple[str, ...]) -> Any:
    if not GAPPED_FIELDS.intersection(path) and not np.isfinite(numbers).all():
        raise ValueError(f"its {'.'.join(path)} holds a number that is not finite")
    return numbers
