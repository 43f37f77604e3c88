"""Solves a filter's mean again, for rows that it has learnt, by sweeps on the GP's own objective:

    minimise  sum_n (y_n - phi_n^T w)^2 / noise_n  +  |F^+ w|^2,    F the prior's square root

If the rows are a share s of all, the present mean stands in for the others. They are taken to be
spread like the given ones and to lie on that mean g, which turns the objective into

    sum_n (g_n + s (y_n - g_n) - phi_n^T w)^2 / (s noise_n)  +  stiffness |F^+ (w - present w)|^2

The ridge then pulls toward the present mean, so whatever the given rows do not see stays.

The work is a generator that pauses after each site, so a caller can spread it over time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.limits import FLOAT_BYTES, limit_in_bytes, require_memory
from tnkalman.pauses import Work, effort
from tnkalman.trains import rank_choice
from tnkalman.trains.canonical import Cores, clip_ranks, inner_ranks
from tnkalman.trains.least_squares import Problem, solve_by_sweeps, values
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.rounding import resize_bonds
from tnkalman.trains.row_term import TILE_ROWS
from tnkalman.validation import Floats, Integers, as_targets, integer, positive_each

WORKING_FLOATS = 2**25
"""The most that the rows of one pass may take. More rows are taken in several batches."""
FEATURE_ROWS = 4 * TILE_ROWS


class Measurements(NamedTuple):
    X: Floats
    y: Floats
    noise: Floats

    def take(self, which: slice | Integers) -> "Measurements":
        return Measurements(self.X[which], self.y[which], self.noise[which])


class Sweeps(NamedTuple):
    """`rank` and `most` are the `rank` and `sweeps` of `TNSRKF.smooth`."""

    rank: str | int | Sequence[int] | None = None
    most: int | None = None
    is_quick: bool = False
    """Whether each piece of the work must be short, as `solve_by_sweeps` says."""
    has_new_rows: bool = False
    """Whether the present mean has not seen the rows. Its errors on them are then a fair measure,
    and the stiffness is 1."""


def check_rows(
    X: Floats, y: ArrayLike, noise: ArrayLike, skip_missing: bool, n_learnt: int
) -> Measurements:
    y = as_targets(y, len(X), allow_nan=skip_missing)
    columns = X, y, positive_each(noise, len(X), "noise_variance", "row")
    if (missing := np.isnan(y)).any():
        columns = X[~missing], y[~missing], columns[2][~missing]
    if not (count := len(columns[1])):
        raise ValueError("there is no row to smooth")
    if count > n_learnt:
        raise ValueError(
            f"smooth takes rows that the filter has learnt, but was given {count:,} and has learnt "
            f"{n_learnt:,}. Call update first"
        )
    return Measurements(*columns)


def check_sweeps(rank: str | int | Sequence[int] | None, sweeps: int | None) -> Sweeps:
    if isinstance(rank, str) and rank != "auto":
        raise ValueError(f'rank must be a number, one for each bond, or "auto", got {rank!r}')
    return Sweeps(rank, None if sweeps is None else integer(sweeps, "sweeps"))


def solve_again(
    ops: Backend,
    z: Cores,
    features_of: Callable[[Floats], Work[list[Floats]]],
    rows: Measurements,
    sweeps: Sweeps,
    n_learnt: int,
    forgetting: float,
) -> Work[Cores]:
    """The new whitened mean, from whitened features. With forgetting, the rows' noise must already
    say how old they are."""
    sizes, ranks, a = [core.shape[1] for core in z], ranks_for(z, sweeps), forgetting
    is_auto = isinstance(sweeps.rank, str)

    # Each batch's rows join those that the mean stands in for, so every row counts once.
    n_batches = -(
        -len(rows.y) // _rows_per_batch(sizes, max(*ranks, is_auto * rank_choice.HIGHEST))
    )
    masses = a ** np.arange(len(rows.y), 0.0, -1)
    remembered = n_learnt if a == 1 else a * (1 - a**n_learnt) / (1 - a)
    behind = 0.0 if len(rows.y) == n_learnt else remembered - masses.sum()
    for batch in range(n_batches):
        X, y, noise = (column[batch::n_batches] for column in rows)
        features = yield from features_of(X)
        problem, mass = Problem(features, y, 1 / noise), masses[batch::n_batches].sum()
        if (share := mass / (mass + max(behind, 0.0))) < 1:
            absent = 0.0 if sweeps.has_new_rows else 1 - masses.sum() / remembered
            problem = _with_stand_in(ops, problem, z, share, absent)
        if is_auto and not batch:
            z = yield from rank_choice.at_chosen_ranks(ops, problem, z)
            ranks = (1, *inner_ranks(z), 1)
        most = sweeps.most or (None if share == 1 or n_batches > 1 else 1)
        z = yield from solve_by_sweeps(ops, problem, resize_bonds(z, ranks), most, sweeps.is_quick)
        behind += mass
        del features, problem
    return z


def ranks_for(z: Cores, sweeps: Sweeps) -> tuple[int, ...]:
    """All D + 1 bond sizes with which the sweeps start."""
    stays = sweeps.rank is None or isinstance(sweeps.rank, str)
    return clip_ranks(inner_ranks(z) if stays else sweeps.rank, [c.shape[1] for c in z], "rank")


def compute_in_pieces(
    features_of: Callable[[Floats], Sequence[Floats]], X: Floats
) -> Work[list[Floats]]:
    """The features of many rows, with a pause after each few thousand."""
    features: list[Floats] = []
    for first in range(0, len(X), FEATURE_ROWS):
        part = slice(first, first + FEATURE_ROWS)
        new = features_of(X[part])
        features = features or [np.empty((len(X), site.shape[1])) for site in new]
        for whole, site in zip(features, new):
            whole[part] = site
        yield effort()
    return features


def _with_stand_in(
    ops: Backend, problem: Problem, z: Cores, share: float, absent: float
) -> Problem:
    """`absent` is the share of rows that are in no batch. They may lie where the given ones do not,
    and a correction must not run free there. So its prior variance is less than the function's:
    halfway, on a log scale, to that of the present errors."""
    features, y, weights = problem[:3]
    present = values(ops, z, features)
    prior = float(weights @ squared_norms(features))
    errors = max(float(weights @ (y - present) ** 2), len(y))
    stiffness = np.sqrt(max(absent * prior / errors, 1.0))
    return Problem(features, present + share * (y - present), weights / share / stiffness, z)


def _rows_per_batch(sizes: Sequence[int], rank: int) -> int:
    per_row = 2 * sum(sizes) + rank * (len(sizes) + max(sizes))
    least = TILE_ROWS * per_row + 12 * rank**2 * sum(sizes)
    require_memory(least, f"Smoothing at rank {rank}", "Lower the rank")
    return max(min(WORKING_FLOATS, limit_in_bytes() // FLOAT_BYTES // 2) // per_row, TILE_ROWS)
