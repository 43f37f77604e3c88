"""Records that look like a closed loop and are not, and unstable plants under their controllers."""

import warnings

import numpy as np
import pytest
from scipy.signal import butter, lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX, TensorGPRegressor
from tnkalman.plants import search
from tnkalman.plants.delays import find_delays
from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import Samples
from tnkalman.plants.stability import companion
from tnkalman.plants.training import Trainer


def samples_of(u, y):
    return Samples.of_one_experiment(u.reshape(len(u), -1), y.reshape(len(y), -1))


def delays(u, y):
    return find_delays(samples_of(u, y), np.arange(6, len(y)), 6, 6)


def smooth_open_loop(cutoff, noise, n_samples=1500, seed=0):
    random = np.random.default_rng(seed)
    u = lfilter(*butter(8, cutoff), random.normal(size=n_samples))
    y = lfilter([0.4, 0.3], [1, -1.46, 0.93], u)
    return u + noise * random.normal(size=n_samples), y + noise / 6 * random.normal(size=n_samples)


@pytest.mark.parametrize("cutoff", [0.1, 0.3, 0.6])
@pytest.mark.parametrize("noise", [0, 0.001, 0.01])
def test_a_smooth_input_with_sensor_noise_is_an_open_loop(cutoff, noise):
    u, y = smooth_open_loop(cutoff, noise)
    assert delays(u, y).first_lags == (0,)
    assert not search._folds_for(samples_of(u, y), 6).by_one_step


def test_several_smooth_inputs_and_outputs_are_an_open_loop_too():
    (a, of_a), (b, of_b) = smooth_open_loop(0.6, 0.003), smooth_open_loop(0.4, 0.003, seed=1)
    assert delays(np.c_[a, b], np.c_[of_a + of_b, of_a - 2 * of_b]) == ((0, 0), ())


def test_its_free_run_errs_by_no_more_than_the_inputs_noise_explains():
    u, y = smooth_open_loop(0.6, 0.003, 700)
    model = NARX("auto", "auto", max_lag=2, regressor=TensorGPRegressor(warmup=2000))
    run = model.fit(u[:400], y[:400]).simulate(u[400:], y[400:402])
    gain = np.linalg.norm(lfilter([0.4, 0.3], [1, -1.46, 0.93], np.eye(300)[0]))
    assert tk.rmse(y[400:], run) < 1.5 * 0.003 * gain


@pytest.mark.parametrize("noise", [0.03, 1e-4])
def test_a_loop_with_a_smooth_set_point_is_still_closed(noise):
    random, (u, y) = np.random.default_rng(0), np.zeros((2, 1500))
    set_point = lfilter(*butter(4, 0.05), 5 * random.normal(size=1500))
    for t in range(1, 1500):
        y[t] = 0.8 * y[t - 1] + 0.3 * u[t - 1] + noise * random.normal()
        u[t] = 1.5 * (set_point[t] - y[t])
    (first_lag,), (caution,) = delays(u, y)
    assert first_lag >= 1 and "closed loop" in caution


def unstable(pole, sensor_noise=0.0, n_samples=300, seed=0):
    """An inverted pendulum, with its other pole at 1 / pole, under a PD controller."""
    random, (x, y, u) = np.random.default_rng(seed), np.zeros((3, n_samples))
    dither = np.repeat(random.normal(size=n_samples // 5), 5)
    for t in range(2, n_samples):
        x[t] = (pole + 1 / pole) * x[t - 1] - x[t - 2] + 0.1 * u[t - 1] + 0.003 * random.normal()
        y[t] = x[t] + sensor_noise * random.normal()
        u[t] = dither[t] - 3 * y[t] - 8 * (y[t] - y[t - 1])
    return u, y


def largest_pole(model):
    dynamics = model.dynamics()
    A = dynamics.linearize(np.zeros(dynamics.n_states), np.zeros(dynamics.n_inputs))[0]
    return abs(np.linalg.eigvals(A)).max()


@pytest.mark.filterwarnings("ignore:.*closed loop")
@pytest.mark.parametrize(("pole", "lags"), [(1.06, (1, 2)), (1.3, ("auto", "auto"))])
def test_dynamics_are_those_of_an_unstable_plant(pole, lags):
    model = NARX(*lags, max_lag=3).fit(*unstable(pole))
    assert largest_pole(model) == pytest.approx(pole, abs=0.015)


@pytest.mark.parametrize(("sensor_noise", "n_samples"), [(0.02, 300), (0.0, 100)])
def test_a_noisy_sensor_or_a_short_record_does_not_move_the_pole(sensor_noise, n_samples):
    model = NARX(1, 2).fit(*unstable(1.15, sensor_noise, n_samples))
    assert largest_pole(model) == pytest.approx(1.15, abs=0.02)


def test_one_unstable_output_among_stable_ones_and_one_free_input():
    u, y = unstable(1.15, n_samples=200)
    load, noise = np.random.default_rng(1).normal(size=(2, 200))
    heat = lfilter([0, 1], [1, -0.5], load) + 0.01 * noise
    model = NARX(1, 2).fit(np.c_[load, u], np.c_[heat, y])
    assert largest_pole(model) == pytest.approx(1.15, abs=0.015)


def test_runs_of_an_unstable_plant_say_so_and_short_horizons_are_right(tmp_path):
    u, y = unstable(1.15)
    model = NARX(1, 2, regressor=TensorGPRegressor(auto_refit=False)).fit(u[:150], y[:150])
    model.partial_fit(u[150:], y[150:]).save(tmp_path / "model")  # only the weights are refitted
    model, (u, y) = tk.load(tmp_path / "model"), unstable(1.15, seed=1)
    with pytest.warns(UserWarning, match=r"unstable: it has a pole of magnitude 1\.1[45]"):
        assert tk.rmse(y[:8], model.simulate(u[:8], y[:2])) < 0.03
    with pytest.warns(UserWarning, match="unstable"):
        model.score(u, y)
    with pytest.warns(UserWarning), pytest.raises(tk.NonFiniteError, match="unstable"):
        model.simulate(u, y[:2])
    mean, std = model.predict(u, y, return_std=True, steps=4)
    assert tk.coverage(y[5:], mean[5:], std[5:] ** 2) > 0.88 and std[5:].mean() < 0.03


def test_an_integrator_is_not_called_unstable():
    u, noise = np.random.default_rng(0).normal(size=(2, 150))
    y = lfilter([0, 0.1], [1, -1], u + 0.05 * noise)
    with warnings.catch_warnings(action="error"):
        assert NARX(1, 1).fit(u, y).score(u, y) > 0.9


def test_the_companion_matrix_steps_the_outputs():
    slopes, past = np.arange(10.0).reshape(5, 2), np.arange(6.0).reshape(3, 2)
    latest = past[2] @ slopes[:2] + past[0] @ slopes[2:4]
    assert list(companion((1, 3), slopes) @ past.ravel()) == [*latest, *past[:2].ravel()]


def test_a_final_fit_whose_pole_slips_past_one_gives_way_to_a_tried_model(monkeypatch):
    u, noise = np.random.default_rng(0).normal(size=(2, 800))
    y = lfilter([0, 0.1], [1, -0.99], u) + 0.001 * noise
    folds = search._folds_for(samples_of(u, y), 1)
    candidate, fit = folds.linear(Lags((1,), ((1,),))), Trainer.fit_one_step

    def too_large(*arguments):
        return (fitted := fit(*arguments))._replace(weights=1.02 * fitted.weights)

    monkeypatch.setattr(Trainer, "fit_one_step", too_large)
    slopes = folds.finish(candidate).model.jacobian(np.zeros((1, 2)))
    assert slopes[0, 0, 0] == pytest.approx(0.99, abs=0.002)


def test_a_plant_that_does_grow_in_an_open_loop_is_still_called_unstable():
    u, noise = np.random.default_rng(0).normal(size=(2, 400))
    y = lfilter([0, 1], [1, -1.015], u + 0.01 * noise)
    with pytest.warns(UserWarning, match=r"pole of magnitude 1\.015"):
        NARX(1, 1).fit(u, y).simulate(u[:20], y[:1])
