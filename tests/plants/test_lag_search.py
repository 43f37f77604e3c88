"""NARX("auto", "auto") on simulated plants whose structure is known."""

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.signal import lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX, TensorGPRegressor, identification
from tnkalman.plants import training
from tnkalman.plants.free_runs import Range, run
from tnkalman.plants.lags import Lags
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.simulator import Features, Simulator

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.uniform(-2, 2, 700), RANDOM.normal(size=700)


def auto(max_lag, **options):
    return NARX("auto", "auto", max_lag=max_lag, regressor=TensorGPRegressor(warmup=100), **options)


def chosen(model):
    return model.summary().splitlines()[5]


@pytest.mark.slow
def test_finds_a_dead_time_and_chooses_a_gp():
    y = lfilter([0] * 9 + [1], [1, -0.7], U**2) + 0.01 * NOISE
    model = auto(12).fit(U[:400], y[:400])
    assert model.input_lags_[0][0] == 9 and "GP with prior scale" in chosen(model)
    assert tk.rmse(y[400:], model.simulate(U[400:], y[400:412])) < 0.03


@pytest.mark.slow
def test_a_linear_plant_with_a_noisy_sensor_gets_a_linear_model_that_beats_arx():
    clean = lfilter([0, 0.1, 0.05], [1, -1.7, 0.8], U)
    y = clean + 0.2 * NOISE
    model = auto(2).fit(U[:400], y[:400])
    assert "linear" in chosen(model) and "free runs" in chosen(model)
    table = np.column_stack([y[1:399], y[:398], U[1:399], U[:398]])
    a1, a2, b1, b2 = np.linalg.lstsq(table, y[2:400])[0]
    arx = tk.rmse(clean[450:], lfilter([0, b1, b2], [1, -a1, -a2], U)[450:])
    assert tk.rmse(clean[450:], model.simulate(U[400:], y[400:402])[50:]) < arx / 3


def test_lags_that_are_given_stay():
    y = lfilter([0, 0, 1], [1, -0.7], U) + 0.01 * NOISE
    model = NARX("auto", [1, 5], max_lag=3).fit(U[:120], y[:120])
    assert model.output_lags_ == [1, 5] and 2 in model.input_lags_[0]
    assert max(model.input_lags_[0]) <= 3


@pytest.mark.parametrize("kept", [30_000, 70])
@pytest.mark.slow
def test_from_partial_fit_in_any_batches_and_across_a_checkpoint(kept, tmp_path, monkeypatch):
    monkeypatch.setattr(identification, "KEPT_SAMPLES", kept)
    y = lfilter([0, 0, 1], [1, -0.7], np.tanh(U)) + 0.01 * NOISE
    whole, pieces = auto(3).partial_fit(U[:150], y[:150]), auto(3)
    for rows in np.split(np.arange(150), [1, 2, 45, 60, 100]):
        pieces.partial_fit(U[rows], y[rows]).save(tmp_path / "model")
        pieces = tk.load(tmp_path / "model")
    assert pieces.summary() == whole.summary()
    assert_same(pieces.predict(U, y), whole.predict(U, y))
    assert_same(*(each.simulate(U, y[:3], return_band=True) for each in (pieces, whole)))
    assert whole.score(U[150:], y[150:]) > 0.99


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_short_experiments_with_gaps_and_an_outlier():
    y = np.hstack([lfilter([0, 1], [1, -0.7], np.tanh(u)) for u in U.reshape(20, 35)])
    measured = y + 0.01 * NOISE
    measured[[50, 200]] = np.nan, -999
    model = auto(20, skip_missing=True).fit(U[:420], measured[:420], groups=np.arange(420) // 35)
    assert model.score(U[420:], y[420:], groups=np.arange(280) // 35) > 0.999


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_a_plant_at_rest(value):
    model = auto(5).fit(np.zeros(100), np.full(100, value))
    assert (
        np.abs(np.array(model.simulate(np.zeros(30), [value] * 5, return_band=True)) - value).max()
        < 1e-6
    )


def test_the_slopes_of_a_run_in_its_weights_match_finite_differences():
    random, lags = np.random.default_rng(1), Lags((1, 3), ((0, 2),))
    samples = Samples.of_one_experiment(random.normal(size=(30, 1)), random.normal(size=(30, 2)))
    features = Features.linear(lags.table(samples, np.arange(3, 30)))._replace(
        metric=0.3 * random.normal(size=(6, 2)),
        inducing_points=random.normal(size=(4, 2)),
        mixing=random.normal(size=(4, 4)),
    )
    simulator = Simulator(lags, features, 0.2 * random.normal(size=(11, 2)), np.ones(2), None)
    where = lags, samples, Segments(np.array([3, 12]), np.array([9, 9])), Range(-1e9, 1e9)

    def runs(step):
        return run(simulator._replace(weights=simulator.weights + step).stepper(), *where).y

    rises = [(runs(step) - runs(-step)) / 2e-6 for step in 1e-6 * np.eye(22).reshape(22, 11, 2)]
    slopes = training._sensitivities(simulator, run(simulator.stepper(), *where, keep=True).X)
    assert_close(slopes, np.stack(rises, axis=-1), 1e-7)
