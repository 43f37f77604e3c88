"""What a filter writes to a checkpoint, and the checks on what it reads back."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from tnkalman.backends.ordering import ordered_by
from tnkalman.bases.protocol import check_basis
from tnkalman.filters.streaming import Progress, StreamingFilter
from tnkalman.storage import Persistent, require_like
from tnkalman.validation import Floats, integer


class Filter(StreamingFilter, Persistent):
    """A filter that can be saved. The public filters derive from this."""

    @abstractmethod
    def _options(self) -> dict[str, Any]:
        """The constructor's arguments after the basis and the noise."""

    def _state_arrays(self) -> dict[str, Any]:
        return self._progress.state._asdict()

    def _state_from(self, arrays: dict[str, Any], n_rows: int) -> Any:
        """The inverse of `_state_arrays`, on a new filter of the same options."""
        require_like(arrays, self._state_arrays(), "the filter's state")
        return type(self._progress.state)(**arrays)

    def _record(self) -> dict[str, Any]:
        return {
            "basis": self._basis,
            "prior_factors": self._prior_factors,
            "noise_variance": self.noise_variance,
            "options": self._options(),
            "state": self._state_arrays(),
            "n_rows": self.n_rows,
            "normalized_innovation": self._progress.normalized_innovation,
        }

    @classmethod
    def _restore(cls, record: dict[str, Any]) -> Self:
        _require_same_prior(record["prior_factors"], check_basis(record["basis"]))
        model = cls._before_any_row(record)
        n_rows, running = integer(record["n_rows"], "n_rows", 0), record["normalized_innovation"]
        if running < 0:
            raise ValueError(f"normalized_innovation must not be negative, got {running}")
        state = ordered_by(model._optimizer, model._state_from)(record["state"], n_rows)
        if not model._is_finite(state):
            raise ValueError("the filter's state is not finite")
        model._progress = Progress(state, n_rows, float(running))
        return model

    @classmethod
    def _before_any_row(cls, record: dict[str, Any]) -> Self:
        return cls(record["basis"], record["noise_variance"], **record["options"])

    def _given_arguments(self) -> list[str]:
        """The basis and the noise, as they stand in a call of the constructor."""
        return [repr(self._basis), f"noise_variance={self.noise_variance:g}"]

    def __repr__(self) -> str:
        options = [f"{name}={value!r}" for name, value in self._options().items()]
        return f"{type(self).__name__}({', '.join(self._given_arguments() + options)})"


def _require_same_prior(saved: Sequence[Floats], given: Sequence[Floats]) -> None:
    same = [a.shape for a in saved] == [b.shape for b in given] and all(
        np.abs(a - b).max() <= 1e-9 * np.abs(a).max() for a, b in zip(saved, given)
    )
    if not same:
        raise ValueError("the basis has another prior than the one that the filter was made with")
