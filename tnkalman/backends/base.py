"""What a backend must offer."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeAlias

Array: TypeAlias = Any
"""A numpy array, a jax array or a jax tracer."""

Shape: TypeAlias = tuple[int, ...]

Sites: TypeAlias = Any
"""One value for each site, in a backend's own container: it can be indexed, sliced and added."""


class Backend(Hashable, Protocol):
    xp: Any
    """The array namespace."""

    def bind(self, plan: Any) -> Callable[..., Array]:
        """The function that runs a contraction plan."""

    def sites(self, values: Sequence[Any]) -> Sites:
        """The values in this backend's container, laid out by their shapes alone."""

    def shapes(self, cores: Sites) -> tuple[Shape, ...]: ...

    def map(self, functions: Sequence[Callable[..., Array]], *arguments: Sites) -> Sites:
        """Each site's function, applied to that site's arguments."""

    def scan(
        self, functions: Sequence[Any], carry: Any, *arguments: Sites, reverse: bool = False
    ) -> tuple[Any, Sites]:
        """`carry, output = function(carry, *arguments)`, site after site."""

    def unzip(self, pairs: Sites) -> tuple[Sites, Sites]: ...

    def cond(self, test: Array, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any: ...

    def while_loop(
        self, test: Callable[[Any], Array], body: Callable[[Any], Any], carry: Any
    ) -> Any: ...

    def qr(self, matrix: Array) -> tuple[Array, Array]:
        """Q of a tall matrix, for an R with a non-negative diagonal; and the ratio of that
        diagonal's smallest entry to its largest."""

    def triangle(self, matrix: Array) -> Array:
        """R of a tall matrix."""

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The thin SVD. A matrix that is not finite gives NaN, not an error."""
