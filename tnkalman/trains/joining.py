"""Joins a sum of trains into one train for each function, by randomised rounding.

It is linear in the trains. So if they nearly cancel, they do that before anything is squared.
"""

from functools import reduce
from operator import add

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs.column import slice_function
from tnkalman.graphs.function_catalog import PROJECTION
from tnkalman.trains.canonical import Cores, clip_ranks
from tnkalman.trains.orthogonal import exact_frame
from tnkalman.trains.sums import Summand, TrainSum
from tnkalman.validation import Floats


def join(weights: TrainSum, rank: int) -> Summand:
    """Each function is projected onto frames of its own, so its squared norm errs only by the
    square of what this rank leaves out."""
    random, ranks = np.random.RandomState(0), clip_ranks(rank, weights.sizes, "rank")
    shapes = zip(ranks, weights.sizes, ranks[1:])
    probe = [exact_frame(NUMPY, random.standard_normal(shape), False) for shape in shapes]
    trains = [_joined(weights.take(k), probe) for k in range(weights.n_functions)]
    return Summand(tuple(map(np.array, zip(*trains))), None)


def _joined(weights: TrainSum, probe: list[Floats]) -> Cores:
    """Against the random `probe` on its right, a core shows the span that its frame needs."""
    summands, cores = weights.summands, []

    def run(name: str, d: int, rightward: bool, *arguments: list[Floats]) -> list[Floats]:
        own, shape = [summand.cores[d] for summand in summands], probe[d].shape
        return [
            slice_function(NUMPY, PROJECTION, name, (each[-1].shape,), shape, rightward)(*each)
            for each in zip(*arguments, own)
        ]

    fars = [[np.ones((summand.n_trains, 1, 1)) for summand in summands]]
    for d in range(len(probe) - 1, 0, -1):
        fars.append(run("extend", d, False, fars[-1], [probe[d]] * len(summands)))
    near = [summand.factors_of_first[:, None, None] for summand in summands]
    for d in range(len(probe)):
        core = reduce(add, run("solve", d, True, halves := run("half", d, True, near), fars.pop()))
        if fars:
            core = exact_frame(NUMPY, core, rightward=True)
            near = run("advance", d, True, halves, [core] * len(summands))
        cores.append(core)
    return tuple(cores)
