"""A TNIF that is told nothing, as its users call it."""

import copy
import pickle

import numpy as np
import pytest
from reference import assert_close

import tnkalman as tk
from tnkalman.filters.information.tuning import search

NOISE = 0.05


def function(X):
    return np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + X[:, 2] ** 2


def rows(count, seed=0, of=function, n_inputs=3):
    random = np.random.default_rng(seed)
    X = random.uniform(-1, 1, (count, n_inputs))
    return X, of(X) + NOISE * random.normal(size=count)


X, Y = rows(3000)
T, T_Y = rows(1000, seed=1)


def learnt(x=X, y=Y, **options):
    kf = tk.TNIF(**options)
    kf.update(x, y)
    return kf


def error(kf, points=T, of=function):
    return tk.rmse(of(points), kf.predict(points).mean)


def covered(kf, points=T, y=T_Y):
    return tk.coverage(y, *kf.predict(points), kf.noise_variance)


@pytest.fixture(scope="module")
def tuned():
    return learnt(X, Y + 300)


def lifted(points):
    return function(points) + 300


def test_it_learns_the_function_the_noise_and_the_ranks(tuned):
    assert error(tuned, of=lifted) < 0.008 and 0.92 < covered(tuned, y=T_Y + 300) < 0.98
    assert tuned.noise_variance == pytest.approx(NOISE**2, rel=0.15)
    assert tuned.ranks["mean"] == (2, 2)


def test_the_mean_train_and_the_covariance_agree_with_predict(tuned):
    mean, variance = tuned.predict(points := 1.3 * T[:40])
    assert_close(tuned.predict_covariance(points).diagonal(), variance)
    assert np.linalg.eigvalsh(tuned.predict_covariance(points)).min() > -1e-9
    table = tuned.mean.to_dense().reshape(tuned.basis.n_basis)
    values = np.einsum("ijk,ni,nj,nk->n", table, *tuned.basis.features(points)) + tuned.basis.level
    assert tk.rmse(mean, values) < 0.01


def test_the_summary_tells_the_inputs_apart():
    x, y = rows(600, of=lambda x: np.sin(6 * x[:, 0]) + x[:, 2], n_inputs=3)
    lines = learnt(x * [1, 1, 100], y).summary().splitlines()[-3:]
    quick, idle, slow = ([float(cell) for cell in line.split()] for line in lines)
    assert quick[2] == pytest.approx(0.6, abs=0.05) and idle[2] < 0.002
    assert quick[3] == pytest.approx(1 / 6, rel=0.15) and slow[3] == pytest.approx(58, rel=0.15)


def test_its_basis_serves_other_filters_and_saves_with_them(tuned, tmp_path):
    kf = tk.TNSRKF(tuned.basis, tuned.noise_variance, 3, 3, method="potter", block=16)
    kf.update(X[:600], Y[:600] + 300)
    assert error(kf, of=lifted) < 0.03
    kf.smooth(X[:600], Y[:600] + 300)
    kf.save(tmp_path / "kf.tnk")
    assert error(kf, of=lifted) < 0.02
    assert np.array_equal(tk.load(tmp_path / "kf.tnk").predict(T), kf.predict(T))

    slopes = tk.TNIF(tk.DerivativeBasis(tuned.basis), tuned.noise_variance, 3)
    slopes.update(np.c_[X[:400], np.full(400, -1)], Y[:400] + 300)
    inside = 0.8 * T
    assert tk.rmse(2 * inside[:, 2], slopes.predict(np.c_[inside, np.full(1000, 2)]).mean) < 0.1
    assert slopes.predict([0, 0, 5, 2]).variance > 0.1


def test_the_features_slopes_are_their_differences_also_under_jax():
    x = np.c_[np.exp(3 * X[:300, 0]), X[:300, 1:]]
    basis, points, step = learnt(x, Y[:300]).basis, x[:20], 1e-6
    ahead, behind = (basis.features(points + sign * step) for sign in (1, -1))
    slopes = basis._slopes(points, np.ones_like(points))
    for slope, high, low in zip(slopes, ahead, behind):
        assert_close(slope, (high - low) / (2 * step), 1e-5)
    jax = pytest.importorskip("jax")
    with jax.enable_x64(True):
        _, found = jax.jvp(basis.features, (jax.numpy.asarray(points),), (np.ones_like(points),))
    assert_close(np.hstack(found), np.hstack(slopes), 1e-7)


def test_on_few_rows_it_is_about_the_fitted_exact_gp():
    kf, level = learnt(X[:64], Y[:64]), Y[:64].mean()
    gp = tk.ExactFilter(*tk.fit_basis(X[:64], Y[:64] - level))
    gp.update(X[:64], Y[:64] - level)
    assert error(kf) < 1.2 * error(gp, of=lambda x: function(x) - level) and covered(kf) > 0.9


def test_units_do_not_matter():
    scales = np.array([1e-8, 1.0, 1e9])
    plain, scaled = learnt(X[:100], Y[:100]), learnt(scales * (X[:100] + 50), 1e-7 * (Y[:100] + 9))
    mean, variance = scaled.predict(scales * (T + 50))
    assert_close(1e7 * mean - 9, plain.predict(T).mean, 1e-2)
    assert_close(1e14 * variance, plain.predict(T).variance, 5e-2)


def test_before_any_row_it_answers_and_has_no_basis(tmp_path):
    kf = tk.TNIF()
    assert np.array_equal(kf.predict(T[:2]), [[0, 0], [1, 1]]) and "no rows" in kf.summary()
    with pytest.raises(ValueError, match="has had none yet"):
        _ = kf.basis
    kf.save(tmp_path / "blank.tnk")
    one_row, one_input = tk.load(tmp_path / "blank.tnk"), copy.copy(kf)
    one_row.update([1.0, 2.0, 3.0], 4.0)
    one_input.update([1.0, 2.0, 3.0], [4.0, 5.0, 6.0])
    assert (one_row.basis.n_inputs, one_input.basis.n_inputs, kf.n_rows) == (3, 1, 0)


@pytest.mark.parametrize(
    "count", [300, pytest.param(2700, marks=pytest.mark.slow)], ids=["searching", "past that"]
)
def test_batches_and_checkpoints_change_nothing(count, tmp_path):
    x = X[:count] + np.linspace([0, 0, 0], [1, 0, 0], count)
    whole, parts, made = tk.TNIF(), tk.TNIF(), []
    expected = whole.update(x, Y[:count])
    for part in np.split(np.arange(count), [1, 2, 3, 40, count - 290 // 2, count - 1]):
        made.append(parts.update(x[part], Y[part]))
        parts.save(tmp_path / "kf.tnk")
        parts = pickle.loads(pickle.dumps(tk.load(tmp_path / "kf.tnk")))
    assert_close(parts.predict(T), whole.predict(T), 1e-7)
    assert_close(np.hstack(made), expected, 1e-5)
    assert parts.noise_variance == whole.noise_variance


def test_an_interrupt_in_a_search_leaves_it_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    kf, blank = learnt(X[:20], Y[:20]), tk.TNIF()
    before = kf.predict(T)
    monkeypatch.setattr(search, "sweep", interrupt)
    for each in (kf, blank):
        with pytest.raises(KeyboardInterrupt):
            each.update(X[20:60], Y[20:60])
    monkeypatch.undo()
    assert kf.n_rows == 20 and np.array_equal(kf.predict(T), before)
    blank.update(X[:2, :2], Y[:2])
    assert blank.basis.n_inputs == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [0, 1]}, r"a pair \(low, high\) for each input"),
        ({"bounds": [(0, 1), (2, 1)]}, "input 1 have their low above"),
        ({"bounds": [(0, np.inf)]}, "bounds must be finite"),
        ({"bounds": [(0, 1)], "basis": tk.VolterraBasis(1, 2)}, "give no basis"),
        ({"bounds": [(0, 1)] * 2, "mean_rank": (2, 2)}, "one for each bond"),
        ({"mean_rank": "best"}, 'or "auto"'),
        ({"max_rank": 0}, "max_rank"),
        ({"noise_variance": 0}, "noise_variance"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tk.TNIF(**options)


def test_bad_rows_are_refused(tuned):
    kf = copy.copy(tuned)
    with pytest.raises(ValueError, match="must have 3 columns"):
        kf.update(T[:, :2], T_Y)
    with pytest.raises(ValueError, match="must have 2 columns"):
        tk.TNIF(bounds=[(0, 1)] * 2).update(T, T_Y)
    with pytest.raises(tk.NonFiniteError, match="too large to learn a basis"):
        tk.TNIF().update([1e308, -1e308], [0, 1])
    with pytest.raises(tk.NonFiniteError):
        kf.update(T[:3], [300, 300, 1e200])
    assert np.array_equal(kf.predict(T), tuned.predict(T))


def test_what_is_given_stays_fixed():
    basis = tk.MercerBasis(X, 1.0)
    given_basis, given_rest = (
        learnt(X[:600], Y[:600], basis=basis),
        learnt(X[:600], Y[:600], noise_variance=0.003, mean_rank=3),
    )
    assert given_basis.basis is basis and given_basis.ranks["mean"] == basis.n_basis[::2]
    assert given_basis.noise_variance == pytest.approx(NOISE**2, rel=0.35)
    assert given_rest.noise_variance == 0.003 and given_rest.ranks["mean"] == (3, 3)
    assert max(error(given_basis), error(given_rest)) < 0.025
    given_basis.noise_variance = 0.5
    given_basis.update(X[600:1100], Y[600:1100])
    assert given_basis.noise_variance == 0.5


def test_filters_that_tuned_apart_are_refused_and_told_how_to_share(tuned):
    with pytest.raises(ValueError, match=r"learns its own.*TNIF\(tuned.basis"):
        tk.merge([tuned, learnt(T[:20], T_Y[:20])])
    halves = [
        learnt(X[k:1200:2], Y[k:1200:2] + 300, basis=tuned.basis, mean_rank="auto") for k in (0, 1)
    ]
    merged = tk.merge(halves)
    assert error(merged, of=lifted) < np.mean([error(each, of=lifted) for each in halves])
    merged.update(X[1200:], Y[1200:] + 300)
    assert error(merged, of=lifted) < 0.008


def test_it_smooths_and_goes_on(tuned, tmp_path):
    kf = copy.copy(tuned)
    kf.smooth(X, Y + 300)
    kf.update(T[:300], T_Y[:300] + 300)
    kf.save(tmp_path / "kf.tnk")
    assert error(tk.load(tmp_path / "kf.tnk"), of=lifted) < 0.007


def test_new_ground_is_doubted_and_then_learnt_without_losing_the_old(tuned):
    kf, beyond = copy.copy(tuned), T + [2, 0, 0]
    assert covered(kf, beyond, lifted(beyond)) > 0.95
    x, y = rows(1500, seed=2, of=lambda x: lifted(x + [2, 0, 0]))
    kf.update(x + [2, 0, 0], y)
    assert error(kf, beyond, lifted) < 0.015 and error(kf, of=lifted) < 0.01


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shift", [500, -1e9])
def test_ground_far_away_is_learnt_without_losing_the_old(tuned, shift, tmp_path):
    kf, away = copy.copy(tuned), np.array([shift, 0, 0])
    kf.update(X[:1500] + away, Y[:1500] + 300 + X[:1500, 1])
    kf.save(tmp_path / "kf.tnk")
    kf = tk.load(tmp_path / "kf.tnk")
    assert tk.rmse(lifted(T) + T[:, 1], kf.predict(T + away).mean) < 0.02
    assert error(kf, of=lifted) < 0.02  # rounding can decide if a search wins, which halves both


def test_within_its_bounds_it_doubts_an_input_that_has_not_mattered_yet():
    x = X[:600] * [0.3, 1, 1] - [0.7, 0, 0]
    kf = learnt(x, x[:, 1] + Y[:600] - function(X[:600]), bounds=[(-1, 1)] * 3)
    assert kf.predict([0.8, 0, 0]).variance > x[:, 1].var() > 100 * kf.predict(x).variance.mean()
    with pytest.warns(UserWarning, match="bounds"):
        kf.update([3.0, 0, 0], 0.0)


@pytest.mark.parametrize("place", [0, 100, 520])
def test_an_outlier_does_no_harm(place):
    assert error(learnt(X[:600], np.where(np.arange(600) == place, 9999, Y[:600]))) < 0.025


def test_a_rare_category_with_a_large_effect_is_no_outlier():
    def of(x):
        return function(x) + 50 * x[:, 3]

    x, test = (np.c_[A, np.arange(len(A)) % 9 == 0] for A in (X[:600], T))
    assert error(learnt(x, Y[:600] + 50 * x[:, 3]), test, of) < 0.3


@pytest.mark.slow
def test_constant_discrete_skewed_and_irrelevant_inputs():
    def table(x):
        return np.c_[np.exp(4 * x[:, 0]), np.full(len(x), 3.0), np.round(2 * x[:, 1]), x[:, 2:]]

    def of(x):
        return np.sin(3 * x[:, 0]) * (1 + 0.3 * np.round(2 * x[:, 1])) + x[:, 2]

    (x, y), (test, test_y) = rows(4000, 0, of, 5), rows(1000, 1, of, 5)
    kf = learnt(table(x), y)
    assert tk.rmse(of(test), kf.predict(table(test)).mean) < 0.015
    assert 0.92 < covered(kf, table(test), test_y) < 0.98


@pytest.mark.slow
def test_a_shuffled_chain_of_interactions_is_ordered_and_beats_a_fitted_kernel():
    chain = np.random.default_rng(0).permutation(10)

    def of(x):
        return np.sin(2 * x[:, chain[1:]] * x[:, chain[:-1]]).sum(axis=1)

    (x, y), (test, _) = rows(6000, 0, of, 10), rows(1000, 1, of, 10)
    kf, (basis, noise) = learnt(x, y), tk.fit_basis(x, y)
    assert kf.basis._inputs.tolist() in (chain.tolist(), chain[::-1].tolist())
    assert error(kf, test, of) < 0.3 * error(
        learnt(x, y, basis=basis, noise_variance=noise), test, of
    )


@pytest.mark.slow
def test_a_kink_gains_features_and_the_memory_stays_bounded():
    def of(x):
        return abs(x[:, 0]) * x[:, 1] + np.sin(x.sum(axis=1) ** 2)

    x, y = rows(16_384, 0, of)
    kf = learnt(x[:4096], y[:4096], max_rank=4)
    early, size = error(kf, of=of), kf.nbytes
    kf.update(x[4096:], y[4096:])
    assert error(kf, of=of) < early and max(kf.ranks["mean"]) == 4 and kf.nbytes < 2 * size


@pytest.mark.slow
def test_the_intervals_hold_along_the_stream_and_on_a_sorted_one():
    for order in (slice(None), np.argsort(X[:, 0])):
        kf, inside = tk.TNIF(), []
        for part in np.split(np.arange(3000), np.r_[1:16, 16:3000:16]):
            noise, (mean, variance) = kf.noise_variance, kf.update(X[order][part], Y[order][part])
            inside += list(abs(Y[order][part] - mean) < 1.96 * np.sqrt(variance + noise))
        assert all(np.mean(part) > 0.86 for part in np.split(np.array(inside), [100, 500, 2000]))
        assert error(kf) < 0.012


@pytest.mark.slow
def test_with_forgetting_it_follows_a_change():
    kf = learnt(forgetting=0.997)
    kf.update(X, -Y)
    assert error(kf, of=lambda x: -function(x)) < 0.03 and 0.9 < covered(kf, y=-T_Y) < 0.99


@pytest.mark.slow
def test_precise_rows_count_for_more_than_noisy_ones():
    stds = np.where(np.arange(3000) % 2, 0.01, 1.0)
    kf = tk.TNIF()
    kf.update(X, function(X) + stds * (Y - function(X)) / NOISE, noise_variance=stds**2)
    assert error(kf) < 0.004


@pytest.mark.slow
def test_an_input_that_starts_to_move_late_is_learnt():
    x, y = rows(6000, of=lambda x: np.zeros(len(x)))
    x[:2500, 2] = 0
    assert error(learnt(x, function(x) + y)) < 0.012


def test_jax_agrees(tuned):
    pytest.importorskip("jax")
    assert tk.rmse(learnt(X, Y + 300, backend="jax").predict(T).mean, tuned.predict(T).mean) < 1e-3


@pytest.mark.filterwarnings("error")
def test_the_first_rows_give_no_warning():
    assert np.isfinite(tk.TNIF().update(X[:10], Y[:10])).all()
