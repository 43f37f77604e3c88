"""The regressor's train on a learnt prior."""

import numpy as np
import pytest
from reference import assert_close

import tnkalman as tk

pytest.importorskip("sklearn")

from tnkalman.estimators import TensorGPRegressor


def function(X):
    return np.sin(3 * X + np.arange(X.shape[1])).sum(axis=1)


RANDOM = np.random.default_rng(0)
X, T = RANDOM.uniform(-1, 1, (5000, 12)), RANDOM.uniform(-0.9, 0.9, (500, 12))
Y = function(X) + 0.1 * RANDOM.normal(size=5000)


@pytest.fixture(scope="module")
def model():
    return TensorGPRegressor(allow_nan=True).fit(X[:3000], Y[:3000])


@pytest.mark.slow
def test_a_sum_over_many_inputs_is_found_unless_the_kernel_is_set(model):
    by_hand = TensorGPRegressor(kernel="matern52").fit(X[:3000], Y[:3000])
    assert (
        tk.rmse(function(T), model.predict(T)) < 0.05 < tk.rmse(function(T), by_hand.predict(T)) / 5
    )


def test_its_intervals_fit_its_errors_and_widen_beyond_the_range(model):
    mean, std = model.predict(X[3000:], return_std=True, include_noise=True)
    assert 0.92 < np.mean(abs(Y[3000:] - mean) < 1.96 * std) < 0.98
    assert model.predict(T[:5] + 5, return_std=True)[1].min() > 0.3 * Y.std()


def test_its_gradient_is_that_of_its_values(model):
    train, steps = model._model.learners[0].fit.train, 1e-5 * np.eye(12)
    differences = np.column_stack([train(T + step) - train(T - step) for step in steps]) / 2e-5
    assert_close(train.gradient(T), differences, 1e-6)


def test_it_saves_and_survives_a_stream_with_missing_values(model, tmp_path):
    model.save(tmp_path / "model.tnk")
    loaded, later = tk.load(tmp_path / "model.tnk"), X[3000:].copy()
    assert np.array_equal(loaded.predict(T), model.predict(T))
    later[::400, 3] = np.nan
    loaded.partial_fit(later, Y[3000:])
    assert tk.rmse(function(T), loaded.predict(T)) < 0.07
