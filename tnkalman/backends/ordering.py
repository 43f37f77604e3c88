"""Which of opt_einsum's optimisers orders the plans that are made during a call.

A filter's step reaches plans through many layers, none of which cares about their order. So the
optimiser is a context, which the filter enters, and every cache of plans is kept apart by it.
"""

import copy
import pickle
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import opt_einsum

DEFAULT = "dp"
MOST_FOR_DP = 9
"""Tensors in a slice. An environment joins all rows, which makes that search exponential."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OptimizerObject:
    """A user's optimiser. Many remember their best path, so each plan gets a fresh copy."""

    def __init__(self, given: Callable[..., Any]) -> None:
        self.given = given

    def fresh_copy(self) -> Callable[..., Any]:
        """The attributes that cannot be copied, such as a pool of processes, are shared."""
        fresh = copy.copy(self.given)
        if fresh is not self.given:  # a function is its own copy
            for name, value in getattr(self.given, "__dict__", {}).items():
                vars(fresh)[name] = _copied_if_possible(value)
        return fresh

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OptimizerObject) and self.given is other.given

    def __hash__(self) -> int:
        return id(self.given)

    def __deepcopy__(self, memo: Any) -> "OptimizerObject":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """An order changes only the speed and the rounding, so the default can stand in."""
        try:
            pickle.dumps(self.given)
        except (pickle.PicklingError, TypeError, AttributeError):
            return str, (DEFAULT,)
        return OptimizerObject, (self.given,)

    def __repr__(self) -> str:
        return getattr(self.given, "__name__", type(self.given).__name__)


Optimizer: TypeAlias = str | OptimizerObject

_CURRENT: ContextVar[Optimizer] = ContextVar("optimizer", default=DEFAULT)
current_optimizer = _CURRENT.get


def check_optimizer(optimizer: Any) -> Optimizer:
    if isinstance(optimizer, OptimizerObject):
        return optimizer
    if callable(optimizer) and not isinstance(optimizer, type):
        return OptimizerObject(optimizer)
    try:
        opt_einsum.paths.get_path_fn(optimizer)
    except (KeyError, AttributeError):
        raise ValueError(
            "optimizer must name one of opt_einsum's, such as 'dp', 'optimal' or 'greedy', or be "
            f"an instance of an optimiser, got {optimizer!r}"
        ) from None
    return str(optimizer)


def ordered_by(
    optimizer: Optimizer, function: Callable[Arguments, Result]
) -> Callable[Arguments, Result]:
    """The function, with this optimiser in force while it runs, on any thread or machine."""

    def ordered(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return _call_with(optimizer, function, arguments, keywords)

    ordered.__name__ = getattr(function, "func", function).__name__  # Dask names its tasks by it
    return ordered


def with_own_optimizer(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a method so that its object's `_optimizer` orders the plans that it makes."""

    @wraps(method)
    def ordered(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        owner: Any = arguments[0]
        if (optimizer := owner._optimizer) == current_optimizer():
            return method(*arguments, **keywords)
        return _call_with(optimizer, method, arguments, keywords)

    return ordered


def cached_for_each_optimizer(
    maxsize: int,
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """`lru_cache`, for a function whose result holds plans."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        cached = lru_cache(maxsize)(lambda _, *arguments: function(*arguments))
        return wraps(function)(lambda *arguments: cached(current_optimizer(), *arguments))

    return decorate


def contraction_path(
    equation: str, shapes: Sequence[tuple[int, ...]], optimizer: Optimizer
) -> Sequence[Sequence[int]]:
    chosen: Any = optimizer.fresh_copy() if isinstance(optimizer, OptimizerObject) else optimizer
    if chosen == "dp" and len(shapes) > MOST_FOR_DP:
        chosen = "greedy"
    return opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=chosen)[0]


def _call_with(
    optimizer: Optimizer, function: Callable[..., Result], arguments: Any, keywords: Any
) -> Result:
    """Run the function in a copy of the context, so that no interrupt can leave the
    optimiser set."""
    context = copy_context()
    context.run(_CURRENT.set, optimizer)
    return context.run(function, *arguments, **keywords)


def _copied_if_possible(value: Any) -> Any:
    try:
        return copy.deepcopy(value)
    except (TypeError, RuntimeError, pickle.PicklingError):
        return value
