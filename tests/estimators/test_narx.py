import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.signal import lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import NARX, TensorGPRegressor


def plant(n_samples, seed):
    """Two inputs, one of which acts at once."""
    random = np.random.default_rng(seed)
    u, y = random.uniform(-1, 1, (n_samples, 2)), np.zeros(n_samples)
    for t in range(2, n_samples):
        y[t] = 0.6 * y[t - 1] + np.sin(2 * u[t, 0]) + 0.5 * u[t - 2, 1] + 0.03 * random.normal()
    return u, y


U, Y = plant(300, 0)
U_TEST, Y_TEST = plant(200, 1)


def narx(**options):
    return NARX([[0], [2]], 1, regressor=TensorGPRegressor(warmup=120), **options)


@pytest.fixture(scope="module")
def model():
    return narx().fit(U, Y)


def test_one_step_ahead(model):
    mean, std = model.predict(U_TEST, Y_TEST, return_std=True)
    assert np.isnan(mean[:2]).all() and np.isnan(std[:2]).all()
    assert tk.rmse(Y_TEST[2:], mean[2:]) < 0.04
    assert 0.88 < tk.coverage(Y_TEST[2:], mean[2:], std[2:] ** 2) < 0.99
    assert_close(model.predict(U_TEST, np.r_[Y_TEST[:-1], np.nan])[2:], mean[2:])
    assert np.isnan(model.predict(U_TEST[:2], Y_TEST[:2])).all()


def test_a_free_run_feeds_back_its_own_outputs(model):
    run, lower, upper = model.simulate(U_TEST, Y_TEST[:5], return_band=True)
    assert_same(run[:5], Y_TEST[:5])
    assert_same(run, model.simulate(U_TEST, Y_TEST[:5]))
    assert_close(model.predict(U_TEST, run, steps=2)[6:], run[6:])
    assert tk.rmse(Y_TEST, run) < 0.05
    assert 0.88 < np.mean((lower <= Y_TEST) & (upper >= Y_TEST)) < 0.995


def test_lags_as_a_number_or_a_list():
    by_number, by_list = NARX(2, 1).fit(U[:40], Y[:40]), NARX([2, 1], [1]).fit(U[:40], Y[:40])
    assert by_number.regressor_.n_features_in_ == 5
    assert_same(by_number.predict(U, Y), by_list.predict(U, Y))
    assert NARX([0], 0).fit(U[:40, 0], Y[:40]).simulate(U[:9, 0]).shape == (9,)


def test_partial_fit_keeps_its_history_between_calls():
    whole, pieces = narx().partial_fit(U[:150], Y[:150]), narx()
    for t in range(4):
        pieces.partial_fit(U[t], Y[t])
    pieces.partial_fit(U[4:131], Y[4:131]).partial_fit(U[131:150], Y[131:150])
    assert (pieces.n_samples_seen_, pieces.regressor_.n_samples_seen_) == (150, 148)
    assert_same(pieces.predict(U, Y), whole.predict(U, Y))


@pytest.mark.slow
def test_an_interrupt_says_how_many_samples_were_taken(interrupted_after_one_block):
    resumed = narx()
    with interrupted_after_one_block():
        resumed.partial_fit(U, Y)
    taken = resumed.n_samples_seen_
    assert 0 < taken < 300
    resumed.partial_fit(U[taken:], Y[taken:])
    assert_same(resumed.predict(U, Y), narx().partial_fit(U, Y).predict(U, Y))


def test_integer_series_are_not_truncated():
    u, y = (10 * U[:80]).astype(int), (10 * Y[:80]).astype(int)
    runs = [narx().fit(a, b).simulate(a, b[:2]) for a, b in ((u, y), (1.0 * u, 1.0 * y))]
    assert_same(*runs)
    assert (runs[0] % 1).any()


def test_rows_that_need_a_missing_sample_are_skipped():
    y = Y[:80].copy()
    y[30] = np.nan
    model = narx(skip_missing=True).fit(U[:80], y)
    assert model.regressor_.n_samples_seen_ == 76
    assert 0.99 < model.score(U[:80], y) < 1
    assert list(np.flatnonzero(np.isnan(model.predict(U[:80], y)))) == [0, 1, 31]
    with pytest.raises(ValueError, match="NaN at row 30"):
        narx().fit(U[:80], y)


def test_a_gap_in_the_input_is_skipped_too():
    u = U[:80].copy()
    u[30, 1] = np.nan
    model = narx(skip_missing=True).fit(u, Y[:80])
    assert model.regressor_.n_samples_seen_ == 77
    assert list(np.flatnonzero(np.isnan(model.predict(u, Y[:80])))) == [0, 1, 32]
    assert list(np.flatnonzero(np.isnan(model.predict(u, Y[:80], steps=2)))) == [0, 1, 2, 32, 33]


def test_no_lag_crosses_from_one_experiment_to_the_next():
    records = [[column[10:] for column in plant(40, seed)] for seed in range(5)]
    u, y = (np.concatenate(columns) for columns in zip(*records))
    groups, online = np.repeat(list("edcba"), 30), narx()
    mixed = np.arange(150).reshape(5, 30).T.ravel()  # as a table sorted by time holds them
    model = narx().fit(u[mixed], y[mixed], groups=groups[mixed])
    for record_u, record_y in records:
        online.partial_fit(record_u[:1], record_y[:1], new_record=True)
        online.partial_fit(record_u[1:], record_y[1:])
    for each in (model, online):
        assert each.regressor_.n_samples_seen_ == 5 * 28
        assert each.regressor_.noise_variance_ < 0.045**2
    alone = np.concatenate([model.predict(*record, steps=3) for record in records])
    found = model.predict(u[mixed], y[mixed], steps=3, groups=groups[mixed])
    np.testing.assert_allclose(found, alone[mixed], atol=1e-9)


def test_steps_ahead_are_short_runs(model):
    mean = model.predict(U_TEST, np.r_[Y_TEST[:-4], [np.nan] * 4], steps=4)
    assert np.isnan(mean[:5]).all()
    for t in (5, 50, 199):
        assert_close(mean[t], model.simulate(U_TEST[t - 5 : t + 1], Y_TEST[t - 5 : t - 3])[-1])


@pytest.mark.slow
def test_a_plain_series_and_its_std_some_steps_ahead():
    y = lfilter([1], [1, -1.5, 0.7], 0.1 * np.random.default_rng(0).normal(size=700))
    model = NARX(output_lags=2, regressor=TensorGPRegressor(warmup=200)).fit(None, y)
    response = lfilter([1], [1, -1.5, 0.7], np.eye(6)[0])
    for steps in (1, 3, 6):
        std = model.predict(None, y[:50], return_std=True, steps=steps)[1][-1]
        assert std == pytest.approx(0.1 * np.linalg.norm(response[:steps]), rel=0.15)
    assert abs(model.simulate(None, y[:2], length=60)[-1]) < 0.1


@pytest.mark.parametrize("lags", [1, "auto"])
@pytest.mark.slow
def test_several_outputs_feed_back_into_each_other(lags):
    random = np.random.default_rng(0)
    u, y = random.uniform(-2, 2, 400), np.zeros((400, 2))
    for t in range(1, 400):  # the second output hears of u only through the first
        y[t] = 0.5 * y[t - 1, 1] + np.tanh(u[t - 1]), -0.8 * y[t - 1, 0]
        y[t] += 0.01 * random.normal(size=2)
    model = NARX(lags, lags, max_lag=2).fit(u[:250], y[:250]).partial_fit(u[250], y[250])
    run, lower, upper = model.simulate(u[300:], y[300:302], return_band=True)
    assert tk.rmse(y[300:], run) < 0.02
    assert np.mean((lower <= y[300:]) & (y[300:] <= upper)) > 0.88 and np.mean(upper - lower) < 0.1
    for steps in (1, 3):
        mean, std = model.predict(u[300:], y[300:], return_std=True, steps=steps)
        assert tk.coverage(y[305:], mean[5:], std[5:] ** 2) > 0.88 and std[5:].mean() < 0.02


def test_columns_are_matched_by_name():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(U[:80], columns=["valve", "pump"])
    model, swapped = narx().fit(frame, Y[:80]), frame[["pump", "valve"]]
    assert_same(model.predict(swapped, Y[:80]), model.predict(U[:80], Y[:80]))
    assert_same(model.simulate(swapped, Y[:2]), model.simulate(frame, Y[:2]))
    expected = narx().fit(frame, Y[:80]).partial_fit(U[0], Y[0]).predict(U, Y)
    assert_same(model.partial_fit(swapped.iloc[0], Y[0]).predict(U, Y), expected)
    with pytest.raises(ValueError, match=r"'fan'.*fitted to.*'pump'"):
        model.predict(frame.rename(columns={"pump": "fan"}), Y[:80])


def test_a_grid_search_finds_the_lags():
    from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

    grid = {"input_lags": [[[1], [1]], [[0], [2]]]}
    search = GridSearchCV(NARX(output_lags=1), grid, cv=TimeSeriesSplit(2)).fit(U[:150], Y[:150])
    assert search.best_params_ == {"input_lags": [[0], [2]]} and search.best_score_ > 0.98


@pytest.mark.slow
def test_the_band_holds_errors_that_persist():
    """A slow mode that one lag cannot express, so the model errs alike for many samples."""
    covered, widths = [], []
    for random in map(np.random.default_rng, range(3)):
        u = np.repeat(random.normal(size=120), 20)
        y = lfilter([0, 0.5], [1, -0.5], u) + lfilter([0, 0.04], [1, -0.98], u)
        y += 0.01 * random.normal(size=2400)
        model = NARX(1, 1, regressor=TensorGPRegressor(warmup=200)).fit(u[:1200], y[:1200])
        run, lower, upper = model.simulate(u[1200:], y[1200:1201], return_band=True, n_samples=100)
        covered.append((lower <= y[1200:]) & (y[1200:] <= upper))
        widths.append(np.mean(upper - lower) / 2 / tk.rmse(y[1200:], run))
    assert np.mean(covered) > 0.88 and max(widths) < 4


def test_an_unstable_run_falls_back_on_the_linear_model_and_says_so(model, monkeypatch):
    from tnkalman.plants.simulator import Simulator

    def unstable(simulator):
        return (
            (lambda X: 1.5 * X[:, :1] + 1) if simulator.features.mixing.size else stepper(simulator)
        )

    model.dynamics()
    stepper = Simulator.stepper
    monkeypatch.setattr(Simulator, "stepper", unstable)
    with pytest.warns(UserWarning, match="a linear one") as caught:
        run, lower, upper = model.simulate(U_TEST, Y_TEST[:2], return_band=True)
        model.score(U_TEST, Y_TEST)
        model.predict(U_TEST, Y_TEST, steps=20)
    assert [each.filename for each in caught] == [__file__] * 3
    table = np.column_stack([np.ones(298), Y[1:-1], U[2:, 0], U[:-2, 1]])
    level, pole, *gains = np.linalg.lstsq(table, Y[2:])[0]
    assert_close(run[2:], level + pole * run[1:-1] + np.c_[U_TEST[2:, 0], U_TEST[:-2, 1]] @ gains)
    assert np.mean((lower <= Y_TEST) & (upper >= Y_TEST)) > 0.88


def test_a_simulation_that_blows_up_says_so():
    model = NARX(1, 1).fit(U[:40, 0], 1.1 ** np.arange(40))
    with pytest.raises(tk.NonFiniteError, match=r"blew up: at sample \d+"):
        model.simulate(U[:, 0], [1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: NARX(1, [0]).fit(U, Y), "output_lags must be an integer of at least 1"),
        (lambda _: NARX([1, 1]).fit(U, Y), "twice"),
        (lambda _: NARX("best").fit(U, Y), 'a list or "auto"'),
        (lambda _: NARX("auto", max_lag=0).fit(U, Y), "max_lag"),
        (lambda model: model.fit(U, Y, groups=[0, 1]), r"groups must have shape \(300,\)"),
        (lambda model: model.predict(None, Y), "u is None"),
        (lambda model: model.predict(U, Y, steps=0), "steps"),
        (lambda model: model.partial_fit(U, np.c_[Y, Y]), r"y must have shape \(samples, 1\)"),
        (lambda model: model.simulate(np.r_[U[:5], [[0, np.nan]]], Y[:2]), "NaN at row 5"),
        (lambda _: NARX(0, 0).fit(U, Y), "both empty"),
        (lambda _: NARX([[1]]).fit(U, Y), "u has 2 inputs"),
        (lambda _: NARX().predict(U, Y), "not fitted"),
        (lambda model: model.fit(U[:2], Y[:2]), "needs more than 2 samples"),
        (lambda model: model.partial_fit(U, Y[1:]), "300 samples, but y has 299"),
        (lambda model: model.partial_fit(U[:, 0], Y), r"shape \(samples, 2\)"),
        (lambda model: model.partial_fit(U[:9], np.r_[Y[:8], 1e300]), "overflow"),
        (lambda model: model.simulate(U, Y[:1]), "at least the 2 samples"),
    ],
)
def test_bad_input(model, call, message):
    before = model.predict(U, Y)
    with pytest.raises(ValueError, match=message):
        call(model)
    assert model.n_samples_seen_ == 300
    assert_same(model.predict(U, Y), before)


@pytest.mark.parametrize(("lags", "gap"), [(2, slice(45)), (2, slice(4, 70)), ("auto", slice(62))])
def test_answers_after_a_gap_do_not_depend_on_the_batching(lags, gap):
    u, y, u_test, y_test = tk.datasets.simulate_tanks(gap.stop + 25)
    y[gap], answers = np.nan, []
    for size in (1, 9, len(y)):
        model = NARX(lags, lags, max_lag=2, skip_missing=True)
        for start in range(0, len(y), size):
            model.partial_fit(u[start : start + size], y[start : start + size])
        answers.append(model.predict(u_test, y_test, steps=5))
    assert all(np.array_equal(each, answers[0], equal_nan=True) for each in answers)
