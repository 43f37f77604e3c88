"""Inputs that repeat: angles, and the time of day."""

import datetime

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy import stats

import tnkalman as tk

TURN = 2 * np.pi
random = np.random.default_rng(0)
X = np.c_[random.uniform(-1, 1, 1100), np.linspace(0, 60 * TURN, 1100) ** 1.01]
T = np.c_[random.uniform(-1, 1, 300), random.uniform(-500, 500, 300)]
NOISE = 0.05 * random.normal(size=1100)


def function(X):
    return np.exp(np.sin(X[:, 1])) * X[:, 0] + np.cos(2 * X[:, 1] - 1)


def learnt(rows=X, **options):
    kf = tk.TNIF(periods={1: TURN}, **options)
    kf.update(rows, function(rows) + NOISE[: len(rows)])
    return kf


@pytest.fixture(scope="module")
def kf():
    return learnt()


@pytest.mark.parametrize(("count", "most"), [(150, 0.06), (1100, 0.015)])
def test_any_turn_is_learnt_from_all_of_them(count, most):
    mean, variance = learnt(X[:count]).predict(T)
    assert tk.rmse(function(T), mean) < most and tk.coverage(function(T), mean, variance) > 0.85


@pytest.mark.parametrize("rows", [X[:1], X[:9], X[:600], X[np.sin(X[:, 1]) > 0.3]], ids=len)
def test_every_answer_repeats_and_is_smooth_across_the_seam(rows):
    kf, points = learnt(rows), np.vstack([T[:20], T[:5] * [3, 1]])
    draws, later = kf.sample_functions(3), points + [0, 7 * TURN]
    for answer in (kf.predict, kf.forecast, kf.predict_covariance, draws, draws.gradient):
        assert_close(np.array(answer(later)), np.array(answer(points)), 1e-5)
    before, at, after = (points * [1, 0] + [0, h] for h in (-1e-6, 0, 1e-6))
    assert_close(np.array(kf.predict(before)), np.array(kf.predict(after)), 1e-4)
    assert_close(draws.gradient(at)[:, 1], (draws(after) - draws(before)) / 2e-6, 1e-4)


def test_the_part_of_a_turn_without_rows_is_doubted():
    kf = learnt(X[np.sin(X[:, 1]) > 0.3])
    seen, unseen = (T[side * np.sin(T[:, 1]) > 0.5] for side in (1, -1))
    assert kf.predict(seen).variance.mean() < 1e-3
    assert tk.coverage(function(unseen), *kf.predict(unseen)) > 0.9


@pytest.mark.parametrize("n_turns", [1, 365])
def test_integrals_over_many_turns_are_those_over_one(kf, n_turns):
    f, grid = kf.mean_function(), np.c_[np.full(200, 0.5), np.arange(200) * TURN / 200]
    found = f.moments([0.5, stats.uniform(-1, n_turns * TURN)])
    assert np.allclose(found, (f(grid).mean(), f(grid).var()), atol=1e-6)
    with pytest.raises(ValueError, match=r"inputs\[1\] spans too many periods"):
        f.moments([0.5, stats.uniform(0, 1e9)])


@pytest.mark.parametrize("ends", [(-np.pi, np.pi), (1e3, 1e5), (6.0, 6.5), (-2.0, 0.3)])
def test_the_minimum_within_any_bounds(kf, ends):
    f, angles = kf.mean_function(), np.linspace(ends[0], min(ends[1], ends[0] + TURN), 2001)
    found = f.minimize([(0.5, 0.5), ends])
    assert found.fun == pytest.approx(f(np.c_[0 * angles + 0.5, angles]).min(), abs=1e-4)
    assert ends[0] <= found.x[1] <= ends[1]


def test_it_is_saved_and_its_basis_serves_other_filters(kf, tmp_path):
    kf.save(tmp_path / "kf")
    assert_same(tk.load(tmp_path / "kf").predict(T), kf.predict(T))
    tk.TNIF(periods={1: TURN}).save(tmp_path / "kf")
    (blank := tk.load(tmp_path / "kf")).update(X[:20], function(X[:20]) + NOISE[:20])
    assert_same(blank.predict(T), learnt(X[:20]).predict(T))
    halves = [tk.TNIF(kf.basis, 0.0025) for _ in range(2)]
    for k, half in enumerate(halves):
        half.update(X[k::2], function(X[k::2]))
    assert tk.rmse(function(T), tk.merge(halves).predict(T).mean) < 0.02


def test_slopes_under_jax_and_in_a_derivative_basis(kf):
    jax, f = pytest.importorskip("jax"), kf.mean_function()
    differences = (f(T + [0, 1e-5]) - f(T - [0, 1e-5])) / 2e-5
    with jax.enable_x64(True):
        assert_close(np.asarray(jax.vmap(jax.grad(f))(T))[:, 1], differences, 1e-5)
    other = tk.TNIF(tk.DerivativeBasis(kf.basis), 1e-4)
    other.update(np.c_[X[:200], np.full(200, -1)], function(X[:200]))
    assert tk.rmse(differences, other.predict(np.c_[T, np.ones(300)]).mean) < 0.05


def test_a_column_of_dates_by_its_name():
    pd = pytest.importorskip("pandas")
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(X[:300, 1] / TURN, unit="D")
    frame = pd.DataFrame({"load": X[:300, 0], "time": times})
    kf = tk.TNIF(periods={"time": datetime.timedelta(days=1)})
    kf.update(frame, function(X[:300]) + NOISE[:300])
    later = frame.assign(time=times + pd.Timedelta(days=400))[["time", "load"]]
    assert tk.rmse(function(X[:300]), kf.predict(later).mean) < 0.03


@pytest.mark.slow
def test_on_dask():
    dd, pd = pytest.importorskip("dask.dataframe"), pytest.importorskip("pandas")
    from tnkalman import distributed

    frame = dd.from_pandas(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": function(X) + NOISE}), 2)
    kf = distributed.fit(tk.TNIF(periods={"b": TURN}), frame[["a", "b"]], frame["y"])
    mean, variance = kf.predict(T)
    assert tk.rmse(function(T), mean) < 0.02 and variance.mean() < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"periods": {0: 0}}, "period of column 0 must be"),
        ({"periods": {0: -1.0}}, "period of column 0 must be"),
        ({"periods": {0: np.nan}}, "period of column 0 must be"),
        ({"periods": {0: "daily"}}, "period of column 0 must"),
        ({"periods": {-1: 1}}, "a column in periods"),
        ({"periods": [1.0, 2.0]}, "must be a dict"),
        ({"periods": {"c": 1}, "bounds": {"a": (0, 1)}}, r"'c', but X has the columns \['a'\]"),
        ({"periods": {0: 1}, "basis": tk.VolterraBasis(1, 1)}, "give no basis"),
    ],
)
def test_bad_periods_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tk.TNIF(**options)


@pytest.mark.parametrize("periods", [{2: 1.0}, {"c": 1.0}, {0: 1.0, "a": 2.0}])
def test_a_column_that_the_rows_lack_leaves_the_filter_as_it_was(periods):
    kf = tk.TNIF(periods=periods)
    with pytest.raises(ValueError, match="periods has"):
        kf.update({"a": X[:5, 0], "b": X[:5, 1]}, NOISE[:5])
    assert kf.n_rows == 0
    if 0 not in periods:
        kf.update({"d": 1.0, "e": 2.0, "c": 3.0}, 1.0)
