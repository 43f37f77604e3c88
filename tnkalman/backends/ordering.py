"""Which of opt_einsum's optimisers orders the plans that are made during a call.

A filter's step reaches plans through many layers, none of which cares about their order. So the
optimiser is a context, which the filter enters, and every cache of plans is kept apart by it.
"""

import copy
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cached_property, lru_cache, wraps
from inspect import signature
from io import BytesIO
from math import inf
from types import FunctionType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import opt_einsum

DEFAULT = "dp"
MOST_FOR_DP = 9
"""Tensors in a slice. An environment joins all rows, which makes that search exponential."""
BUILT_IN = (
    *("auto", "auto-hq", "branch-1", "branch-2", "branch-all", "dp", "dynamic-programming"),
    *("eager", "greedy", "opportunistic", "optimal", "random-greedy", "random-greedy-128"),
)
"""The names that every process knows. Any other is known only where it has been registered."""
TRIAL = "abc,ade,bfdg,cfh,i->eghi"
"""A slice with loops, open edges and an outer product, which an optimiser must be able to order."""
UNPICKLABLE = (pickle.PicklingError, TypeError, AttributeError, RuntimeError)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OptimizerObject(opt_einsum.paths.PathOptimizer):
    """An optimiser that is not built in. Many remember their best path, so each plan gets a copy
    of it as it was given."""

    def __init__(self, given: Callable[..., Any], name: str = "") -> None:
        self.given, self.unused = given, _fresh_copy(given)
        self.name = name or getattr(given, "__name__", type(given).__name__)

    def __call__(self, inputs: Any, output: Any, sizes: Any, memory_limit: Any = None) -> Any:
        """Many of cotengra's take no limit on memory, and opt_einsum 3.3's need one."""
        fresh = _fresh_copy(self.unused)
        limit = [memory_limit] if "memory_limit" in signature(fresh).parameters else []
        path = fresh(inputs, output, sizes, *limit)
        if sum(len(group) - 1 for group in path) != len(inputs) - 1:
            raise ValueError(f"the path {path} does not join {len(inputs)} tensors")
        return path

    @cached_property
    def failure(self) -> Exception | None:
        """What keeps it from ordering a small graph in this process."""
        shapes = [(2,) * len(term) for term in TRIAL.partition("->")[0].split(",")]
        try:
            opt_einsum.contract_path(TRIAL, *shapes, shapes=True, optimize=self)
        except Exception as error:
            return error
        return None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OptimizerObject) and self.given is other.given

    def __hash__(self) -> int:
        return id(self.given)

    def __deepcopy__(self, memo: Any) -> "OptimizerObject":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """An order changes only the speed and the rounding, so the default can stand in."""
        try:
            return _unpickled, (pickle.dumps(self.unused), self.name)
        except UNPICKLABLE:
            return str, (DEFAULT,)

    def __repr__(self) -> str:
        return self.name


Optimizer: TypeAlias = str | OptimizerObject

_CURRENT: ContextVar[Optimizer] = ContextVar("optimizer", default=DEFAULT)
current_optimizer = _CURRENT.get


def check_optimizer(optimizer: Any) -> Optimizer:
    if isinstance(optimizer, OptimizerObject):
        return optimizer
    if isinstance(optimizer, str) and optimizer.lower() in BUILT_IN:
        return str(optimizer)
    if callable(optimizer) and not isinstance(optimizer, type):
        found = OptimizerObject(optimizer)
    else:
        found = OptimizerObject(_registered(optimizer), repr(optimizer))
    if _remembers_a_path(found.given):
        raise ValueError(f"optimizer {found} holds the path of another contraction. Give a new one")
    if error := found.failure:
        raise ValueError(f"optimizer {found} cannot order a small graph: {error!r}") from error
    return found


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
    """An unpickled optimiser may be unable to run: a Dask worker cannot start its processes."""
    chosen = DEFAULT if isinstance(optimizer, OptimizerObject) and optimizer.failure else optimizer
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


def _registered(name: Any) -> Callable[..., Any]:
    with suppress(ImportError):
        import cotengra  # noqa: F401  (it registers its names)
    try:
        return opt_einsum.paths.get_path_fn(name)
    except (KeyError, AttributeError):
        raise ValueError(
            "optimizer must name one of opt_einsum's, such as 'dp', 'optimal' or 'greedy', or of "
            f"cotengra's if that is installed, or be an instance of an optimiser, got {name!r}"
        ) from None


def _remembers_a_path(given: Any) -> bool:
    """A trial cannot tell, since an old path is returned only for graphs that cost more."""
    best = getattr(given, "best", None)
    flops = best.get("flops") if isinstance(best, dict) else getattr(given, "best_flops", None)
    return flops not in (None, inf)


@lru_cache(64)
def _unpickled(pickled: bytes, name: str) -> Optimizer:
    """Cached, so that all tasks on a worker have one optimiser and share its plans."""
    try:
        return OptimizerObject(pickle.loads(pickled), name)
    except (ImportError, AttributeError):  # its code is not on this machine
        return DEFAULT


def _fresh_copy(given: Callable[..., Any]) -> Callable[..., Any]:
    """The attributes that cannot be copied, such as a pool of processes, are shared."""
    fresh = copy.copy(given)
    if fresh is not given:  # a function is its own copy
        for name, value in getattr(given, "__dict__", {}).items():
            vars(fresh)[name] = _copied_if_possible(value)
    if isinstance(fresh, opt_einsum.path_random.RandomOptimizer):
        fresh._managing_executor = False  # or its end would shut down the shared pool
    return fresh


class _CopyProbe(pickle.Pickler):
    """Fails where a deep copy would, which takes functions and classes as they are."""

    def persistent_id(self, value: Any) -> int | None:
        return id(value) if isinstance(value, type | FunctionType) else None


def _copied_if_possible(value: Any) -> Any:
    """It is probed first, since a deep copy that fails halfway through a pool closes its pipes."""
    try:
        _CopyProbe(BytesIO()).dump(value)
    except UNPICKLABLE:
        return value
    return copy.deepcopy(value)
