"""What a choice of ranks costs in accuracy and buys in time, on a sample of the data."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from tnkalman.backends.threads import on_one_blas_thread
from tnkalman.bases.protocol import Basis
from tnkalman.estimators.inputs import check_options
from tnkalman.estimators.regressor import TensorGPRegressor
from tnkalman.filters.checkpoints import Filter
from tnkalman.filters.reference.exact import ExactFilter
from tnkalman.filters.square_root.tnsrkf import TNSRKF
from tnkalman.metrics import coverage, rmse
from tnkalman.pauses import finished
from tnkalman.reading import read_table
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import choose_prior
from tnkalman.regression.prediction.train import build_basis
from tnkalman.tables import table
from tnkalman.validation import as_targets, integer, require_finite


class RankResult(NamedTuple):
    ranks: str | tuple[Any, Any]
    """(mean_rank, sqrt_rank), or "exact"."""
    rmse: float
    gap: float
    """The root mean square distance from the exact filter's mean."""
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
    """Compare TNSRKFs of these (mean_rank, sqrt_rank) with an `ExactFilter`.

    Each learns four fifths of a sample of the rows and is scored on the rest. Without a `basis`
    and its `noise_variance`, both are chosen as `TensorGPRegressor` would, and its trend is taken
    out of y. `settings` go to each `TNSRKF`; the method defaults to Potter's.
    """
    X = read_table(X, "X").values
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
        prior = finished(choose_prior(rows, options._replace(warmup=rows.size + 1), None, False, 0))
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
