"""A numpy backend that counts operations as it runs."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from tnkalman.backends.numpy_backend import NumpyBackend
from tnkalman.backends.protocol import Array, Number

FACTORIZATIONS = "qr_and_svd"


class Tally(NumpyBackend):
    """Plans are counted exactly, by graph; factorisations by their textbook leading terms."""

    def __init__(self) -> None:
        self.flops: Counter[str] = Counter()

    def bind(self, plan: Any) -> Callable[..., Array]:
        contract = super().bind(plan)

        def counted(*arrays: Array) -> Array:
            result = contract(*arrays)
            count = len(result) if plan.is_batched else 1
            self.flops[plan.graph] += plan.flops_on(*arrays) * count
            return result

        return counted

    bind_tall = bind

    def qr(self, matrix: Array) -> tuple[Array, Number]:
        self._count(matrix, 4, -4 / 3)
        return super().qr(matrix)[0], 1.0  # price the usual step, not the rare one short of rank

    def triangle(self, matrix: Array) -> Array:
        self._count(matrix, 2, -2 / 3)
        return super().triangle(matrix)

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        self._count(matrix, 6, 20)
        return super().svd(matrix)

    def _count(self, matrix: Array, per_mnn: float, per_nnn: float) -> None:
        n, m = sorted(matrix.shape)
        self.flops[FACTORIZATIONS] += round(per_mnn * m * n * n + per_nnn * n**3)
