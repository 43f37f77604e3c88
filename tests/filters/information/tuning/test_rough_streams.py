"""A TNIF that is told nothing, on streams that start badly, freeze, change or follow a path."""

import copy
import itertools
import pickle
import re

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from reference import assert_close
from scipy.signal import lfilter
from scipy.stats import uniform
from seeded import seeded

import tnkalman as tk
from tnkalman.filters.information.tuning import search

pytestmark = pytest.mark.filterwarnings("ignore:This filter has set aside")
slow = pytest.mark.slow

NOISE = 0.05
T = np.random.default_rng(1).uniform(-1, 1, (500, 3))


def function(X):
    return np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + X[:, 2] ** 2


def stream(count, seed=0):
    random = np.random.default_rng(seed)
    return random.uniform(-1, 1, (count, 3)), NOISE * random.normal(size=count)


def learnt(X, y, **options):
    kf = tk.TNIF(**options)
    kf.update(X, y)
    return kf


def assert_knows(kf, of=function, limit=0.015, points=T):
    """The mean is close to the function, and the variance tells about how close."""
    mean, variance = kf.predict(points)
    error = tk.rmse(of(points), mean)
    assert error < limit and 1 / 4 < variance.mean() ** 0.5 / error < 4


def count_in(kf, label):
    found = re.search(rf"{label}\D*([\d,]+)", kf.summary())
    return int(found[1].replace(",", "")) if found else 0


@pytest.fixture(scope="module")
def steady():
    X, noise = stream(4000)
    return learnt(X, function(X) + noise)


def followed_by(kf, X, y):
    kf = copy.copy(kf)
    kf.update(X, y)
    return kf


@pytest.mark.parametrize(
    ("length", "gain"),
    [(100, 0), pytest.param(2100, 0, marks=slow), pytest.param(2100, 1, marks=slow)],
)
def test_a_start_without_signal_is_left_behind(length, gain):
    X, noise = stream(length + 2500)
    assert_knows(learnt(X, np.where(np.arange(len(X)) < length, gain * noise, function(X) + noise)))


@pytest.mark.parametrize(
    ("length", "columns"),
    [
        (700, [0, 1, 2]),
        pytest.param(2100, [0, 1, 2], marks=slow),
        pytest.param(2100, [0], marks=slow),
    ],
)
def test_inputs_that_idle_at_first_do_no_harm(length, columns):
    X, noise = stream(length + 3000)
    X[:length, columns] = 0.3 + 0.003 * X[:length, columns]
    kf = learnt(X, function(X) + noise)
    assert_knows(kf)
    assert "changed" not in kf.summary()


@pytest.mark.parametrize(
    ("start", "count", "value", "jitter"),
    [
        (0, 10, -999, 0),
        (500, 4, -999, 0),
        (1150, 30, 8, 1),
        pytest.param(0, 100, 50, 1, marks=slow),
        pytest.param(600, 500, -999, 0, marks=slow),
    ],
)
def test_a_burst_is_set_aside_and_counted_and_said_once(start, count, value, jitter):
    X, noise = stream(1200)
    y, burst = function(X) + noise, slice(start, start + count)
    y[burst] = value + jitter * noise[burst]
    with pytest.warns(UserWarning, match="set aside") as caught:
        kf = learnt(X, y)
    assert_knows(kf, limit=0.025)
    assert len(caught) == 1 and count_in(kf, "outliers") == count
    assert kf.noise_variance == pytest.approx(NOISE**2, rel=0.4)


def test_the_warning_points_at_the_users_call(steady):
    with pytest.warns(UserWarning, match="set aside") as caught:
        copy.copy(steady).update(T[:2], [0.0, 999.0])
    assert caught[0].filename == __file__


def test_a_burst_on_a_path_is_not_taken_for_a_peak():
    X = np.sin(np.outer(np.arange(3000), [0.021, 0.034, 0.057]))
    y = function(X) + stream(3000)[1]
    y[1500:1540] += 30
    assert_knows(learnt(X, y), points=X, limit=0.02)


@pytest.mark.parametrize("rate", [0.01, pytest.param(0.005, marks=slow)])
def test_rare_failures_are_learnt_at_their_rate(rate):
    X, y = stream(4000)[0], 1.0 * (np.random.default_rng(2).random(4000) < rate)
    kf = learnt(X, y)
    assert kf.predict(T).mean.mean() == pytest.approx(y.mean(), rel=0.35)
    assert count_in(kf, "outliers") == 0


def test_rare_failures_at_one_place_are_not_taken_for_a_frozen_feed():
    y = 1.0 * (np.random.default_rng(2).random(3000) < 0.02)
    assert learnt(np.zeros((3000, 1)), y).predict(0.0).mean == pytest.approx(y.mean(), rel=0.25)


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_hinge_in_a_corner_is_learnt(seed):
    X, points = np.random.default_rng(seed).uniform(-1, 1, (2, 4000, 4))
    y, truth = (10 * np.maximum(0, each[:, 0] + each[:, 1] - 1.5) for each in (X, points))
    assert tk.rmse(truth, learnt(X, y).predict(points).mean) < 0.25 * y.std()


@slow
def test_a_rare_category_that_comes_late_is_learnt_and_the_old_precision_stays():
    X, noise = stream(34_000)
    is_rare = (np.arange(len(X)) > 30_000) & (np.arange(len(X)) % 50 == 0)
    kf = learnt(np.c_[X, is_rare], function(X) + 30 * is_rare + noise)
    usual, rare = (kf.predict(np.c_[T, np.full(len(T), kind)]).mean for kind in (0, 1))
    assert tk.rmse(function(T), usual) < 0.005 and tk.rmse(function(T) + 30, rare) < 6


def test_a_frozen_feed_changes_nothing_after_its_first_row(steady):
    X, y = np.tile(T[0], (20_000, 1)), np.full(20_000, function(T)[0] + NOISE)
    frozen, once = followed_by(steady, X, y), followed_by(steady, X[:1], y[:1])
    assert np.array_equal(frozen.predict(T), once.predict(T))
    assert frozen.noise_variance == once.noise_variance
    assert frozen.n_rows == 24_000 and count_in(frozen, "repeats") == 19_999


def test_a_held_reading_at_a_jittering_place_shrinks_neither_noise_nor_intervals(steady):
    X = T[0] + 0.003 * stream(6000, seed=2)[0]
    kf = followed_by(steady, X, np.full(6000, function(T)[0] + NOISE))
    assert kf.noise_variance > 0.7 * NOISE**2
    assert_knows(kf)


def test_merging_pools_the_noises_by_their_rows(steady):
    X, noise = stream(1800)
    parts = [
        learnt(X[rows], (function(X) + gain * noise)[rows], basis=steady.basis)
        for rows, gain in ((slice(0), 1), (slice(600), 3), (slice(600, None), 1))
    ]
    stuck = learnt(np.tile(T[0], (3000, 1)), np.full(3000, function(T)[0]), basis=steady.basis)
    merged = tk.merge([*parts, stuck])
    assert merged.noise_variance == pytest.approx((9 + 2) / 3 * NOISE**2, rel=0.25)
    assert merged.n_rows == 4800
    assert_knows(merged, limit=0.025)


@pytest.mark.parametrize(
    ("gain", "jump"), [(1, 20), pytest.param(-1, 0, marks=slow), pytest.param(1, 0.2, marks=slow)]
)
def test_a_change_is_followed_without_forgetting(steady, gain, jump):
    def after(X):
        return gain * function(X) + jump

    X, noise = stream(2500, seed=2)
    kf = followed_by(steady, X[:500], (after(X) + noise)[:500])
    kf.update(X[500:], (after(X) + noise)[500:])
    assert_knows(kf, after)
    assert count_in(kf, "outliers") == 0 and kf.n_rows == 6500


def test_the_summary_tells_of_a_change_when_it_is_found(steady):
    X, noise = stream(500, seed=2)
    kf, summary = copy.copy(steady), ""
    for rows in np.split(np.arange(500), 50):
        kf.update(X[rows], (function(X) + 5 + noise)[rows])
        summary += kf.summary()
    assert re.search(r"searched at row 4,\d+, because the function had changed", summary)


@slow
@pytest.mark.parametrize("seed", [1, 2])
def test_with_a_short_memory_an_unchanged_term_outlives_a_change(seed):
    X, noise = stream(6000, seed)
    y = np.sin(2 * X[:, 0]) * np.where(np.arange(6000) < 3000, 1, -1) + X[:, 1] * X[:, 2] + noise
    assert tk.rmse(y[-1000:], tk.TNIF(forgetting=0.997).update(X, y).mean[-1000:]) < 1.25 * NOISE


@slow
def test_a_memory_of_ten_rows_follows_a_jump():
    X, noise = stream(3200)
    y = function(X) + 5 * (np.arange(3200) > 2400) + noise
    assert tk.rmse(y[-200:], tk.TNIF(forgetting=0.9).update(X, y).mean[-200:]) < function(X).std()


def test_more_noise_is_no_change(steady):
    X, noise = stream(1200, seed=2)
    kf = followed_by(steady, X, function(X) + 6 * noise)
    assert "errors had risen. It found nothing better." in kf.summary()
    assert tk.rmse(function(T), kf.predict(T).mean) < 0.01


@slow
def test_columns_that_stop_being_equal_are_new_ground_and_no_change():
    X, noise = stream(4500)
    X[:4000, 1] = X[:4000, 0]
    kf = learnt(X, function(X) + noise)
    assert "the function had changed" not in kf.summary()
    assert_knows(kf, points=X[:500], limit=0.008)
    assert_knows(kf, limit=0.04)


@slow
def test_a_grid_in_the_order_of_its_loops():
    def of(X):
        return np.sin(2 * X[:, 0]) * X[:, 1] + X[:, 2] ** 2 + X[:, 3]

    X = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=4)))
    points = np.random.default_rng(1).uniform(-1, 1, (500, 4))
    mean, variance = learnt(X, of(X) + stream(len(X))[1]).predict(points)
    assert tk.rmse(of(points), mean) < 0.02 and tk.coverage(of(points), mean, variance, 0.0) > 0.9


@slow
def test_readings_that_share_their_error_along_a_path_count_for_less():
    def field(X):
        return np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])

    X = np.sin(np.outer(np.arange(8000), [0.0071, 0.0117]))
    shared = lfilter([(1 - 0.98**2) ** 0.5], [1, -0.98], stream(8000)[1])
    kf, points = learnt(X, field(X) + shared), 0.95 * T[:, :2]
    new_readings = field(points) + stream(len(T), seed=2)[1]
    assert tk.coverage(new_readings, *kf.predict(points), kf.noise_variance) > 0.85
    assert_knows(kf, field, 0.06, points)


@slow
@pytest.mark.filterwarnings("error:Some rows")
def test_the_real_magnetic_map_at_its_full_rate(data_folder):
    def read(*runs):
        files = ([data_folder / "magnetic" / f"{run}-{part}.csv" for run in runs] for part in parts)
        X, field = (np.vstack([np.loadtxt(file, delimiter=",") for file in own]) for own in files)
        return X, field[:, 2]

    parts = "loc", "mag"
    kf, (X, y) = learnt(*read(2, 3, 4)), read(5)
    mean, variance = kf.predict(X)
    assert (
        tk.rmse(y, mean) < y.std() / 3 and tk.coverage(y, mean, variance, kf.noise_variance) > 0.85
    )


def ishigami(X):
    return (
        np.sin(np.pi * X[:, 0]) * (1 + 0.1 * (np.pi * X[:, 2]) ** 4)
        + 7 * np.sin(np.pi * X[:, 1]) ** 2
    )


def test_on_a_simulators_runs_it_is_no_worse_than_a_gp_that_is_fitted_to_all():
    """A single corner rules each error, so these are medians of three designs."""
    ratios = []
    for seed in range(3):
        X = stream(420, seed + 2)[0]
        kf, level = learnt(X, y := ishigami(X)), y.mean()
        gp = tk.ExactFilter(*tk.fit_basis(X, y - level))
        gp.update(X, y - level)
        means = [gp.predict(T).mean + level, kf.predict(T).mean]
        kf.refit()
        exact, *own = (tk.rmse(ishigami(T), mean) for mean in (*means, kf.predict(T).mean))
        ratios.append(np.divide(own, exact))
    assert (np.median(ratios, axis=0) < [1.5, 1.2]).all()
    assert kf.n_waiting == 0 and "row 420, because it was asked to" in kf.summary()


@slow
@pytest.mark.parametrize("count", [150, 300])
def test_on_few_runs_the_error_bars_of_an_index_hold(count):
    """Ishigami's second input has this first index, and no interactions."""
    index, misses = 0.4424, []
    for seed in range(6):
        X, noise = stream(count, seed + 2)
        draws = learnt(X, ishigami(X) + 2 * noise).sample_functions(50)
        found = draws.sobol([uniform(-1, 2)] * 3).first_order[1]
        misses.append((found.mean() - index) / found.std())
    assert np.mean(np.square(misses)) ** 0.5 < 2


def test_refit_keeps_a_filter_that_knows_more_than_its_sample(steady):
    X, noise = stream(16_000, seed=2)
    kf = followed_by(steady, X, function(X) + noise)
    kf.refit()
    assert_knows(kf, limit=0.003)
    assert len(pickle.dumps(kf)) < 1.5 * len(pickle.dumps(steady))


def test_refit_needs_something_to_search_for_and_survives_an_interrupt(steady, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.raises(ValueError, match="nothing to search for"):
        tk.TNIF(steady.basis, 0.1, 3).refit()
    (blank := tk.TNIF()).refit()
    kf = copy.copy(steady)
    monkeypatch.setattr(search, "fit_kernel", interrupt)
    with pytest.raises(KeyboardInterrupt):
        kf.refit()
    assert np.array_equal(kf.predict(T), steady.predict(T)) and blank.n_rows == 0


def test_a_filter_that_is_given_everything_keeps_no_rows(steady, tmp_path):
    X, noise = stream(2560)
    learnt(X, y := function(X) + noise, basis=steady.basis, noise_variance=0.01).save(
        tmp_path / "kf"
    )
    with np.load(tmp_path / "kf") as arrays:
        held = np.concatenate([arrays[name].ravel() for name in arrays if name != "header.json"])
    assert not np.isin(X[-500:-1], held).all(axis=1).any() and not np.isin(y, held).any()


def spliced(events, seed):
    """A stream with these events one after another, and the sum of its jumps."""
    X, noise = stream(sum(calm + length for _, calm, length in events) + 3500, seed)
    y, row, level = function(X) + noise, 0, 0.0
    for kind, calm, length in events:
        start, row = row + calm, row + calm + length
        rows = slice(start, row)
        if kind == "rest":
            X[rows] = X[start] + 0.003 * X[rows]
            y[rows] = function(X[rows]) + level + noise[rows]
        elif kind == "freeze":
            X[rows], y[rows] = X[start], y[start]
        elif kind == "burst":
            y[start : start + length // 10] = 40 + noise[start : start + length // 10]
        else:
            y[start:], level = y[start:] + length / 300, level + length / 300
    return X, y, level


EVENTS = st.tuples(
    st.sampled_from(["rest", "freeze", "burst", "jump"]),
    st.integers(0, 1500),
    st.integers(50, 2000),
)


@slow
@seeded(n_examples=6, n_steps=1)
@example([("burst", 193, 1805), ("burst", 301, 697), ("burst", 204, 1315)], 0)
@example([("burst", 490, 1306), ("jump", 87, 1622)], 0)
@example([("rest", 9, 1886), ("jump", 180, 278)], 0)
@given(st.lists(EVENTS, min_size=2, max_size=4), st.integers(0, 99))
def test_it_recovers_from_any_splice_of_rests_freezes_bursts_and_jumps(events, seed):
    X, y, level = spliced(events, seed)
    kf = learnt(X, y)
    assert_knows(kf, lambda X: function(X) + level, limit=0.02)
    assert kf.noise_variance == pytest.approx(NOISE**2, rel=0.5) and kf.n_rows == len(y)


@slow
def test_batches_and_checkpoints_change_nothing_on_a_rough_stream(tmp_path):
    X, y, _ = spliced([("freeze", 0, 60), ("burst", 700, 300), ("jump", 2300, 900)], 0)
    X, y, whole, parts = X[:5000], y[:5000], tk.TNIF(), tk.TNIF()
    expected, made = whole.update(X, y), []
    for rows in np.split(np.arange(5000), [1, 30, 31, 770, 3100, 3370, 3500, 3800, 4999]):
        made.append(parts.update(X[rows], y[rows]))
        parts.save(tmp_path / "kf.tnk")
        parts = tk.load(tmp_path / "kf.tnk")
    assert_close(parts.predict(T), whole.predict(T), 1e-7)
    assert_close(np.hstack(made), expected, 1e-5)
    assert parts.summary() == whole.summary()
