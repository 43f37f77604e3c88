"""Frames with categories, booleans, dates and missing values."""

from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, assert_same

import tnkalman as tk

pytest.importorskip("sklearn")
pytest.importorskip("pandas")
pytest.importorskip("polars")
import pandas as pd
import polars as pl

from tnkalman.estimators import TensorGPRegressor
from tnkalman.reading import read_table

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "x": RANDOM.uniform(-2, 2, 400),
    "colour": RANDOM.choice(["red", "green", "blue"], 400).tolist(),
    "on": RANDOM.random(400) < 0.5,
    "count": RANDOM.integers(5, size=400),
}
FRAME = pd.DataFrame(COLUMNS)
F = (
    np.sin(2 * FRAME.x)
    + FRAME.colour.map({"red": 0, "green": 2, "blue": -1})
    + FRAME.on * FRAME["count"]
)
F = F.to_numpy(float)
Y = F + 0.1 * RANDOM.normal(size=400)


@pytest.fixture(scope="module", params=[800, 150], ids=["exact", "nearest rows and train"])
def model(request):
    return TensorGPRegressor(warmup=request.param, allow_nan=True).fit(FRAME[:300], Y[:300])


def test_categories_booleans_and_nullable_numbers_from_either_library(model, tmp_path):
    expected = model.predict(FRAME[300:], return_std=True)
    assert tk.rmse(F[300:], expected[0]) < 0.1
    model.save(tmp_path / "model")
    for frame in (
        FRAME.astype({"colour": "category", "on": "boolean", "count": "Int64"}),
        FRAME.astype(object),
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"colour": pl.Categorical}),
    ):
        assert_same(tk.load(tmp_path / "model").predict(frame[300:], return_std=True), expected)
    assert model.lengthscale_.shape == model.trend_coef_.shape == (4,)
    assert not model.predict_gradient(FRAME[:5])[:, 1].any()


@pytest.mark.parametrize("odd", [{"colour": "pink"}, {"colour": None}, {"x": np.nan}])
def test_an_unseen_category_or_a_missing_value_widens_the_interval_enough(model, odd):
    usual = model.predict(FRAME[300:], return_std=True)[1]
    mean, std = model.predict(FRAME[300:].assign(**odd), return_std=True)
    assert (std > 2 * usual).mean() > 0.9 and np.median(std) < 5 * F.std()
    assert tk.coverage(F[300:], mean, std**2) > 0.85


def test_a_missing_value_is_refused_by_its_columns_name_unless_allowed():
    incomplete = pl.DataFrame(COLUMNS).with_columns(count=pl.Series([1, 2, None] + [3] * 397))
    with pytest.raises(ValueError, match=r"row 2, column 'count'.*allow_nan=True"):
        TensorGPRegressor().fit(incomplete, Y)
    with pytest.raises(ValueError, match="column 'x' holds categories"):
        TensorGPRegressor().fit(FRAME[["x"]][:9], Y[:9]).predict(pd.DataFrame({"x": ["a"]}))


@pytest.mark.parametrize("call", ["fit", "partial_fit"])
@pytest.mark.slow
def test_missing_values_are_filled_from_correlated_columns_and_count_for_less(call):
    random = np.random.default_rng(1)
    X = random.normal(size=(400, 2)) @ [[1, 1, 0], [0, 0, 1]] + 0.02 * random.normal(size=(400, 3))
    f = np.sin(X[:, 0]) + np.sin(2 * X[:, 2])
    incomplete = np.where(random.random(X.shape) < 0.15, np.nan, X)
    model = TensorGPRegressor(allow_nan=True, warmup=150)
    getattr(model, call)(incomplete[:350], (f + 0.05 * random.normal(size=400))[:350])
    assert tk.rmse(f[350:], model.predict(X[350:] + [np.nan, 0, 0])) < 0.13
    rows, steps = X[350:355] + [np.nan, 0, 0], 1e-5 * np.eye(3)
    rises = [model.predict(rows + step) - model.predict(rows - step) for step in steps]
    assert_close(model.predict_gradient(rows), np.transpose(rises) / 2e-5, 1e-4)


def test_a_column_of_ids_adds_nothing():
    with_ids = FRAME.assign(id=[f"order {k}" for k in range(400)])[:100]
    plain, model = (TensorGPRegressor().fit(X, Y[:100]) for X in (FRAME[:100], with_ids))
    assert_close(model.predict(with_ids), plain.predict(FRAME[:100]), 1e-2)
    assert np.isfinite(
        TensorGPRegressor().fit(with_ids[["id"]], Y[:100]).predict(with_ids[["id"]])
    ).all()


def test_many_categories_are_learnt_through_their_means():
    shop, effects = np.arange(800) % 40, np.random.default_rng(2).normal(size=40)
    frame = pd.DataFrame({"shop": pd.Categorical(shop)})
    model = TensorGPRegressor().fit(frame, effects[shop] + np.tile(Y - F, 2))
    assert tk.rmse(effects, model.predict(frame[:40])) < 0.05


@pytest.mark.slow
def test_a_category_that_appears_late_in_a_stream_is_soon_learnt():
    model = TensorGPRegressor(warmup=150).fit(FRAME, Y)
    pink = FRAME.assign(colour=FRAME.colour.replace("red", "pink"))
    model.partial_fit(pink[:200], Y[:200])
    assert tk.rmse(F[200:], model.predict(pink[200:])) < 0.1
    assert model.predict(pink[200:], return_std=True)[1].max() < 0.3


def test_a_polars_datetime_in_any_unit():
    hours = np.datetime64("2024-01-01", "ms") + np.arange(60).astype("timedelta64[h]")
    frame, y = pl.DataFrame({"t": hours}), np.sin(np.arange(60) / 5)
    model = TensorGPRegressor().fit(frame, y)
    assert_close(model.predict(frame.with_columns(pl.col("t").dt.cast_time_unit("ns"))), y, 0.01)


def test_swapped_polars_columns_are_refused():
    frame = pl.DataFrame(COLUMNS).select("x", "count")[:20]
    model = TensorGPRegressor().fit(frame, Y[:20])
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.select("count", "x"))


@pytest.mark.parametrize("auto_refit", [True, False])
@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.slow
def test_strings_after_nulls_are_categories_however_they_are_batched(library, auto_refit, tmp_path):
    columns = {"x": COLUMNS["x"][:80], "colour": [None] * 5 + COLUMNS["colour"][5:80]}
    frame, y = library.DataFrame(columns), (F - FRAME.on * FRAME["count"]).to_numpy()[:80]
    whole, parts = (TensorGPRegressor(allow_nan=True, auto_refit=auto_refit) for _ in range(2))
    parts.partial_fit(frame[:5], y[:5])
    assert np.isfinite(parts.predict(frame[5:])).all()
    parts.save(tmp_path / "model")
    parts = tk.load(tmp_path / "model").partial_fit(frame[5:], y[5:])
    assert_same(parts.predict(frame), whole.partial_fit(frame, y).predict(frame))
    assert tk.rmse(y[5:], parts.refit().predict(frame[5:])) < 0.1


@pytest.mark.parametrize("warmup", [800, 150])
@pytest.mark.slow
def test_a_column_without_values_is_passed_over_until_it_has_some(warmup):
    x, pressure = COLUMNS["x"], np.random.default_rng(3).normal(size=400)
    X, y = np.c_[x, 101_325 + 10 * pressure], x + (Y - F)
    X[:200, 1] = np.nan
    model = TensorGPRegressor(allow_nan=True, warmup=warmup).fit(X[:200], y[:200])
    assert tk.rmse(x[200:], model.predict(X[200:])) < 0.05
    model.partial_fit(X[200:], (y + pressure)[200:])
    assert tk.rmse((x + pressure)[200:], model.predict(X[200:])) < 0.3


def test_categories_past_the_integers_of_a_float_stay_apart():
    frame = pd.DataFrame({"id": pd.Categorical(2**60 + 1 + np.arange(40) % 2)})
    model = TensorGPRegressor().fit(frame, 5.0 * (np.arange(40) % 2) + (Y - F)[:40])
    for data in (frame[:2], frame[:2].astype("int64"), {"id": [2**60 + 1, 2**60 + 2]}):
        assert_close(model.predict(data), [0, 5], 0.02)


def test_dicts_and_lists_are_read_as_frames_are(model):
    expected, records = model.predict(FRAME[:3]), FRAME[:3].to_dict("records")
    assert_same(model.predict(records), expected)
    assert_close(model.predict(dict(reversed(records[0].items()))), expected[:1])
    with pytest.warns(UserWarning, match="feature names"):
        assert_same(model.predict([list(row.values()) for row in records]), expected)
    assert list(TensorGPRegressor().fit(records, Y[:3]).feature_names_in_) == list(FRAME)


def test_a_version_3_model_still_knows_its_categories(tmp_path):
    model = tk.load(Path(__file__).parents[1] / "fixtures" / "version_3_regressor.tnk")
    model.save(tmp_path / "model")
    kinds = tk.load(tmp_path / "model")._kinds
    # These are the codes that the release of version 3 gave.
    assert_same(
        read_table([[0, 0, 3], [0, 0, 2**60 + 1]], "X", kinds=kinds).values[:, 2],
        [160644376635911, 252949954364101],
    )
