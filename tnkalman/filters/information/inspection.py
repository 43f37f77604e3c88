"""The TNIF's graphs as `Network`s with a filter's tensors, and a step on which to count them."""

from collections.abc import Sequence

import numpy as np

from tnkalman.backends import NUMPY, Backend
from tnkalman.filters.information.posterior import InformationPosterior
from tnkalman.filters.information.rows import WhitenedRows
from tnkalman.filters.information.settings import InformationSettings
from tnkalman.filters.information.site_covariance import SiteCovariance
from tnkalman.filters.information.step import Estimate
from tnkalman.filters.information.tangent_space import TangentSpace, has_dense_sites, site_moments
from tnkalman.filters.smoothing import networks
from tnkalman.filters.smoothing.whitening import Whitening
from tnkalman.graphs import catalog, smoothing_catalog
from tnkalman.graphs import information_catalog as graphs
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.network import Network
from tnkalman.graphs.wiring import placeholder
from tnkalman.limits import require_memory
from tnkalman.pauses import run_to_end
from tnkalman.trains.canonical import canonical
from tnkalman.trains.stacking import each_site, stack_features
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
_OF_ONE_SITE = graphs.GRAM, graphs.MOMENTS, graphs.CHANGE, *graphs.OF_THE_TANGENT_SPACE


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
    each component. `waiting_kernel` is between the first row and all of them, and the other
    covariances are among all."""
    z, psi = estimate.mean, whitening.features(features)
    masses, moments = estimate.components.in_use()
    if ladder in _SWEEP:
        return networks.whitened_network(whitening, z, ladder, features, y, site, backend)
    scalars = {"m": masses, "r": np.ones((len(psi[0]), len(masses)))}
    if ladder in _OF_ONE_SITE:
        cores = {
            "factor": psi[site],
            "change": np.eye(psi[site].shape[1]),
            "moments": moments[site],
            "moments_frame": placeholder(moments[site].shape),
            "gram_frame": placeholder(moments[site].shape[1:]),
        }
        if ladder in graphs.OF_THE_TANGENT_SPACE:
            cores |= _tangent_operands(estimate, psi, site, ladder is graphs.WHITENING)
        column = {name: [core] for name, core in cores.items()}
        return Network(ladder, column, scalars, 0 if ladder.frame else None, backend)
    trains = {
        **dict.fromkeys(("mean", "whitened"), z),
        **dict.fromkeys(("moments", "other_moments"), moments),
        "phi": tuple(each[0] for each in psi),
        "Psi_m": tuple(each[:1] for each in psi),
        "mean_frame": canonical(z, site),
        "Psi": tuple(psi),
    }
    return Network(ladder, trains, scalars, site if ladder.frame else None, backend)


def _tangent_operands(
    estimate: Estimate, psi: Sequence[Floats], site: int, must_be_dense: bool
) -> dict[str, Floats]:
    """The tensors of the tangent space's graphs at one site, by name. `site_precision` shows the
    dense precision, also where the filter takes only its diagonal."""
    z, (masses, moments) = estimate.mean, estimate.components.in_use()
    frames, is_dense = canonical(z, len(z) - 1), must_be_dense or has_dense_sites(z, masses)
    require_memory(6 * is_dense * z[site].size ** 2, "A dense precision", "Choose a smaller core")
    factors = site_moments(NUMPY, frames, z, moments)[site]
    frame = frames[site] if site < len(z) - 1 else None
    own, space = (
        SiteCovariance.of(NUMPY, masses, factors, frame, is_dense),
        run_to_end(TangentSpace.of(NUMPY, z, estimate.components)),
    )
    bonds = space.at(NUMPY, stack_features(psi).array)[1].bonds
    rows = own.design(NUMPY, bonds[::2][site][None], psi[site][None], bonds[::-2][site][None])
    (roots,), count, size = own.roots(NUMPY, rows), len(psi[site]), z[site].size
    (whitened,) = own._replace(shared=0 * own.shared).roots(NUMPY, rows)
    half, shared = rows.half.reshape(count, -1), own.shared[0]
    left, features, right = (each.reshape(len(each), -1) for each in factors)
    return {
        "eigenvectors": own.rotations.features[0] if own.rotations else np.eye(z[site].shape[1]),
        "right": rows.right[0],
        "half": half,
        "left_moments": left,
        "feature_moments": features,
        "right_moments": right,
        "precision_frame": placeholder((right.shape[1], left.shape[1], features.shape[1])),
        "whitening": own.whitening.reshape(size, -1),
        "design": each_site(NUMPY, graphs.DESIGN, rows.right, half[None]).reshape(count, size),
        "shared": shared.reshape(*shared.shape[:2], -1).mT,
        "grouped_design": whitened.reshape(count, len(shared), -1).swapaxes(0, 1),
        "root": roots,
        "other_root": roots,
        "gain": own.gains(NUMPY, roots[None])[0],
    }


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
    full, _ = InformationPosterior.of(NUMPY, estimate, ()).with_rows(ops, settings, rows)
    if full.is_full(settings):
        InformationPosterior.of(ops, full.absorb_waiting(ops, settings), ())
