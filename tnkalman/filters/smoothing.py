"""Solves a TNSRKF's mean again, for rows that it has learnt, by sweeps on the GP's own objective:

    minimise  sum_n (y_n - phi_n^T w)^2 / noise_n  +  |F^+ w|^2,    F the prior's square root

If the rows are a share s of all, the present mean stands in for the others. They are taken to be
spread like the given ones and to lie on that mean g, which turns the objective into

    sum_n (g_n + s (y_n - g_n) - phi_n^T w)^2 / (s noise_n)  +  stiffness |F^+ (w - present w)|^2

The ridge then pulls toward the present mean, so whatever the given rows do not see stays.

The work is a generator that pauses after each site, so a caller can spread it over time.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnkalman.backends import Backend
from tnkalman.filters.aging import as_of_now
from tnkalman.filters.state import Settings, State, core_shapes, require_room
from tnkalman.graphs import smoothing_catalog as graphs
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.operands import Operands
from tnkalman.limits import FLOAT_BYTES, limit_in_bytes, require_memory
from tnkalman.pauses import Work
from tnkalman.trains import rank_choice
from tnkalman.trains.canonical import Cores, canonical, clipped_ranks, inner_ranks
from tnkalman.trains.least_squares import TILE_ROWS, Problem, converged, values
from tnkalman.trains.norms import squared_norms
from tnkalman.trains.rounding import resized
from tnkalman.validation import Floats, as_targets, positive_each

WORKING_FLOATS = 2**25
"""The most that the rows of one pass may take. More rows are taken in turns."""
FEATURE_ROWS = 4 * TILE_ROWS
SMALLEST_PRIOR_STD = 1e-6
"""As a share of a site's largest. Below it, the filter's mean holds only what truncation left."""


class Measurements(NamedTuple):
    X: Floats
    y: Floats
    noise: Floats


class Sweeps(NamedTuple):
    """`rank` and `most` are the `rank` and `sweeps` of `TNSRKF.smooth`."""

    rank: str | int | Sequence[int] | None = None
    most: int | None = None
    is_brisk: bool = False
    """Whether each piece of the work must be short, as `converged` says."""
    start: Cores | None = None
    """The smoothed mean from before the latest rows. It is a better start than the filter's, and a
    stand-in that has not seen those rows, so the stiffness is then 1."""


def checked_rows(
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


class Whitening:
    """Between a state's weights w and the weights z of a standard normal prior, with w = F z."""

    def __init__(self, ops: Backend, prior: Sequence[Floats]) -> None:
        self.ops, self.roots, self.inverses = ops, [], []
        for factor in prior:  # any F with the same F F^T serves, so it is made square
            vectors, stds, _ = np.linalg.svd(factor)
            stds = np.pad(stds, (0, len(vectors) - len(stds)))
            self.roots.append(vectors * stds)
            gains = stds / (stds**2 + (SMALLEST_PRIOR_STD * stds[0]) ** 2)
            self.inverses.append((vectors * gains).T)

    def features(self, phi: Sequence[Floats]) -> Cores:
        merged = self._merged(graphs.FEATURES, prior_root=self.roots, Phi_n=phi)
        return tuple(core.reshape(each.shape) for core, each in zip(merged, phi))

    def whitened(self, w: Cores) -> Cores:
        return self._merged(graphs.WHITENED, prior_inverse=self.inverses, mean=w)

    def unwhitened(self, z: Cores) -> Cores:
        return self._merged(graphs.UNWHITENED, prior_root=self.roots, whitened=z)

    def _merged(self, ladder: Ladder, **trains: Sequence[Floats]) -> Cores:
        with self.ops.at_top_level():
            sites = {name: self.ops.sites(cores) for name, cores in trains.items()}
            return tuple(map(np.asarray, Operands(self.ops, "dp", **sites).train(ladder)))


def smoothed_mean(
    ops: Backend,
    settings: Settings,
    state: State,
    features_of: Callable[[Floats], Sequence[Floats]],
    rows: Measurements,
    sweeps: Sweeps,
) -> Work[Cores]:
    """The cores of the new mean, canonical where the filter's next step needs them."""
    whitening, sizes = Whitening(ops, state.prior), [len(factor) for factor in state.prior]
    is_auto, start = isinstance(sweeps.rank, str), sweeps.start or tuple(state.mean)
    wanted = inner_ranks(start) if sweeps.rank is None or is_auto else sweeps.rank
    ranks = clipped_ranks(wanted, sizes, "rank")
    shapes = [factor.shape for factor in state.prior]
    require_room(*core_shapes(replace(settings, mean_rank=ranks[1:-1]), shapes), settings.block)
    z = whitening.whitened(start)

    def whitened_features(X: Floats) -> Work[list[Floats]]:
        features = [np.empty((len(X), size)) for size in sizes]
        for first in range(0, len(X), FEATURE_ROWS):
            part = slice(first, first + FEATURE_ROWS)
            for whole, new in zip(features, _whitened_features(whitening, features_of(X[part]))):
                whole[part] = new
            yield
        return features

    # Each turn's rows join those that the mean stands in for, so every row counts once.
    n_turns = -(-len(rows.y) // _rows_per_turn(sizes, max(*ranks, is_auto * rank_choice.HIGHEST)))
    masses = (a := settings.forgetting) ** np.arange(len(rows.y), 0.0, -1)
    is_all = len(rows.y) == state.n_rows
    remembered = int(state.n_rows) if a == 1 else a * (1 - a ** int(state.n_rows)) / (1 - a)
    behind = 0.0 if is_all else remembered - masses.sum()
    if a < 1:
        aged = yield from as_of_now(ops, a, whitened_features, None if is_all else z, *rows)
        rows = Measurements(rows.X, *aged)
    for turn in range(n_turns):
        X, y, noise = (column[turn::n_turns] for column in rows)
        features = yield from whitened_features(X)
        problem, mass = Problem(features, y, 1 / noise), masses[turn::n_turns].sum()
        if (share := mass / (mass + max(behind, 0.0))) < 1:
            absent = 0.0 if sweeps.start else 1 - masses.sum() / remembered
            problem = _with_stand_in(ops, problem, z, share, absent)
        if is_auto and not turn:
            z = yield from rank_choice.at_chosen_ranks(ops, problem, z)
            ranks = (1, *inner_ranks(z), 1)
        most = sweeps.most or (None if share == 1 or n_turns > 1 else 1)
        z = yield from converged(ops, problem, resized(z, ranks), most, sweeps.is_brisk)
        behind += mass
        del features, problem

    mean = whitening.unwhitened(z)
    return canonical(mean, settings.canonical_site(len(mean), int(state.n_rows)))


def _whitened_features(whitening: Whitening, phi: Sequence[Floats]) -> list[Floats]:
    """Padded to a length of which there are few, since each length has plans of its own."""
    count = len(phi[0])
    spare = (0, 2 ** (count - 1).bit_length() - count), (0, 0)
    return [site[:count] for site in whitening.features([np.pad(site, spare) for site in phi])]


def _with_stand_in(
    ops: Backend, problem: Problem, z: Cores, share: float, absent: float
) -> Problem:
    """`absent` is the share of rows that are in no turn. They may lie where the given ones do not,
    and a correction must not run free there. So its prior variance is less than the function's:
    halfway, on a log scale, to that of the present errors."""
    features, y, weights, _ = problem
    present = values(ops, z, features)
    prior = float(weights @ squared_norms(features))
    errors = max(float(weights @ (y - present) ** 2), len(y))
    stiffness = np.sqrt(max(absent * prior / errors, 1.0))
    return Problem(features, present + share * (y - present), weights / share / stiffness, z)


def _rows_per_turn(sizes: Sequence[int], rank: int) -> int:
    per_row = 2 * sum(sizes) + rank * (len(sizes) + max(sizes))
    least = TILE_ROWS * per_row + 12 * rank**2 * sum(sizes)
    require_memory(least, f"Smoothing at rank {rank}", "Lower the rank")
    return max(min(WORKING_FLOATS, limit_in_bytes() // FLOAT_BYTES // 2) // per_row, TILE_ROWS)
