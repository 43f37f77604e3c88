"""Holds BLAS to one thread while a model works.

numpy and scipy each bring their own BLAS. When small calls alternate between them, their two
pools of threads fight over the cores, which makes a fit several times slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Setter = Callable[[int], object]

_claims: dict[str, object] = {}


def on_one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The setting is the whole process's. So the first call to arrive sets it and restores it,
    and calls that overlap with it do neither."""

    @wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        pools, claim = _blas_pools(), object()
        before = [(setter, count) for getter, setter in pools if (count := getter()) != 1]
        if not before:
            return function(*arguments, **keywords)
        try:
            if _claims.setdefault("blas", claim) is not claim:
                return function(*arguments, **keywords)
            try:
                for setter, _ in before:
                    setter(1)
                return function(*arguments, **keywords)
            finally:
                try:
                    _restore(before)
                except BaseException:  # an interrupt has cut that short
                    _restore(before)
                    raise
        finally:
            if _claims.get("blas") is claim:
                del _claims["blas"]

    return limited


def _restore(counts: list[tuple[Setter, int]]) -> None:
    for setter, count in counts:
        setter(count)


@cache
def _blas_pools() -> list[tuple[Callable[[], int], Setter]]:
    """From threadpoolctl 3.8 on, OpenBLAS's `set_num_threads` makes its caller the owner of the
    limit, and ignores all other threads from then on. The setter beneath it leaves the owner as
    it is, which costs less than to take and release it on every row."""
    return [
        (pool.get_num_threads, getattr(pool, "_real_set_num_threads", pool.set_num_threads))
        for pool in ThreadpoolController().select(user_api="blas").lib_controllers
    ]
