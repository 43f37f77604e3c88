"""numpy: plain loops, and LAPACK called directly, as `numpy.linalg` costs more than a small QR."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from tnkalman.backends.protocol import Array, Number, Shape, Sites

SMALL = 64
"""Above this size, scipy takes longer to clear a factor's upper triangle than to compute it."""


@lru_cache(maxsize=16)
def _above_diagonal(size: int) -> Array:
    return np.tri(size, k=-1, dtype=bool).T


def _tall_dot(a: Array, b: Array) -> Array:
    """Multiply two matrices, and lay the result out with its longer axis innermost."""
    return b.T.dot(a.T).T if len(a) > b.shape[1] else a.dot(b)


def _tall_stack(a: Array, b: Array) -> Array:
    """Multiply stacks of matrices, with the rows innermost. If they are the stack's last axis,
    matmul would call BLAS once for each tiny product, so this loops over them instead."""
    count, (height, depth), width = max(a.shape[-3], b.shape[-3]), a.shape[-2:], b.shape[-1]
    if count < max(height, width, depth):
        return np.matmul(b.mT, a.mT).mT if height > width else np.matmul(a, b)
    stack = map(max, a.shape[:-3], b.shape[:-3])
    result = np.empty((*stack, height, width, count), a.dtype).swapaxes(-1, -2).swapaxes(-2, -3)
    if a.shape[-1] == 1:
        return np.multiply(a, b, out=result)
    return np.einsum("...ij,...jk->...ik", a, b, out=result)


class NumpyBackend:
    name = "numpy"
    compiles_each_shape = False
    xp: Any = np

    def bind(self, plan: Any) -> Callable[..., Array]:
        return plan.function(dot=np.ndarray.dot, matmul=np.matmul, outer=np.multiply)

    def bind_tall(self, plan: Any) -> Callable[..., Array]:
        return plan.function(dot=_tall_dot, matmul=_tall_stack, outer=_tall_stack)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    @property
    def host(self) -> "NumpyBackend":
        return self

    def to_numpy(self, values: Any) -> Any:
        return values

    def stacked(self, array: Array) -> Sites:
        return tuple(array)

    def on_device(self, values: Sequence[Any]) -> Sites:
        return tuple(values)

    def sites(self, values: Sequence[Any]) -> Sites:
        return tuple(values)

    def shapes(self, cores: Sites) -> tuple[Shape, ...]:
        return tuple([core.shape for core in cores])

    def map(self, functions: Sequence[Callable[..., Array]], *arguments: Sites) -> Sites:
        contiguous = np.ascontiguousarray  # once here, not in each plan that reads the result
        return tuple([contiguous(f(*values)) for f, values in zip(functions, zip(*arguments))])

    def scan(
        self, functions: Sequence[Any], carry: Any, *arguments: Sites, reverse: bool = False
    ) -> tuple[Any, Sites]:
        order = slice(None, None, -1 if reverse else 1)
        outputs = []
        for function, values in list(zip(functions, zip(*arguments)))[order]:
            carry, output = function(carry, *values)
            outputs.append(output)
        return carry, tuple(outputs[order])

    def unzip(self, pairs: Sites) -> tuple[Sites, Sites]:
        first, second = zip(*pairs)
        return first, second

    def put(self, array: Array, index: Any, values: Number) -> Array:
        array[index] = values
        return array

    def cond(self, test: Number, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return if_true() if test else if_false()

    def while_loop(
        self, test: Callable[[Any], Number], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        while test(carry):
            carry = body(carry)
        return carry

    def qr(self, matrix: Array) -> tuple[Array, Number]:
        packed, reflectors, _ = lapack.dgeqrfp(matrix)
        pivots = packed.diagonal().tolist()
        q = lapack.dorgqr(packed, reflectors, overwrite_a=True)[0]
        return q, min(pivots) / (max(pivots) or 1.0)

    def triangle(self, matrix: Array) -> Array:
        packed = lapack.dgeqrt(min(16, *matrix.shape), matrix)[0]
        return np.triu(packed[: matrix.shape[1]])

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        if not np.isfinite(matrix).all():
            u, s, vt = self.svd(np.zeros_like(matrix))
            return u * np.nan, s * np.nan, vt * np.nan
        u, s, vt, failed = lapack.dgesdd(matrix, full_matrices=False)
        if failed:  # divide and conquer is quicker, but now and then does not converge
            u, s, vt, _ = lapack.dgesvd(matrix, full_matrices=False)
        return u, s, vt

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        values, vectors, failed = lapack.dsyevd(matrix, lower=True)
        return values * np.nan if failed else values, vectors

    def cholesky(self, matrix: Array) -> Array:
        is_small = len(matrix) <= SMALL
        lower, failed = lapack.dpotrf(matrix, lower=True, clean=is_small)
        if not is_small:
            np.copyto(lower, 0.0, where=_above_diagonal(len(lower)))
        return np.full_like(lower, np.nan) if failed else lower

    def solve_lower(self, lower: Array, right: Array, transposed: bool = False) -> Array:
        if not right.size:
            return right
        return blas.dtrsm(
            1.0, lower, right.reshape(len(right), -1), lower=True, trans_a=transposed
        ).reshape(right.shape)

    def constant(self, values: Any) -> Any:
        return values

    def without_gradient(self, values: Any, reason: str) -> Any:
        return values

    def at_top_level(self) -> AbstractContextManager[Any]:
        return nullcontext()


NUMPY = NumpyBackend()
