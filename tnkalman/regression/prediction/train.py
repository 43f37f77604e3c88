"""The train: a smoothed TNSRKF that learns the trend's residuals, on a kernel's own axes or on a
learnt prior."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from tnkalman.bases.learnt import LearntBasis
from tnkalman.bases.mercer import MercerBasis, capped_basis
from tnkalman.bases.protocol import Basis
from tnkalman.bases.reach import shortfall
from tnkalman.filters.blockwise import smooth_copy
from tnkalman.filters.filter import quiet_copy
from tnkalman.filters.smoothing.solving import Sweeps
from tnkalman.filters.square_root.tnsrkf import TNSRKF, with_mean
from tnkalman.likelihood.kernel import Kernel, variance_from_missing
from tnkalman.pauses import Work, effort
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import LinearTrend
from tnkalman.regression.options import Options
from tnkalman.trains.canonical import Cores
from tnkalman.validation import Floats

LEAST_RANK, MOST_RANK, ROWS_PER_RANK = 8, 28, 1200
MOST_SITES, MOST_SITES_AT_FIRST, LEAST_SPREAD = 12, 8, 0.02
"""An axis along which the rows spread over less than that many length scales is left out."""
FLOOR, ROWS_AT_FLOOR = 0.5, 10_000
"""Learnt axes get this share of the typical ones added. Tuning sees only what the nearest rows
show, and gives up on a faint effect that all the rows together would resolve."""
FREEDOM_PER_SQUARED_SITE = 5
"""The basis may miss what the train errs by anyway, which is about the noise times its degrees of
freedom over the count of rows."""
TOTAL_BASIS, LEAST_MAX_BASIS = 128, 16
LANDMARKS_PER_LENGTHSCALE, LEAST_LANDMARKS, MOST_LANDMARKS = 4, 32, 200
MARGIN = 0.15
"""A stream outgrows the range of its rows so far, so the basis reaches further by this share."""
BLOCKS = {1: 64, 2: 16, 3: 16}
"""The block length for each square root rank, since a block costs that rank's sixth power times its
length a row."""
PIECE_ROWS = 1024
"""The rows that are learnt or evaluated between two pauses."""


class MeanFunction(Protocol):
    """What the rest of the model needs of a train. An old checkpoint's posterior is one too."""

    @property
    def filter(self) -> TNSRKF | None:
        """The filter that holds its mean."""

    def __call__(self, X: Floats) -> Floats:
        """The train's estimate of y."""

    def gradient(self, X: Floats) -> Floats:
        """That estimate's slope in each column of X."""

    def answers_after(self, n_rows: int) -> Any:
        """A function that gives the whole model's answers once it has this many rows, or None."""


class Train(NamedTuple):
    linear_trend: LinearTrend
    noise: float
    """The noise variance of a row of weight 1."""
    misfit: float
    """The variance of what the train leaves to the nearest rows, which is noise to it."""
    filter: TNSRKF
    root_is_current: bool = True
    """Whether the filter's square root has learnt what its mean has. Only `filter_` needs that."""

    @classmethod
    def at_prior(
        cls, trend: LinearTrend, kernel: Kernel, misfit: float, rows: Rows, options: Options
    ) -> "Train":
        noise = kernel.noise * rows.typical_share + misfit
        lists_ranks = bool(np.ndim(options.mean_rank) or np.ndim(options.sqrt_rank))
        basis = build_basis(trend, kernel, noise, rows.X, options, keeps_all_axes=lists_ranks)
        rank = options.mean_rank or choose_rank(rows.size)
        return cls(trend, kernel.noise, misfit, make_filter(basis, noise, rank, options))

    @property
    def has_learnt_prior(self) -> bool:
        return isinstance(self.filter.basis, LearntBasis)

    def share_beyond_range(self, X: Floats) -> Floats:
        """The share of y's variance that a learnt basis misses at each row."""
        basis = self.filter.basis
        assert isinstance(basis, LearntBasis)
        missed = shortfall(basis, self.linear_trend.encoding(X)[0]).variance
        return np.minimum(missed / basis._spread**2, 1.0)

    def __call__(self, X: Floats) -> Floats:
        z = self.linear_trend.encoding(X)[0]
        return self.linear_trend.at(z) + self.filter.mean_function()(z)

    def gradient(self, X: Floats) -> Floats:
        encoding = self.linear_trend.encoding
        slopes = self.filter.mean_function().gradient(encoding(X)[0])
        return encoding.slopes_in_inputs(X, self.linear_trend.slopes + slopes)

    def learn(self, rows: Rows) -> Work["Train"]:
        """Learn the rows with the filter alone, without smoothing."""
        kf, (z, y, noise) = quiet_copy(self.filter), self._table(rows)
        size = PIECE_ROWS * kf.settings.block // BLOCKS[1]
        for part in (slice(start, start + size) for start in range(0, rows.size, size)):
            kf.update(z[part], y[part], noise_variance=noise[part])
            yield effort()
        return self._replace(filter=kf)

    def learn_and_smooth(
        self, rows: Rows, swept: Rows, options: Options, sweeps: int | None = None
    ) -> Work["Train"]:
        """Count the rows as learnt, and fit the `swept` ones by sweeps. A kernel's rank keeps pace
        with the rows.

        The sweeps start from the present mean. The filter's steps run only if there is none yet, or
        if they must make it forget.
        """
        has_mean = bool(self.filter.n_rows) and self.filter.settings.forgetting == 1
        if has_mean:
            train = self.counting(self.filter.n_rows + rows.size)
        else:
            train = yield from self.learn(rows)
        kf = train.filter
        rank = None if options.mean_rank or self.has_learnt_prior else choose_rank(kf.n_rows)
        kf = yield from smooth_copy(kf, *self._table(swept), Sweeps(rank, sweeps, True, has_mean))
        return train._replace(filter=kf)

    def counting(self, n_rows: int, mean: Cores | None = None) -> "Train":
        """The train with a mean that stands for this many rows. By default the mean stays as it is.
        The square root lacks the further rows, unless it would have forgotten them anyway."""
        kf = with_mean(self.filter, mean or tuple(self.filter.state.mean), n_rows)
        return self._replace(filter=kf, root_is_current=kf.settings.forgetting < 1)

    def whole_filter(self, kept: Rows) -> TNSRKF:
        """The filter with a square root that has learnt the rows too. The `kept` rows stand for
        all that the mean has learnt."""
        if self.root_is_current or not kept.size:
            return self.filter
        kf, (z, y, noise) = self.filter, self._table(kept)
        blank = TNSRKF(kf.basis, kf.noise_variance, **vars(kf.settings), backend=kf.backend)
        blank = quiet_copy(blank)
        blank.update(z, y, noise_variance=noise * min(kept.size / kf.n_rows, 1.0))
        return with_mean(blank, tuple(kf.state.mean), kf.n_rows)

    def answers_after(self, n_rows: int) -> None:
        return None

    def _table(self, rows: Rows) -> tuple[Floats, Floats, Floats]:
        z, missing_variance = self.linear_trend.encoding(rows.X)
        noise, basis = rows.known + rows.share * self.noise + self.misfit, self.filter.basis
        if missing_variance.size:
            if isinstance(basis, LearntBasis):  # a feature is taken to matter over its whole spread
                signal, axes = basis._spread**2, np.diag(1 / self.linear_trend.encoding.scale)
            else:
                assert isinstance(basis, MercerBasis) and basis.axes is not None
                signal, axes = basis.signal_variance, basis.axes
            noise += missing_variance @ self.linear_trend.slopes**2
            noise += signal * variance_from_missing(missing_variance, axes)
        return z, rows.y - self.linear_trend.at(z), noise


def make_filter(basis: Basis, noise: float, mean_rank: Any, options: Options) -> TNSRKF:
    n_bonds, forgetting = len(basis.prior_factors()) - 1, options.forgetting or 1.0
    sqrt_rank = _for_bonds(options.sqrt_rank or 1, n_bonds)
    in_blocks = options.method == "potter" and forgetting > 0.5
    return TNSRKF(
        basis,
        noise,
        _for_bonds(mean_rank, n_bonds),
        sqrt_rank,
        method=options.method,
        doublings=1,
        backend=options.backend,
        forgetting=forgetting,
        block=BLOCKS.get(int(np.max(sqrt_rank, initial=1)), 1) if in_blocks else 1,
    )


def evaluate_train(train: MeanFunction, X: Floats) -> Work[Floats]:
    values = np.empty(len(X))
    for start in range(0, len(X), 4 * PIECE_ROWS):
        values[start : start + 4 * PIECE_ROWS] = train(X[start : start + 4 * PIECE_ROWS])
        yield effort()
    return values


def choose_rank(n_rows: int) -> int:
    """The rank grows in steps of four, since each new rank has plans of its own."""
    return int(np.clip(4 * round(n_rows / ROWS_PER_RANK / 4), LEAST_RANK, MOST_RANK))


def build_basis(
    trend: LinearTrend,
    kernel: Kernel,
    noise: float,
    X: Floats,
    options: Options,
    keeps_all_axes: bool,
) -> MercerBasis:
    """Build a basis for the kernel's smooth term, with an error below the train's own."""
    center, scale = trend.encoding.center, trend.encoding.scale
    z, axes = trend.encoding(X)[0] - center, kernel.axes
    if np.count_nonzero(axes) > len(axes):  # any rotation has the same kernel
        floor = min(FLOOR * (len(X) / ROWS_AT_FLOOR) ** 0.3, 1.0)
        standard = scale[:, None] * axes
        axes = (
            np.linalg.cholesky(standard @ standard.T + floor**2 / len(axes) * np.eye(len(axes)))
            / scale[:, None]
        )
        axes = axes @ np.linalg.eigh(np.cov(z @ axes, rowvar=False))[1][:, ::-1]
    if not keeps_all_axes:
        spreads = (z @ axes).std(axis=0)
        widest = np.argsort(-spreads, kind="stable")[
            : MOST_SITES if len(X) > ROWS_AT_FLOOR else MOST_SITES_AT_FIRST
        ]
        axes = axes[:, np.sort(widest[: max(np.sum(spreads > LEAST_SPREAD), 1)])]

    # Features cost in proportion to the sample's distinct values, so it is a short table of each
    # axis's quantiles and of even steps over its range.
    u = z @ axes
    spans = np.maximum(np.ptp(u, axis=0), LEAST_SPREAD)
    count = int(np.clip(LANDMARKS_PER_LENGTHSCALE * spans.max(), LEAST_LANDMARKS, MOST_LANDMARKS))
    even = np.linspace(u.min(axis=0) - MARGIN * spans, u.max(axis=0) + MARGIN * spans, count // 2)
    sample = np.vstack([even, np.quantile(u, np.linspace(0.02, 0.98, count // 2), axis=0)])
    n_sites = axes.shape[1]
    missed = FREEDOM_PER_SQUARED_SITE * n_sites**2 / len(X) * noise
    return capped_basis(
        center + sample @ np.linalg.pinv(scale[:, None] * axes) * scale,
        1.0,
        kernel.smooth,
        kernel=kernel.form,
        tolerance=options.basis_tolerance or min(missed / kernel.smooth / n_sites, 1e-3),
        max_basis=options.max_basis or max(TOTAL_BASIS // n_sites, LEAST_MAX_BASIS),
        axes=axes,
    )


def _for_bonds(rank: Any, n_bonds: int) -> Any:
    """Categories can make the sites other than the columns for which ranks were listed."""
    return max(rank, default=1) if np.ndim(rank) and len(rank) != n_bonds else rank
