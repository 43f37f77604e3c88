"""The features of a stream of dicts, and what it means when a row lacks one.

In river an absent key is either a zero, as in a one-hot or a bag-of-words encoding, or a missing
measurement. The first row's features are taken for measurements. One that appears later is taken
for sparse, until most rows have it and its values are neither ever zero nor always one.
"""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.estimators.inputs import require_no_missing
from tnkalman.reading import Kinds, read_table
from tnkalman.validation import Floats, Integers, Mask

LEAST_DENSE_VALUES, LEAST_DENSE_SHARE = 10, 0.75
ABSENT_CATEGORY = ""


class DictFeatures(NamedTuple):
    names: tuple[Any, ...]
    categorical: tuple[int, ...]
    has_old_codes: bool
    means: Floats
    n_values: Integers
    """The rows that gave each feature a value."""
    n_rows: Integers
    """The rows since each first appeared."""
    is_dense: Mask
    """Whether it takes its mean where it is absent. Otherwise it is zero there."""
    has_been_zero: Mask

    @classmethod
    def none(cls) -> "DictFeatures":
        counts, flags = np.empty(0, dtype=np.int64), np.empty(0, dtype=bool)
        return cls((), (), False, np.empty(0), counts, counts, flags, flags)

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The fields that have an entry for each feature."""
        return self.means, self.n_values, self.n_rows, self.is_dense, self.has_been_zero

    def read(self, x: dict[Any, Any], allow_nan: bool) -> Floats:
        """The row to ask the model about. It passes over features that it has not learnt."""
        row, categorical = self._read(x, allow_nan)
        if categorical != self.categorical:
            row[list(set(categorical) - set(self.categorical))] = np.nan
        return row

    def learn(self, x: dict[Any, Any], allow_nan: bool) -> tuple[Floats, "DictFeatures"]:
        """The row for the model to learn, and the features after it."""
        known = self._add(sorted(x.keys() - set(self.names), key=repr))
        if not known.names:
            raise ValueError("x must have at least one feature")
        row, categorical = known._read(x, allow_nan)
        is_given = np.array([name in x for name in known.names]) & ~np.isnan(row)
        n_values, n_rows = known.n_values + is_given, known.n_rows + 1
        means = known.means + np.where(is_given, row - known.means, 0) / np.maximum(n_values, 1)
        has_been_zero = known.has_been_zero | (is_given & (row == 0))
        is_usual = n_values >= np.maximum(LEAST_DENSE_VALUES, LEAST_DENSE_SHARE * n_rows)
        # A feature that is first given as a null is a measurement too: a sparse one has no nulls.
        is_dense = known.is_dense | (n_values == 0) | (is_usual & ~has_been_zero & (means != 1))
        is_dense[list(categorical)] = True
        arrays = means, n_values, n_rows, is_dense, has_been_zero
        return row, DictFeatures(known.names, categorical, self.has_old_codes, *arrays)

    def fill_past(self, first_new: int) -> Floats:
        """The values that the newest features are taken to have had before they appeared."""
        return self._read({}, allow_nan=True)[0][first_new:]

    def find_newly_dense(self, before: "DictFeatures") -> Mask:
        return self.is_dense & np.pad(~before.is_dense, (0, len(self.names) - len(before.names)))

    def _add(self, names: list[Any]) -> "DictFeatures":
        if not names:
            return self
        arrays = [np.pad(each, (0, len(names))) for each in self.arrays]
        added = DictFeatures((*self.names, *names), self.categorical, self.has_old_codes, *arrays)
        return added if self.names else added._replace(is_dense=~added.is_dense)

    def _read(self, x: dict[Any, Any], allow_nan: bool) -> tuple[Floats, tuple[int, ...]]:
        is_undecided = self.n_values == 0
        absent: list[Any] = np.where(is_undecided, np.nan, self.means * self.is_dense).tolist()
        for k in self.categorical:
            absent[k] = ABSENT_CATEGORY
        values = {name: x.get(name, default) for name, default in zip(self.names, absent)}
        kinds = Kinds(self.categorical, tuple(is_undecided.nonzero()[0]), self.has_old_codes)
        table = read_table(values, "x", kinds=kinds)
        if len(table.values) != 1:
            raise ValueError("x must be one row, with a single value for each feature")
        if not allow_nan:
            require_no_missing(table.values, self.names)
        return table.values[0], table.kinds.categorical
