"""Holds BLAS to one thread while a model works.

numpy and scipy each bring their own BLAS. When small calls alternate between them, their two
pools of threads fight over the cores, which makes a fit several times slower.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

from threadpoolctl import LibController, ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_claims: dict[str, object] = {}


def on_one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The setting is the whole process's, and only the thread that made it can undo it. So the
    first call to arrive sets it and restores it, and calls that overlap with it do neither."""

    @wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        pools, claim = _blas_pools(), object()
        before = [(pool, count) for pool in pools if (count := pool.get_num_threads()) != 1]
        if not before:
            return function(*arguments, **keywords)
        try:
            if _claims.setdefault("blas", claim) is not claim:
                return function(*arguments, **keywords)
            try:
                for pool, _ in before:
                    pool.set_num_threads(1)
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


def _restore(counts: list[tuple[LibController, int]]) -> None:
    for pool, count in counts:
        pool.set_num_threads(count)
    for pool, _ in counts:
        # From threadpoolctl 3.8 on, a thread that has set the limit owns it, and no other can.
        if release := getattr(pool, "clear_controlling_thread", None):
            release()


@cache
def _blas_pools() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers
