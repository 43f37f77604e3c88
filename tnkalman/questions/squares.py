"""The mean square of a sum of trains, and the part of its variance that involves each site."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.graphs import function_catalog as graphs
from tnkalman.graphs.column import slice_function
from tnkalman.questions.marginals import Marginals
from tnkalman.trains.joining import join
from tnkalman.trains.sums import WORKING_FLOATS, Summand, TrainSum
from tnkalman.validation import Floats

MOST_ROUNDING, WITHIN_ROUNDING, JOINED_RANK = 1e-8, 30.0, 40
"""Where rounding is more than `MOST_ROUNDING` of a result, the trains are joined into one. That one
serves if it loses no more than `WITHIN_ROUNDING` times the rounding."""


class Squares(NamedTuple):
    """The functions' mean squares and total effects. Each field has a last axis over the
    functions."""

    mean_square: Floats
    rounding: Floats
    """The size of that mean's error, which is large where the trains nearly cancel."""
    total_effects: Floats
    """For each site, the variance that is left when all other inputs are known."""


def mean_squares(weights: TrainSum, marginals: Marginals, with_effects: bool) -> Squares:
    """Rows with next to no noise give trains that nearly cancel, and their products would lose
    twice as many digits. Such a function is smooth, so one train can stand for it."""
    found = _over_pairs(weights, marginals, with_effects)
    if (found.rounding <= MOST_ROUNDING * found.mean_square).all():
        return found
    roots, standard = marginals.standardize()
    changed = weights.with_matrices(roots)
    joined = _over_pairs(TrainSum((join(changed, JOINED_RANK),)), standard, with_effects)
    lost = found.mean_square - joined.mean_square
    return joined if (lost < WITHIN_ROUNDING * found.rounding).all() else found


def _over_pairs(weights: TrainSum, marginals: Marginals, with_effects: bool) -> Squares:
    moments, covariances = marginals.second_moments, marginals.covariances if with_effects else ()
    sums = np.zeros((1 + len(covariances), weights.n_functions))
    term_norms = np.zeros(weights.n_functions)
    drawn_first = sorted(weights.summands, key=lambda summand: summand.factors is not None)
    for first, second in combinations_with_replacement(drawn_first, 2):
        times = 1 if first is second else 2
        for functions, some, others in _pieces(first, second):
            squares, *effects = _products(some, others, moments, covariances)
            sums[:, functions] += [
                times * _weigh(each, some, others) for each in (squares, *effects)
            ]
            unit = np.abs(squares).max() or 1.0  # their own squares could overflow
            added = times * _weigh((squares / unit) ** 2, _squared(some), _squared(others))
            term_norms[functions] = np.hypot(term_norms[functions], unit * np.sqrt(added))
    return Squares(sums[0], np.finfo(float).eps * term_norms, sums[1:])


def _pieces(first: Summand, second: Summand) -> Iterator[tuple[slice, Summand, Summand]]:
    """The pair for a few trains of `first` at a time, and the functions that have those."""
    per_pair = [a[0].size * b.shape[1] for a, b in zip(first.cores, second.cores)]
    bonds = sum(a.shape[1] * b.shape[1] for a, b in zip(first.cores, second.cores))
    n_others = 1 if second.factors is None else second.n_trains
    size = max(WORKING_FLOATS // (n_others * (max(per_pair) + bonds)), 1)
    for start in range(0, first.n_trains, size):
        part = slice(start, start + size)
        if first.factors is None:
            yield part, first.take(part), second.take(part)
        else:
            cores = tuple(core[part] for core in first.cores)
            yield slice(None), first._replace(cores=cores, factors=first.factors[part]), second


def _products(
    first: Summand, second: Summand, moments: Sequence[Floats], covariances: Sequence[Floats]
) -> Iterator[Floats]:
    """The mean product of each pair of trains. Then the same with each site's covariance in the
    place of its second moments, which reuses the environments on both sides."""
    is_drawn = second.factors is None
    square = graphs.DRAWN_SECOND_MOMENT if is_drawn else graphs.SECOND_MOMENT
    effect = graphs.DRAWN_TOTAL_EFFECT if is_drawn else graphs.TOTAL_EFFECT
    pairs = (second.n_trains,) if is_drawn else (second.n_trains, first.n_trains)

    def run(name: str, site: int, matrix: Floats, *sides: Floats, rightward: bool = True) -> Floats:
        own = matrix[first.window(site), second.window(site)]
        cores = first.cores[site], own, second.cores[site]
        ladder, shapes = square if name == "extend" else effect, NUMPY.shapes(cores)
        return slice_function(NUMPY, ladder, name, shapes, None, rightward)(*sides, *cores)

    fars = [near := np.ones((pairs[0], 1, *pairs[1:], 1))]
    for site in reversed(range(len(moments))):
        fars.append(run("extend", site, moments[site], fars[-1], rightward=False))
    yield fars.pop().reshape(pairs)
    for site, covariance in enumerate(covariances):
        yield run("between", site, covariance, near, fars.pop())
        near = run("extend", site, moments[site], near)


def _weigh(of_pairs: Floats, first: Summand, second: Summand) -> Floats:
    """Turn a number for each pair of trains into one for each function."""
    if second.factors is None:
        return of_pairs
    return np.vecdot(second.factors.T, first.weigh(of_pairs).T)


def _squared(summand: Summand) -> Summand:
    return summand if summand.factors is None else summand._replace(factors=summand.factors**2)
