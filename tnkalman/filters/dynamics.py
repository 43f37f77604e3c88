"""Checks on the matrices of a time update."""

from collections.abc import Iterable, Sequence
from typing import Any

from tnkalman.backends import Array
from tnkalman.validation import as_floats, require_finite

Factors = tuple[Array, ...]


def check_dynamics(
    transition: Any, noise_sqrt: Any, sizes: Iterable[int]
) -> tuple[Factors, Factors]:
    """Finite float64 matrices that suit sites of these sizes."""

    def matrices(given: Any, name: str) -> Factors:
        if not isinstance(given, Iterable):
            raise ValueError(f"{name} must list one matrix for each site, got {given!r}")
        arrays = tuple(as_floats(matrix, name) for matrix in given)
        for site, matrix in enumerate(arrays):
            require_finite(matrix, f"{name} at site {site}")
        return arrays

    factors = matrices(transition, "transition"), matrices(noise_sqrt, "noise_sqrt")
    require_shapes(*factors, list(sizes))
    return factors


def require_shapes(
    transition: Sequence[Array], noise_sqrt: Sequence[Array], sizes: Sequence[int]
) -> None:
    for name, matrices in (("transition", transition), ("noise_sqrt", noise_sqrt)):
        if len(matrices) != len(sizes):
            raise ValueError(
                f"{name} must have one matrix for each of the {len(sizes)} sites, "
                f"but has {len(matrices)}"
            )
    for site, (A, N, size) in enumerate(zip(transition, noise_sqrt, sizes)):
        if A.shape != (size, size):
            raise ValueError(
                f"transition at site {site} must have shape ({size}, {size}), but has {A.shape}"
            )
        if N.ndim != 2 or len(N) != size or not N.size:
            raise ValueError(
                f"noise_sqrt at site {site} must be a matrix with {size} rows, but has shape "
                f"{N.shape}"
            )
