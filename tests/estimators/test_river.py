import numpy as np
import pytest
from reference import assert_close, problem

import tnkalman as tk

pytest.importorskip("river")
from river import checks, compose, evaluate, metrics, preprocessing, stream

from tnkalman.estimators import RiverRegressor, TensorGPRegressor

X, Y = problem(2, 300)


def adapter():
    return RiverRegressor(TensorGPRegressor(warmup=60))


@pytest.mark.slow
def test_progressive_validation():
    model = preprocessing.StandardScaler() | adapter()
    assert evaluate.progressive_val_score(stream.iter_array(X, Y), model, metrics.MAE()).get() < 0.2


def test_matches_the_regressor_whatever_the_order_of_keys(tmp_path):
    model = adapter()
    assert model.predict_one({"a": 1.0}) == 0.0
    for row, ((a, b), y) in enumerate(zip(X[:80], Y)):
        model.learn_one({"a": a, "b": b} if row % 2 else {"b": b, "a": a}, y)
        if row == 30:
            model.save(tmp_path / "model")
            model = tk.load(tmp_path / "model")
    direct = TensorGPRegressor(warmup=60).partial_fit(X[:80], Y[:80])
    expected = direct.forecast([[0.1, 0.2]], return_std=True, include_noise=True)
    normal = model.predict_one({"b": 0.2, "a": 0.1}, with_dist=True)
    assert_close([[normal.mu], [normal.sigma]], expected)
    assert model.clone().predict_one({"a": 0.1, "b": 0.2}) == 0.0


def test_missing_new_and_bad_features():
    model = adapter()
    model.learn_one({"a": 1.0, "b": 2.0}, 1.0)
    model.learn_one({"a": 2.0, "b": 4.0}, 3.0)
    expected = model.predict_one({"a": 1.0, "b": 3.0})
    with pytest.raises(ValueError, match="real numbers"):
        model.learn_one({"a": "red", "b": 1.0}, 1.0)
    assert model.predict_one({"a": 1.0, "c": 9.0}) == expected


@pytest.mark.slow
def test_one_hot_columns_that_appear_late_are_learnt(tmp_path):
    encoded = compose.Select("c") | preprocessing.OneHotEncoder(drop_zeros=True)
    last = RiverRegressor(TensorGPRegressor(warmup=8))  # so that the tensor part is at work
    model, random, errors = (compose.Select("x") + encoded) | last, np.random.default_rng(0), []
    for t in range(450):
        row = {"x": random.uniform(-1, 1), "c": "abc"[random.integers(2 + (t > 150))]}
        f = np.sin(5 * row["x"]) + {"a": 0, "b": 2, "c": -2}[row["c"]]
        errors.append(model.predict_one(row) - f)
        model.learn_one(row, f + 0.1 * random.normal())
        if t == 160:
            last.save(tmp_path / "model")
            assert tk.load(tmp_path / "model").predict_one({"x": 0}) == last.predict_one({"x": 0})
    assert np.std(errors[-100:]) < 0.1


def test_a_new_feature_changes_no_prediction_where_it_is_absent():
    plain, wider = adapter(), adapter()
    for row, ((a, b), y) in enumerate(zip(X[:70], Y)):
        plain.learn_one({"a": a, "b": b}, y)
        wider.learn_one({"a": a, "b": b} | ({"late": 0.0} if row > 65 else {}), y)
    assert_close(wider.predict_one({"a": 0.1, "b": 0.2}), plain.predict_one({"a": 0.1, "b": 0.2}))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_rivers_own_checks():
    checks.check_estimator(RiverRegressor())


def test_new_features_do_not_each_force_a_refit():
    model = RiverRegressor()
    for row, ((a, _), y) in enumerate(zip(X[:60], Y)):
        model.learn_one({"a": a, f"token {row}": 1.0}, y)
    plain = TensorGPRegressor().partial_fit(X[:60], Y[:60])
    assert model._model.learners[0].schedule == plain._model.learners[0].schedule


def test_strings_missing_values_and_times(tmp_path):
    model = RiverRegressor(TensorGPRegressor(allow_nan=True))
    for row, (a, _) in enumerate(X[:80]):
        x = {"a": None if row == 9 else a, "kind": "uv"[row % 2]}
        model.learn_one(
            x, a + 3 * (row % 2), t=np.datetime64("2025-01-01") + np.timedelta64(row, "D")
        )
    model.save(tmp_path / "model")
    model = tk.load(tmp_path / "model")
    assert model.predict_one({"a": 0.5, "kind": "v"}) == pytest.approx(3.5, abs=0.05)
    assert model.predict_one({"a": 0.5, "kind": "u"}, t=np.datetime64("2025-04-01")) < 0.6
    with pytest.raises(ValueError, match="no times"):
        model.learn_one({"a": 0.5, "kind": "u"}, 0.5)


@pytest.mark.parametrize("n_without", [1, 30])
@pytest.mark.parametrize("gap", [{"pressure": None}, {}], ids=["null", "absent"])
@pytest.mark.slow
def test_a_measurement_that_the_first_rows_lack_takes_its_mean(gap, n_without, tmp_path):
    model, random = RiverRegressor(TensorGPRegressor(allow_nan=True)), np.random.default_rng(0)
    for row, (a, p) in enumerate(random.normal(size=(150, 2))):
        x = {"a": a} | ({"pressure": 101_325 + 10 * p} if row >= n_without else gap)
        model.learn_one(x, a + p + 0.05 * random.normal())
        if row == n_without + 3:
            model.save(tmp_path / "model")
            model = tk.load(tmp_path / "model")
    assert model.predict_one({"a": 0.0}) == pytest.approx(0, abs=0.3)
    assert model.predict_one({"a": 0.0, "pressure": 101_335}) == pytest.approx(1, abs=0.1)


def test_a_sparse_count_stays_zero_where_it_is_absent():
    model, random = RiverRegressor(), np.random.default_rng(0)
    for row, a in enumerate(random.normal(size=100)):
        count = random.uniform(2, 3) if row % 3 == 1 else 0
        model.learn_one({"a": a} | ({"word": count} if count else {}), a + count)
    assert model.predict_one({"a": 0.0}) == pytest.approx(0, abs=0.05)


def test_strings_after_a_null_of_any_kind():
    pd = pytest.importorskip("pandas")
    model = RiverRegressor(TensorGPRegressor(allow_nan=True, skip_missing=True))
    model.learn_one({"a": 0.0, "kind": pd.NA}, pd.NA)
    for row, (a, _) in enumerate(X[:60]):
        model.learn_one({"a": a, "kind": "uv"[row % 2] if row else None}, a + 3 * (row % 2))
    assert model.predict_one({"a": 0.5, "kind": "v"}) == pytest.approx(3.5, abs=0.05)
