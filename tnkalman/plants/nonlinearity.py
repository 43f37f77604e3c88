"""One output's nonlinearity in a long record: a smoothed train on learnt axes.

The axes let it read more lags than a small GP can afford, since a plant's nonlinearity often
depends on only a few combinations of them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tnkalman.backends import NUMPY
from tnkalman.bases.mercer import MercerBasis, feature_slopes
from tnkalman.bases.slopes import along_sites
from tnkalman.likelihood.kernel import Kernel
from tnkalman.pauses import run_to_end
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import guess_prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.train import Train
from tnkalman.scales import center_and_scale
from tnkalman.trains.canonical import canonical
from tnkalman.trains.least_squares import Problem, solve_by_sweeps
from tnkalman.trains.sums import TrainSum
from tnkalman.trains.tangent import slopes_in_cores
from tnkalman.validation import Floats

OPTIONS = Options(criterion="blocked_cv", trend="none", max_basis=16)
TUNING_STEPS, FILTER_ROWS = 600, 2048
SMALLEST_EIGENVALUE = 1e-3
"""The floor on the eigenvalues in whitening the lags, as a share of the largest."""
EDGE_SHARE = 0.005
MISFIT = 0.2
"""The share of the kernel's rough term that is noise to the train."""


class Nonlinearity(NamedTuple):
    offset: Floats
    axes: Floats
    basis: MercerBasis
    """Its inputs are (X - offset) @ axes."""
    edges: Floats
    """The rows' extent on each axis. Beyond it the features go on straight, where a GP's would
    fade."""
    cores: tuple[Floats, ...]
    """The cores of the whitened weights, whose prior is N(0, I)."""

    @classmethod
    def start(
        cls, X: Floats, residuals: Floats, kernel: Kernel, n_sites: int, rank: int
    ) -> "Nonlinearity":
        """Start a train on the kernel's leading axes. The filter gives its first cores."""
        offset = X.mean(axis=0)
        leading = np.linalg.svd((X - offset) @ kernel.axes, full_matrices=False)[2][:n_sites]
        axes = kernel.axes @ leading.T
        rows = Rows.table((X - offset) @ axes, residuals)
        trend, kernel = (
            guess_prior(rows, OPTIONS).linear_trend,
            kernel._replace(axes=np.eye(axes.shape[1])),
        )
        # Ranks for each bond keep all the sites.
        options = OPTIONS._replace(mean_rank=(rank,) * (axes.shape[1] - 1))
        train = Train.at_prior(trend, kernel, MISFIT * kernel.rough, rows, options)
        sample = np.random.RandomState(0).permutation(len(X))[:FILTER_ROWS]
        kf = run_to_end(train.learn(rows.take(sample))).filter
        assert isinstance(kf.basis, MercerBasis)
        stds = [root.diagonal()[:, None] for root in kf.basis.prior_factors()]
        edges = np.quantile(rows.X, [EDGE_SHARE, 1 - EDGE_SHARE], axis=0)
        return cls(offset, axes, kf.basis, edges, tuple(map(np.divide, kf.mean.cores, stds)))

    def smooth(self, X: Floats, residuals: Floats, noise: float) -> "Nonlinearity":
        """Fit the cores, and give them equal norms so that a tuning step acts alike on each."""
        problem = Problem(self._features(X), residuals, np.full(len(X), 1 / noise))
        first, *others = canonical(run_to_end(solve_by_sweeps(NUMPY, problem, self.cores, 2)), 0)
        share = max(float(np.linalg.norm(first)), 1e-100) ** (1 / len(self.cores))
        return self._replace(
            cores=(first / share ** len(others), *(share * core for core in others))
        )

    def __call__(self, X: Floats) -> Floats:
        return TrainSum.of(self.cores).values_in_tiles(self._features(X))[:, 0]

    def gradient(self, X: Floats) -> Floats:
        return self._slopes_along_axes(X) @ self.axes.T

    @property
    def n_weights(self) -> int:
        return self.axes.size + sum(core.size for core in self.cores)

    def slopes_in_weights(self, X: Floats) -> Floats:
        """The Jacobian in the axes, and then in the cores."""
        in_axes = (X - self.offset)[..., None] * self._slopes_along_axes(X)[:, None]
        return np.hstack(
            [in_axes.reshape(len(X), -1), slopes_in_cores(self.cores, self._features(X))]
        )

    def move(self, step: Floats) -> "Nonlinearity":
        arrays = self.axes, *self.cores
        steps = np.split(step, np.cumsum([array.size for array in arrays[:-1]]))
        axes, *cores = (array + each.reshape(array.shape) for array, each in zip(arrays, steps))
        return self._replace(axes=axes, cores=tuple(cores))

    def _features(self, X: Floats) -> list[Floats]:
        inside = np.clip(u := (X - self.offset) @ self.axes, *self.edges)
        features = self.basis.features(inside)
        if (beyond := (u - inside).T[..., None]).any():
            features = [
                site + far * slopes
                for site, far, slopes in zip(features, beyond, feature_slopes(self.basis, inside))
            ]
        return self._whiten(features)

    def _slopes_along_axes(self, X: Floats) -> Floats:
        inside = np.clip((X - self.offset) @ self.axes, *self.edges)
        sections = TrainSum.of(self.cores).sections(self._features(X))
        return along_sites(self._whiten(feature_slopes(self.basis, inside)), sections)[..., 0]

    def _whiten(self, features: Iterable[Floats]) -> list[Floats]:
        return [site * root.diagonal() for site, root in zip(features, self.basis.prior_factors())]


def _whitening(X: Floats) -> tuple[Floats, Floats]:
    """The offset and the ZCA whitening, which stays nearest to the lags themselves."""
    offset, scale = center_and_scale(X)
    spreads, directions = np.linalg.eigh(np.atleast_2d(np.cov((X - offset) / scale, rowvar=False)))
    spreads = np.maximum(spreads, SMALLEST_EIGENVALUE * max(spreads[-1], 1.0))
    return offset, directions / np.sqrt(spreads) @ directions.T / scale[:, None]


def tune_kernel(X: Floats, residuals: Floats) -> Kernel:
    """Return a kernel whose axes are tuned to the linear part's residuals."""
    offset, whitening = _whitening(X)
    rows = Rows.table((X - offset) @ whitening, residuals)
    prior = guess_prior(rows, OPTIONS)
    prior = prior._replace(units=prior.units._replace(features=np.ones(X.shape[1])))
    tuner = prior.tuner(OPTIONS, rows, prior.linear_trend.points(rows))
    kernel = run_to_end(tuner.tune(tuner.space.typical(), TUNING_STEPS, 0))
    return kernel._replace(axes=whitening @ kernel.axes)
