"""Ranks, mixed canonical form, and the trains of a prior."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from math import prod
from typing import Any

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Shape
from tnkalman.graphs.catalog import CHANGE_OF_FRAME
from tnkalman.graphs.column import slice_function
from tnkalman.trains.orthogonal import complete_frame, exact_frame
from tnkalman.validation import integer_each

Cores = tuple[Array, ...]


def clip_ranks(rank: Any, sizes: Sequence[int], name: str) -> tuple[int, ...]:
    """All D + 1 bond sizes, each lowered to the most that its neighbours can use."""
    ranks = [1, *integer_each(rank, len(sizes) - 1, name, "bond"), 1]
    for d, size in enumerate(sizes):
        ranks[d + 1] = min(ranks[d + 1], ranks[d] * size)
    for d, size in reversed(list(enumerate(sizes))):
        ranks[d] = min(ranks[d], size * ranks[d + 1])
    return tuple(ranks)


@lru_cache(maxsize=256)
def is_full_rank(shapes: tuple[Shape, ...]) -> bool:
    """Whether cores of these shapes can hold any tensor of their legs."""
    sizes = [prod(shape[1:-1]) for shape in shapes]
    return all(shapes[d][0] >= min(prod(sizes[:d]), prod(sizes[d:])) for d in range(1, len(shapes)))


def inner_ranks(cores: Sequence[Array]) -> tuple[int, ...]:
    return tuple(core.shape[0] for core in cores[1:])


def flatten_legs(cores: Sequence[Array]) -> Cores:
    """The cores with their legs merged, which makes a TT of a TT matrix."""
    return tuple(core.reshape(len(core), -1, core.shape[-1]) for core in cores)


def kronecker_train(factors: Sequence[Array], shapes: Sequence[Shape], center: int) -> Cores:
    """The Kronecker product of vectors or matrices, padded to `shapes`, canonical at `center`.

    This is the start of every filter. A random start, as in the paper, can lock the first
    sweep onto the wrong term of the update.
    """
    return pad_cores([factor[None, ..., None] for factor in factors], shapes, center)


def pad_cores(cores: Sequence[Array], shapes: Sequence[Shape], center: int) -> Cores:
    """The same train in larger cores, canonical at `center`, with fixed vectors in the new room."""
    cores = canonical(cores, center)  # the completion needs bonds whose columns share a scale
    widths = [[(0, n - m) for m, n in zip(core.shape, shape)] for core, shape in zip(cores, shapes)]
    roomy = [np.pad(core, width) for core, width in zip(cores, widths)]
    return _toward(center, NUMPY, roomy, complete_frame)


def canonical(cores: Sequence[Array], center: int, ops: Backend = NUMPY) -> Cores:
    """The same train with every core but the centre orthonormal (Definition 1)."""
    return _toward(center, ops, cores, exact_frame)


def move_center(cores: Sequence[Array], site: int, neighbor: int) -> Cores:
    """The same train, canonical at `neighbor` in place of `site`, with the same shapes."""
    way = range(site, neighbor, neighbor - site)
    return reframe(NUMPY, cores, way, lambda _, core: complete_frame(NUMPY, core, neighbor > site))


def _toward(
    center: int, ops: Backend, cores: Sequence[Array], frame: Callable[..., Array]
) -> Cores:
    before, after = range(center), range(len(cores) - 1, center, -1)
    cores = reframe(ops, cores, before, lambda _, core: frame(ops, core, rightward=True))
    return reframe(ops, cores, after, lambda _, core: frame(ops, core, rightward=False))


def reframe(
    ops: Backend, cores: Sequence[Array], sites: range, frame_of: Callable[[int, Array], Array]
) -> Cores:
    """Replace each site's core by a frame, and pass its coefficients on to the next site."""
    result, rightward = list(cores), sites.step > 0
    for site in sites:
        core, neighbor = flatten_legs((result[site], result[site + sites.step]))
        frame = frame_of(site, core)
        neighbor = absorb(ops, coefficients_in(ops, frame, core, rightward), neighbor, rightward)
        for d, new in ((site, frame), (site + sites.step, neighbor)):
            result[d] = np.ascontiguousarray(new).reshape(len(new), *cores[d].shape[1:-1], -1)
    return tuple(result)


def coefficients_in(ops: Backend, frame: Array, core: Array, rightward: bool = True) -> Array:
    """The matrix that, on the frame's bond ahead, gives the core's part within that frame."""
    project = slice_function(ops, CHANGE_OF_FRAME, "advance", (core.shape,), frame.shape, rightward)
    return project(core, frame, core)


def absorb(ops: Backend, matrix: Array, core: Array, rightward: bool) -> Array:
    """The core with a matrix applied to the bond from which a sweep comes."""
    shape = list(core.shape)
    shape[0 if rightward else -1] = len(matrix)
    half = slice_function(ops, CHANGE_OF_FRAME, "half", (core.shape,), tuple(shape), rightward)
    return half(matrix, core).reshape(shape)
