import numpy as np
import pytest
from reference import assert_close, assert_same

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
    assert_close(model.predict(U_TEST, run)[5:], run[5:])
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
    assert list(np.flatnonzero(np.isnan(model.predict(U[:80], y)))) == [0, 1, 31]
    with pytest.raises(ValueError, match="NaN at row 30"):
        narx().fit(U[:80], y)


def test_a_simulation_that_blows_up_says_so():
    model = NARX(1, 1).fit(U[:40, 0], 1.1 ** np.arange(40))
    with pytest.raises(tk.NonFiniteError, match=r"blew up: at sample \d+"):
        model.simulate(U[:, 0], [1.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: NARX(1, [0]).fit(U, Y), "output_lags must be an integer of at least 1"),
        (lambda _: NARX([1, 1]).fit(U, Y), "twice"),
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
