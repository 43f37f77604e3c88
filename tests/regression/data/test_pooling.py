"""Many readings at each of a few inputs."""

import copy

import numpy as np
import pytest
from reference import assert_close, assert_same

import tnkalman as tk
from tnkalman.regression.data.pooling import changes_with_time, should_pool
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.options import Options

pytest.importorskip("sklearn")
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from tnkalman.estimators import TensorGPRegressor


def readings(n_settings, count, seed=0):
    random, settings = np.random.default_rng(seed), np.arange(1.0 * n_settings)[:, None]
    X = random.permutation(settings.repeat(count, axis=0))
    return settings, X, np.sin(X[:, 0] / 8) + 0.5 * random.normal(size=len(X))


@pytest.mark.parametrize("weighting", ["sample_weight", "noise_variance"])
def test_pooled_rows_give_the_exact_gp_on_all_rows(weighting):
    settings, X, y = readings(20, 50)
    weights = np.random.default_rng(1).uniform(0.5, 2, 1000)
    noise = 0.4 / weights
    model = TensorGPRegressor(
        lengthscale=6.0, signal_variance=1.0, noise_variance=0.4, trend="none"
    ).fit(X, y, **{weighting: weights if weighting == "sample_weight" else noise})
    gp = model._model.learners[0].predictor.gp
    found = gp.weigh(model._model.learners[0].predictor.queries(settings + 0.5))
    mean, std = (
        GaussianProcessRegressor(RBF(6.0), alpha=noise, optimizer=None)
        .fit(X, y)
        .predict(settings + 0.5, return_std=True)
    )
    assert gp.size == 400
    assert_close(found.of(found.near.y)[:, 0], mean, 1e-7)
    assert_close(found.variance[:, 0], std**2, 1e-6)


@pytest.mark.parametrize(("n_settings", "count"), [(100, 100), (500, 10)])
@pytest.mark.slow
def test_a_table_beats_plain_averages_and_knows_by_how_much(n_settings, count):
    settings, X, y = readings(n_settings, count)
    model = TensorGPRegressor().fit(X, y)
    mean, std = model.predict(settings, return_std=True)
    error = tk.rmse(np.sin(settings[:, 0] / 8), mean)
    assert error < 0.6 * 0.5 / count**0.5 and 0.5 < std.mean() / error < 2
    assert model.predict(X[:99], True, include_noise=True)[1] == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("count", [300, 1000])
def test_two_settings_have_the_noise_of_their_readings(count):
    settings, X, y = readings(2, count)
    std = TensorGPRegressor().fit(X, y).predict(settings, True, include_noise=True)[1]
    assert std == pytest.approx(0.5, rel=0.12)


def test_inputs_that_nearly_repeat_are_not_faded_out():
    settings, X, y = readings(12, 100)
    X = X + 1e-6 * np.random.default_rng(1).normal(size=X.shape)
    assert TensorGPRegressor().fit(X, y).predict(settings, return_std=True)[1].max() < 0.15


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.slow
def test_a_stream_is_pooled_until_it_drifts(tmp_path):
    settings, X, y = readings(30, 60)
    model = TensorGPRegressor().fit(X[:900], y[:900]).partial_fit(X[900:1300], y[900:1300])
    assert model.predict(settings, return_std=True)[1].mean() < 0.04
    model.save(tmp_path / "model")
    drift = 1.5 * np.sin(np.arange(500) / 40)
    whole = copy.copy(model).partial_fit(X[1300:1700], y[1300:1700] + drift[:400])
    model, errors = tk.load(tmp_path / "model"), []
    for row in range(1300, 1700, 5):
        part = slice(row, row + 5)
        offset = drift[row - 1300 :][:5]
        errors.append(model.forecast(X[part]) - np.sin(X[part, 0] / 8) - offset)
        model.partial_fit(X[part], y[part] + offset)
    assert tk.rmse(np.ravel(errors[-30:]), np.zeros(150)) < 0.5  # the drift's own is 1
    assert_same(model.predict(settings), whole.predict(settings))


@pytest.mark.parametrize("seed", range(5))
def test_which_streams_change_with_time(seed):
    _, X, y = readings(20, 200, seed)
    random, times = np.random.default_rng(seed), np.arange(4000.0)

    def changes(y):
        return changes_with_time(Rows.table(X, y)._replace(time=times))

    assert not changes(y) and not changes(np.exp(3 * y)) and not changes(X[:, 0])
    assert not changes(1.0 * (random.random(4000) < 0.05))
    assert changes(y + 0.15 * np.sin(times / 300))
    assert changes(y + 0.6 * (times > 3935))
    assert changes(y + 0.5 * (-1) ** X[:, 0] * times / 4000)


def test_rows_whose_order_matters_or_that_have_missing_values_are_not_pooled():
    _, X, y = readings(10, 100)
    rows = Rows.table(np.c_[X, X], y)
    assert should_pool(rows, Options())
    assert should_pool(rows._replace(X=rows.X * [1, np.nan]), Options())
    for options in (
        Options(forgetting=0.99),
        Options(criterion="blocked_cv"),
        Options(warmup=2000),
    ):
        assert not should_pool(rows, options)
    rows.X[1:, 1] = np.nan
    assert not should_pool(rows, Options())
