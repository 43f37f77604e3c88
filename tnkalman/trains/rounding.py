"""Sums of trains, and TT rounding (Oseledets, 2011). The TNSRKF's step needs neither."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Number
from tnkalman.trains.canonical import Cores, canonical, inner_ranks, pad_cores, reframe


def add(first: Sequence[Array], second: Sequence[Array], factor: Number) -> Cores:
    """first + factor * second. The ranks add up."""
    cores = []
    for a, b in zip(first, (factor * second[0], *second[1:])):
        core = np.zeros((len(a) + len(b), *a.shape[1:-1], a.shape[-1] + b.shape[-1]))
        core[: len(a), ..., : a.shape[-1]] = a
        core[len(a) :, ..., a.shape[-1] :] = b
        cores.append(core)
    cores[0] = cores[0].sum(axis=0, keepdims=True)
    cores[-1] = cores[-1].sum(axis=-1, keepdims=True)
    return tuple(cores)


def round_cores(cores: Sequence[Array], ranks: Sequence[int], ops: Backend = NUMPY) -> Cores:
    """The train cut by SVDs to at most `ranks`, the sizes of all D + 1 bonds."""

    def leading_vectors(site: int, core: Array) -> Array:
        u, _, _ = ops.svd(core.reshape(-1, core.shape[-1]))
        return u[:, : ranks[site + 1]].reshape(*core.shape[:-1], -1)

    return reframe(ops, canonical(cores, 0, ops), range(len(cores) - 1), leading_vectors)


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
