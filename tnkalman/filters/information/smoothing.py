"""Solves a TNIF's mean again for rows that it has learnt, and calibrates its variance anew."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tnkalman.backends import Backend
from tnkalman.filters.information.components import as_seeds, with_rows
from tnkalman.filters.information.history import ErrorHistory
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.screening import OutlierScreen
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate, fitted_weights, start_for
from tnkalman.filters.information.validation import choose_held_out, errors_on
from tnkalman.filters.smoothing.solving import Measurements, Sweeps, compute_in_pieces, solve_again
from tnkalman.pauses import Work, effort
from tnkalman.trains.canonical import Cores, canonical, inner_ranks
from tnkalman.trains.rank_choice import LEAST_HELD_OUT
from tnkalman.trains.row_term import TILE_ROWS
from tnkalman.validation import Floats

FAINTEST = 1e-30

Features = Callable[[Floats], Sequence[Floats]]


def smooth_estimate(
    ops: Backend,
    settings: InformationSettings,
    before: Estimate,
    features_of: Features,
    rows: Measurements,
    sweeps: Sweeps,
) -> Work[Estimate]:
    """The errors that the filter made no longer describe the mean. So a trial solution leaves some
    rows out, and its errors on those take their place."""
    a, is_all = settings.forgetting, len(rows.y) == before.n_rows
    fading = np.maximum(a ** np.arange(len(rows.y), 0.0, -1), FAINTEST)

    def tiles(fading: Floats) -> Iterator[WhitenedRows]:
        for first in range(0, len(rows.y), TILE_ROWS):
            X, y, noise, own = (column[first : first + TILE_ROWS] for column in (*rows, fading))
            yield WhitenedRows(features_of(X), y, noise, own)

    screen, noises = OutlierScreen(ops, before), []
    for tile in tiles(fading):
        noises.append(screen(tile).noise)
        yield effort()
    rows = rows._replace(noise=np.concatenate(noises))

    def solve(start: Cores, fading: Floats, sweeps: Sweeps) -> Work[Cores]:
        aged = rows._replace(noise=rows.noise / fading)
        mean = yield from solve_again(
            ops, start, lambda X: compute_in_pieces(features_of, X), aged, sweeps, before.n_rows, a
        )
        return canonical(mean, 0)

    start = before.mean
    n_recent = len(rows.y) if a == 1 else min(len(rows.y), settings.most_kept)
    held = choose_held_out(n_recent) + len(rows.y) - n_recent
    if not len(held):
        return before._replace(mean=(yield from solve(start, fading, sweeps)))

    without = fading.copy()
    without[held] = FAINTEST
    tested = WhitenedRows.new(features_of(rows.X[held]), rows.y[held], rows.noise[held])
    # A train with more entries than there are rows would not unlearn the ones that are left out.
    restarts = is_all and sum(core.size for core in start) > len(rows.y)
    trial = yield from solve(start_for(tested, start) if restarts else start, without, sweeps)
    if is_all and not restarts and sweeps.most is None:  # only then does going on from it no harm
        start = trial
    mean = yield from solve(start, fading, sweeps._replace(rank=inner_ranks(trial)))

    def calibrate(trial: Estimate) -> Work[ErrorHistory]:
        """Held-out rows that all lie in a rest say less than the filter's own errors."""
        errors = yield from errors_on(ops, trial, tested)
        is_telling = len(before.history.thin(errors, 0).errors) >= LEAST_HELD_OUT
        return errors if is_telling else before.history

    history = yield from calibrate(before._replace(mean=trial))
    if not is_all:
        return before._replace(mean=mean, history=history)

    # The components are made anew, as the rows' noise was inflated for a poorer fit.
    components, excess = as_seeds(before.components), history.excess()
    for tile in tiles(without):
        components = with_rows(
            ops.host, components, tile.features, fitted_weights(tile, mean, excess), TILE_ROWS
        )
        yield effort()
    history = yield from calibrate(before._replace(mean=trial, components=components))
    weights = fitted_weights(tested._replace(fading=fading[held]), mean, excess)
    components = with_rows(ops.host, components, tested.features, weights, TILE_ROWS)
    return before._replace(mean=mean, components=components, history=history)
