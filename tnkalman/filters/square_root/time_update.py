"""The time update w <- A w and P <- A P A^T + N N^T, and forgetting, which is a case of it.

The new square root is [A L, N]: N's columns go beside L's in the centre core, ALS fits that wide
train, and its columns are cut again.
"""

from collections.abc import Sequence

from tnkalman.backends import Array, Backend, Number, Sites
from tnkalman.filters.dynamics import Factors
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.truncation import compress, fit_each
from tnkalman.graphs import catalog
from tnkalman.graphs.operands import Operands
from tnkalman.trains.center import pad_columns, with_core


def propagate(
    ops: Backend, settings: Settings, state: State, transition: Sites, noise_sqrt: Sites
) -> State:
    """A is the Kronecker product of `transition`, of shapes (I_d, I_d), and N that of
    `noise_sqrt`, of the prior factors' shapes and in the state's scale."""
    operands = side_by_side(ops, settings, state, noise_sqrt)
    operands.trains["transition"] = transition
    targets = catalog.MEAN_TIME_UPDATE, catalog.SQRT_TIME_UPDATE
    mean, wide = fit_each(settings, targets, operands, state.n_rows)
    return state._replace(mean=mean, sqrt=compress(ops, settings, wide, like=state.sqrt))


def forget(ops: Backend, settings: Settings, state: State) -> State:
    """w <- sqrt(a) w and P <- a P + (1 - a) P_0."""
    wide = forgotten_but_wide(ops, settings, state, settings.forgetting)
    return wide._replace(sqrt=compress(ops, settings, wide.sqrt, like=state.sqrt))


def forgotten_but_wide(ops: Backend, settings: Settings, state: State, a: Number) -> State:
    """With A = sqrt(a) I the mean only shrinks, which needs no sweep."""
    operands = for_forgetting(ops, settings, state, a)
    (wide,) = fit_each(settings, [catalog.FORGETTING], operands, state.n_rows)
    center = settings.center_of(len(wide))
    mean = with_core(ops, state.mean, center, operands.scalars["kept"] * state.mean[center])
    return state._replace(mean=mean, sqrt=wide)


def for_forgetting(ops: Backend, settings: Settings, state: State, a: Number) -> Operands:
    operands = side_by_side(ops, settings, state, state.prior)
    operands.scalars.update(kept=a**0.5, renewed=(1 - a) ** 0.5)
    return operands


def side_by_side(ops: Backend, settings: Settings, state: State, noise_sqrt: Sites) -> Operands:
    """The operands w, [L, 0] and [0, N]."""
    center = settings.center_of(len(state.sqrt))
    core, factor = state.sqrt[center], noise_sqrt[center]
    shifted = pad_columns(ops, factor[..., None], core.shape[2], 0)[..., 0]
    return Operands(
        ops,
        mean=state.mean,
        sqrt=with_core(ops, state.sqrt, center, pad_columns(ops, core, 0, factor.shape[1])),
        noise_sqrt=with_core(ops, noise_sqrt, center, shifted),
    )


def prepare_dynamics(
    ops: Backend,
    settings: Settings,
    state: State,
    transition: Sequence[Array],
    noise_sqrt: Sequence[Array],
) -> tuple[Factors, Factors]:
    """The noise's factors in the shapes and the scale of the state's prior, with the same N N^T."""
    if not settings.gains_columns:
        raise ValueError(
            "a time update adds columns to the square root, and Potter's method keeps no room for "
            'them. Make the filter with method="augmented", or with forgetting below 1'
        )
    fitted = []
    for site, (factor, prior) in enumerate(zip(noise_sqrt, state.prior)):
        if factor.shape[1] > len(factor):
            factor = ops.triangle(factor.T).T
        if (spare := prior.shape[1] - factor.shape[1]) < 0:
            raise ValueError(
                f"noise_sqrt at site {site} needs {factor.shape[1]} columns, but the square root "
                f"has room for {prior.shape[1]} there. Give that site's prior factor more "
                "columns; they may be zero"
            )
        scale = 1.0 if state.scales is None else state.scales[site]
        fitted.append(ops.xp.pad(factor, ((0, 0), (0, spare))) / scale)
    return tuple(transition), tuple(fitted)
