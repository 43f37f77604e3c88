from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_close
from scipy.stats import norm

import tnkalman as tk
from tnkalman import plotting

Y, MEAN, VARIANCE = np.array([1.0, 2.0, 6.0]), np.array([1.0, 3.0, 2.0]), np.array([1.0, 2.0, 3.0])


def test_scores():
    assert tk.rmse(Y[:, None], MEAN) == pytest.approx((17 / 3) ** 0.5)
    assert_close(
        tk.nll(Y, MEAN, VARIANCE, 0.5), -norm.logpdf(Y, MEAN, (VARIANCE + 0.5) ** 0.5).mean()
    )
    summed = tk.nll(Y, MEAN, VARIANCE, reduction="sum")
    assert_close(summed, -norm.logpdf(Y, MEAN, VARIANCE**0.5).sum())
    assert [tk.coverage(Y, MEAN, VARIANCE, level=p) for p in (0.1, 0.95, 0.99)] == [1 / 3, 2 / 3, 1]


def test_scores_refuse_what_has_no_score():
    with pytest.raises(ValueError, match="one shape"):
        tk.rmse(Y, MEAN[:2])
    with pytest.raises(ValueError, match="variance must be positive"):
        tk.nll(Y, MEAN, -VARIANCE)


def test_plots_show_the_numbers():
    pytest.importorskip("matplotlib")
    (ax,) = plotting.plot_predictions(Y, MEAN, [1, 1, 1], x=[2, 0, 1]).axes
    assert list(ax.lines[1].get_ydata()) == [3, 2, 1]
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(4.96, abs=1e-3)

    (ax,) = plotting.plot_learning_curve([np.nan, *Y], [0, *MEAN], window=2).axes
    assert_close(ax.lines[0].get_xydata(), [[3, 0.5**0.5], [4, 8.5**0.5]])

    y = np.random.default_rng(0).normal(size=20_000)
    levels, shares = plotting.plot_calibration(y, 0 * y, 0.5 + 0 * y).axes[0].lines[1].get_data()
    assert_close(shares, 2 * norm.cdf(0.5 * norm.ppf(0.5 + levels / 2)) - 1, 0.02)

    report = [SimpleNamespace(ranks=(k, 1), rmse=1.0 / k, ms_per_row=k) for k in (4, 1, 2)]
    assert_close(
        plotting.plot_rank_report(report).axes[0].lines[1].get_xydata(), [[1, 1], [2, 0.5]]
    )
    with pytest.raises(ValueError, match="one length"):
        plotting.plot_predictions(Y, MEAN, [1.0])
