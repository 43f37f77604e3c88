"""Solves a TNSRKF's mean again for rows that it has learnt. Its square root stays as it is."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from tnkalman.backends import Backend
from tnkalman.filters.smoothing.solving import (
    Measurements,
    Sweeps,
    compute_in_pieces,
    ranks_for,
    solve_again,
)
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.filters.square_root.aging import discount_rows
from tnkalman.filters.square_root.state import Settings, State, core_shapes, require_room
from tnkalman.pauses import Work
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.validation import Floats


def smooth_mean(
    ops: Backend,
    settings: Settings,
    state: State,
    features_of: Callable[[Floats], Sequence[Floats]],
    rows: Measurements,
    sweeps: Sweeps,
) -> Work[Cores]:
    """The cores of a TNSRKF's new mean, canonical where its next step needs them."""
    whitening, n_rows = Whitening(state.prior), int(state.n_rows)
    z = whitening.whiten(tuple(state.mean))
    resizing = replace(settings, mean_rank=ranks_for(z, sweeps)[1:-1])
    require_room(*core_shapes(resizing, [factor.shape for factor in state.prior]), settings.block)

    def whitened_features(X: Floats) -> Work[list[Floats]]:
        return compute_in_pieces(lambda part: whitening.features(features_of(part)), X)

    if (a := settings.forgetting) < 1:
        center = None if len(rows.y) == n_rows else z
        aged = yield from discount_rows(ops, a, whitened_features, center, *rows)
        rows = Measurements(rows.X, *aged)
    z = yield from solve_again(ops, z, whitened_features, rows, sweeps, n_rows, a)
    return canonical(whitening.unwhiten(z), settings.canonical_site(len(z), n_rows))
