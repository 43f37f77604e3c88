"""What a choice of ranks costs in accuracy and buys in time, on a sample of the data."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis, labels_of
from tnkalman.estimators.inputs import check_options
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.filters.filter import Filter
from tnkalman.filters.reference.exact import ExactFilter
from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.metrics import coverage, rmse
from tnkalman.pauses import run_to_end
from tnkalman.reading import matching_order, read_table
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import choose_prior
from tnkalman.regression.prediction.train import build_basis
from tnkalman.tables import table
from tnkalman.validation import as_targets, integer, require_finite


class RankResult(NamedTuple):
    """One filter's scores on the held-out rows.

    Attributes:
        ranks: The pair (mean_rank, sqrt_rank), or "exact".
        rmse: The root mean square error.
        gap: The root mean square distance from the exact filter's mean.
        coverage: The share of the targets that the 95% intervals hold.
        ms_per_row: The time that an update took for each row, in milliseconds.
    """

    ranks: str | tuple[Any, Any]
    rmse: float
    gap: float
    coverage: float
    ms_per_row: float


class RankReport(list[RankResult]):
    """A list of results that prints as a table. `plotting.plot_rank_report` draws it."""

    def __repr__(self) -> str:
        return str(table(("ranks", "RMSE", "gap to exact", "95% coverage", "ms a row"), self))


@on_one_blas_thread
def rank_report(
    X: ArrayLike,
    y: ArrayLike,
    ranks: Sequence[tuple[Any, Any]] = ((5, 1), (10, 2), (20, 4), (30, 6)),
    *,
    basis: Basis | None = None,
    noise_variance: float | None = None,
    max_rows: int = 1000,
    random_state: Any = 0,
    **settings: Any,
) -> RankReport:
    """Compare ``TNSRKF`` filters of several ranks with an ``ExactFilter``, on your own data.

    Each filter learns four fifths of a sample of the rows, and is scored on the rest.

    Args:
        X: The inputs, of shape (rows, inputs).
        y: The targets, of shape (rows,).
        ranks: The pairs (mean_rank, sqrt_rank) to try.
        basis: The filters' basis. None chooses one as ``TensorGPRegressor`` would, and subtracts
            the trend from ``y``.
        noise_variance: The filters' noise variance. It is fitted if it and ``basis`` are None.
        max_rows: The most rows in the sample.
        random_state: A seed or a ``RandomState`` for the sample.
        **settings: Further arguments for each ``TNSRKF``. The default ``method`` is "potter".

    Returns:
        A list that prints as a table, and that ``plot_rank_report`` draws. It has a result for the
        exact filter, and then one for each pair. A result has ``ranks``, ``rmse``, ``gap`` (the RMS
        distance from the exact mean), ``coverage`` (of the 95% intervals) and ``ms_per_row``.

    Raises:
        ValueError: If there are fewer than 10 rows, a value is not finite, ``ranks`` does not list
            pairs, or a ``basis`` comes without its ``noise_variance``.

    Example:
        >>> from tnkalman.estimators import rank_report
        >>> random = np.random.default_rng(0)
        >>> X = random.uniform(-2, 2, (60, 2))
        >>> y = np.sin(X.sum(axis=1)) + 0.1 * random.normal(size=60)
        >>> exact, low, high = rank_report(X, y, ranks=[(1, 1), (4, 4)])
        >>> high.ranks, high.gap < low.gap
        ((4, 4), True)
    """
    X, labels, *_ = read_table(X, "X")
    if basis and (order := matching_order(labels, [labels_of(basis)], "X")) is not None:
        X = X.take(order, axis=1)
    require_finite(X, "X")
    y, noise = as_targets(read_table(y, "y").values, len(X)), noise_variance
    if any(not isinstance(pair, Sequence) or len(pair) != 2 for pair in ranks):
        raise ValueError(f"ranks must list pairs (mean_rank, sqrt_rank), got {ranks!r}")
    sample = check_random_state(random_state).permutation(len(X))[: integer(max_rows, "max_rows")]
    if len(sample) < 10:
        raise ValueError(f"a rank report needs at least 10 rows, got {len(sample)}")
    test, train = np.split(sample, [len(sample) // 5])
    unexpressed = np.zeros(len(test))
    if basis is None:
        options = check_options(TensorGPRegressor(noise_variance=noise).get_params(), X.shape[1])
        rows = Rows.table(X[train], y[train])
        prior = run_to_end(
            choose_prior(rows, options._replace(warmup=rows.size + 1), None, False, 0)
        )
        trend = prior.linear_trend.fit_slopes(rows) if prior.kernel.slope else prior.linear_trend
        noise = prior.kernel.noise + prior.kernel.rough
        basis = build_basis(trend, prior.kernel, noise, X, options, keeps_all_axes=True)
        unexpressed, y = basis.residual_variance(X[test]), y - trend.at(X)
    elif noise is None:
        raise ValueError("a basis needs its noise_variance too")

    settings = {"method": "potter"} | settings
    filters: list[tuple[Any, Filter]] = [("exact", ExactFilter(basis, noise))]
    filters += [(tuple(pair), TNSRKF(basis, noise, *pair, **settings)) for pair in ranks]
    report, means = RankReport(), []
    for name, kf in filters:
        kf.update(X[train[:2]], y[train[:2]])  # planning and compiling are not part of a row's time
        start = time.perf_counter()
        kf.update(X[train[2:]], y[train[2:]])
        ms = 1e3 * (time.perf_counter() - start) / (len(train) - 2)
        mean, variance = kf.predict(X[test])
        means.append(mean)
        covered = coverage(y[test], mean, variance + unexpressed, noise)
        report.append(RankResult(name, rmse(y[test], mean), rmse(means[0], mean), covered, ms))
    return report
