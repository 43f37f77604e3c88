"""The basis and ranks that suit a fitted prior."""

from collections.abc import Sequence

import numpy as np

from tnkalman.bases.mercer import MercerBasis
from tnkalman.estimators.model import Options, Prior
from tnkalman.trains.canonical import clipped_ranks
from tnkalman.validation import Floats

MISSED_SHARE_OF_NOISE = 0.1
MARGIN_SHARE = 0.1
MARGIN_POINTS = 10
MEAN_RANK = 30
SQRT_RANKS = 24, 16, 12, 8, 6, 5, 4
FLOPS_PER_ROW = 2.5e7


def choose_basis(prior: Prior, X: Floats, options: Options) -> MercerBasis:
    """Enough features that the variance which they miss is small beside the noise."""
    missed = MISSED_SHARE_OF_NOISE * prior.noise_variance / prior.signal_variance / X.shape[1]
    # The middle of a train has the most room, so the roughest dimensions go there.
    roughest = np.argsort(prior.lengthscale / prior.x_scale, kind="stable")
    return MercerBasis(
        _with_margins(X, prior.lengthscale),
        prior.lengthscale,
        prior.signal_variance,
        kernel=prior.kernel,
        tolerance=options.basis_tolerance or min(missed, 1e-3),
        max_basis=options.max_basis,
        order=[*roughest[1::2][::-1], *roughest[::2]],
    )


def choose_sqrt_rank(sizes: Sequence[int]) -> int:
    """The highest rank within a budget of operations, which grow as its sixth power."""

    def flops(rank: int) -> int:
        ranks = clipped_ranks(rank, [size**2 for size in sizes], "sqrt_rank")
        bonds = zip(ranks, sizes, ranks[1:])
        return sum(
            2 * i * (a * b) ** 2 * (5 * max(a, b) * min(a, b) + 2 * i) + 10 * max(a, b) ** 4
            for a, i, b in bonds
        )

    return next((rank for rank in SQRT_RANKS if flops(rank) <= FLOPS_PER_ROW), SQRT_RANKS[-1])


def _with_margins(X: Floats, lengthscale: Floats) -> Floats:
    """A stream outgrows the range of its first rows, so the basis reaches a little further."""
    low, high = X.min(axis=0), X.max(axis=0)
    reach = np.where(high > low, np.minimum((high - low) / 2, 3 * lengthscale), lengthscale)
    steps = np.linspace(0, 1, MARGIN_POINTS + 1)[1:, None] * reach
    copies = max(round(MARGIN_SHARE * len(X) / (2 * MARGIN_POINTS)), 1)
    return np.vstack([X, *[low - steps, high + steps] * copies])
