"""Checks on the inputs and outputs that a `NARX` is given."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.estimators.inputs import require_bounded
from tnkalman.plants.samples import Samples
from tnkalman.reading import Kinds, Table, read_table
from tnkalman.validation import Floats


class Columns(NamedTuple):
    """What a model knows of its u or its y."""

    name: str
    width: int | None = None
    """The number of columns; None before the first sample."""
    labels: tuple[str, ...] = ()
    """The columns' names, if they had any."""

    def read(self, data: Any, one_sample: bool = False) -> Table:
        """Labelled columns are put in the order that the model knows."""
        table = read_table(
            data, self.name, width=self.width, labels=self.labels, one_row=one_sample
        )
        require_bounded(table.values, self.name)
        return table


class Signals(NamedTuple):
    u: Columns = Columns("u")
    y: Columns = Columns("y")

    def read(self, u: Any, y: Any, groups: Any = None) -> tuple[Samples, "Signals", np.ndarray]:
        """The samples with each experiment's together, what they tell of the signals, and each
        sample's index as given."""
        outputs = self.y.read(y, (self.y.width or 1) > 1 or _are_parts_of_a_row(u, y))
        length, n_outputs = outputs.values.shape
        inputs = self.inputs(u, length, one_sample=length == 1)
        if len(inputs.values) != length:
            raise ValueError(f"u has {len(inputs.values)} samples, but y has {length}")
        if not n_outputs:
            raise ValueError("y must have at least one column")
        known = self
        if self.y.width is None:
            known = Signals(
                Columns("u", inputs.values.shape[1], inputs.labels),
                Columns("y", n_outputs, outputs.labels),
            )
        order, age = _by_experiment(groups, length)
        return Samples(inputs.values[order], outputs.values[order], age), known, order

    def inputs(self, u: Any, length: int, one_sample: bool = False) -> Table:
        if u is None and self.u.width:
            raise ValueError(f"u is None, but the model was fitted to {self.u.width} inputs")
        return self.u.read(np.empty((length, 0)) if u is None else u, one_sample)

    def initial_outputs(self, y: Any) -> Floats:
        """Read the outputs that start a free run. There may be none."""
        width = self.y.width or 1
        if not read_table(y, "y_initial").values.size:
            return np.empty((0, width))
        return self.y._replace(name="y_initial").read(y, width > 1).values


def _are_parts_of_a_row(u: Any, y: Any) -> bool:
    """Two pandas Series over time share their index. Two parts of one row have different names."""
    if not all(hasattr(each, "iloc") and each.ndim == 1 for each in (u, y)):
        return False
    are_named = all(isinstance(key, str) for each in (u, y) for key in each.index)
    return are_named and len(y) > 0 and set(u.index).isdisjoint(y.index)


def _by_experiment(groups: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    """An order with the experiments one after another, and each sample's age within its own."""
    indices = np.arange(length)
    if groups is None:
        return indices, indices
    table = read_table(groups, "groups", kinds=Kinds(categorical=(0,)))
    if table.values.shape != (length, 1):
        raise ValueError(f"groups must have shape ({length},), but has {table.shape}")
    _, firsts, labels = np.unique(table.values[:, 0], return_index=True, return_inverse=True)
    order = np.argsort(firsts[labels], kind="stable")
    begins = np.diff(labels[order], prepend=-1) != 0
    return order, indices - np.maximum.accumulate(indices * begins)
