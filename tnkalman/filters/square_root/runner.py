"""Gathers a stream's rows into whole steps, and runs those on numpy or compiled by jax."""

from typing import Any

from tnkalman.backends import NUMPY
from tnkalman.filters import precision
from tnkalman.filters.dynamics import Factors
from tnkalman.filters.prediction import Prediction
from tnkalman.filters.square_root import step, time_update
from tnkalman.filters.square_root.block_step import Block
from tnkalman.filters.square_root.state import Settings, State
from tnkalman.filters.square_root.waiting import Posterior, empty_block, join_blocks
from tnkalman.filters.streaming import NO_ROWS
from tnkalman.validation import Floats


def advance(
    backend: str, settings: Settings, posterior: Posterior, new: Block
) -> tuple[Posterior, Block, Prediction]:
    """Take the waiting rows and some leading new ones.

    It returns the posterior after them, the rows that it took, and their predictions.
    """
    n_steps = (posterior.n_waiting + len(new.y)) // settings.block
    if backend == "jax" and n_steps > 1:
        # The last step goes alone, so that the state before it is at hand for `discarded`.
        n_steps = min(n_steps - 1, import_compiled().STEPS_PER_CALL)
    else:
        n_steps = 1
    rows = join_blocks(posterior.waiting, new, n_steps * settings.block)
    if len(rows.y) < settings.block:
        after = Posterior(posterior.trains, rows)
        return after, rows, Prediction(*(m[: len(rows.y)] for m in after.see(settings).prediction))
    trains, made = _run_steps(backend, settings, posterior.trains, rows)
    no_rows = empty_block(trains.prior) if posterior.n_waiting else posterior.waiting
    return Posterior(trains, no_rows), rows, made


def propagate(
    backend: str, settings: Settings, trains: State, transition: Factors, noise_sqrt: Factors
) -> State:
    if backend == "jax":
        return import_compiled().propagate(settings, trains, transition, noise_sqrt)
    return time_update.propagate(NUMPY, settings, trains, transition, noise_sqrt)


def warn_if_unresolved(settings: Settings, trains: State, rows: Block, variance: Floats) -> None:
    """A block forms the covariance of its rows, which has half the range of a square root."""
    innovation = variance + rows.noise[: len(variance)]
    row, peak = innovation.argmin(), trains.peak_variance
    if settings.block == 1:
        limit, remedy = precision.SQRT_RANGE, ""
    else:
        limit, remedy, peak = precision.COVARIANCE_RANGE, "use block=1", max(peak, variance.max())
    if peak > limit * innovation[row]:  # it spares most rows the cost of the prior's variance
        prior = precision.prior_variance(trains.prior, [site[row] for site in rows.features])
        precision.warn_if_unresolved(prior, innovation[row], limit, remedy)


def import_compiled() -> Any:
    """It imports jax, so it waits until a filter runs on jax."""
    from tnkalman.filters.square_root import compiled

    return compiled


def _run_steps(
    backend: str, settings: Settings, trains: State, rows: Block
) -> tuple[State, Prediction]:
    """Take whole steps, and predict the rows of those that left a finite state."""
    if backend == "jax":
        return import_compiled().advance(settings, trains, rows)
    after, made = step.step(NUMPY, settings, trains, *step.arguments(rows))
    finite = step.is_finite(NUMPY, settings, after)
    return after, Prediction(made.mean.ravel(), made.variance.ravel()) if finite else NO_ROWS
