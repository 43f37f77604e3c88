"""The graphs of a smoothing sweep as `Network`s, and what they cost."""

from collections.abc import Mapping, Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Shape
from tnkalman.backends.tally import Tally
from tnkalman.filters.inspection import StepCost
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.graphs import smoothing_catalog as graphs
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.wiring import placeholder
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import Cores, canonical
from tnkalman.trains.least_squares import Problem, solve_by_sweeps, values
from tnkalman.trains.row_term import TILE_ROWS
from tnkalman.trains.tangent import design_factors
from tnkalman.validation import Floats, integer

TRIED_ROWS = 8 * TILE_ROWS


def whitened_network(
    whitening: Whitening,
    z: Cores,
    ladder: Ladder,
    features: Sequence[Floats],
    y: Floats | None,
    site: int,
    backend: str,
) -> Network:
    """The Gram matrix and the design are the site's, and the rotation is shown with U = I."""
    psi = whitening.features(features)
    errors = np.ones(len(psi[0])) if y is None else y - values(NUMPY, z, psi)
    trains: dict[str, Sequence[Array]] = {
        "prior_root": whitening.roots,
        "prior_inverse": whitening.inverses,
        "rotation": [np.eye(len(root)) for root in whitening.roots],
        "mean": whitening.unwhiten(z),
        "mean_frame": canonical(z, site),
        "whitened": z,
        "center": z,
        "Phi_n": features,
        "Psi": psi,
        "train": z,
        "frame": canonical(z, site),
    }
    trains["left_half"], trains["right_side"] = zip(*design_factors(canonical(z, site), psi))
    return _network(ladder, trains, errors, site, backend)


def from_shapes(
    ladder: Ladder,
    mean: Sequence[Shape],
    n_rows: int,
    site: int,
    backend: str,
) -> Network:
    n_rows, sizes = integer(n_rows, "n_rows"), [size for _, size, _ in mean]
    square, tall = [(i, i) for i in sizes], [(n_rows, i) for i in sizes]
    shapes: dict[str, Sequence[Shape]] = {
        **dict.fromkeys(("prior_root", "prior_inverse", "rotation"), square),
        **dict.fromkeys(("mean", "mean_frame", "whitened", "center", "train", "frame"), mean),
        **dict.fromkeys(("Phi_n", "Psi"), tall),
        "left_half": [(n_rows, left, size) for left, size, _ in mean],
        "right_side": [(n_rows, right) for *_, right in mean],
    }
    trains = {name: [placeholder(shape) for shape in each] for name, each in shapes.items()}
    return _network(ladder, trains, placeholder((n_rows,)), site, backend)


def count_sweep_cost(prior: Sequence[Floats], mean: Cores, n_rows: int) -> StepCost:
    """Counted on random rows. Past a few thousand, it goes on in proportion."""

    def count_flops(count: int) -> dict[str, int]:
        tally, random = Tally(), np.random.RandomState(0)
        whitening = Whitening(prior)
        phi = [random.standard_normal((count, len(factor))) for factor in prior]
        problem = Problem(
            whitening.features(phi, tally), random.standard_normal(count), np.ones(count)
        )
        start = whitening.whiten(mean, tally)
        whitening.unwhiten(run_to_end(solve_by_sweeps(tally, problem, start, 1)), tally)
        return dict(tally.flops.most_common())

    by_row = {ladder.name for ladder in graphs.LADDERS if ladder.indices}
    factor = max(n_rows / TRIED_ROWS, 1)
    flops = count_flops(min(n_rows, TRIED_ROWS))
    return StepCost(
        {name: round(n * (factor if name in by_row else 1)) for name, n in flops.items()}
    )


def _network(
    ladder: Ladder, trains: Mapping[str, Sequence[Array]], errors: Array, site: int, backend: str
) -> Network:
    if ladder is graphs.GRAM:
        factor = trains["Psi"][site]
        trains, site = {"factor": [factor], "gram_frame": [placeholder(factor.shape[1:] * 2)]}, 0
    elif ladder is graphs.SITE_DESIGN:
        trains = {tensor: [trains[tensor][site]] for tensor in ladder.tensors}
    return Network(ladder, trains, {"r": errors}, site if ladder.frame else None, backend)
