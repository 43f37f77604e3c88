"""What a control engineer asks of a NARX."""

import copy
import pickle

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.signal import dlsim, lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX, TensorGPRegressor
from tnkalman.plants import search
from tnkalman.plants.delays import find_delays
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.samples import Samples

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.uniform(-2, 2, (600, 2)), RANDOM.normal(size=600)
Y = np.column_stack(
    [lfilter([0, 1], [1, -0.7], np.tanh(U[:, 0])) + U[:, 1], lfilter([0, 0, 1], [1, -0.5], U[:, 0])]
)
Y += 0.01 * np.column_stack([NOISE, NOISE[::-1]])


@pytest.fixture(scope="module")
def model():
    return NARX([[1, 2], [0, 1]], [1, 3]).fit(U[:200], Y[:200])


@pytest.mark.slow
def test_steps_agree_with_simulate_and_stay_frozen(model):
    dynamics, run = model.dynamics(), model.simulate(U[300:340], Y[300:305])
    copy.copy(model).partial_fit(U[200:], 2 * Y[200:])
    for each in (dynamics, pickle.loads(pickle.dumps(dynamics))):
        state = each.initial_state(U[:305], Y[:305])
        assert_same(state, np.r_[Y[304], Y[303], Y[302], U[304, 0], U[303, 0], U[304, 1]])
        for t in range(305, 340):
            state, y = each.step(state, U[t])
            assert_close(y, run[t - 300])


def test_the_linearisation_follows_small_deviations_in_scipy(model):
    dynamics, wiggles = model.dynamics(), 1e-5 * U[:12]
    state = np.zeros(dynamics.n_states)
    for _ in range(200):
        state, rest = dynamics.step(state, [0.5, 0.2])
    expected, made = dlsim((*dynamics.linearize(state, [0.5, 0.2]), 1), wiggles)[1], []
    for wiggle in wiggles:
        state, y = dynamics.step(state, wiggle + np.array([0.5, 0.2]))
        made.append(y - rest)
    assert_close(made, expected, 1e-4)


def test_dynamics_without_an_input_or_without_feedback():
    series = NARX(output_lags=2).fit(None, Y[:30, 1]).dynamics()
    assert series.step(series.initial_state(None, Y[:2, 1]))[1].shape == (1,)
    assert [m.shape for m in series.linearize([0, 0])] == [(2, 2), (2, 0), (1, 2), (1, 0)]
    static = NARX([0], 0).fit(U[:30, 0], 3 * U[:30, 0]).dynamics()
    assert_close(static.linearize(static.initial_state([], []), 1.0)[3], [[3.0]], 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.initial_state(U[:2], Y[:2]), "at least the 3 samples"),
        (lambda d: d.initial_state(U[:5, :1], Y[:5]), r"shape \(samples, 2\)"),
        (lambda d: d.initial_state(None, Y[:5]), r"has shape \(1, 0\)"),
        (lambda d: d.step(np.zeros(4), U[0]), "state must have 9 values"),
        (lambda d: d.linearize(np.zeros(9), [np.nan, 0]), "u must be finite"),
    ],
)
def test_bad_input(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model.dynamics())


def loop(integral_gain, setpoints, dither):
    u, y, integral = np.zeros(600), np.zeros(600), 0.0
    for t in range(1, 600):
        y[t] = 0.8 * y[t - 1] + 0.3 * u[t - 1] + 0.03 * NOISE[t]
        error = setpoints * (-1) ** (t // 150) - y[t]
        integral += integral_gain * error
        u[t] = 1.5 * error + integral + dither * U[t, 0]
    return u, y


def delays(u, y, window=10):
    samples = Samples.of_one_experiment(u[:, None], y[:, None])
    return find_delays(samples, np.flatnonzero(samples.usable(window)), window, window)


@pytest.mark.parametrize(
    "controller", [(0.1, 0.3, 0), (0, 0.3, 0), (0.1, 0, 0), (0, 0, 0), (0, 0, 0.05)]
)
def test_in_a_closed_loop_lag_0_is_left_out_with_a_warning(controller):
    (first_lag,), (doubt,) = delays(*loop(*controller))
    assert first_lag >= 1 and "closed loop" in doubt


@pytest.mark.parametrize("pole", [0.0, 0.9])
def test_in_an_open_loop_lag_0_stays(pole):
    u = lfilter([1], [1, -pole], U[:, 0])
    assert delays(u, lfilter([1, 0.5], [1, -0.7], u) + 0.05 * NOISE) == ((0,), ())
    assert delays(U[:, 0], 2 * U[:, 0]) == ((0,), ())


@pytest.mark.slow
def test_a_closed_loop_gives_the_plants_own_step_response():
    with pytest.warns(UserWarning, match="closed loop"):
        model = NARX("auto", "auto", max_lag=3).fit(*loop(0.1, 0.3, 0))
    run = model.simulate(np.r_[0, 0, 0, np.full(30, 0.2)], np.zeros(3))
    assert tk.rmse(0.3 * (1 - 0.8 ** np.arange(30)), run[3:]) < 0.02


@pytest.mark.parametrize("bend", [np.tanh, np.square])
def test_a_dead_time_is_found_on_a_short_record_or_warned_of_past_max_lag(bend):
    y = lfilter([0] * 35 + [1], [1, -0.8], bend(U[:, 0])) + 0.01 * NOISE
    assert delays(U[:300, 0], y[:300], 70) == ((35,), ())
    (doubt,) = delays(U[:, 0], y).cautions
    assert "after 35 samples" in doubt and "Raise max_lag" in doubt


@pytest.mark.parametrize("lags", [1, "auto"])
@pytest.mark.slow
def test_auto_refit_is_honoured_and_refit_renews_every_answer(lags):
    u = U[:, 0]
    y = (
        lfilter([0, 1], [1, -0.7], np.where(np.arange(600) < 60, 0.2 * u, np.tanh(2 * u)))
        + 0.01 * NOISE
    )
    model = NARX(lags, lags, max_lag=2, regressor=TensorGPRegressor()).fit(u[:60], y[:60])
    model.set_params(regressor__auto_refit=False)
    lengthscale, chosen = model.regressor_.lengthscale_, model.summary().splitlines()[5:]
    model.partial_fit(u[60:500], y[60:500])
    assert_same(model.regressor_.lengthscale_, lengthscale)
    assert model.summary().splitlines()[5:] == chosen

    def errors():
        made = model.simulate(u[500:], y[500:502]), model.predict(u[500:], y[500:], steps=3)
        return np.array(
            [tk.rmse(y[510:], each[10:]) for each in (*made, model.predict(u[500:], y[500:]))]
        )

    before = errors()
    model.refit()
    assert (errors() < 0.7 * before).all()


def test_between_searches_no_sample_redoes_the_calibration(model, monkeypatch):
    model = copy.copy(model)
    model.dynamics()
    monkeypatch.setattr(Horizons, "measure", None)
    for t in range(200, 203):
        model.partial_fit(U[t], Y[t]).predict(U[t - 9 : t], Y[t - 9 : t], return_std=True, steps=4)


def test_tuning_keeps_within_the_memory_limit(monkeypatch):
    monkeypatch.setenv("TNKALMAN_MEMORY_GIB", "0.0001")
    request = search.Request((1,), ((1,), (0,)), 2)
    selection, _ = search.search(Samples.of_one_experiment(U, Y), request)
    assert not any(trial.one_step_weight for trial in selection.trials)


@pytest.mark.slow
def test_a_long_record_gets_a_train_that_is_tuned_to_its_runs(tmp_path, monkeypatch):
    from tnkalman.plants import cross_validation, nonlinearity

    monkeypatch.setattr(search, "SAMPLES_PER_TRAIN", 1000)
    monkeypatch.setattr(nonlinearity, "TUNING_STEPS", 300)
    monkeypatch.setattr(cross_validation, "TRAIN_SHAPES", ((2, 2),))
    u = np.random.default_rng(1).normal(size=1800)
    y = lfilter([1], [1, -0.6], np.tanh(lfilter(np.r_[0, np.hanning(12)[1:-1] / 2], [1], u)))
    y += 1e-3 * np.tile(NOISE, 3)
    model = NARX(10, 1).fit(u[:1500], y[:1500])
    assert "train of rank 2" in (first := model.summary().splitlines()[5]) and "free runs" in first
    model.save(tmp_path / "model")
    run, lower, upper = tk.load(tmp_path / "model").simulate(
        u[1500:], y[1500:1510], return_band=True
    )
    assert (
        tk.rmse(y[1500:], run) < 0.01 and np.mean((lower <= y[1500:]) & (y[1500:] <= upper)) > 0.88
    )
    dynamics = model.dynamics()
    for state in (near := dynamics.initial_state(u[:50], y[:50]), near + 3):
        rises = [
            dynamics.step(state + h, 0)[1] - dynamics.step(state - h, 0)[1]
            for h in 1e-6 * np.eye(11)
        ]
        assert_close(dynamics.linearize(state, 0)[2], np.transpose(rises) / 2e-6, 1e-5)
