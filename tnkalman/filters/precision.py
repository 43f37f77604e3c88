"""Keeps a variance's digits when it is tiny beside the prior's, and warns where float64 cannot.

The train v = L^T phi has the ranks of L. Once a wide prior has met a precise sensor, v is the small
difference of large terms, and contracting it with itself squares the rounding: half of the digits
are lost, as they are in a filter that holds the covariance. Making v's cores orthonormal first lets
the terms cancel before they are squared. That costs a QR at each site, so it is done only for rows
whose variance is far below the largest that the filter has met.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tnkalman.backends import NUMPY, Array, Backend, Number, Shape, Sites
from tnkalman.backends.ordering import cached_for_each_optimizer
from tnkalman.errors import warn
from tnkalman.graphs import catalog
from tnkalman.graphs.block_catalog import ORTHONORMAL_FEATURES
from tnkalman.graphs.column import column
from tnkalman.graphs.ladder import Ladder
from tnkalman.graphs.operands import Operands
from tnkalman.validation import Floats

UPDATE_FLOOR, PREDICTION_FLOOR = 1e-7, 1e-10
"""The shares of the largest variance below which v is made orthonormal. An update needs that
sooner than a prediction, because its errors stay in the state and add up."""
SQRT_RANGE, COVARIANCE_RANGE = 1e22, 1e11
"""The ratios of the prior's variance to an innovation's up to which results stay within about a
hundredth of a standard deviation: if only square roots are formed, and if a covariance is."""


def accurate_covariance(operands: Operands, ladder: Ladder, floor: Number) -> Array:
    """The number of a ladder v^T v, for one row, a batch of rows or all pairs in a block.

    Where a row's variance is below `floor`, its v is made orthonormal, and stays so in `operands`.
    """
    ops, plain = operands.ops, operands.number(ladder)
    is_lost = (plain.diagonal() if ladder.indices else plain) < floor
    has_lost = ops.xp.count_nonzero(is_lost) > 0
    if ops is NUMPY and not has_lost:
        return plain
    name = ladder.parts[-1].name
    before = operands.trains[name]

    def recompute() -> tuple[Sites, Array]:
        v = _orthonormal(ops, ops.constant(before), is_lost)
        trains = operands.trains | {name: v}
        return v, Operands(ops, operands.batched, **trains).number(ladder)

    operands.trains[name], accurate = ops.cond(has_lost, recompute, lambda: (before, plain))
    # QR has no derivative where v is short of rank. The plain contraction's is the same function's.
    return ops.constant(accurate) + (plain - ops.constant(plain))


def _orthonormal(ops: Backend, v: Sites, is_chosen: Array) -> Sites:
    """The same trains in cores of the same shapes. Those of the chosen rows are orthonormal from
    the left, but for an equal share each of the train's norm."""
    count = is_chosen.size
    steps = [_qr_step(ops, (count, *shape[-3:])) for shape in ops.shapes(v)]
    norms, frames = ops.scan(steps, ops.xp.ones((count, 1, 1)), v)
    shape = (*is_chosen.shape, 1, 1, 1)
    share, is_chosen = norms.reshape(shape) ** (1 / len(steps)), is_chosen.reshape(shape)

    def chosen(frame: Array, core: Array) -> Array:
        return ops.xp.where(is_chosen, share * frame, core)

    return ops.map([chosen] * len(steps), frames, v)


@cached_for_each_optimizer(256)
def _qr_step(ops: Backend, shape: Shape) -> Callable[[Array, Array], tuple[Array, Array]]:
    """For cores of shape (rows, R, J, R'): takes in the triangle from the left and passes on the
    next. A bond that is wider than its core can fill is padded with zeros."""
    ladder, xp, (count, *_, bond) = ORTHONORMAL_FEATURES, ops.xp, shape
    half = ops.bind(column(ladder, ladder.tensors, (shape,), shape[1:], True).half)

    def step(triangle: Array, core: Array) -> tuple[Array, Array]:
        q, r = xp.linalg.qr(half(triangle, core.reshape(shape)).reshape(count, bond, -1).mT)
        signs = xp.where(xp.linalg.diagonal(r) < 0, -1.0, 1.0)[:, None]
        widths = (0, 0), (0, 0), (0, bond - q.shape[-1])
        return xp.pad(r.mT * signs, widths), xp.pad(q * signs, widths).reshape(core.shape)

    return step


def prior_variance(prior_factors: Sequence[Floats], features: Sequence[Floats]) -> float:
    """phi^T P_0 phi, for one row with features of shape (I_d,)."""
    sqrt = tuple(factor[None, :, :, None] for factor in prior_factors)
    operands = Operands(NUMPY, sqrt=sqrt, phi=tuple(features))
    return float(operands.number(catalog.PREDICTIVE_VARIANCE))


def warn_if_unresolved(prior: Number, innovation: Number, limit: float, remedy: str = "") -> None:
    """Warn if a row's prior variance is more than `limit` times its innovation's variance."""
    if np.isfinite(prior) and prior > limit * innovation:
        warn(
            f"The prior's variance is over {limit:.0e} times the noise's, which this filter cannot "
            "resolve in float64: its means and variances may be wrong. Narrow the prior or raise "
            f"noise_variance{remedy and ', or '}{remedy}.",
            RuntimeWarning,
        )
