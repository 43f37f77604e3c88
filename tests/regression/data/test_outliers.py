"""Sentinels and spikes are set aside, and heavy tails and ties are not."""

import warnings

import numpy as np
import pytest
from reference import assert_close, surface

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import TensorGPRegressor
from tnkalman.regression.data import outliers
from tnkalman.regression.data.rows import Rows

X, F, Y = surface(400)
X_TEST, F_TEST, _ = surface(300, seed=1)


def outliers_among(inputs, y, in_time=False):
    return np.flatnonzero(outliers.detect(Rows.table(inputs, y), (), in_time).is_outlier).tolist()


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
@pytest.mark.parametrize("rows", [[0, 1, 2], [150, 380, 399]], ids=["first", "later"])
@pytest.mark.slow
def test_outliers_do_no_harm_and_are_reported_at_the_callers_line(call, rows):
    inputs, y = X.copy(), Y.copy()
    y[rows[0]], inputs[rows[1], 1], y[rows[2]] = -999, 1e9, y[rows[2]] + 12
    means = f"from {y.mean():.4g} to {np.delete(y, rows).mean():.4g}"
    with pytest.warns(UserWarning, match=f"3 rows .*row {rows[2]}.*{means}.*keep_wild") as caught:
        model = getattr(TensorGPRegressor(warmup=150), call)(inputs, y)
    assert [each.filename for each in caught] == [__file__]
    assert list(model.wild_rows_) == rows
    assert tk.rmse(F_TEST, model.predict(X_TEST)) < 0.045


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_rows_that_are_set_aside_touch_nothing():
    spikes, answers = np.arange(400) % 13 == 5, []
    for height in (30, -3000):
        y = Y + spikes * height * np.linspace(1, 5, 400)
        model = TensorGPRegressor(warmup=150).fit(X, y)
        assert list(model.wild_rows_) == list(np.flatnonzero(spikes))
        answers.append(model.predict(X_TEST, return_std=True, include_noise=True))
    assert_close(*answers)
    assert 0.09 < np.median(answers[0][1]) < 0.12


def test_warnings_come_at_the_first_outlier_and_each_tenfold_rise():
    y, model = np.where(np.arange(400) % 20 == 19, -999, Y), TensorGPRegressor(memory=128)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for start in range(0, 400, 10):
            model.partial_fit(X[start : start + 10], y[start : start + 10])
    assert len(caught) == 2 and list(model.wild_rows_) == list(range(19, 400, 20))


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
def test_keep_wild_learns_an_optimisers_one_good_point(call):
    inputs, y = X[:40], np.r_[0.1 * X[:39, 0], -50]
    assert outliers_among(inputs, y) == [39]
    model = getattr(TensorGPRegressor(keep_wild=True), call)(inputs, y).refit()
    assert not len(model.wild_rows_) and model.predict(inputs[39:]) < -40


@pytest.mark.parametrize("seed", range(5))
def test_tails_and_ties_are_not_outliers(seed):
    random = np.random.default_rng(seed)
    inputs = random.uniform(-2, 2, (1000, 2))
    for y in (
        np.exp(1.4 * random.normal(size=1000)),
        (random.random(1000) < 0.08) * random.uniform(20, 30, 1000),
        1.0 * (random.random(1000) < 0.01),
        np.round(20 * np.round(inputs[:, 0]) + 0.2 * random.normal(size=1000)),
        np.exp(2.5 * inputs[:, 0]) * (1 + inputs[:, 1] ** 2),
    ):
        assert outliers_among(inputs, y) == []


@pytest.mark.parametrize("seed", range(20))
def test_many_spikes_do_not_close_the_gap(seed):
    (inputs, _, y), random = surface(320, seed), np.random.default_rng(seed)
    spikes = np.flatnonzero(random.random(320) < 0.08)
    y[spikes] += random.choice([-1, 1], len(spikes)) * random.uniform(12, 200, len(spikes))
    assert set(spikes) <= set(outliers_among(inputs, y, in_time=True))


def test_a_spike_within_the_range_of_y_is_found_by_its_neighbours():
    inputs, y = X[:, :1], 10 * X[:, 0] + Y - F
    y[7] = -y[7] + 5
    assert abs(y[7]) < 20 and outliers_among(inputs, y) == [7]


def test_a_lasting_jump_is_no_outlier_but_a_stuck_code_is():
    late = np.arange(400) >= 390
    assert outliers_among(X, Y + 100 * late, in_time=True) == []
    assert outliers_among(X, Y + 100 * late) == list(range(390, 400))
    assert outliers_among(X, np.where(late, -999, Y), in_time=True) == list(range(390, 400))


def test_a_common_value_is_no_outlier_nor_is_a_row_that_is_known_to_be_noisy():
    assert outliers_among(np.where(np.arange(400)[:, None] % 4, X, [-999, 0]), Y) == []
    rows = Rows.table(X, Y + 8 * (np.arange(400) == 3))._replace(
        share=1e-4 + 0.05 * (np.arange(400) == 3)
    )
    assert not outliers.detect(rows, (), False).is_outlier.any()


def test_whole_number_readings_get_their_own_spread():
    random = np.random.default_rng(0)
    x = random.choice([1.0, 2, 3, 4, 5], (1000, 1))
    y = np.round(20 * x[:, 0] + 0.3 * random.normal(size=1000))
    std = TensorGPRegressor().fit(x, y).predict(x[:20], return_std=True, include_noise=True)[1]
    assert std.mean() == pytest.approx(np.std(y - 20 * x[:, 0]), rel=0.3)


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_rows_of_tiny_weight_tune_nothing_and_underflow_is_harmless():
    light = np.arange(400) >= 150
    y, weights = Y + light * 300 * np.sin(5 * X[:, 1]), np.where(light, 1e-12, 1)
    inputs = X + light[:, None] * [0, 100]
    assert tk.rmse(F_TEST, TensorGPRegressor().fit(inputs, y, weights).predict(X_TEST)) < 0.07
    fading = TensorGPRegressor(warmup=150).fit(X, Y, 0.1 ** np.arange(400.0))
    assert np.isfinite(fading.predict(X_TEST, return_std=True)).all()


@pytest.mark.parametrize(
    ("n_others", "last", "is_outlier"),
    [(3, 1e6, False), (9, 80, False), (9, 999, True), (30, 200, True)],
)
def test_a_column_of_few_values_needs_a_far_wider_gap(n_others, last, is_outlier):
    middle, reach = outliers.find_fence(np.r_[: float(n_others), last])
    assert (last - middle > reach) == is_outlier


def test_a_monotone_function_without_noise_has_no_outliers_at_its_ends():
    x = np.linspace(0, 1, 200)[:, None] ** 1.1
    assert outliers_among(x, x[:, 0]) == []
