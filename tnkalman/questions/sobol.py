"""The moments of a function, and the shares of its variance in its ANOVA decomposition."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from tnkalman.backends.ordering import current_optimizer, with_own_optimizer
from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.errors import warn
from tnkalman.graphs.function_catalog import MAIN_EFFECT, MEAN
from tnkalman.questions.marginals import Marginals
from tnkalman.questions.squares import Squares, mean_squares
from tnkalman.trains.sums import TrainSum
from tnkalman.validation import Floats

LEAST_RESOLVED, WELL_RESOLVED = 30.0, 3000.0
"""A variance below so many times its rounding error is taken for none, or is worth a warning."""
LEAST_VARIATION = 1e-13
"""A standard deviation below this share of the mean is only the rounding of y."""


class MeanAndVariance(NamedTuple):
    """What `TrainFunction.moments` gives. For draws, each is an array with a value for each.

    Attributes:
        mean: The function's mean over its inputs.
        variance: Its variance over them.
    """

    mean: Floats
    variance: Floats


class SobolIndices:
    """What `TrainFunction.sobol` gives: shares of the function's variance.

    For draws, each array has one more axis, the last.

    Attributes:
        first_order: For each input, the share that it explains alone.
        total_order: For each input, the share that involves it, alone or with others.
    """

    def __init__(
        self, weights: TrainSum, marginals: Marginals, level: float, n_inputs: int, is_single: bool
    ) -> None:
        squares = mean_squares(weights, marginals, with_effects=True)
        mean, variance = _moments(weights, marginals, squares)
        _require_variance(mean + level, variance, squares.rounding)
        self._weights, self._marginals, self._variance = weights, marginals, variance
        self._n_inputs, self._is_single = n_inputs, is_single
        self._optimizer = current_optimizer()
        pairs = zip(main_effects(weights, marginals), marginals.covariances)
        first = np.array([np.vecdot(effect.T, effect.T @ C) for effect, C in pairs])
        self.first_order = self._by_input(first, marginals.inputs)
        self.total_order = self._by_input(squares.total_effects, marginals.inputs)

    @cached_property
    @on_one_blas_thread
    @with_own_optimizer
    def second_order(self) -> Floats:
        """For each pair of inputs, the share that they explain together and neither does alone.

        It is a symmetric matrix with zeros on its diagonal. Its time grows with the square of the
        number of inputs, so it is computed when it is first read.
        """
        inputs, means, covariances, _ = self._marginals
        shares = np.zeros((len(means), len(means), self._weights.n_functions))
        for d in range(len(means) - 1):
            for e, effect in enumerate(self._weights.pair_sections(means, d), d + 1):
                by_function = np.moveaxis(effect, -1, 0)
                spread = covariances[d] @ by_function @ covariances[e]
                shares[d, e] = shares[e, d] = (by_function * spread).sum(axis=(1, 2))
        return self._by_input(shares, np.ix_(inputs, inputs))

    def _by_input(self, of_sites: Floats, places: Any) -> Floats:
        """The variances of the sites as shares. A site without an input goes to a spare place."""
        n_axes = of_sites.ndim - 1
        shares = np.zeros((self._n_inputs + 1,) * n_axes + of_sites.shape[-1:])
        shares[places] = np.clip(of_sites / self._variance, 0.0, 1.0)
        shares = shares[(slice(-1),) * n_axes]
        return shares[..., 0] if self._is_single else shares

    def __repr__(self) -> str:
        return f"SobolIndices(first_order={self.first_order!r}, total_order={self.total_order!r})"


def moments(weights: TrainSum, marginals: Marginals) -> MeanAndVariance:
    squares = mean_squares(weights, marginals, with_effects=False)
    found = _moments(weights, marginals, squares)
    if (squares.rounding > WELL_RESOLVED * np.finfo(float).eps * squares.mean_square).any():
        _warn_if_unresolved(found.variance, squares.rounding)
    return found


def main_effects(weights: TrainSum, marginals: Marginals) -> Iterator[Floats]:
    """For each site, the function averaged over all other inputs, as a coefficient for each of the
    site's features: shape (I_d, functions)."""
    means = [mean[None] for mean in marginals.means]
    return (effect[0] for effect in weights.sections(means, MAIN_EFFECT))


def _moments(weights: TrainSum, marginals: Marginals, squares: Squares) -> MeanAndVariance:
    mean = weights.values([mean[None] for mean in marginals.means], ladder=MEAN)[0]
    return MeanAndVariance(mean, np.maximum(squares.mean_square - mean**2, 0.0))


def _require_variance(mean: Floats, variance: Floats, rounding: Floats) -> None:
    if (variance <= LEAST_RESOLVED * rounding + (LEAST_VARIATION * mean) ** 2).any():
        raise ValueError(
            "this function has no variance under these inputs, or none that rounding leaves, so "
            "there is none to share among them"
        )
    _warn_if_unresolved(variance, rounding)


def _warn_if_unresolved(variance: Floats, rounding: Floats) -> None:
    if (variance < WELL_RESOLVED * rounding).any():
        warn(
            "This function's variance is a small difference of large terms, so rounding leaves it "
            "fewer than three digits. Take the mean off y, or raise the filter's noise_variance."
        )
