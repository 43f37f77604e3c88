"""What a step's truncations discard. No update needs this."""

from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY, Sites
from tnkalman.filters.square_root import block_step, step
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.time_update import forget
from tnkalman.filters.square_root.truncation import compress, fit_each
from tnkalman.graphs import catalog
from tnkalman.graphs.operands import Operands


class Discarded(NamedTuple):
    """The share of its squared norm that each result lost, from 0 (to about 1e-15) to 1."""

    mean: float
    """The share lost in fitting the mean's update."""
    sqrt: float
    """The share lost in fitting the square root's update. Its squared norm is the
    covariance's trace."""
    columns: float
    """The share lost in cutting the centre core's columns (Algorithm 2). It is 0 for
    Potter's method."""
    forgetting: float
    """The share lost in the time update. It is 0 without forgetting."""


def measure_losses(settings: Settings, state: State, rows: Block) -> Discarded:
    """Redo a step, and weigh each fit against its target. A fit is a projection, so what it
    lacks in squared norm is its squared error. With gains G, the targets weigh

        |w + G z|^2 = |w|^2 + 2 z^T G^T w + z^T G^T G z        |L|^2 - trace(S^-1 G^T G)
    """
    if settings.block > 1:
        seen = block_step.see(NUMPY, settings, state, rows)
        operands = block_step.observe(NUMPY, settings, state, rows, seen, settings.block)
        graphs, z = block_step.graphs(settings), operands.scalars["z"]
        gains, overlap = operands.number(graphs.gain_norm), operands.number(graphs.gain_overlap)
    else:
        operands, _ = step.observe(NUMPY, settings, state, *step.arguments(rows))
        z = operands.factor(catalog.GAIN_PROJECTION)
        gains, overlap = operands.number(catalog.GAIN_NORM), operands.number(catalog.GAIN_OVERLAP)
    before = operands.trains
    whole_mean = _weight(before["mean"]) + np.vdot(z, 2 * overlap + np.dot(gains, z))
    whole_sqrt = _weight(before["sqrt"]) - np.vdot(gains, operands.scalars["inverse_S"])

    mean, fitted = fit_each(settings, step.targets(settings), operands, state.n_rows)
    sqrt = fitted
    if settings.method == "augmented":
        sqrt = compress(NUMPY, settings, fitted, like=state.sqrt)
    return Discarded(
        mean=_share_lost(_weight(mean), whole_mean),
        sqrt=_share_lost(_weight(fitted), whole_sqrt),
        columns=_share_lost(_weight(sqrt), _weight(fitted)),
        forgetting=_lost_in_forgetting(settings, state, before["sqrt"], sqrt),
    )


def _lost_in_forgetting(settings: Settings, state: State, before: Sites, after: Sites) -> float:
    """`before` and `after` are the square root on either side of the measurement update."""
    if settings.forgetting == 1:
        return 0.0
    a, prior = settings.forgetting**settings.block, _weight(block_step.prior_train(NUMPY, state))
    if settings.block == 1:
        renewed = forget(NUMPY, settings, state._replace(sqrt=after)).sqrt
        return _share_lost(_weight(renewed), a * _weight(after) + (1 - a) * prior)
    # A block forgets first, and cuts its columns last.
    in_fit = _share_lost(_weight(before), a * _weight(state.sqrt) + (1 - a) * prior)
    in_cut = _share_lost(_weight(compress(NUMPY, settings, after, like=state.sqrt)), _weight(after))
    return in_fit + (1 - in_fit) * in_cut


def _weight(cores: Sites) -> float:
    if cores[0].ndim == 3:
        return float(Operands(NUMPY, mean=cores).number(catalog.MEAN_NORM))
    return float(Operands(NUMPY, sqrt=cores).number(catalog.SQRT_NORM))


def _share_lost(kept: float, whole: float) -> float:
    return float(max(1 - kept / whole, 0.0)) if whole > 0 else 0.0
