"""The TNIF's graphs as `Network`s with a filter's tensors, and a step on which to count them."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tangent_space import TangentSpace
from tnkalman.filters.smoothing import networks
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.graphs import catalog, smoothing_catalog
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.wiring import placeholder
from tnkalman.trains.canonical import canonical
from tnkalman.validation import Floats

_SWEEP = [
    ladder
    for ladder in smoothing_catalog.LADDERS
    if ladder not in (smoothing_catalog.KERNEL, smoothing_catalog.WHITENED)
]
LADDERS = {
    ladder.name: ladder
    for ladder in (catalog.PREDICTIVE_MEAN, catalog.MEAN_NORM, *graphs.LADDERS, *_SWEEP)
}
_OF_ONE_SITE = (
    graphs.GRAM,
    graphs.MOMENTS,
    graphs.ROTATION,
    graphs.SITE_VARIANCE,
    graphs.BOND_VARIANCE,
    graphs.FEATURE_VARIANCE,
)


def live_network(
    estimate: Estimate,
    whitening: Whitening,
    ladder: Ladder,
    features: Sequence[Floats],
    y: Floats | None,
    site: int,
    backend: str,
) -> Network:
    """A graph of one column shows that of `site`. In `component_moments`, each row counts once in
    each component, and `waiting_kernel` is between the first row and all of them."""
    z, psi = estimate.mean, whitening.features(features)
    masses, moments = estimate.components.in_use()
    if ladder in _SWEEP:
        return networks.whitened_network(whitening, z, ladder, features, y, site, backend)
    scalars = {"m": masses, "r": np.ones((len(psi[0]), len(masses)))}
    if ladder in _OF_ONE_SITE:
        cores = TangentSpace.of(NUMPY, z, estimate.components).operands_at(site, psi) | {
            "moments": moments[site],
            "moments_frame": placeholder(moments[site].shape),
            "gram_frame": placeholder(moments[site].shape[1:]),
        }
        column = {name: [core] for name, core in cores.items()}
        return Network(ladder, column, scalars, 0 if ladder.frame else None, "dp", backend)
    trains = {
        **dict.fromkeys(("mean", "whitened"), z),
        **dict.fromkeys(("moments", "other_moments"), moments),
        **dict.fromkeys(("phi", "psi"), tuple(each[0] for each in psi)),
        "mean_frame": canonical(z, site),
        "Psi": tuple(psi),
    }
    return Network(ladder, trains, scalars, site if ladder.frame else None, "dp", backend)


def trial_step(
    ops: Backend,
    settings: InformationSettings,
    posterior: InformationPosterior,
    whitening: Whitening,
) -> None:
    """Predict and learn a full block of random rows, as past the stream's start."""
    random, count = np.random.RandomState(0), settings.full_block
    sizes = [len(root) for root in whitening.roots]
    features = whitening.features([random.standard_normal((count, size)) for size in sizes], ops)
    rows = WhitenedRows.new(features, random.standard_normal(count), np.ones(count))
    estimate = posterior.estimate._replace(kept=rows.first(0), n_rows=settings.most_kept)
    InformationPosterior.of(NUMPY, estimate, ()).advance(ops, settings, rows)
