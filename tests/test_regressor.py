import numpy as np
import pytest
from reference import FULL, assert_close, assert_same

import tnkalman as tk

pytest.importorskip("sklearn")
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tnkalman.estimators import TensorGPRegressor, criteria, rank_report
from tnkalman.estimators.model import Prior, Rows


def table(n_rows, seed=0):
    """Columns in very different units; the last has no effect."""
    random = np.random.default_rng(seed)
    Z = random.uniform(-2, 2, (n_rows, 3))
    y = 50 + np.sin(2 * Z[:, 0]) * Z[:, 1] + 3 * Z[:, 1] + 0.1 * random.normal(size=n_rows)
    return Z * [1e3, 1e-3, 1] + [1e6, 0, 0], y


X, Y = table(400)
X_TEST, Y_TEST = table(500, seed=1)


@pytest.fixture(params=[800, 100], ids=["in warm-up", "streaming"])
def warmup(request):
    return request.param


def moments(model, rows=X_TEST[:30]):
    return model.predict(rows, return_std=True)


@parametrize_with_checks([TensorGPRegressor()])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@parametrize_with_checks([TensorGPRegressor(warmup=40, mean_rank=3, sqrt_rank=1, max_basis=4)])
@pytest.mark.filterwarnings("ignore:The basis")
def test_scikit_learn_contract_while_streaming(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern52"])
def test_accurate_and_honest_with_no_tuning(warmup, kernel):
    model = TensorGPRegressor(warmup=warmup, kernel=kernel).fit(X, Y)
    mean, std = model.predict(X_TEST, return_std=True, include_noise=True)
    assert (model.filter_ is None) == (warmup == 800)
    assert tk.rmse(Y_TEST, mean) < 0.125
    assert 0.9 < tk.coverage(Y_TEST, mean, std**2) < 0.99
    assert 0.005 < model.noise_variance_ < 0.02
    assert model.lengthscale_[2] > 10 * model.lengthscale_[0] / 1e3


def test_equals_scikit_learns_gp_when_set_by_hand(warmup):
    rows, y, noise = X[:150, :2], Y[:150] - 50, np.linspace(0.01, 0.1, 150)
    by_hand = {"lengthscale": [1500, 0.004], "signal_variance": 4.0, "trend": "none"}
    exactly = {"mean_rank": FULL, "sqrt_rank": FULL, "basis_tolerance": 1e-9, "max_basis": 7}
    model = TensorGPRegressor(warmup=warmup, **by_hand, **exactly)
    by_hand["lengthscale"][0] = 3000
    model.fit(rows, y, noise_variance=noise + 1)
    gp = GaussianProcessRegressor(4.0 * RBF([3000, 0.004]), alpha=noise + 1, optimizer=None)
    expected = gp.fit(rows, y).predict(X_TEST[:20, :2], return_cov=True)
    for found, wanted in zip(model.predict(X_TEST[:20, :2], return_cov=True), expected):
        assert_close(found, wanted, 1e-9 if warmup == 800 else 1e-4)


@pytest.mark.parametrize("kernel", ["squared_exponential", "matern12", "matern32", "matern52"])
@pytest.mark.parametrize("criterion", criteria.CRITERIA)
def test_gradients_of_the_criteria(criterion, kernel):
    random = np.random.default_rng(0)
    rows = Rows(random.normal(size=(22, 2)), *random.uniform(0.5, 1, (3, 22)))

    def evaluate(theta):
        *scales, signal, noise, slopes = np.exp(theta)
        trend = np.array([1, slopes, slopes])
        prior = Prior(kernel, np.array(scales), signal, noise, trend, np.zeros(2), np.ones(2), 0.0)
        return criteria.evaluate(criterion, prior, rows)

    theta = random.normal(size=5)
    slopes = [(evaluate(theta + h)[0] - evaluate(theta - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    assert_close(evaluate(theta)[1], slopes, 1e-6)


def test_partial_fit_from_one_row_does_not_depend_on_batching():
    single, batched = TensorGPRegressor(warmup=60), TensorGPRegressor(warmup=60)
    single.partial_fit(X[:1], Y[0])
    assert_close(single.predict(X[:1]), Y[:1])
    assert moments(single)[1].min() > 0
    for stop, start in ((40, 0), (200, 40)):
        batched.partial_fit(X[start:stop], Y[start:stop])
        for row in range(max(start, 1), stop):
            single.partial_fit(X[row : row + 1], Y[row : row + 1])
        assert_same(moments(single), moments(batched))
    fixed, size = batched.lengthscale_, batched.filter_.nbytes
    batched.partial_fit(X[200:], Y[200:])
    assert_same(batched.lengthscale_, fixed)
    assert (batched.filter_.nbytes, batched.n_samples_seen_) == (size, 400)
    assert tk.rmse(Y_TEST, batched.predict(X_TEST)) < 0.13


def test_covariance_samples_and_noise_agree_with_the_std(warmup):
    model, rows = TensorGPRegressor(warmup=warmup).fit(X[:200], Y[:200]), X_TEST[:6] * [1, 3, 1]
    mean, covariance = model.predict(rows, return_cov=True)
    assert_close(covariance.diagonal(), moments(model, rows)[1] ** 2, 1e-7)
    noisy = model.predict(rows, return_std=True, include_noise=True)[1] ** 2
    assert_close(noisy, covariance.diagonal() + model.noise_variance_, 1e-7)
    draws = model.sample_y(rows, 20_000)
    assert_close(draws.mean(axis=1), mean, 1e-3)
    assert_close(np.cov(draws), covariance, 0.05)
    assert_close(np.hstack([moments(model, row[None]) for row in rows]), moments(model, rows))


def test_far_from_the_data_it_returns_to_the_trend_and_the_prior(warmup):
    far = np.array([[1e6, 1.0, 0], [1e6, 2.0, 0]])
    model = TensorGPRegressor(warmup=warmup).fit(X, Y)
    assert_close(np.diff(model.predict(far))[0], model.trend_coef_[1])
    assert model.trend_coef_[1] == pytest.approx(3000, rel=0.25)
    assert moments(model, far)[1].min() ** 2 > 2 * model.signal_variance_
    model = TensorGPRegressor(warmup=warmup, trend="none").fit(X, Y)
    assert_close(moments(model, far), [[0, 0], [model.signal_variance_**0.5] * 2])


def test_the_trend_is_dropped_where_it_does_not_help_and_else_learns_online():
    assert not TensorGPRegressor().fit(X, np.cos(X[:, 2] * 3)).trend_coef_.any()
    model = TensorGPRegressor(warmup=50, signal_variance=1e-12, trend="linear").fit(
        X[:50], X[:50, 2]
    )
    model.partial_fit(X[50:], 2 * X[50:, 2])
    assert model.trend_coef_[2] > 1.7


def test_intervals_widen_when_the_errors_outgrow_them():
    random = np.random.default_rng(2)
    model = TensorGPRegressor(warmup=100).fit(X[:100], Y[:100])
    model.partial_fit(X[100:], Y[100:] + 0.4 * random.normal(size=300))
    mean, std = model.predict(X_TEST, return_std=True, include_noise=True)
    assert model.normalized_innovation_ > 4
    assert tk.coverage(Y_TEST + 0.4 * random.normal(size=500), mean, std**2) > 0.88


def test_stays_accurate_when_the_warm_up_understated_the_noise():
    random = np.random.default_rng(0)
    rows = random.uniform(-1, 1, (3000, 5))
    f = np.sin(rows.sum(axis=1))
    y = f + random.normal(size=3000) * np.where(np.arange(3000) < 200, 0.003, 0.1)
    model = TensorGPRegressor(warmup=200, mean_rank=8, sqrt_rank=2).partial_fit(rows, y)
    assert tk.rmse(f, model.predict(rows)) < 0.07


def test_warns_when_the_stream_leaves_the_basis_behind():
    model = TensorGPRegressor(warmup=100).fit(X[:100], Y[:100])
    with pytest.warns(UserWarning, match="beyond the inputs"):
        model.partial_fit([[2e6, 0, 0]], [50.0])


def test_a_wild_reading_does_no_harm_however_it_is_batched():
    y = Y + 1e6 * (np.arange(400) == 150)
    whole, pieces = (TensorGPRegressor(warmup=100) for _ in range(2))
    whole.partial_fit(X, y)
    pieces.partial_fit(X[:150], y[:150]).partial_fit(X[150:153], y[150:153])
    assert_same(moments(pieces.partial_fit(X[153:], y[153:])), moments(whole))
    assert tk.rmse(Y_TEST, whole.predict(X_TEST)) < 0.13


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


def test_several_outputs_each_with_its_own_gaps(warmup):
    targets = np.column_stack([Y, 1e3 * X[:, 2] ** 2])[:200]
    targets[::7, 1] = np.nan
    model = TensorGPRegressor(warmup=warmup, skip_missing=True).fit(X[:200], targets)
    alone = TensorGPRegressor(warmup=warmup).fit(X[:200], Y[:200])
    assert_same(np.array(moments(model))[..., 0], moments(alone))
    assert_close(model.predict(X_TEST)[:, 1], 1e3 * X_TEST[:, 2] ** 2, 0.01)
    assert list(model.n_samples_seen_) == [200, 171]
    assert model.predict(X[:4], return_cov=True)[1].shape == (4, 4, 2)
    assert model.sample_y(X[:4], 3).shape == (4, 2, 3)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_y_do_not_matter(warmup, scale):
    unit, other = (TensorGPRegressor(warmup=warmup).fit(X[:150], Y[:150] * s) for s in (1, scale))
    for found, expected in zip(moments(other), moments(unit)):
        assert_close(found / scale, expected, 1e-3)


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_constant_target_and_awkward_columns(warmup, value):
    rows = np.column_stack([X[:150, 2], np.ones(150), X[:150, 1] > 0])
    mean, std = moments(TensorGPRegressor(warmup=warmup).fit(rows, np.full(150, value)), rows)
    assert np.abs(mean - value).max() < 1e-9 and std.max() < 0.01


def test_warns_when_the_basis_is_too_small():
    with pytest.warns(UserWarning, match="raise max_basis"):
        TensorGPRegressor(warmup=100, max_basis=2).fit(X[:100], Y[:100])


def test_forgetting_follows_a_change():
    model = TensorGPRegressor(warmup=100, forgetting=0.99).fit(X[:100], Y[:100])
    model.partial_fit(X, Y + X[:, 2] / 2)
    assert tk.rmse(Y_TEST + X_TEST[:, 2] / 2, model.predict(X_TEST)) < 0.4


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
    [{"kernel": "x"}, {"trend": 1}, {"sqrt_rank": 0}, {"mean_rank": [1]}, {"lengthscale": [1, 1]}],
)
def test_bad_parameters_are_named_at_the_first_row(params):
    with pytest.raises(ValueError, match=next(iter(params))):
        TensorGPRegressor(**params).partial_fit(X[:1], Y[:1])


def test_a_covariance_of_too_many_rows_is_refused():
    with pytest.raises(tk.MemoryLimitError, match="100,000 rows"):
        TensorGPRegressor().fit(X[:9], Y[:9]).predict(np.zeros((10**5, 3)), return_cov=True)


def test_an_interrupt_leaves_a_model_that_can_resume(interrupted_after_one_block):
    model, expected = TensorGPRegressor(warmup=50), TensorGPRegressor(warmup=50).partial_fit(X, Y)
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
