"""Error bars away from the rows: the draws against `predict`, and both against the truth."""

import pickle
from functools import cache

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy import stats

import tnkalman as tk

pytestmark = pytest.mark.filterwarnings("ignore:For input .* lies beyond")

UNIFORM = stats.uniform(-1, 2)
random = np.random.default_rng(0)
X, T = random.uniform(-1, 1, (1100, 3)), random.uniform(-1, 1, (400, 3))
NOISE = 0.02 * random.normal(size=len(X))
RING = X[np.hypot(X[:, 0], X[:, 1]) > 0.7]
NEAR = 0.15 * T[:6]


def function(X):
    return np.sin(2 * X[:, 0]) * X[:, 1] + 0.5 * X[:, -1]


def learnt(rows, *arguments, **options):
    kf = tk.TNIF(*arguments, **options)
    kf.update(rows, function(rows) + NOISE[: len(rows)])
    return kf


CASES = {
    "beyond the range": (lambda: learnt(X[:300]), 4 * NEAR + [1.8, 0, 1]),
    "within the bounds": (lambda: learnt(X[:300], bounds=[(-1, 5)] * 3), 4 * NEAR + [3, 0, 0]),
    "a hole": (lambda: learnt(RING), NEAR),
    "equal columns": (lambda: learnt(X[:, [0, 0, 2]]), 2 * NEAR + [0.6, -0.6, 0]),
    "beyond a sample": (lambda: learnt(X[:300], tk.MercerBasis(X, 0.7), 4e-4), 4 * NEAR + 2),
    "beyond a rough sample": (
        lambda: learnt(X[:40], tk.MercerBasis(X, 2.0, kernel="matern32"), 4e-4),
        9 * NEAR + [6, 0, 0],
    ),
    "another filter's basis": (lambda: learnt(X[:40], case("a hole")[0].basis), 4 * NEAR - 2),
}
each_case = pytest.mark.parametrize("name", CASES)


@cache
def case(name):
    make, points = CASES[name]
    return make(), points


@each_case
def test_draws_have_the_predicted_covariance(name):
    kf, points = case(name)
    points = np.vstack([points, X[:2] * [1, 0, 1] + X[:2, :1] * [0, 1, 0]])
    drawn, covariance = kf.sample_functions(2000)(points), kf.predict_covariance(points)
    (mean, variance), stds = kf.predict(points), np.sqrt(covariance.diagonal())
    assert np.allclose(stds**2, variance) and stds[:6].mean() > 0.05
    assert abs((drawn.mean(axis=1) - mean) / stds).max() < 0.1
    assert (abs(np.cov(drawn) - covariance) / np.outer(stds, stds)).max() < 0.15


def test_below_full_rank_draws_spread_as_the_prior_in_an_empty_corner():
    rows = np.random.default_rng(0).uniform(-1, 1, (4000, 2))
    basis, rows = tk.MercerBasis(rows, 0.2), rows[np.linalg.norm(rows - 0.6, axis=1) > 0.7]
    kf = tk.TNIF(basis, 0.0025, 4)
    kf.update(rows, np.sin(2 * rows.prod(axis=1) + rows[:, 1]) + np.cos(3 * rows.prod(axis=1)))
    points = np.vstack([0.85 + 0.5 * NEAR[:, :2], rows[:6]])
    ratios = kf.sample_functions(400)(points).var(axis=1) / kf.predict(points).variance
    assert kf.predict(points[0]).variance > 0.5 and (abs(np.log(ratios)) < np.log(2)).all()


@each_case
def test_every_question_is_of_the_same_functions(name):
    kf, points = case(name)
    draws, table = kf.sample_functions(2), np.vstack([points[:3], X[:2]])
    grid = np.stack(np.meshgrid(*table.T, indexing="ij"), -1).reshape(-1, 3)
    values = draws(grid).reshape(5, 5, 5, 2)
    variance = values.var(axis=(0, 1, 2))
    assert_close(draws.moments(table), (values.mean(axis=(0, 1, 2)), variance), 1e-7)
    involved = values.var(axis=0).mean(axis=(0, 1))
    assert_close(draws.sobol(table).total_order[0], involved / variance, 1e-7)
    assert_close(draws.partial_dependence(1, table[:, 1], table), values.mean(axis=(0, 2)), 1e-7)
    differences = [(draws(points + h) - draws(points - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_close(draws.gradient(points), np.stack(differences, axis=1), 1e-5)
    found = draws.minimize(np.c_[table.min(axis=0), table.max(axis=0)])
    assert_close(draws(found.x.T).diagonal(), found.fun, 1e-7)
    assert (found.fun <= values.min(axis=(0, 1, 2)) + 1e-9).all()
    assert_same(pickle.loads(pickle.dumps(-draws))(points), -draws(points))
    level = getattr(kf.basis, "level", 0.0)
    value = draws.network("function_value", x=points[0]).contract().item() + level
    assert value == pytest.approx(draws(points[0])[0])


@pytest.mark.parametrize("name", ["beyond the range", "equal columns", "beyond a sample"])
def test_jax_differentiates_the_draws_there(name):
    jax = pytest.importorskip("jax")
    kf, points = case(name)
    draws, points = kf.sample_functions(1), np.vstack([points, 0.9 * X[:2]])
    with jax.enable_x64(True):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: draws(x)[0])))(points)
    assert_close(np.asarray(values), draws(points)[:, 0], 1e-7)
    assert_close(np.asarray(slopes), draws.gradient(points)[..., 0], 1e-5)


def stds_off(kf, n_inputs):
    sample, other = np.random.default_rng(0).uniform(-1, 1, (2, 20_000, n_inputs))
    moved = [function(np.where(own, other, sample)) for own in np.eye(n_inputs, dtype=bool)]
    right = np.mean((moved - function(sample)) ** 2, axis=1) / (2 * function(sample).var())
    drawn = kf.sample_functions(60).sobol([UNIFORM] * n_inputs).total_order
    return (abs(drawn.mean(axis=1) - right) / (drawn.std(axis=1) + 0.01)).max()


@pytest.mark.parametrize(("apart", "least"), [(0.0, 0.9), (0.02, 0.5)])
def test_columns_that_were_equal_or_nearly_so_give_wide_bars_where_they_differ(apart, least):
    rows, points = np.split(np.random.default_rng(1).uniform(-1, 1, (1500, 8)), [1100])
    rows[:, 1] = (1 - apart) * rows[:, 0] + apart * rows[:, 1]
    kf = learnt(rows)
    assert tk.coverage(function(points), *kf.predict(points)) > least and stds_off(kf, 8) < 4.5
    assert kf.predict(np.c_[rows[::-1, :2], rows[:, 2:]]).variance.mean() < 1e-3


@pytest.mark.parametrize("seed", range(3))
def test_a_path_gives_wide_bars(seed):
    random = np.random.default_rng(seed)
    kf = learnt(np.sin(np.outer(np.arange(1100), random.uniform(0.01, 0.04, 5)) + np.arange(5)))
    points = random.uniform(-1, 1, (400, 5))
    assert tk.coverage(function(points), *kf.predict(points)) > 0.9 and stds_off(kf, 5) < 5


def test_a_dense_path_without_noise_keeps_its_variances_finite():
    rows = np.sin(np.outer(np.arange(3300), [0.002, 0.0031, 0.0047]))
    assert np.isfinite(tk.TNIF(noise_variance=1e-14).update(rows, rows @ [1, 2, 3.0])).all()


@pytest.mark.parametrize("count", [100, 300, 1100])
def test_rows_that_fill_their_box_keep_narrow_bars(count):
    mean, variance = learnt(X[:count]).predict(0.95 * T)
    assert variance.mean() ** 0.5 < 2.5 * tk.rmse(function(0.95 * T), mean)


def test_a_row_in_a_hole_counts_at_once_however_it_comes(tmp_path):
    kf, _ = case("a hole")
    kf.save(tmp_path / "kf")
    whole, single, rows = tk.load(tmp_path / "kf"), tk.load(tmp_path / "kf"), NEAR[[0, 1, 2, 0]]
    rows = rows + 1e-6 * T[:4]
    made = whole.update(rows, function(rows))
    assert_close(np.hstack([single.update(x, function(x[None])) for x in rows]), made, 1e-6)
    assert made.variance[3] < 0.05 * made.variance[0]
    whole.save(tmp_path / "kf")
    assert_same(tk.load(tmp_path / "kf").predict(NEAR), whole.predict(NEAR))
    drawn = whole.sample_functions(1000)(NEAR).var(axis=1)
    assert np.allclose(drawn, whole.predict(NEAR).variance, rtol=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_beyond_the_runs_widens_the_variances_bar(seed):
    inputs, random = [stats.lognorm(0.9), UNIFORM], np.random.default_rng(seed)
    rows, kf = np.column_stack([each.rvs(200, random) for each in inputs]), tk.TNIF()
    kf.update(rows, rows @ [1.0, 2.0] + NOISE[:200])
    drawn, right = kf.sample_functions(100).moments(inputs).variance, inputs[0].var() + 4 / 3
    assert abs(drawn.mean() - right) < 3 * drawn.std() < 1.5 * right


@pytest.mark.parametrize("seed", [3, 4, 5, 6])
def test_errors_at_the_front_of_a_survey_do_not_widen_the_ground_behind(seed):
    random, t = np.random.default_rng(seed), np.linspace(0, 1, 3000)
    rows, basis = np.c_[8 * t - 4, 4 * np.sin(90 * t)], tk.MercerBasis(5 * X[:, :2], 1.5)
    sources = random.uniform(-5, 5, (30, 1, 2))
    y = random.normal(size=30) @ np.exp(-((rows - sources) ** 2).sum(axis=2) / 2.5)
    y, points = y + 0.05 * random.normal(size=3000), 3.5 * T[:, :2]
    kf, dense = tk.TNIF(basis, 0.0025, 8), tk.KalmanFilter(basis, 0.0025)
    kf.update(rows, y), dense.update(rows, y)
    average = np.einsum("ni,nj->ij", *basis.features(points)).ravel() / len(points)
    ratio = kf.predict_covariance(points).mean() / (average @ dense.covariance @ average)
    assert 0.5 < ratio < 2.25
