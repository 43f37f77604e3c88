"""Chooses each bond's rank by rows that the sweeps do not see.

All ranks shrink together, or else grow, for as long as that lowers those rows' error. Then each
bond in turn is cut back as far as costs almost nothing.
"""

from math import ceil

import numpy as np

from tnkalman.backends import Backend
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, clip_ranks, inner_ranks
from tnkalman.trains.least_squares import Problem, solve_by_sweeps, values
from tnkalman.trains.rounding import resize_bonds, round_cores
from tnkalman.validation import Floats

HIGHEST = 48
HELD_OUT_EVERY, LEAST_HELD_OUT = 8, 8
GROWTH = 1.5
TRIAL_SWEEPS, MOST_MISSES = 3, 2
LEAST_GAIN = 0.005
"""The share of the squared error that a higher rank must save."""


def at_chosen_ranks(ops: Backend, problem: Problem, start: Cores) -> Work[Cores]:
    """A train fitted to most of the rows. With too few to hold any out, it is `start`."""
    held = np.random.RandomState(0).permutation(len(problem.y)) % HELD_OUT_EVERY == 0
    if held.sum() < LEAST_HELD_OUT or len(start) == 1:
        return start
    fitted, test = problem.take(~held), problem.take(held)
    sizes = [core.shape[1] for core in start]

    def errors(cores: Cores) -> Floats:
        return test.weights * (test.y - values(ops, cores, test.features)) ** 2

    def try_rank(cores: Cores, rank: int) -> Work[tuple[Cores, Floats]]:
        ranks = clip_ranks(rank, sizes, "rank")
        cores = yield from solve_by_sweeps(ops, fitted, resize_bonds(cores, ranks), TRIAL_SWEEPS)
        return cores, errors(cores)

    first = rank = max(inner_ranks(start))
    best, least = yield from try_rank(start, rank)
    while rank > 1:
        trial, found = yield from try_rank(best, lower := int(rank / GROWTH))
        if clearly_below(least, found):
            break
        best, least, rank = trial, min(least, found, key=np.sum), lower

    trial, misses = best, 0 if rank == first else MOST_MISSES
    highest = max(clip_ranks(HIGHEST, sizes, "rank"))
    while misses < MOST_MISSES and rank < highest:
        trial, found = yield from try_rank(trial, rank := min(ceil(GROWTH * rank), highest))
        if clearly_below(found, least):
            best, least, misses = trial, found, 0
        else:
            misses += 1

    for bond in range(len(start) - 1):
        while (ranks := list(inner_ranks(best)))[bond] > 1:
            ranks[bond] -= 1
            cut = round_cores(best, clip_ranks(ranks, sizes, "rank"))
            if clearly_below(least, errors(cut)):
                break
            best = cut
        yield effort()
    return best


def clearly_below(errors: Floats, others: Floats) -> bool:
    """Whether the first losses are lower by more than two standard errors, and by enough to
    matter."""
    gains = others - errors
    least = max(2 * gains.std() / len(gains) ** 0.5, LEAST_GAIN * others.mean())
    return bool(gains.mean() > least)
