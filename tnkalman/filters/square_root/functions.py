"""The weights of a TNSRKF's mean function and of its draws.

With n rows waiting, a function h of the trains' posterior is conditioned on them exactly, by

    h + sum_b Cov(w, y_b) [S^-1 (y - h(X) - e)]_b

For the mean, h is the trains' mean and e is zero. For a draw, both are drawn (Matheron's rule).
With forgetting, the weights at the end are a^(n/2) w + eta, and row t saw a^(t/2) w + rho_t eta and
some further noise; see `block_step`.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve

from tnkalman.backends import NUMPY, Shape, Sites
from tnkalman.filters.square_root import block_step
from tnkalman.filters.square_root.state import Settings, State, apply_scales
from tnkalman.filters.square_root.waiting import Posterior
from tnkalman.graphs.block_catalog import PLAIN, SQRT_DRAWS
from tnkalman.graphs.operands import Operands
from tnkalman.limits import require_memory
from tnkalman.trains.canonical import Cores
from tnkalman.trains.random import DRAW_RANK, random_trains
from tnkalman.trains.sums import Summand, TrainSum
from tnkalman.validation import Floats

MOST_RANK, LEAST_DRAW_RANK = 48, 2
"""A draw's rank is that of L times that of its random train, which shrinks to keep within this."""


def function_weights(
    settings: Settings, posterior: Posterior, count: int, random: np.random.Generator | None
) -> TrainSum:
    """The weights of `count` drawn functions, or without `random` those of the mean."""
    state, a, n = posterior.trains, settings.forgetting, posterior.n_waiting
    kept = [Summand.shared(state.mean, count)]
    kept += [] if random is None else [_draws(random, count, state.sqrt)]
    summands = [each.times(a ** (n / 2)) for each in kept]
    if n:
        summands += _of_waiting_rows(settings, posterior, TrainSum(tuple(kept)), random)
    return TrainSum(tuple(_unscaled(state, each) for each in summands))


def random_columns(random: np.random.Generator, count: int, sqrt: Sequence[Shape]) -> Cores:
    """Random trains z, for which L z has the covariance L L^T."""
    rank = int(np.clip(MOST_RANK // max(shape[0] for shape in sqrt), LEAST_DRAW_RANK, DRAW_RANK))
    size = count * rank**2 * sum(a * (i + j) * b for a, i, j, b in sqrt)
    require_memory(2 * size, f"{count:,} drawn functions", "Draw fewer")
    return random_trains(random, count, [shape[2] for shape in sqrt], rank)


def _draws(random: np.random.Generator, count: int, sqrt: Sites) -> Summand:
    draws = random_columns(random, count, NUMPY.shapes(sqrt))
    return Summand(tuple(Operands(NUMPY, sqrt=sqrt, draws=draws).train(SQRT_DRAWS)), None)


def _of_waiting_rows(
    settings: Settings, posterior: Posterior, before: TrainSum, random: np.random.Generator | None
) -> list[Summand]:
    """What the functions gain from the waiting rows, and from the time that those took."""
    (state, rows), a, n = posterior, settings.forgetting, posterior.n_waiting
    seen, t, count, summands = posterior.see(settings), np.arange(n), before.n_functions, []
    readings = a ** (t[:, None] / 2) * before.values_in_tiles(rows.features)
    if random is not None:
        noise = np.diag(rows.noise)
        if seen.of_prior is not None:
            rho, bridged = block_step.bridge(a, t, n)
            eta = _draws(random, count, block_step.prior_train(NUMPY, state))
            summands.append(eta.times((1 - a**n) ** 0.5))
            readings += rho[:, None] * TrainSum((summands[0],)).values_in_tiles(rows.features)
            noise += bridged * seen.of_prior.number(PLAIN.covariance)[:n, :n]
        variances, directions = np.linalg.eigh(noise)
        readings += directions * np.sqrt(variances.clip(0)) @ random.standard_normal((n, count))
    gains = cho_solve((seen.root[:n, :n], True), rows.y[:, None] - readings)
    summands.append(_gain(seen.operands, a ** ((t[:, None] + n) / 2) * gains))
    if seen.of_prior is not None:
        summands.append(_gain(seen.of_prior, block_step.renewal(a, t[:, None], n) * gains))
    return summands


def _gain(block: Operands, factors: Floats) -> Summand:
    return Summand(
        tuple(core[: len(factors)] for core in block.train(PLAIN.gain_direction)), factors
    )


def _unscaled(state: State, summand: Summand) -> Summand:
    return summand._replace(cores=tuple(apply_scales(state, summand.cores)))
