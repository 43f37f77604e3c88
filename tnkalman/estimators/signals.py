"""Checks on the inputs and outputs that a `NARX` is given."""

from typing import Any, NamedTuple

import numpy as np

from tnkalman.estimators.inputs import require_modest
from tnkalman.plants.samples import Samples
from tnkalman.validation import Floats, as_floats, require_finite


class Columns(NamedTuple):
    """What a model knows of its u or its y."""

    name: str
    width: int | None = None
    """The number of columns; None before the first sample."""
    labels: tuple[str, ...] = ()
    """Of the columns, if they had any."""

    def read(self, values: Any, one_sample: bool = False) -> Floats:
        """Shape (samples, width). Labelled columns are put in the order that the model knows."""
        array = as_floats(values, self.name)
        shape, labels = array.shape, _labels(values, one_sample)
        if array.ndim < 2:
            array = array.reshape(1, -1) if one_sample else array.reshape(-1, 1)
        if labels and self.labels and labels != self.labels:
            if sorted(labels) != sorted(self.labels) or len(set(labels)) < len(labels):
                raise ValueError(
                    f"{self.name} has the columns {list(labels)}, but the model was fitted to "
                    f"{list(self.labels)}"
                )
            array = array[:, [labels.index(label) for label in self.labels]]
        if array.ndim != 2 or self.width not in (None, array.shape[1]):
            columns = "columns" if self.width is None else self.width
            raise ValueError(f"{self.name} must have shape (samples, {columns}), but has {shape}")
        require_finite(array, self.name, allow_nan=True)
        require_modest(array, self.name)
        return np.array(array, order="C")


class Signals(NamedTuple):
    u: Columns = Columns("u")
    y: Columns = Columns("y")

    def read(self, u: Any, y: Any, groups: Any = None) -> tuple[Samples, "Signals", np.ndarray]:
        """The samples with each experiment's together, what they tell of the signals, and each
        sample's place as given."""
        one_sample = np.ndim(y) == 0 or (np.ndim(y) == 1 and (self.y.width or 1) > 1)
        outputs = self.y.read(y, one_sample)
        inputs = self.inputs(u, len(outputs), one_sample)
        if len(inputs) != len(outputs):
            raise ValueError(f"u has {len(inputs)} samples, but y has {len(outputs)}")
        if not outputs.shape[1]:
            raise ValueError("y must have at least one column")
        known = self
        if self.y.width is None:
            known = Signals(
                Columns("u", inputs.shape[1], _labels(u, one_sample)),
                Columns("y", outputs.shape[1], _labels(y, one_sample)),
            )
        order, age = _by_experiment(groups, len(outputs))
        return Samples(inputs[order], outputs[order], age), known, order

    def inputs(self, u: Any, length: int, one_sample: bool = False) -> Floats:
        if u is not None:
            return self.u.read(u, one_sample)
        if self.u.width:
            raise ValueError(f"u is None, but the model was fitted to {self.u.width} inputs")
        return np.empty((length, 0))


def _labels(values: Any, one_sample: bool) -> tuple[str, ...]:
    """One sample's are a Series's index."""
    is_row = one_sample and hasattr(values, "iloc") and values.ndim == 1
    labels = tuple(values.index if is_row else getattr(values, "columns", ()))
    return labels if all(isinstance(label, str) for label in labels) else ()


def _by_experiment(groups: Any, length: int) -> tuple[np.ndarray, np.ndarray]:
    """An order with the experiments one after another, and each sample's age within its own."""
    places = np.arange(length)
    if groups is None:
        return places, places
    if np.shape(groups) != (length,):
        raise ValueError(f"groups must have shape ({length},), but has {np.shape(groups)}")
    _, firsts, labels = np.unique(np.asarray(groups), return_index=True, return_inverse=True)
    order = np.argsort(firsts[labels], kind="stable")
    begins = np.diff(labels[order], prepend=-1) != 0
    return order, places - np.maximum.accumulate(places * begins)
