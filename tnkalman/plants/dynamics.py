"""A plant model as a discrete-time system with a flat state, for a controller to call."""

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.plants.free_runs import PlantModel
from tnkalman.reading import read_table
from tnkalman.validation import Floats, require_finite

Labels = tuple[str, ...]


class Dynamics:
    """A plant's model as a discrete-time state-space system. ``NARX.dynamics`` makes it.

    The state lists the past outputs, the latest sample's first, and then each input's past values,
    the latest first. Each reaches back to its longest lag. Later learning does not change it.

    Data are read as ``NARX`` reads them. Named columns may come in any order, and one sample's
    ``u`` may be a dict or a pandas Series.

    Attributes:
        n_states (int): The size of the state.
        n_inputs (int): The number of inputs.
        n_outputs (int): The number of outputs.

    Example:
        >>> from scipy.signal import lfilter
        >>> from tnkalman.estimators import NARX
        >>> random = np.random.default_rng(0)
        >>> u = random.uniform(-1, 1, 80)
        >>> y = lfilter([0, 1], [1, -0.5], u) + 0.01 * random.normal(size=80)
        >>> plant = NARX(input_lags=1, output_lags=1).fit(u, y).dynamics()
        >>> state = plant.initial_state(u=[0.5], y=[0.2])
        >>> state, output = plant.step(state, u=0.0)
        >>> output.round(1)
        array([0.6])
        >>> A, B, C, D = plant.linearize(state, u=0.0)
        >>> C.round(1)  # the slopes in the last output and in the last input
        array([[0.5, 1. ]])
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
        """Build the state that follows some measured samples.

        Args:
            u: The inputs, of shape (samples,) or (samples, inputs). It is None for a plain series.
            y: The outputs, of shape (samples,) or (samples, outputs).

        Returns:
            The state, of shape (n_states,).

        Raises:
            ValueError: If the columns are wrong, or the latest samples do not cover the longest
                lag with finite values.
        """
        outputs = _samples(y, self.n_outputs, self._depths[0], "y", self._y_labels)
        inputs = _samples(u, self.n_inputs, max(self._depths[1:], default=0), "u", self._u_labels)
        past = (column[:depth] for column, depth in zip(inputs.T, self._depths[1:]))
        return np.concatenate([outputs.ravel(), *past])

    def step(self, state: ArrayLike, u: ArrayLike | None = None) -> tuple[Floats, Floats]:
        """Advance by one sample.

        Args:
            state: The present state, of shape (n_states,).
            u: This sample's inputs, of shape (n_inputs,). It is None for a plain series.

        Returns:
            The next state, of shape (n_states,), and this sample's outputs, of shape (n_outputs,).

        Raises:
            ValueError: If a size is wrong, or a value is not finite.
        """
        point = self._point(state, u)
        y = self._mean(point[None, self._columns])[0]
        return np.concatenate([point, y])[self._next], y

    def linearize(
        self, state: ArrayLike, u: ArrayLike | None = None
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Linearise ``step`` about a state and an input.

        The matrices are for deviations from this point, and suit
        ``scipy.signal.StateSpace(A, B, C, D, dt=1)``.

        Args:
            state: The state, of shape (n_states,).
            u: The inputs, of shape (n_inputs,). It is None for a plain series.

        Returns:
            The matrices A, B, C and D. A and B are the Jacobians of the next state in the state and
            in ``u``, of shapes (n_states, n_states) and (n_states, n_inputs). C and D are those of
            the outputs, of shapes (n_outputs, n_states) and (n_outputs, n_inputs).

        Raises:
            ValueError: If a size is wrong, or a value is not finite.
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
