"""Lets jax take our frozen objects as arguments, without being imported for that."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

from wrapt import register_post_import_hook

from tnkalman.backends import NUMPY, Backend, by_name
from tnkalman.errors import warn
from tnkalman.validation import is_of_jax

LEAST_CAPACITY = 384
"""Room for a block, and for the rows that come while it is learnt."""


def capacity_for(n_rows: int) -> int:
    """A length to pad to, so that jax meets few shapes as rows come and go."""
    return LEAST_CAPACITY * 2 ** (max(n_rows - 1, 0) // LEAST_CAPACITY).bit_length()


@dataclass(frozen=True)
class Structure:
    """All of a pytree but its numbers. jax compiles again if it differs."""

    layout: Any
    keys: tuple[Hashable, ...]
    constants: dict[int, Any] = field(compare=False)
    """What stands between the numbers, by its place among all leaves."""
    extras: dict[str, Any] = field(compare=False)


class Pytree:
    """A frozen dataclass whose floats and arrays of floats are jax's leaves. A basis, and a tuple
    with `is_constant`, are compiled into the program whole."""

    _flat: tuple[list[Any], Structure] | None = None
    """The leaves and the structure, if jax has made this object from them."""

    def __init_subclass__(cls) -> None:
        def register(jax: Any) -> None:
            jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

        register_post_import_hook(register, "jax")

    def _fields_for_jax(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The fields, padded to steady shapes; and apart from those, any that jax does not read."""
        raise NotImplementedError

    def _with_backend_for(self, X: Any) -> tuple[Self, Backend]:
        """jax remembers a numpy array's conversion by its identity. So float32 gets a copy, or a
        later call in float64 would crash."""
        if self._flat is None and not is_of_jax(X):
            return self, NUMPY
        if (ops := by_name("jax")).xp.result_type(float) == "float64":
            return self, ops
        warn(
            "In float32 an answer can lose all of its digits, since its terms may nearly cancel. "
            "Call it inside `with jax.enable_x64(True):`."
        )
        return copy.deepcopy(self), ops

    def _flatten(self) -> tuple[list[Any], Structure]:
        from jax import tree

        if self._flat:
            return self._flat
        fields, extras = self._fields_for_jax()
        values, layout = tree.flatten(fields, is_leaf=_is_constant)
        constants = {k: value for k, value in enumerate(values) if not _is_number(value)}
        keys = tuple((k, _key(value)) for k, value in constants.items())
        return list(filter(_is_number, values)), Structure(layout, keys, constants, extras)

    @classmethod
    def _unflatten(cls, structure: Structure, leaves: list[Any]) -> Self:
        values = list(leaves)
        for place, constant in structure.constants.items():
            values.insert(place, constant)
        result = cls(**structure.layout.unflatten(values), **structure.extras)
        object.__setattr__(result, "_flat", (list(leaves), structure))
        return result


def _is_constant(value: Any) -> bool:
    return hasattr(value, "prior_factors") or hasattr(value, "is_constant")


def _is_number(value: Any) -> bool:
    return isinstance(value, float) or (hasattr(value, "dtype") and value.dtype.kind == "f")


def _key(value: Any) -> Hashable:
    if isinstance(value, slice):
        return value.start, value.stop
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value
