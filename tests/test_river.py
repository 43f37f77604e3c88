import pytest
from reference import assert_close, problem

import tnkalman as tk

pytest.importorskip("river")
from river import evaluate, metrics, preprocessing, stream

from tnkalman.estimators import RiverRegressor, TensorGPRegressor

X, Y = problem(2, 300)


def adapter():
    return RiverRegressor(TensorGPRegressor(warmup=60))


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
    expected = direct.predict([[0.1, 0.2]], return_std=True, include_noise=True)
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
    with pytest.warns(UserWarning, match="'c'"):
        assert model.predict_one({"a": 1.0, "c": 9.0}) == expected
