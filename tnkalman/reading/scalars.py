"""What one value means, whichever library it comes from."""

import datetime
from decimal import Decimal
from hashlib import blake2b
from numbers import Integral, Real
from typing import Any

import numpy as np

from tnkalman.validation import Floats


def to_builtin(value: Any) -> Any:
    """None for any null, a str for any text, and numpy's own type for a date or a duration."""
    if type(value) in (float, int, str):
        return value if value == value else None
    if hasattr(value, "as_py"):  # pyarrow's
        value = value.as_py()
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, np.ndarray) and not value.ndim:
        return to_builtin(value[()])
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, Decimal):
        return None if value.is_nan() else value
    value = _to_numpy_time(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return None if np.isnat(value) else value
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, Real) and value != value else value


def to_number(value: Any) -> float:
    """Convert a result of `to_builtin`. Blank text is a missing value."""
    if value is None or (isinstance(value, str) and not value.strip()):
        return np.nan
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(to_seconds(np.asarray(value)))
    return float(value)


def to_seconds(array: np.ndarray) -> Floats:
    """Convert durations, or dates, which count from 1970 in UTC."""
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    return array / np.timedelta64(1, "s")


def to_code(value: Any, as_in_old_files: bool = False) -> float:
    """A number that stands for a category. It is the same in every run, so no list of the
    categories need be kept. Equal values of different types, as 3 and 3.0, are one category.

    Models from before format version 4 know their categories by a spelling that rounds integers.
    """
    if (category := to_builtin(value)) is None:
        return np.nan
    if as_in_old_files:
        text = repr(float(value)) if isinstance(value, Real) else str(value)
    else:
        text = _spell(category)
    return float(int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=6).digest()))


def _spell(category: Any) -> str:
    if isinstance(category, np.datetime64 | np.timedelta64):
        return f"{to_number(category)!r} s"
    if not isinstance(category, Real | Decimal):
        return str(category)
    is_whole = isinstance(category, Integral) or (
        np.isfinite(float(category)) and category == int(category)  # type: ignore[arg-type]
    )
    return str(int(category)) if is_whole else repr(float(category))  # type: ignore[arg-type]


def _to_numpy_time(value: Any) -> Any:
    if type(value).__name__ == "Period":
        value = value.start_time
    if isinstance(value, datetime.date | datetime.timedelta) and hasattr(value, "to_numpy"):
        return value.to_numpy()  # pandas' own have nanoseconds, and come out in UTC
    if isinstance(value, datetime.datetime):
        offset = np.timedelta64(value.utcoffset() or datetime.timedelta())
        return np.datetime64(value.replace(tzinfo=None)) - offset
    if isinstance(value, datetime.date):
        return np.datetime64(value)
    if isinstance(value, datetime.time):  # the time since midnight
        return _to_numpy_time(datetime.datetime.combine(datetime.date(1970, 1, 1), value)) - (
            np.datetime64(0, "s")
        )
    return np.timedelta64(value) if isinstance(value, datetime.timedelta) else value
