"""The regressor on streams: batching, refits, drift, and readings that only look like outliers."""

import copy

import numpy as np
import pytest
from reference import assert_same, surface
from scipy.signal import lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import TensorGPRegressor
from tnkalman.regression.refitting import job

X, F, Y = surface(900)
X_TEST, F_TEST, _ = surface(300, seed=1)


def regressor(**options):
    return TensorGPRegressor(**{"warmup": 100} | options)


def error(model):
    return tk.rmse(F_TEST, model.predict(X_TEST))


def refits(model):
    return int(model.summary().split()[-1])


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("warmup", [300, 8], ids=["exact at first", "train"])
@pytest.mark.slow
def test_batching_and_being_asked_change_nothing(warmup):
    y = Y[:400] + 50 * (np.arange(400) == 250)
    single, batched = (regressor(warmup=warmup, memory=256) for _ in range(2))
    for start, stop in ((0, 37), (37, 400)):
        batched.partial_fit(X[start:stop], y[start:stop])
        for row in range(start, stop):
            single.partial_fit(X[row : row + 1], y[row]).forecast(X[:1])
        assert_same(*(each.forecast(X_TEST, return_std=True) for each in (single, batched)))
    assert single.summary() == batched.summary()
    assert isinstance(single.filter_, tk.TNSRKF)


@pytest.mark.slow
def test_forecasts_use_the_drift_and_predictions_do_not():
    drift = lfilter([0.1], [1, -0.95], np.random.default_rng(3).normal(size=900))
    y, model, made = Y + drift, regressor(), []
    model.partial_fit(X[:600], y[:600])
    for row in range(600, 900):
        both = model.forecast, model.predict
        made.append([each(X[row : row + 1], return_std=True, include_noise=True) for each in both])
        model.partial_fit(X[row : row + 1], y[row])
    (forecast, std), (mean, wider) = np.squeeze(made).transpose(1, 2, 0)
    assert tk.rmse(y[600:], forecast) < 0.2 < 0.24 < tk.rmse(y[600:], mean)
    assert 0.9 < tk.coverage(y[600:], forecast, std**2) < 0.99
    assert tk.coverage(y[600:], mean, wider**2) > 0.85
    same_row = np.tile(X[:1], (600, 1))
    assert np.ptp(model.predict(same_row)) < 1e-9
    ahead, spread = model.forecast(same_row, return_std=True, include_noise=True)
    assert abs(ahead[-1] - model.predict(X[:1])[0]) < 0.05 and spread[-1] > 1.5 * spread[0]


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.slow
def test_a_narrow_peak_is_learnt():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (900, 1))
    y = x[:, 0] + 5 * np.exp(-0.5 * (x[:, 0] / 0.015) ** 2) + 0.05 * random.normal(size=900)
    assert regressor(warmup=300).partial_fit(x, y).predict([[0.0]]) == pytest.approx(5, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_an_idle_start_does_no_lasting_harm():
    model = regressor().partial_fit(np.zeros((500, 2)), np.zeros(500)).partial_fit(X[:400], Y[:400])
    assert error(model) < 0.04


@pytest.mark.slow
def test_a_ramp_is_learnt_to_its_end_and_its_start_outlives_the_memory():
    x = np.linspace(0, 12, 2500)[:, None]
    f = np.sin(x[:, 0])
    model = regressor(memory=300)
    model.partial_fit(x, f + 0.05 * np.random.default_rng(0).normal(size=2500))
    assert np.abs(model.predict(x) - f)[20:-20].max() < 0.08
    assert int(model.summary().split("rows in memory")[1].split()[0]) < 300 + 64


@pytest.mark.parametrize("memory", [128, 159])
@pytest.mark.slow
def test_past_its_memory_the_train_goes_on_learning_and_a_refit_does_not_undo_that(memory):
    inputs, _, y = surface(2000, seed=2)
    model = regressor(memory=memory).fit(inputs[:400], y[:400])
    first = model.filter_.basis
    assert model.partial_fit(inputs[400:], y[400:]).filter_.basis is not first
    from_memory = error(regressor().fit(inputs[-memory:], y[-memory:]))
    assert error(model) < 0.6 * from_memory
    assert error(model.refit()) < 0.7 * from_memory
    assert model.set_params(noise_variance=0.02).refit().noise_variance_ == 0.02
    assert error(model) < 0.8 * from_memory


@pytest.mark.slow
def test_no_row_does_more_than_a_few_pieces_of_a_refit(monkeypatch):
    def counted(order):
        work = refit(order)
        while True:
            pieces[-1] += 1
            try:
                yield next(work)
            except StopIteration as done:
                return done.value

    pieces, refit, model = [], job.refit, regressor().fit(X[:350], Y[:350])
    monkeypatch.setattr(job, "refit", counted)
    for row in range(350, 900):
        pieces.append(0)
        model.partial_fit(X[row : row + 1], Y[row])
    assert refits(model) == 2 and sum(pieces) > 50 and max(pieces) <= 6


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("forgetting", [None, 0.99])
@pytest.mark.slow
def test_a_changed_function_is_followed_by_forgetting(forgetting):
    inputs, f, y = surface(1500, seed=2)
    y[700:] -= f[700:] / 2
    model = regressor(forgetting=forgetting).fit(inputs[:600], y[:600])
    model.partial_fit(inputs[600:], y[600:])
    assert tk.rmse(F_TEST / 2, model.predict(X_TEST)) < (0.3 if forgetting else 0.08)


@pytest.mark.slow
def test_a_slow_change_along_a_clock_is_not_taken_for_a_change_of_level():
    x = np.linspace(0, 6, 1200)[:, None]
    f = np.minimum(x[:, 0], 2.5)
    model = regressor().partial_fit(x, f + 0.05 * np.random.default_rng(0).normal(size=1200))
    assert tk.rmse(f, model.predict(x)) < 0.03


@pytest.mark.slow
def test_refits_can_be_left_to_the_user():
    model = regressor(auto_refit=False).fit(X[:4], Y[:4])
    lengthscale = model.lengthscale_
    model.partial_fit(X[4:], Y[4:])
    assert refits(model) == 1 and isinstance(model.filter_, tk.TNSRKF)
    assert_same(model.lengthscale_, lengthscale)
    assert error(copy.copy(model).refit()) < min(error(model), 0.03)
    assert refits(model.refit()) == 2


@pytest.mark.slow
def test_values_set_by_hand_stay_and_new_ones_take_effect_at_a_refit():
    by_hand = {"lengthscale": [1.0, 2.0], "signal_variance": 3.0, "noise_variance": 0.02}
    model = regressor(**by_hand).partial_fit(X[:400], Y[:400])
    for name, value in by_hand.items():
        assert_same(getattr(model, f"{name}_"), value)
    assert model.set_params(noise_variance=5.0).refit().noise_variance_ == 5.0


def test_intervals_follow_the_errors_between_refits():
    noise = np.random.default_rng(2).normal(size=1200)
    for scale in (0.4, 0.03):
        model = regressor(auto_refit=False).fit(X[:200], Y[:200])
        for _ in range(2):
            model.partial_fit(X, F + scale * noise[:900])
        mean, std = model.predict(X_TEST, return_std=True, include_noise=True)
        assert model.normalized_innovation_ == pytest.approx(scale**2 / model.noise_variance_, 0.3)
        assert 0.9 < tk.coverage(F_TEST + scale * noise[900:], mean, std**2) < 0.99
