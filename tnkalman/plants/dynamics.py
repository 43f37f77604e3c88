"""A plant model as a discrete-time system with a flat state, for a controller to call."""

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.plants.free_runs import PlantModel
from tnkalman.reading import read_table
from tnkalman.validation import Floats, require_finite

Labels = tuple[str, ...]


class Dynamics:
    """state', y = step(state, u). Made by `NARX.dynamics`; later learning does not change it.

    The state lists the past outputs, the latest sample's first, and then each input's past values,
    the latest first. Each reaches back to its longest lag.

    Data are read as `NARX` reads them. Named columns may come in any order, and one sample's u may
    be a dict or a pandas Series.

    Attributes:
        n_states, n_inputs, n_outputs: The sizes of the state, of u and of y.
    """

    def __init__(
        self, model: PlantModel, n_outputs: int, u_labels: Labels = (), y_labels: Labels = ()
    ) -> None:
        self._u_labels, self._y_labels = u_labels, y_labels
        lags, self._model, self._mean = model.lags, model, model.stepper()
        self._depths = [max(each, default=0) for each in (lags.outputs, *lags.inputs)]
        starts = np.cumsum([0, n_outputs * self._depths[0], *self._depths[1:]])
        self.n_states, self.n_inputs, self.n_outputs = int(starts[-1]), len(lags.inputs), n_outputs

        # Both the model's columns and the next state pick their entries from (state, u, y).
        at_u = self.n_states + np.arange(self.n_inputs)
        at_y = self.n_states + self.n_inputs + np.arange(n_outputs)
        outputs = np.r_[at_y, : starts[1]].reshape(-1, n_outputs)  # row k is at lag k
        inputs = [np.r_[now, start:stop] for now, start, stop in zip(at_u, starts[1:], starts[2:])]
        picked = (each[list(own)] for each, own in zip(inputs, lags.inputs))
        self._columns = np.concatenate([outputs[list(lags.outputs[::-1])].ravel(), *picked])
        self._next = np.concatenate([outputs[:-1].ravel(), *(each[:-1] for each in inputs)])

    def initial_state(self, u: ArrayLike | None, y: ArrayLike) -> Floats:
        """The state after these samples, which must cover the longest lag."""
        outputs = _samples(y, self.n_outputs, self._depths[0], "y", self._y_labels)
        inputs = _samples(u, self.n_inputs, max(self._depths[1:], default=0), "u", self._u_labels)
        past = (column[:depth] for column, depth in zip(inputs.T, self._depths[1:]))
        return np.concatenate([outputs.ravel(), *past])

    def step(self, state: ArrayLike, u: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """The next state, and this sample's y, of shape (outputs,)."""
        point = self._point(state, u)
        y = self._mean(point[None, self._columns])[0]
        return np.concatenate([point, y])[self._next], y

    def linearize(
        self, state: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D: the slopes of the next state and of y, in the state and in u.

        They are for deviations from this point, as `scipy.signal.StateSpace(A, B, C, D, dt=1)`.
        """
        point, n = self._point(state, u), self.n_states
        of_y = np.zeros((self.n_outputs, len(point)))
        of_y[:, self._columns] = self._model.jacobian(point[None, self._columns])[0].T
        of_state = np.vstack([np.eye(len(point)), of_y])[self._next]
        return of_state[:, :n], of_state[:, n:], of_y[:, :n], of_y[:, n:]

    def _point(self, state: ArrayLike, u: ArrayLike | None) -> Floats:
        return np.concatenate(
            [_vector(state, self.n_states, "state"), _vector(u, self.n_inputs, "u", self._u_labels)]
        )

    def __reduce__(self) -> tuple[type, tuple[PlantModel, int, Labels, Labels]]:
        return Dynamics, (self._model, self.n_outputs, self._u_labels, self._y_labels)

    def __repr__(self) -> str:
        return (
            f"<Dynamics: {self.n_states} states, {self.n_inputs} inputs, {self.n_outputs} outputs>"
        )


def _vector(values: ArrayLike | None, size: int, name: str, labels: Labels = ()) -> Floats:
    table = read_table(() if values is None else values, name, labels=labels, one_row=True)
    array = table.values.ravel()
    if len(array) != size:
        raise ValueError(f"{name} must have {size} values, but has {len(array)}")
    require_finite(array, name)
    return array


def _samples(values: ArrayLike | None, width: int, depth: int, name: str, labels: Labels) -> Floats:
    """The latest `depth` samples, the latest first."""
    if not depth:
        return np.empty((0, width))
    data = () if values is None else values
    array = read_table(data, name, labels=labels, one_row=width > 1).values
    if array.shape[1:] != (width,) or len(array) < depth:
        raise ValueError(
            f"{name} must have shape (samples, {width}) with at least the {depth} samples that the "
            f"lags need, but has shape {array.shape}"
        )
    require_finite(array[-depth:], f"the latest samples of {name}")
    return array[: -depth - 1 : -1]
