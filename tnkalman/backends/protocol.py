"""What a backend must offer."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""A numpy array; or a jax array or tracer, of which only what numpy's offers too is used."""

Number: TypeAlias = Array | float
"""An array, of no axes or more, or a Python number."""

Shape: TypeAlias = tuple[int, ...]

Sites: TypeAlias = Sequence[Any]
"""One value for each site, in a backend's own container. numpy's is a tuple."""


def end_to_end(first: Any, *others: Any) -> Sites:
    """Several `Sites` of one backend as one."""
    return sum(others, first)


class Backend(Hashable, Protocol):
    name: str
    compiles_each_shape: bool
    """Whether arrays of a new shape cost a compilation, so that padding pays."""
    xp: Any
    """The array namespace."""

    def bind(self, plan: Any) -> Callable[..., Array]:
        """The function that runs a contraction plan."""

    def bind_tall(self, plan: Any) -> Callable[..., Array]:
        """Bind a plan that has an index over many rows, which is quickest if they lie
        innermost in memory."""

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """The function, made quick for calls on concrete arrays."""

    @property
    def host(self) -> "Backend":
        """The backend for work that numpy does, which is this one unless it compiles."""

    def to_numpy(self, values: Any) -> Any:
        """What a compiled function gave, with numpy's arrays in place of the backend's."""

    def stacked(self, array: Array) -> Sites:
        """The sites along an array's first axis, in this backend's container."""

    def on_device(self, values: Sequence[Any]) -> Sites:
        """Put numpy arrays that many compiled calls will read into this backend's container
        of sites."""

    def sites(self, values: Sequence[Any]) -> Sites:
        """The values in this backend's container, laid out by their shapes alone."""

    def shapes(self, cores: Sites) -> tuple[Shape, ...]:
        """Each site's shape."""

    def map(self, functions: Sequence[Callable[..., Array]], *arguments: Sites) -> Sites:
        """Each site's function, applied to that site's arguments."""

    def scan(
        self, functions: Sequence[Any], carry: Any, *arguments: Sites, reverse: bool = False
    ) -> tuple[Any, Sites]:
        """`carry, output = function(carry, *arguments)`, site after site."""

    def unzip(self, pairs: Sites) -> tuple[Sites, Sites]:
        """The first and the second of each site's pair."""

    def put(self, array: Array, index: Any, values: Number) -> Array:
        """The array with these values at this index. It may be changed in place."""

    def cond(self, test: Number, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
        """The result of one of two functions, which must give the same shapes."""

    def while_loop(
        self, test: Callable[[Any], Number], body: Callable[[Any], Any], carry: Any
    ) -> Any:
        """`carry = body(carry)` for as long as `test(carry)` holds."""

    def qr(self, matrix: Array) -> tuple[Array, Number]:
        """Q of a tall matrix, for an R with a non-negative diagonal; and the ratio of that
        diagonal's smallest entry to its largest."""

    def triangle(self, matrix: Array) -> Array:
        """R of a tall matrix."""

    def svd(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The thin SVD. A matrix that is not finite gives NaN, not an error."""

    def eigh(self, matrix: Array) -> tuple[Array, Array]:
        """The eigenvalues of a symmetric matrix in ascending order, and its eigenvectors."""

    def cholesky(self, matrix: Array) -> Array:
        """The lower factor, or NaN if the matrix is not positive definite."""

    def solve_lower(self, lower: Array, right: Array) -> Array:
        """lower^-1 right, for a lower triangular matrix and a vector or a matrix."""

    def constant(self, values: Any) -> Any:
        """The same values, with a gradient of zero."""

    def without_gradient(self, values: Any, reason: str) -> Any:
        """The same values. A gradient that reaches them raises an error with this reason."""

    def at_top_level(self) -> AbstractContextManager[Any]:
        """A context in which concrete arrays give concrete float64 results."""
