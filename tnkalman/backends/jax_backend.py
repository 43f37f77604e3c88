"""jax: loops over sites become `lax.scan`, so a program's size does not grow with D."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, tree

from tnkalman.backends.numpy_backend import NUMPY
from tnkalman.backends.protocol import Backend, Shape
from tnkalman.backends.stacked import Stacked

FUSED_PRODUCT_LIMIT = 1024

# A step is a thousand kernels of under a microsecond each. These options keep them on one
# thread and compile them quickly; together they halve both times.
CPU_OPTIONS = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_backend_optimization_level": 2,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
    "xla_llvm_disable_expensive_passes": True,
}


@cache
def compiler_options() -> dict[str, Any]:
    """XLA's options come and go between releases, and it rejects those that it does not know."""

    def is_accepted(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: 0).lower().compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if jax.default_backend() != "cpu":
        return {}
    if is_accepted(CPU_OPTIONS):
        return CPU_OPTIONS
    return {name: value for name, value in CPU_OPTIONS.items() if is_accepted({name: value})}


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    """A tiny product is written as a sum, which XLA fuses with the transposes around it."""
    if a.shape[-2] * a.shape[-1] * b.shape[-1] <= FUSED_PRODUCT_LIMIT:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    return jnp.matmul(a, b)


def _tall_product(a: jax.Array, b: jax.Array) -> jax.Array:
    """In a sum over rows, XLA would fold `a`'s transpose into a kernel that is several times
    slower. So `b`, which is the smaller, is transposed in memory."""
    if a.shape[1] > len(a) >= b.shape[1]:
        return lax.optimization_barrier(_product(lax.optimization_barrier(b.T), a.T)).T
    return _product(a, b)


def _common_runs(functions: Sequence[Any], arguments: Sequence[Stacked]) -> list[tuple[Any, Any]]:
    """(function, argument blocks) for each stretch of sites over which none of them changes."""
    cuts = {bound for argument in arguments for bound in argument.bounds}
    cuts |= {d for d in range(1, len(functions)) if functions[d] is not functions[d - 1]}
    return [
        (functions[start], [argument[start:stop].blocks[0] for argument in arguments])
        for start, stop in pairwise(sorted(cuts))
    ]


def _scan_run(function: Any, carry: Any, blocks: Any, reverse: bool) -> tuple[Any, Any]:
    if len(tree.leaves(blocks)[0]) > 1:
        return lax.scan(lambda c, values: function(c, *values), carry, blocks, reverse=reverse)
    # A lone site may change the carry's shape, which lax.scan forbids.
    carry, output = function(carry, *tree.map(lambda leaf: leaf[0], blocks))
    return carry, tree.map(lambda leaf: leaf[None], output)


class JaxBackend:
    name = "jax"
    compiles_each_shape = True
    xp: Any = jnp
    host = NUMPY

    def bind(self, plan: Any) -> Callable[..., jax.Array]:
        return plan.function(dot=_product, matmul=_product, outer=jnp.multiply)

    def bind_tall(self, plan: Any) -> Callable[..., jax.Array]:
        return plan.function(dot=_tall_product, matmul=_product, outer=jnp.multiply)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, compiler_options=compiler_options())

        def at_top_level(*arguments: Any) -> Any:
            with self.at_top_level():
                return jitted(*arguments)

        return at_top_level

    def to_numpy(self, values: Any) -> Any:
        return tree.map(np.asarray, values)

    def stacked(self, array: Any) -> Stacked:
        return Stacked([array])

    def on_device(self, values: Sequence[Any]) -> Stacked:
        with self.at_top_level():
            return jax.device_put(Stacked.of(values))

    def sites(self, values: Sequence[Any]) -> Stacked:
        return Stacked.of(values)

    def shapes(self, cores: Stacked) -> tuple[Shape, ...]:
        return tuple(block.shape[1:] for block in cores.blocks for _ in range(len(block)))

    def map(self, functions: Sequence[Callable[..., jax.Array]], *arguments: Stacked) -> Stacked:
        return Stacked([jax.vmap(f)(*blocks) for f, blocks in _common_runs(functions, arguments)])

    def scan(
        self, functions: Sequence[Any], carry: Any, *arguments: Stacked, reverse: bool = False
    ) -> tuple[Any, Stacked]:
        order = slice(None, None, -1 if reverse else 1)
        outputs = []
        for function, blocks in _common_runs(functions, arguments)[order]:
            carry, output = _scan_run(function, carry, blocks, reverse)
            outputs.append(output)
        return carry, Stacked(outputs[order])

    def unzip(self, pairs: Stacked) -> tuple[Stacked, Stacked]:
        first, second = zip(*pairs.blocks)
        return Stacked(first), Stacked(second)

    def put(self, array: jax.Array, index: Any, values: jax.Array) -> jax.Array:
        return array.at[index].set(values)

    def cond(self, test: jax.Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        return lax.cond(test, if_true, if_false)

    def while_loop(
        self, test: Callable[[Any], jax.Array], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        return lax.while_loop(test, body, carry)

    def qr(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        q, r = jnp.linalg.qr(matrix)
        pivots = jnp.diagonal(r)
        largest = abs(pivots).max()
        spread = abs(pivots).min() / jnp.where(largest == 0, 1.0, largest)
        return jnp.where(pivots < 0, -q, q), spread

    def triangle(self, matrix: jax.Array) -> jax.Array:
        return jnp.linalg.qr(matrix, mode="r")

    def svd(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        u, s, vt = jnp.linalg.svd(matrix, full_matrices=False)
        return u, s, vt

    def eigh(self, matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
        return values, vectors

    def cholesky(self, matrix: jax.Array) -> jax.Array:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    def solve_lower(self, lower: jax.Array, right: jax.Array) -> jax.Array:
        return jax.scipy.linalg.solve_triangular(lower, right, lower=True)

    def constant(self, values: Any) -> Any:
        return lax.stop_gradient(values)

    def without_gradient(self, values: Any, reason: str) -> Any:
        def refuse(*_: Any) -> Any:
            raise NotImplementedError(reason)

        unchanged = jax.custom_vjp(lambda values: values)
        unchanged.defvjp(lambda values: (values, None), refuse)
        return unchanged(values)

    @contextmanager
    def at_top_level(self) -> Iterator[None]:
        with jax.core.eval_context(), jax.enable_x64(True):  # also within a user's own jit
            yield


JAX = cast(Backend, JaxBackend())  # its arrays and sites are jax's own
