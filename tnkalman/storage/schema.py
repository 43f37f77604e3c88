"""A model's inner values as nested dicts of their fields, so that a file names no inner class.

The way back is found from the type annotations. So the fields' names are the file's schema, and a
test holds them to the list in tests/fixtures.
"""

import dataclasses
import types
from functools import cache
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from tnkalman.validation import Floats, Integers, Mask

DTYPES: dict[Any, type] = {Floats: np.float64, Integers: np.int64, Mask: np.bool_}
"""An array's annotation is looked up whole, since what numpy builds it from varies by release."""
SAVED_AS = {
    "alternative": "rival",
    "dropped_outliers": "dropped_wild",
    "inducing_points": "anchors",
    "is_outlier": "wild",
    "is_requested": "is_called",
    "last_refit": "last_rebuild",
    "linear_part": "plane",
    "linear_trend": "plane",
    "n_refits": "n_rebuilds",
    "nonlinearities": "bends",
    "prior_scale": "trust",
    "prior_shares": "lean",
    "radius": "reach",
    "right_hand_side": "pull",
    "spec": "order",
}
"""The fields that a file knows by another name."""


def to_plain(value: Any) -> Any:
    kind: Any = type(value)
    if fields := _fields(kind):
        return {key: to_plain(getattr(value, name)) for key, (name, _) in fields.items()}
    return tuple(map(to_plain, value)) if kind is tuple else value


def from_plain(kind: Any, plain: Any) -> Any:
    """The inverse of `to_plain`, for a value of this annotated type."""
    if kind in DTYPES:
        return _array(DTYPES[kind], plain)
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, types.UnionType):
        if (plain is None and type(None) in arguments) or hasattr(plain, "_record"):
            return plain  # the second kind has restored itself
        alike = [
            k for k in arguments if isinstance(plain, dict) and plain.keys() == _fields(k).keys()
        ]
        return from_plain((alike or arguments)[0], plain)
    if origin is tuple:
        kinds = arguments[:1] * len(plain) if arguments[-1] is ... else arguments
        return tuple(from_plain(*pair) for pair in zip(kinds, plain, strict=True))
    if fields := _fields(kind):
        return kind(**{name: from_plain(each, plain[key]) for key, (name, each) in fields.items()})
    if kind is not Any and not isinstance(plain, int | float if kind is float else kind):
        raise ValueError(f"it has a {type(plain).__name__} where a {kind.__name__} belongs")
    return plain


def _array(dtype: Any, plain: Any) -> np.ndarray:
    if not isinstance(plain, np.ndarray):
        raise ValueError(f"it has a {type(plain).__name__} where an array belongs")
    return plain.astype(dtype, copy=False)


@cache
def _fields(kind: Any) -> dict[str, tuple[str, Any]]:
    """The name and type of each field of a named tuple or a dataclass, by its key in a file.
    A field that is left out of comparisons is only a cache."""
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.compare]
    else:
        names = getattr(kind, "_fields", [])
    return {SAVED_AS.get(name, name): (name, get_type_hints(kind)[name]) for name in names}
