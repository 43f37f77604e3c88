"""A step in which rows of infinite noise are padding, for batches of one shape under jax."""

from tnkalman.backends import Array, Backend, Sites
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import step
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.truncation import fit_each
from tnkalman.graphs import catalog
from tnkalman.graphs.ladder import Target
from tnkalman.graphs.operands import Operands

VAST_NOISE = 1e300
"""This noise stands in for infinity, which would give 0 times infinity in the update."""
UNCHANGED = (
    Target("mean", ((+1, catalog.MEAN_PROJECTION),)),
    Target("sqrt", ((+1, catalog.COVARIANCE_TERM_1),)),
)


def padded_step(
    ops: Backend, settings: Settings, state: State, features: Sites, y: Array, noise: Array
) -> tuple[State, Prediction]:
    """Take a step as `step.step` does, on rows that may be padding. A row of padding is predicted,
    but not learnt or counted, and nothing is forgotten for it. Its target may be anything, and
    features that are not finite count as 0."""
    xp = ops.xp
    is_real = xp.asarray(noise != xp.inf)

    def finite(site: Array) -> Array:
        return xp.where(is_real[..., None] | xp.isfinite(site), site, 0.0)

    features = ops.map([finite] * len(features), features)
    rows = Block(features, xp.where(is_real, y, 0.0), xp.where(is_real, noise, VAST_NOISE))
    if settings.block == 1:
        after, made = step.step(ops, settings, state, *rows)
    else:
        after, made = step.step_on_block(ops, settings, state, rows, is_real)
        if not settings.gains_columns:
            after = _restore_canonical_site(ops, settings, state.n_rows, after)
    return ops.cond(is_real.any(), lambda: after, lambda: state), made


def _restore_canonical_site(
    ops: Backend, settings: Settings, n_before: Array, state: State
) -> State:
    """The count of rows says at which end the trains' centre is. A sweep has moved it, so if the
    real rows were too few to change that end, the trains are swept back."""

    def swept_back() -> State:
        operands = Operands(ops, mean=state.mean, sqrt=state.sqrt)
        mean, sqrt = fit_each(settings, UNCHANGED, operands, n_before + settings.block)
        return state._replace(mean=mean, sqrt=sqrt)

    before, now = (settings.canonical_site(len(state.mean), n) for n in (n_before, state.n_rows))
    return ops.cond(before == now, swept_back, lambda: state)
