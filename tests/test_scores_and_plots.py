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


def test_the_residual_plot_shows_a_missing_lag():
    pytest.importorskip("matplotlib")
    u, noise = np.random.default_rng(0).normal(size=(2, 2000))
    residuals = noise + np.roll(noise, 1) + np.roll(u, 3)
    own, with_input = plotting.plot_residuals(residuals, np.r_[np.nan, np.zeros(1999)], u).axes
    assert_close(own.lines[0].get_ydata()[:3], [1 / 3, 0, 0], 0.2)
    lags, values = with_input.lines[0].get_data()
    assert lags[values.argmax()] == 3 and values.max() == pytest.approx(3**-0.5, abs=0.05)
    assert own.patches[0].get_height() == pytest.approx(2 * 1.96 / 1999**0.5, rel=1e-3)
    assert len(plotting.plot_residuals(residuals, 0 * u).axes) == 1
    with pytest.raises(ValueError, match="2000 samples"):
        plotting.plot_residuals(residuals, 0 * u, u[1:])


def test_the_plots_of_a_functions_answers_show_the_draws_quantiles():
    from scipy import stats

    kf, inputs = tk.TNSRKF(tk.HilbertBasis(2, 4, 1.0, 1.0, 2.0), 0.1), [stats.uniform(-1, 2)] * 2
    kf.update([[0.0, 0.5], [0.5, -0.5]], [1.0, 0.0])
    draws = kf.sample_functions(21)
    indices = draws.sobol(inputs)
    (ax,) = tk.plotting.plot_sobol(indices, names=["flow", "head"], level=0.9).axes
    ordered = np.sort(np.vstack([indices.first_order, indices.total_order]))
    ends = np.array([line[:, 1] for bars in ax.collections for line in bars.get_segments()])
    assert np.allclose([bar.get_height() for bar in ax.patches], ordered[:, 10])
    assert np.allclose(ends, ordered[:, [1, 19]])
    assert not tk.plotting.plot_sobol(kf.mean_function().sobol(inputs)).axes[0].collections

    curves = draws.partial_dependence(0, grid := [0.5, -0.5, 0.0], inputs)
    (ax,) = tk.plotting.plot_partial_dependence(grid, curves, level=0.9).axes
    assert np.allclose(ax.lines[0].get_ydata(), np.sort(curves)[[1, 2, 0], 10])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        np.sort(curves)[:, 19].max()
    )
    with pytest.raises(ValueError, match="a row for each value"):
        tk.plotting.plot_partial_dependence(grid, curves.T)
    with pytest.raises(ValueError, match="the 2 inputs"):
        tk.plotting.plot_sobol(indices, names=["flow"])
