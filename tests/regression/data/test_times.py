"""Streams whose rows come unevenly, late or out of order."""

import copy
import datetime

import numpy as np
import pytest
from reference import assert_close, assert_same, surface

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import TensorGPRegressor
from tnkalman.estimators.inputs import as_times

RANDOM = np.random.default_rng(0)
SECONDS = np.cumsum(np.where(RANDOM.random(900) < 0.03, 300.0, 1.0))
SECOND = np.timedelta64(1, "s")
DATES = np.datetime64("2025-03-01") + SECONDS.astype("timedelta64[s]")
X = RANDOM.uniform(-2, 2, (900, 1))
DRIFT = 0.25 * np.exp(-abs(SECONDS[:, None] - SECONDS) / 40)
Y = np.sin(2 * X[:, 0]) + np.linalg.cholesky(DRIFT + 0.05**2 * np.eye(900)) @ RANDOM.normal(
    size=900
)


def regressor():
    return TensorGPRegressor(warmup=200)


def spread(model, **when):
    return model.forecast(X[:1], return_std=True, include_noise=True, **when)[1][0]


@pytest.fixture(scope="module")
def model():
    return regressor().partial_fit(X, Y, times=DATES)


@pytest.mark.slow
def test_after_a_gap_the_interval_widens_to_the_drifts(model):
    soon, later = (spread(model, times=DATES[-1] + gap * SECOND) for gap in (1, 1000))
    assert 0.1 < soon < 0.17 and 0.35 < later < 0.7


def test_a_late_row_counts_at_its_own_time(model):
    late, when = copy.copy(model), DATES[np.diff(SECONDS).argmax()] + 150 * SECOND
    before = spread(late, times=DATES[-1] + SECOND)
    late.partial_fit(X[:1], [np.sin(2 * X[0, 0]) + 1], times=when)
    assert late.forecast(X[:1], times=when) == pytest.approx(np.sin(2 * X[0, 0]) + 1, abs=0.1)
    assert spread(late, times=DATES[-1] + SECOND) == pytest.approx(before, rel=0.02)


@pytest.mark.slow
def test_rows_out_of_order_and_a_checkpoint(tmp_path):
    order = np.argsort(np.arange(900) + np.random.default_rng(1).uniform(0, 100, 900))
    first, rest = order[:500], order[500:]
    regressor().partial_fit(X[first], Y[first], times=SECONDS[first]).save(tmp_path / "model")
    model = tk.load(tmp_path / "model").partial_fit(X[rest], Y[rest], times=SECONDS[rest])
    assert 0.1 < spread(model, times=SECONDS[-1] + 1) < 0.18


def test_a_skipped_row_moves_the_clock():
    y = np.r_[Y[:300], np.full(200, np.nan)]
    skipped = TensorGPRegressor(skip_missing=True).partial_fit(X[:500], y)
    numbered = TensorGPRegressor().partial_fit(X[:300], Y[:300], times=np.arange(300))
    assert_close(spread(skipped), spread(numbered, times=500), 1e-6)
    assert spread(skipped) > 2 * spread(numbered, times=300)


def test_dates_of_any_kind_resolution_and_zone_are_alike():
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    index = pd.DatetimeIndex(DATES[:5])
    zoned = index.tz_localize("UTC").tz_convert("Asia/Tokyo")
    in_polars = pl.Series(DATES[:5].astype("datetime64[ms]"))
    for times in (
        DATES[:5].astype("datetime64[ns]"),
        index,
        zoned,
        pd.Series(zoned.as_unit("ms")),
        list(zoned),
        list(zoned.to_pydatetime()),
        in_polars.dt.replace_time_zone("UTC").dt.convert_time_zone("America/Lima"),
    ):
        found = as_times(times, 5)
        assert found.kind == "dates"
        assert_same(found.values, 1_740_787_200 + SECONDS[:5])
    assert as_times(datetime.date(1970, 1, 2), 1).values == 86_400
    assert as_times(index - index[0], 5).kind == as_times(SECONDS[:5], 5).kind == "numbers"


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (None, "has no times, but the stream so far had times as dates"),
        ([1.0, 2.0], "has times as numbers"),
        (DATES[:3], "one value for each of the 2 rows"),
        (np.array(["NaT", "2025"], dtype="datetime64[s]"), "finite"),
        (["soon", "later"], "real numbers"),
    ],
)
def test_bad_times_leave_the_model_as_it_was(model, times, message):
    for call, arguments in ((model.partial_fit, (X[:2], Y[:2])), (model.forecast, (X[:2],))):
        with pytest.raises(ValueError, match=message):
            call(*arguments, times=times)
    assert model.n_samples_seen_ == 900


def test_a_table_may_be_followed_by_either_kind_of_stream_but_not_by_both():
    table = regressor().fit(X[:50], Y[:50])
    copy.copy(table).partial_fit(X[50:60], Y[50:60], times=DATES[50:60])
    with pytest.raises(ValueError, match="so far had no times"):
        table.partial_fit(X[:1], Y[:1]).partial_fit(X[:1], Y[:1], times=DATES[0])


@pytest.mark.filterwarnings("error")
def test_a_stream_sorted_by_y_is_warned_of_unless_an_input_explains_it():
    inputs, _, y = surface(300)
    with pytest.warns(UserWarning, match="sorted by y.*use fit"):
        model = TensorGPRegressor(keep_wild=True).partial_fit(inputs[np.argsort(-y)], -np.sort(-y))
    model.partial_fit(inputs[:1], [-9.0])
    TensorGPRegressor(keep_wild=True).partial_fit(np.sort(inputs, axis=0), np.sort(y))


@pytest.mark.parametrize("step", [np.timedelta64(1, "h"), np.timedelta64(5, "ms"), 1e-3])
def test_after_a_table_forgetting_goes_by_the_streams_own_steps(step):
    inputs, _, y = surface(200)
    times = np.arange(101) * step + (0 if isinstance(step, float) else DATES[0])
    table = TensorGPRegressor(forgetting=0.99, auto_refit=False).fit(inputs[:100], y[:100])
    plain, dated = copy.copy(table), copy.copy(table)
    for part in (slice(1), slice(1, 3), slice(3, 100)):
        plain.partial_fit(inputs[100:][part], y[100:][part], times=np.arange(100)[part])
        dated.partial_fit(inputs[100:][part], y[100:][part], times=times[part])
        expected = plain.forecast(inputs[:1], True, times=part.stop)
        assert_close(dated.forecast(inputs[:1], True, times=times[part.stop]), expected, 1e-3)
    undated = table.partial_fit(inputs[100:], y[100:])
    assert_close(dated.predict(inputs), undated.predict(inputs), 0.01)


def test_an_unusual_first_gap_does_not_set_the_step():
    inputs, _, y = surface(330)
    model = TensorGPRegressor(forgetting=0.999).fit(inputs[:300], y[:300])
    undated = copy.copy(model).partial_fit(inputs[300:], y[300:])
    model.partial_fit(inputs[300:], y[300:], times=np.r_[0, 1 + 3600 * np.arange(29)])
    assert_close(model.predict(inputs), undated.predict(inputs), 0.01)
    assert "over 7.2e+06" in model.summary()  # 2,000 steps of an hour


def test_a_tables_forecast_does_not_depend_on_the_other_rows_asked_about():
    model = TensorGPRegressor(forgetting=0.99).fit(X[:50], Y[:50])
    alone = [model.forecast(X[[k]], times=time)[0] for k, time in enumerate([0, 500])]
    assert_close(model.forecast(X[:2], times=[0, 500]), alone, 1e-8)
