"""Sums of trains, the TT-SVD and rounding (Oseledets, 2011). The TNSRKF's step needs none."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Number
from tnkalman.trains.canonical import Cores, canonical, inner_ranks, pad_cores, reframe


def add(first: Sequence[Array], second: Sequence[Array], factor: Number) -> Cores:
    """first + factor * second. The ranks add up."""
    return add_all([first, (factor * second[0], *second[1:])])


def add_all(trains: Sequence[Sequence[Array]]) -> Cores:
    cores = []
    for parts in zip(*trains):
        ends = np.cumsum([(len(part), part.shape[-1]) for part in parts], axis=0)
        core = np.zeros((ends[-1, 0], *parts[0].shape[1:-1], ends[-1, 1]))
        for part, (left, right) in zip(parts, ends):
            core[left - len(part) : left, ..., right - part.shape[-1] : right] = part
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=-1, keepdims=True)
    return tuple(cores)


def round_cores(
    cores: Sequence[Array],
    ranks: Sequence[int],
    ops: Backend = NUMPY,
    tolerance: float | None = None,
) -> Cores:
    """The train cut by SVDs to at most `ranks`, the sizes of all D + 1 bonds. It is cut further for
    as long as the error stays within the share `tolerance` of its norm."""

    def leading_vectors(site: int, core: Array) -> Array:
        u, s, _ = ops.svd(core.reshape(-1, core.shape[-1]))
        rank = min(ranks[site + 1], _rank_within(s, tolerance, len(cores) - 1))
        return u[:, :rank].reshape(*core.shape[:-1], -1)

    return reframe(ops, canonical(cores, 0, ops), range(len(cores) - 1), leading_vectors)


def split_into_cores(tensor: Array, ranks: Sequence[int], tolerance: float) -> Cores:
    """The TT-SVD of a tensor with an axis for each site. Its limits are those of `round_cores`."""
    cores, rest = [], tensor.reshape(1, -1)
    for size, most in zip(tensor.shape[:-1], ranks[1:]):
        u, s, vt = NUMPY.svd(rest.reshape(len(rest) * size, -1))
        rank = min(most, _rank_within(s, tolerance, tensor.ndim - 1))
        cores.append(u[:, :rank].reshape(-1, size, rank))
        rest = s[:rank, None] * vt[:rank]
    return (*cores, rest[..., None])


def _rank_within(singular_values: Array, tolerance: float | None, n_bonds: int) -> int:
    """The bonds' errors are orthogonal, so each may have an equal share of the squared error."""
    if tolerance is None:
        return len(singular_values)
    tails = np.cumsum((singular_values[::-1] / (singular_values[0] or 1.0)) ** 2)
    return max(int(np.count_nonzero(tails > tolerance**2 / n_bonds * tails[-1])), 1)


def without_scale(cores: Sequence[Array], center: int) -> tuple[Cores, int]:
    """The train over 2^exponent, canonical at `center`, and that exponent.

    The norm of a long train can pass float64's range although its entries are ordinary. Taking
    out a power of two at each site is exact, and keeps every number near 1.
    """
    result, exponent = list(cores), 0

    def take_out(site: int) -> None:
        nonlocal exponent
        power = int(np.frexp(np.abs(result[site]).max())[1])
        result[site], exponent = np.ldexp(result[site], -power), exponent + power

    for site in range(len(result)):
        take_out(site)
    for site in range(center):
        result[site : site + 2] = canonical(result[site : site + 2], 1)
        take_out(site + 1)
    for site in range(len(result) - 1, center, -1):
        result[site - 1 : site + 1] = canonical(result[site - 1 : site + 1], 0)
        take_out(site - 1)
    return tuple(result), exponent


def resize_bonds(cores: Sequence[Array], ranks: Sequence[int]) -> Cores:
    """The train with exactly these D + 1 bond sizes: cut where they are lower, padded elsewhere."""
    if inner_ranks(cores) == tuple(ranks[1:-1]):
        return tuple(cores)
    shapes = [(ranks[d], *core.shape[1:-1], ranks[d + 1]) for d, core in enumerate(cores)]
    return pad_cores(round_cores(cores, ranks), shapes, 0)
