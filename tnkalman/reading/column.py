"""One column of a table, as numbers or as the codes of categories."""

from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np

from tnkalman.reading.scalars import to_builtin, to_code, to_number, to_seconds
from tnkalman.validation import Floats

_NATIVE_NUMBERS = (nw.Boolean, nw.Float32, nw.Float64, nw.Int8, nw.Int16, nw.Int32, nw.Int64)
_NATIVE_NUMBERS += (nw.UInt8, nw.UInt16, nw.UInt32, nw.UInt64)  # type: ignore[assignment]


class UnreadableError(TypeError, ValueError):
    """A value is not a number. Callers expect a ValueError, and scikit-learn a TypeError."""


class RawColumn:
    """A narwhals series, a numpy vector or a list.

    Types that numpy has too are converted at once. All others, such as dates in a dateutil time
    zone, are read value by value. `may_spell_numbers` is for the columns of an array or of nested
    lists, where one string can turn every number into text.
    """

    def __init__(self, source: Any, may_spell_numbers: bool = False) -> None:
        self.source, self.may_spell_numbers = source, may_spell_numbers

    @property
    def is_declared_categorical(self) -> bool:
        return isinstance(self.source, nw.Series) and self.source.dtype in (nw.Categorical, nw.Enum)

    def holds_categories(self) -> bool:
        if self.is_declared_categorical:
            return True
        if self._native is not None or not any(isinstance(each, str) for each in self._values):
            return False
        return not (self.may_spell_numbers and self.count_numbers())

    def holds_dates(self) -> bool:
        if self._native is not None:
            return self._native[1].dtype.kind == "M"
        kinds = {isinstance(each, np.datetime64) for each in self._values if each is not None}
        if len(kinds) > 1:
            raise ValueError("dates and numbers cannot be mixed")
        return True in kinds

    def count_numbers(self) -> int:
        """The distinct values that are numbers, or text that spells one."""
        count = 0
        for text in {str(each) for each in self._values}:
            try:
                count += bool(np.isfinite(float(text)))
            except ValueError:
                continue
        return count

    def to_numbers(self, name: str, label: Any) -> Floats:
        """The name of the table and the label of the column are for the error."""
        if self._native is not None:
            present, values = self._native
            numbers = np.full(len(self.source), np.nan)
            numbers[present] = to_seconds(values) if values.dtype.kind in "mM" else values
            return numbers
        numbers = np.empty(len(self._values))
        for row, value in enumerate(self._values):
            try:
                numbers[row] = to_number(value)
            except (TypeError, ValueError, OverflowError) as error:
                cause = f"column {label!r} holds categories" if isinstance(value, str) else error
                if isinstance(value, complex):
                    cause = "Complex data not supported"  # as scikit-learn words it
                raise UnreadableError(
                    f"{name} must hold real numbers, but has {value!r:.60} at row {row}, "
                    f"column {label!r} ({cause})"
                ) from None
        return numbers

    def to_codes(self, as_in_old_files: bool) -> Floats:
        of_text = {each: to_code(each) for each in {v for v in self._given if type(v) is str}}
        return np.array(
            [of_text[v] if type(v) is str else to_code(v, as_in_old_files) for v in self._given],
            dtype=float,
        )

    @cached_property
    def _given(self) -> list[Any]:
        return self.source.to_list() if isinstance(self.source, nw.Series) else list(self.source)

    @cached_property
    def _values(self) -> list[Any]:
        return [to_builtin(each) for each in self._given]

    @cached_property
    def _native(self) -> tuple[Any, np.ndarray] | None:
        """The indices that are not null and their values, if numpy has a type for them."""
        source = self.source
        if isinstance(source, np.ndarray) and _is_convertible(source.dtype):
            present = ~np.ma.getmaskarray(source)
            return present, np.asarray(source)[present]
        if not isinstance(source, nw.Series):
            return None
        if source.dtype not in (*_NATIVE_NUMBERS, nw.Datetime, nw.Duration):
            return None
        if getattr(source.dtype, "time_zone", None):
            source = source.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        values = source.drop_nulls().to_numpy()
        present = ~source.is_null().to_numpy().astype(bool)
        return (present, values) if _is_convertible(values.dtype) else None


def _is_convertible(dtype: np.dtype) -> bool:
    """A duration in months or years has no fixed length."""
    is_vague = dtype.kind == "m" and np.datetime_data(dtype.str)[0] in "YM"
    return dtype.kind in "biufmM" and not is_vague
