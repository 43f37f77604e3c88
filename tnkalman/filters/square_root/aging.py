"""With forgetting, rows measured earlier weights. This restates them as measurements of today's.

A row of age k saw sqrt(a)^k of today's weights. The rest is noise to it, which it shares with the
rows near it. For the latest rows that is solved exactly. Older ones are taken to be independent,
and noisier for it.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from tnkalman.backends import Backend
from tnkalman.graphs.operands import Operands
from tnkalman.graphs.smoothing_catalog import KERNEL
from tnkalman.limits import require_memory
from tnkalman.pauses import Work
from tnkalman.trains.canonical import Cores
from tnkalman.trains.least_squares import values
from tnkalman.trains.norms import squared_norms
from tnkalman.validation import Floats

EXACT_ROWS = 2048
INDEPENDENT_EVERY = 100
"""A row is taken to share its error with one in this many of the rows that have come since."""
FAINTEST = 1e-30


def discount_rows(
    ops: Backend,
    a: float,
    features_of: Callable[[Floats], Work[Sequence[Floats]]],
    center: Cores | None,
    X: Floats,
    y: Floats,
    noise: Floats,
) -> Work[tuple[Floats, Floats]]:
    """The targets and their noise. `features_of` gives whitened features, and `center` is the
    mean that the rows before these leave, if there were any."""
    age, prior = np.arange(len(y), 0.0, -1), np.empty(len(y))
    for stop in range(len(y), 0, -EXACT_ROWS)[::-1]:
        latest = slice(max(stop - EXACT_ROWS, 0), stop)
        features = yield from features_of(X[latest])
        prior[latest] = squared_norms(features)
    kept = np.maximum(a**age, FAINTEST)
    aged_noise = (noise + (1 - kept) * prior * (1 + age / INDEPENDENT_EVERY)) / kept
    targets, ages = y / np.sqrt(kept), age[latest]

    require_memory(5 * len(ages) ** 2, "Smoothing with forgetting", "Give fewer rows")
    with ops.at_top_level():
        kernel = np.asarray(Operands(ops, Psi=ops.sites(features)).number(KERNEL))
    covariance = kernel * a ** (abs(ages[:, None] - ages) / 2)
    covariance += np.diag(noise[latest] + 1e-12 * prior[latest])
    root = cho_factor(covariance, overwrite_a=True, check_finite=False)
    base, fading = 0.0 if center is None else values(ops, center, features), a ** (ages / 2)
    dual = fading * cho_solve(root, y[latest] - fading * base, check_finite=False)
    # Today's exact mean is sum_n dual_n Psi_n, and a ridge regression on these targets gives it.
    targets[latest] = base + kernel @ dual + aged_noise[latest] * dual
    return targets, aged_noise
