"""Random trains whose entries are uncorrelated and have a variance of 1.

A standard normal vector has no train of low rank. These have its covariance exactly, and are normal
given all cores but the first. Each slice of those cores is a signed permutation, which keeps norms,
so the tails stay light even over many sites. They get lighter as the rank grows.
"""

from collections.abc import Sequence

import numpy as np

from tnkalman.trains.canonical import Cores

DRAW_RANK = 16


def random_trains(
    random: np.random.Generator, count: int, sizes: Sequence[int], rank: int = DRAW_RANK
) -> Cores:
    """Cores of shape (count, R, I_d, R')."""
    cores = [random.standard_normal((count, 1, sizes[0], rank))]
    for size in sizes[1:]:
        positions = random.permuted(np.broadcast_to(range(rank), (count, size, rank)), axis=-1)
        signs = random.choice([-1.0, 1.0], (count, 1, size, rank))
        cores.append(signs * (positions[:, None] == np.arange(rank)[:, None, None]))
    return (*cores[:-1], cores[-1][..., :1].copy())
