"""The functions of several outputs, whose answers stand side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from tnkalman.backends import Array, backend_of
from tnkalman.backends.pytrees import Pytree
from tnkalman.questions.function import TrainFunction
from tnkalman.questions.minimum import Minimum
from tnkalman.questions.sobol import MeanAndVariance, SobolIndices
from tnkalman.reading import Labels
from tnkalman.reading.targets import find_output
from tnkalman.validation import Floats


@dataclass(frozen=True, eq=False, repr=False)
class OutputFunctions(Pytree):
    """A `TrainFunction` for each output of a TNIF.

    It answers the same questions. Each answer has one more axis, over the outputs, which comes last
    but for that of any draws. `f[k]` is the function of the output with that index or name.
    """

    _each: tuple[TrainFunction, ...]
    _names: Labels

    @property
    def n_inputs(self) -> int:
        return self._each[0].n_inputs

    def __getitem__(self, which: int | str) -> TrainFunction:
        return self._each[find_output(which, len(self._each), self._names)]

    def __iter__(self) -> Any:
        return iter(self._each)

    def __call__(self, X: ArrayLike) -> Array:
        return self._stack([f(X) for f in self])

    def gradient(self, X: ArrayLike) -> Floats:
        return self._stack([f.gradient(X) for f in self])

    def moments(self, inputs: Sequence[Any] | ArrayLike) -> MeanAndVariance:
        return MeanAndVariance(*map(self._stack, zip(*(f.moments(inputs) for f in self))))

    def sobol(self, inputs: Sequence[Any] | ArrayLike) -> "OutputIndices":
        return OutputIndices(self, [f.sobol(inputs) for f in self])

    def partial_dependence(
        self, index: int, grid: ArrayLike, inputs: Sequence[Any] | ArrayLike
    ) -> Floats:
        return self._stack([f.partial_dependence(index, grid, inputs) for f in self])

    def minimize(self, bounds: Any) -> Minimum:
        """Each output's own minimum."""
        return Minimum(*map(self._stack, zip(*(f.minimize(bounds) for f in self))))

    def __neg__(self) -> "OutputFunctions":
        return OutputFunctions(tuple(-f for f in self), self._names)

    def __repr__(self) -> str:
        return f"{repr(self._each[0])[:-1]}, for each of {len(self._each)} outputs>"

    def _stack(self, answers: Sequence[Array]) -> Array:
        axis = -1 if self._each[0]._is_single else -2
        return backend_of(*answers).xp.stack(answers, axis=axis)

    def _fields_for_jax(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return vars(self), {}


class OutputIndices:
    """The outputs' `SobolIndices`, side by side."""

    def __init__(self, functions: OutputFunctions, each: Sequence[SobolIndices]) -> None:
        self._stack, self._each, self.n_outputs = functions._stack, each, len(each)
        self.first_order = self._stack([own.first_order for own in each])
        self.total_order = self._stack([own.total_order for own in each])

    @cached_property
    def second_order(self) -> Floats:
        return self._stack([own.second_order for own in self._each])
