"""The basis and ranks that suit a fitted prior."""

import warnings
from collections.abc import Sequence

import numpy as np

from tnkalman.bases.mercer import MercerBasis
from tnkalman.estimators.model import Options, Prior
from tnkalman.trains.canonical import clipped_ranks
from tnkalman.validation import Floats

MISSED_SHARE_OF_NOISE = 0.1
NOTABLE_SHARE = 0.02
MARGIN_SHARE = 0.1
MARGIN_POINTS = 10
TOTAL_BASIS, LEAST_MAX_BASIS = 200, 32
MEAN_RANK = 30
SQRT_RANKS = 24, 16, 12, 8, 6, 5, 4
FLOPS_PER_ROW = 1.2e7


def choose_basis(prior: Prior, X: Floats, options: Options) -> MercerBasis:
    """Enough features that the variance which they miss is small beside the noise."""
    missed = MISSED_SHARE_OF_NOISE * prior.noise_variance / prior.signal_variance / X.shape[1]
    basis = MercerBasis(
        _with_margins(X, prior.lengthscale),
        prior.lengthscale,
        prior.signal_variance,
        kernel=prior.kernel,
        tolerance=options.basis_tolerance or min(missed, 1e-3),
        max_basis=options.max_basis or max(TOTAL_BASIS // X.shape[1], LEAST_MAX_BASIS),
    )
    unexpressed = basis.residual_variance(X[:1000]).mean()
    if unexpressed > max(prior.noise_variance, NOTABLE_SHARE * prior.signal_variance):
        warnings.warn(
            f"The basis, of {basis.n_basis} features, cannot express "
            f"{unexpressed / prior.signal_variance:.0%} of the kernel's variance, which is more "
            "than the noise. The intervals allow for it. For better predictions raise max_basis "
            "or choose a smoother kernel.",
            stacklevel=2,
        )
    return basis


def choose_sqrt_rank(sizes: Sequence[int]) -> int:
    """The highest rank within a budget of operations, which grow as its sixth power."""

    def flops(rank: int) -> int:
        ranks = clipped_ranks(rank, [size**2 for size in sizes], "sqrt_rank")
        widest = max(ranks)  # an environment has its fourth power of entries, however small I is
        sites = zip(ranks, sizes, ranks[1:])
        return 50 * widest**4 + sum(i * (a * b) ** 2 * (10 * a * b + 4 * i) for a, i, b in sites)

    return next((rank for rank in SQRT_RANKS if flops(rank) <= FLOPS_PER_ROW), SQRT_RANKS[-1])


def _with_margins(X: Floats, lengthscale: Floats) -> Floats:
    """A stream outgrows the range of its first rows, so the basis reaches a little further."""
    low, high = X.min(axis=0), X.max(axis=0)
    reach = np.where(high > low, np.minimum((high - low) / 2, 3 * lengthscale), lengthscale)
    steps = np.linspace(0, 1, MARGIN_POINTS + 1)[1:, None] * reach
    copies = max(round(MARGIN_SHARE * len(X) / (2 * MARGIN_POINTS)), 1)
    return np.vstack([X, *[low - steps, high + steps] * copies])
