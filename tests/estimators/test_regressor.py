import copy
import pickle
from functools import cache

import numpy as np
import pytest
from reference import assert_close, assert_same

import tnkalman as tk

pytest.importorskip("sklearn")
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tnkalman.estimators import TensorGPRegressor, rank_report


def table(n_rows, seed=0):
    """Columns in very different units; the last has no effect."""
    random = np.random.default_rng(seed)
    Z = random.uniform(-2, 2, (n_rows, 3))
    y = 50 + np.sin(2 * Z[:, 0]) * Z[:, 1] + 3 * Z[:, 1] + 0.1 * random.normal(size=n_rows)
    return Z * [1e3, 1e-3, 1] + [1e6, 0, 0], y


X, Y = table(400)
X_TEST, Y_TEST = table(500, seed=1)


@pytest.fixture(params=[800, 12], ids=["exact", "nearest rows and train"])
def warmup(request):
    return request.param


@cache
def _fitted(n_rows, **options):
    return TensorGPRegressor(**options).fit(X[:n_rows], Y[:n_rows])


def fitted(n_rows, warmup, kernel="squared_exponential"):
    return copy.copy(_fitted(n_rows, warmup=warmup, kernel=kernel))


def moments(model, rows=X_TEST[:30]):
    return model.predict(rows, return_std=True)


@parametrize_with_checks([TensorGPRegressor()])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@parametrize_with_checks(
    [TensorGPRegressor(warmup=16, mean_rank=3, sqrt_rank=1, max_basis=4, allow_nan=True)]
)
def test_scikit_learn_contract_with_a_train(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
@pytest.mark.slow
def test_accurate_and_honest_with_no_tuning(warmup, kernel):
    model = fitted(400, warmup, kernel)
    mean, std = model.predict(X_TEST, return_std=True, include_noise=True)
    assert model.filter_ is None if warmup == 800 else model.filter_.n_rows == 400
    assert tk.rmse(Y_TEST, mean) < 0.125
    assert 0.9 < tk.coverage(Y_TEST, mean, std**2) < 0.99
    assert 0.005 < model.noise_variance_ < 0.02
    assert model.lengthscale_[2] > 5 * model.lengthscale_[0] / 1e3


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
def test_equals_scikit_learns_gp_when_set_by_hand(call):
    rows, y, noise = X[:150, :2], Y[:150] - 50, np.linspace(0.01, 0.1, 150)
    by_hand = {"lengthscale": [3000, 0.004], "signal_variance": 4.0, "trend": "none"}
    model = TensorGPRegressor(noise_variance=1.0, **by_hand)
    getattr(model, call)(rows, y, noise_variance=noise + 1)
    gp = GaussianProcessRegressor(4.0 * RBF([3000, 0.004]), alpha=noise + 1, optimizer=None)
    expected = gp.fit(rows, y).predict(X_TEST[:20, :2], return_cov=True)
    for found, wanted in zip(model.predict(X_TEST[:20, :2], return_cov=True), expected):
        assert_close(found, wanted, 1e-8 if call == "fit" else 1e-4)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_the_gradient_matches_finite_differences(warmup, kernel):
    model = fitted(150, warmup, kernel)
    model.partial_fit(X[150:160], Y[150:160])  # these rows wait
    rows, steps = X_TEST[:9], 1e-5 * np.diag(X.std(axis=0))
    rises = [model.predict(rows + step) - model.predict(rows - step) for step in steps]
    assert_close(model.predict_gradient(rows) * X.std(axis=0), np.transpose(rises) / 2e-5, 1e-5)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_drawn_functions_have_the_posteriors_moments_and_stay_the_same(warmup, kernel):
    model = fitted(150, warmup, kernel)
    model.partial_fit(X[150:160], Y[150:160])
    rows = np.vstack([X_TEST[:5], X_TEST[0] + [10, 0, 0], X_TEST[1] + [1e4, 0, 0]])
    functions, (mean, covariance) = (
        model.sample_functions(2000),
        model.predict(rows, return_cov=True),
    )
    draws, std = functions(rows), covariance.diagonal() ** 0.5
    assert draws.shape == (7, 2000)
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.1
    assert np.abs(draws.std(axis=1) / std - 1).max() < 0.15
    assert np.abs(np.corrcoef(draws) - covariance / np.outer(std, std)).max() < 0.25
    model.partial_fit(X[160:175], Y[160:175])
    assert_close(functions(rows[::-1]), draws[::-1])
    assert_close(pickle.loads(pickle.dumps(functions))(rows[:1]), draws[:1])


def test_covariance_samples_and_noise_agree_with_the_std(warmup):
    model, rows = fitted(200, warmup), X_TEST[:6] * [1, 3, 1]
    mean, covariance = model.predict(rows, return_cov=True)
    assert_close(covariance.diagonal(), moments(model, rows)[1] ** 2, 1e-7)
    noisy = model.predict(rows, return_std=True, include_noise=True)[1] ** 2
    assert_close(
        noisy, model.predict(rows, return_cov=True, include_noise=True)[1].diagonal(), 1e-7
    )
    assert_close(noisy - covariance.diagonal(), np.full(6, model.noise_variance_), 0.5)
    draws = model.sample_y(rows, 20_000)
    assert_close(draws.mean(axis=1), mean, 1e-3)
    assert_close(np.cov(draws), covariance, 0.05)
    assert_close(np.hstack([moments(model, row[None]) for row in rows]), moments(model, rows))


def test_far_from_the_data_it_returns_to_the_trend_and_the_prior(warmup):
    far = np.array([[1e6, 1.0, 0], [1e6, 2.0, 0]])
    model = fitted(400, warmup)
    assert_close(np.diff(model.predict(far))[0], model.trend_coef_[1], 1e-4)
    assert model.trend_coef_[1] == pytest.approx(3000, rel=0.25)
    assert moments(model, far)[1].min() ** 2 >= model.signal_variance_
    model = TensorGPRegressor(warmup=warmup, trend="none").fit(X, Y)
    assert_close(moments(model, far), [[0, 0], [model.signal_variance_**0.5] * 2], 1e-3)


def test_the_trend_is_dropped_where_it_does_not_help():
    assert not TensorGPRegressor().fit(X, np.cos(X[:, 2] * 3)).trend_coef_.any()


def test_intervals_follow_noise_that_varies_with_x():
    random = np.random.default_rng(0)
    x = random.uniform(0, 1, (1500, 2))
    y = np.sin(6 * x[:, 0]) + np.where(x[:, 1] > 0.5, 0.5, 0.05) * random.normal(size=1500)
    model = TensorGPRegressor(warmup=200).fit(x, y)
    _, (quiet, noisy) = model.predict([[0.5, 0.2], [0.5, 0.8]], True, include_noise=True)
    assert 0.04 < quiet < 0.1 and 0.4 < noisy < 0.65


@pytest.mark.slow
def test_finds_a_daily_cycle_in_months_of_hours():
    random, hours = np.random.default_rng(0), np.arange(24.0 * 60)
    rows, f = np.column_stack([random.normal(size=len(hours)), hours]), np.sin(np.pi * hours / 12)
    model = TensorGPRegressor().fit(rows, f + 0.1 * random.normal(size=len(f)))
    assert tk.rmse(f, model.predict(rows)) < 0.06


@pytest.mark.slow
def test_learnt_axes_find_a_slanted_function():
    random = np.random.default_rng(0)
    rows = random.uniform(-1, 1, (3000, 6))
    f = np.sin(1.5 * rows.sum(axis=1))
    model = TensorGPRegressor(warmup=50).fit(
        rows[:2500], f[:2500] + 0.05 * random.normal(size=2500)
    )
    assert tk.rmse(f[2500:], model.predict(rows[2500:])) < 0.025
    trend = f[:2500].mean() + (rows[2500:] - rows[:2500].mean(axis=0)) @ model.trend_coef_
    assert tk.rmse(f[2500:], trend + model.filter_.predict(rows[2500:]).mean) < 0.03


def test_masked_values_are_missing():
    y = np.ma.masked_array(np.where(np.arange(100) % 5, Y[:100], -999), np.arange(100) % 5 == 0)
    model = TensorGPRegressor(skip_missing=True).fit(X[:100], y)
    assert_same(moments(model), moments(TensorGPRegressor().fit(X[:100][~y.mask], y.compressed())))
    with pytest.raises(ValueError, match="NaN at row 0"):
        TensorGPRegressor().fit(X[:100], y)
    with pytest.raises(ValueError, match="NaN"):
        model.predict(np.ma.masked_greater(X, 1e6))


@pytest.mark.parametrize("kind", ["naive", "zoned", "duration", "array"])
def test_dates_of_any_resolution_are_seconds(kind):
    pd = pytest.importorskip("pandas")
    dates = pd.date_range("2024-01-01", periods=50, freq="h", tz="CET" if kind == "zoned" else None)
    times, y = dates - dates[0] if kind == "duration" else dates, np.sin(np.arange(50) / 5)

    def table_in(unit):
        frame = pd.DataFrame({"t": times.as_unit(unit), "x": X[:50, 2]})
        return frame[["t"]].to_numpy() if kind == "array" else frame

    model = TensorGPRegressor().fit(table_in("s"), y)
    assert_close(model.predict(table_in("ns")), y, 0.01)
    assert 3600 * 5 < model.lengthscale_[0] < 3600 * 100


def test_a_progress_bar_on_request(capsys):
    model = TensorGPRegressor().fit(X[:30], Y[:30])
    assert not capsys.readouterr().err
    model.fit(X[:30], Y[:30], progress=True).partial_fit(X[30:42], Y[30:42], progress=True)
    shown = capsys.readouterr().err
    assert "30/30" in shown and "12/12" in shown


@pytest.mark.slow
def test_light_rows_count_for_little_whatever_the_scale_of_the_weights(warmup):
    spoilt = np.arange(400) % 4 == 0
    y, weights = Y + 5 * spoilt, np.where(spoilt, 1e-5, 1.0)
    for scale in (1.0, 1e4):
        model = TensorGPRegressor(warmup=warmup).fit(X, y, sample_weight=scale * weights)
        assert tk.rmse(Y_TEST, model.predict(X_TEST)) < 0.14


def test_repeated_rows_neither_hide_nor_inflate_the_noise():
    doubled = TensorGPRegressor().fit(np.tile(X[:150], (2, 1)), np.tile(Y[:150], 2))
    assert 0.005 < doubled.noise_variance_ < 0.05
    random = np.random.default_rng(0)
    coins = TensorGPRegressor().fit(random.integers(2, size=(300, 1)), random.integers(2, size=300))
    assert coins.noise_variance_ == pytest.approx(0.25, rel=0.1)


@pytest.mark.slow
def test_several_outputs_each_with_its_own_gaps(warmup):
    targets = np.column_stack([Y, 1e3 * X[:, 2] ** 2])[:200]
    targets[::7, 1] = np.nan
    model = TensorGPRegressor(warmup=warmup, skip_missing=True).fit(X[:200], targets)
    alone = fitted(200, warmup)
    assert_same(np.array(moments(model))[..., 0], moments(alone))
    assert_close(model.predict(X_TEST)[:, 1], 1e3 * X_TEST[:, 2] ** 2, 0.01)
    assert list(model.n_samples_seen_) == [200, 171]
    assert model.predict(X[:4], return_cov=True)[1].shape == (4, 4, 2)
    assert model.sample_y(X[:4], 3).shape == model.sample_functions(3)(X[:4]).shape == (4, 2, 3)
    assert model.predict_gradient(X[:4]).shape == (4, 3, 2)
    assert "output 1" in model.summary()


@pytest.mark.parametrize("scale", [1e-15, 1e18])
def test_the_units_of_y_do_not_matter(warmup, scale):
    unit, other = (
        fitted(150, warmup),
        TensorGPRegressor(warmup=warmup).fit(X[:150], Y[:150] * scale),
    )
    for found, expected in zip(moments(other), moments(unit)):
        assert_close(found / scale, expected, 1e-3)


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_target_and_awkward_columns(warmup, value):
    rows = np.column_stack([X[:150, 2], np.ones(150), X[:150, 1] > 0])
    mean, std = moments(TensorGPRegressor(warmup=warmup).fit(rows, np.full(150, value)), rows)
    assert np.abs(mean - value).max() < 1e-9 and std.max() < 0.01


def test_the_summary_tells_which_inputs_matter_and_what_each_part_does():
    lines = TensorGPRegressor(warmup=100).fit(X, Y - 3e3 * X[:, 1]).summary().splitlines()
    shares = [float(line.split()[2].rstrip("%")) for line in lines if line.startswith("input")]
    trend, *parts = (float(line.split()[-1]) for line in lines if line.startswith("RMSE"))
    assert min(shares[:2]) > 30 and shares[2] == 0
    assert trend > 0.6 and 0.08 < min(parts) <= max(parts) < 0.15


@pytest.mark.parametrize("kernel", ["matern32", "squared_exponential"])
def test_by_hand_with_forgetting_it_is_the_exact_gp_that_fades(kernel):
    from tnkalman.bases.kernels import factor

    x, y, times = X[:60, 2], np.sin(X[:60, 2]), np.arange(60)
    by_hand = {"lengthscale": 0.8, "signal_variance": 2.0, "noise_variance": 0.1, "trend": "none"}
    model = TensorGPRegressor(kernel=kernel, forgetting=0.9, **by_hand).fit(x[:, None], y)
    K = 2 * factor(kernel, x, x, 0.8) * 0.9 ** (abs(times[:, None] - times) / 2)
    cross = 2 * factor(kernel, X_TEST[:, 2], x, 0.8) * 0.9 ** ((59 - times) / 2)
    assert_close(model.predict(X_TEST[:, 2:]), cross @ np.linalg.solve(K + 0.1 * np.eye(60), y))


@pytest.mark.slow
def test_the_mean_and_its_slope_are_continuous_as_neighbours_change():
    y = np.abs(np.sin(3 * X[:, 2])) + 1e3 * X[:, 1] + (Y - table(400)[1])
    model = TensorGPRegressor(warmup=12).fit(X, y)
    line = np.linspace(X_TEST[0], X_TEST[0] + 0.1 * (X_TEST[1] - X_TEST[0]), 1500)
    slopes = model.predict_gradient(line) @ (line[1] - line[0])
    assert_close(np.diff(model.predict(line)), (slopes[1:] + slopes[:-1]) / 2, 2e-3)


def test_pipeline_grid_search_and_data_frames():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(X[:150], columns=["a", "b", "c"])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), TensorGPRegressor())
    search = GridSearchCV(pipeline, {"tensorgpregressor__lengthscale": [0.01, None]}, cv=2)
    assert search.fit(frame, Y[:150]).best_params_ == {"tensorgpregressor__lengthscale": None}
    with pytest.raises(ValueError, match="feature names"):
        search.best_estimator_[-1].predict(frame[["b", "a", "c"]])


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.r_[Y[:-1], np.nan]}, "NaN at row 399"),
        ({"y": np.r_[Y[:-1], 1e300]}, "overflow"),
        ({"X": X[:, :2], "y": Y[:5]}, "400 rows|2 features"),
        ({"sample_weight": -np.ones(400)}, "must not be negative"),
        ({"sample_weight": 1, "noise_variance": 1}, "not both"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(warmup, call, arguments, message):
    model = TensorGPRegressor(warmup=warmup, sqrt_rank=2).fit(X[:110], Y[:110])
    before = moments(model)
    with pytest.raises(ValueError, match=message):
        getattr(model, call)(**{"X": X, "y": Y} | arguments)
    assert model.n_samples_seen_ == 110
    assert_same(moments(model), before)


@pytest.mark.parametrize(
    "params",
    [
        {"kernel": "x"},
        {"trend": 1},
        {"sqrt_rank": 0},
        {"mean_rank": [1]},
        {"lengthscale": [1, 1]},
        {"memory": 3},
        {"forgetting": 0},
    ],
)
def test_bad_parameters_are_named_at_the_first_row(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        TensorGPRegressor(**params).partial_fit(X[:1], Y[:1])


def test_a_covariance_of_too_many_rows_is_refused():
    with pytest.raises(tk.MemoryLimitError, match="100,000 rows"):
        TensorGPRegressor().fit(X[:9], Y[:9]).predict(np.zeros((10**5, 3)), return_cov=True)


def test_an_interrupt_leaves_a_model_that_can_resume(interrupted_after_one_block):
    model = TensorGPRegressor(warmup=50, auto_refit=False)
    expected = copy.copy(model).partial_fit(X, Y)
    with interrupted_after_one_block():
        model.partial_fit(X, Y)
    taken = model.n_samples_seen_
    assert 0 < taken < 400
    assert_same(moments(model.partial_fit(X[taken:], Y[taken:])), moments(expected))


def test_rank_report():
    exact, low, high = report = rank_report(X, Y, [(1, 1), (12, 4)], max_rows=250)
    assert exact.gap == 0 and exact.rmse < 0.14
    assert low.gap > 2 * high.gap > 0
    assert "(12, 4)" in repr(report) and high.ms_per_row > 0
    own = rank_report(X[:, 2], Y, [(1, 1)], basis=tk.VolterraBasis(1, 1), noise_variance=1.0)
    assert own[1].gap < 1e-9
