"""How an update is brought back to the filter's ranks and columns (lines 3 to 5 of Algorithm 1)."""

from collections.abc import Sequence

from tnkalman.backends import Array, Backend, Sites
from tnkalman.filters.square_root.state import Settings
from tnkalman.graphs.ladder import Target
from tnkalman.graphs.operands import Operands
from tnkalman.trains.als import fit, round_trip
from tnkalman.trains.center import compress_columns, with_core


def fit_each(
    settings: Settings, targets: Sequence[Target], operands: Operands, n_rows: Array
) -> list[Sites]:
    """Fit a train to each target, for a state that has learnt `n_rows`.

    With a centre core, a sweep goes to both ends and back. Without one it goes from one end to
    the other, and the next step's sweep returns.
    """
    for target in targets:
        for ladder in target.ladders:
            operands.compute_parts(ladder)

    def along(*route: int) -> list[Sites]:
        options = route, settings.sweeps, settings.tolerance
        return [fit(target, operands, *options) for target in targets]

    n_sites = len(operands.trains["sqrt"])
    if settings.gains_columns:
        return along(*round_trip(settings.center_of(n_sites), n_sites))
    at_first_site, last = settings.canonical_site(n_sites, n_rows) == 0, n_sites - 1
    return operands.ops.cond(at_first_site, lambda: along(0, last), lambda: along(last, 0))


def compress(ops: Backend, settings: Settings, sqrt: Sites, like: Sites) -> Sites:
    """Bring the centre core back to the columns of `like`, and clear the spare one."""
    center = settings.center_of(len(sqrt))
    width = ops.shapes(like)[center][2]
    keep = width - (settings.method == "augmented")
    return with_core(ops, sqrt, center, compress_columns(ops, sqrt[center], keep, width))
