"""Smoothing, against the dense posterior."""

import copy
import tracemalloc

import numpy as np
import pytest
from reference import (
    FULL,
    CosineBasis,
    assert_close,
    assert_same,
    dense_features,
    hilbert,
    posterior,
    problem,
)

import tnkalman as tk
from tnkalman.filters.blockwise import smooth_copy
from tnkalman.filters.smoothing import solving
from tnkalman.filters.square_root import aging
from tnkalman.graphs import smoothing_catalog
from tnkalman.trains import least_squares
from tnkalman.trains.least_squares import Sweeper

X, Y = problem(3, 101)
NOISE = np.random.default_rng(0).uniform(0.01, 0.05, 101)
WIDE = problem(5, 4000)[0]
WIDE_NOISE = 0.1 * np.random.default_rng(1).normal(size=4000)
WIDE_Y = np.sin(1.5 * WIDE.sum(axis=1)) + WIDE_NOISE
TEST = problem(5, 500, seed=1)[0]


def learnt(basis=None, rank=FULL, **options):
    kf = tk.TNSRKF(basis or hilbert(), 0.02, rank, 1, **options)
    kf.update(X, Y, noise_variance=NOISE)
    return kf


@pytest.fixture(scope="module")
def _wide():
    kf = tk.TNSRKF(tk.MercerBasis(WIDE, 1.0, 20.0), 0.01, 4, 1, method="potter", block=32)
    kf.update(WIDE, WIDE_Y)
    return kf


@pytest.fixture
def wide(_wide):
    """The sine of a sum has rank 2."""
    return copy.copy(_wide)


def error(kf, rows=TEST):
    return tk.rmse(np.sin(1.5 * rows.sum(axis=1)), kf.predict(rows).mean)


@pytest.mark.parametrize(
    "basis",
    [
        hilbert(),
        hilbert(n_basis=9),
        CosineBasis((2, 4, 3), widths=(3, 2, 3)),
        tk.VolterraBasis(3, 1),
        tk.MercerBasis(X, 1.0, axes=[[1, 1], [1, -1], [0.5, 0]]),
    ],
    ids=["hilbert", "tiny priors", "oblong priors", "one site", "axes"],
)
@pytest.mark.parametrize("options", [{}, {"method": "potter"}, {"method": "potter", "block": 8}])
def test_at_full_rank_it_is_the_exact_posterior(basis, options):
    kf = learnt(basis, **options)
    variance = kf.predict(-X).variance
    kf.smooth(X, Y, noise_variance=NOISE)
    assert_close(kf.predict(-X).mean, posterior(basis, X, Y, NOISE, -X)[0], 1e-7)
    assert (kf.n_rows, kf.n_waiting) == (101, 0)
    if "block" not in options:
        assert_same(kf.predict(-X).variance, variance)


@pytest.mark.parametrize("block", [1, 8])
@pytest.mark.slow
def test_the_filter_goes_on_exactly_and_resumes(method, block, tmp_path):
    kf = tk.TNSRKF(
        hilbert(), 0.02, 1, FULL, method=method, block=block if method == "potter" else 1
    )
    kf.update(X[:45], Y[:45])
    kf.smooth(X[:45], Y[:45], rank=FULL)
    kf.save(tmp_path / "model")
    resumed = tk.load(tmp_path / "model")
    for each in (kf, resumed):
        each.update(X[45:], Y[45:])
    assert_close(kf.predict(-X).mean, posterior(hilbert(), X, Y, 0.02, -X)[0], 1e-7)
    assert_same(resumed.predict(-X), kf.predict(-X))


@pytest.mark.parametrize("a", [0.9, 0.999])
def test_with_forgetting_it_is_the_dense_filter(a):
    kf, dense = learnt(forgetting=a), tk.KalmanFilter(hilbert(), 0.02, forgetting=a)
    dense.update(X, Y, noise_variance=NOISE)
    kf.smooth(X, Y, noise_variance=NOISE)
    assert_close(kf.predict(-X).mean, dense.predict(-X).mean, 1e-6)


@pytest.mark.parametrize(
    ("n_rows", "given", "sqrt_rank", "limit"), [(100, 10, FULL, 0.02), (1500, 1500, 1, 0.25)]
)
@pytest.mark.slow
def test_with_forgetting_rows_not_given_stay_and_old_rows_count_for_less(
    n_rows, given, sqrt_rank, limit, monkeypatch
):
    monkeypatch.setattr(aging, "EXACT_ROWS", 100)
    rows, y = problem(3, n_rows)
    y[:-300] *= -1
    dense = tk.KalmanFilter(hilbert(), 0.01, forgetting=0.9995)
    kf = tk.TNSRKF(hilbert(), 0.01, FULL, sqrt_rank, method="potter", block=4, forgetting=0.9995)
    for each in (dense, kf):
        each.update(rows, y)
    kf.smooth(rows[-given:], y[-given:])
    assert tk.rmse(dense.predict(X).mean, kf.predict(X).mean) < limit


@pytest.mark.slow
def test_jax_runs_the_same_sweeps():
    pytest.importorskip("jax")
    filters = [learnt(rank=2) for _ in range(2)]
    filters[1].backend = "jax"
    for kf in filters:
        kf.smooth(X[:70], Y[:70], sweeps=1)
    assert_close(*(kf.predict(X).mean for kf in filters), 1e-3)
    assert tk.rmse(filters[0].predict(X).mean, learnt(rank=2).predict(X).mean) > 0.02


def test_each_sweep_lowers_the_objective_and_the_default_goes_far_enough():
    def objective(kf):
        root = np.kron(np.kron(*hilbert().prior_factors()[:2]), hilbert().prior_factors()[2])
        w = kf.mean.to_dense()
        misfit = (Y - dense_features(hilbert(), X) @ w) ** 2 / NOISE
        return misfit.sum() + (np.linalg.solve(root, w) ** 2).sum()

    found = [objective(learnt(rank=2))]
    for sweeps in (1, 2, 30, None):
        (kf := learnt(rank=2)).smooth(X, Y, noise_variance=NOISE, sweeps=sweeps)
        found.append(objective(kf))
    assert found[0] > found[1] > found[2] > found[3] > 0.98 * found[4]


def test_it_mends_a_truncated_filter(wide):
    before = error(wide)
    wide.smooth(WIDE, WIDE_Y)
    assert error(wide) < 0.7 * before


def test_data_without_noise_are_fitted_past_float32():
    y = np.prod([site @ [1, 0.3, 0.2] for site in hilbert().features(X)], axis=0)
    kf = tk.TNSRKF(hilbert(), 1e-20, 1, 2)
    kf.update(X, y)
    kf.smooth(X, y, sweeps=100)
    assert_close(kf.predict(X).mean, y, 1e-10)


def test_the_units_of_y_do_not_matter():
    means = []
    for unit in (1.0, 1e40, 1e-40):
        kf = tk.TNSRKF(hilbert(signal_variance=unit**2), 0.02 * unit**2, 2, 2)
        kf.update(X, unit * Y)
        kf.smooth(X, unit * Y)
        means.append(kf.predict(X).mean / unit)
    assert_close(means[1:], [means[0]] * 2, 1e-3)


def test_the_mean_stands_in_for_rows_that_are_not_given(wide):
    before = error(wide)
    (latest := copy.copy(wide)).smooth(WIDE[2000:], WIDE_Y[2000:])
    assert error(latest) < 0.9 * before
    wide.smooth(WIDE, WIDE_Y)
    best, side = error(wide), WIDE[:, 0] > 0.3
    for given in (side, slice(100)):
        (kf := copy.copy(wide)).smooth(WIDE[given], WIDE_Y[given])
        assert error(kf, TEST[TEST[:, 0] < -0.3]) < 1.5 * best


def test_many_rows_are_taken_in_turns_at_bounded_memory(wide, monkeypatch):
    def peak_of(kf):
        tracemalloc.start()
        kf.smooth(WIDE, WIDE_Y)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    at_once = peak_of(whole := copy.copy(wide))
    monkeypatch.setattr(solving, "WORKING_FLOATS", 1)
    assert peak_of(wide) < 0.7 * at_once
    assert error(wide) < 2 * error(whole)


def test_a_new_rank(wide):
    wide.smooth(WIDE, WIDE_Y, rank=[2, 6, 3, 2])
    assert wide.ranks["mean"] == wide.settings.mean_rank == (2, 6, 3, 2)
    assert error(wide) < 0.03


@pytest.mark.parametrize("start", [1, 12])
def test_auto_finds_each_bonds_rank(start):
    f = np.sin(2 * WIDE[:, :3].sum(axis=1)) * np.cos(WIDE[:, 3]) * np.cos(WIDE[:, 4])
    y = f + WIDE_NOISE
    kf = tk.TNSRKF(tk.MercerBasis(WIDE, 0.9), 0.01, start, 1, method="potter", block=32)
    kf.update(WIDE, y)
    kf.smooth(WIDE, y, rank="auto")
    assert kf.ranks["mean"] == (2, 2, 1, 1)
    assert tk.rmse(f, kf.predict(WIDE).mean) < 0.015


def test_missing_targets_are_skipped_and_a_bar_shows(capsys):
    y, (kf, other) = np.where(np.arange(101) % 3, Y, np.nan), (learnt(), learnt())
    kf.smooth(X, y, skip_missing=True, progress=True)
    other.smooth(X[~np.isnan(y)], y[~np.isnan(y)])
    assert_same(kf.predict(X), other.predict(X))
    assert "site" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": np.r_[X, X], "y": np.r_[Y, Y]}, "given 202 and has learnt 101"),
        ({"y": Y[:5]}, "one value for each"),
        ({"y": Y * np.nan}, "NaN at row 0"),
        ({"y": Y * np.nan, "skip_missing": True}, "no row"),
        ({"y": Y * 1e200}, "overflow"),
        ({"noise_variance": 0}, "positive"),
        ({"rank": "best"}, '"auto"'),
        ({"rank": [2]}, "one for each bond"),
        ({"sweeps": 0}, "sweeps"),
    ],
)
def test_bad_input_leaves_the_filter_as_it_was(arguments, message):
    kf = learnt(rank=2, method="potter", block=8)
    before = kf.predict(X)
    with pytest.raises(ValueError, match=message):
        kf.smooth(**{"X": X, "y": Y} | arguments)
    assert_same(kf.predict(X), before)
    assert kf.n_waiting == 5


def test_an_interrupt_leaves_the_filter_as_it_was(monkeypatch):
    def interrupted(sweeper):
        yield from half_sweep(sweeper)
        raise KeyboardInterrupt

    kf, half_sweep = learnt(rank=2), Sweeper.half_sweep
    monkeypatch.setattr(Sweeper, "half_sweep", interrupted)
    with pytest.raises(KeyboardInterrupt):
        kf.smooth(X, Y, rank=3)
    assert kf.settings.mean_rank == 2
    assert_same(kf.predict(X), learnt(rank=2).predict(X))


def test_a_sweeps_graphs_are_shown_and_priced(wide):
    values = wide.network("smoothing_values", x=TEST[:7]).contract()
    assert_close(values, wide.predict(TEST[:7]).mean, 1e-8)
    cost = wide.sweep_cost(10**5)
    assert (
        set(cost) < {ladder.name for ladder in smoothing_catalog.LADDERS} < set(wide.network_names)
    )
    per_pass = 2 * 10**5 * sum(core.size for core in wide.mean.cores)
    assert 4 * per_pass < cost["smoothing_values"] < 12 * per_pass


@pytest.fixture
def half_sweeps(monkeypatch):
    """Each one's sweeper."""
    made, half_sweep = [], Sweeper.half_sweep
    monkeypatch.setattr(Sweeper, "half_sweep", lambda own: made.append(own) or half_sweep(own))
    return made


def test_sweeps_stop_when_they_gain_little_and_quick_ones_stop_sooner(monkeypatch):
    def count_pauses(is_quick):
        sweeps = solving.Sweeps(is_quick=is_quick)
        return len(list(smooth_copy(learnt(rank=2), X, Y, None, sweeps)))

    by_default = count_pauses(False)
    monkeypatch.setattr(least_squares, "LEAST_GAIN", -1)  # every sweep now seems to gain enough
    assert max(by_default, count_pauses(True)) < count_pauses(False) / 2


def test_rows_that_are_all_given_with_forgetting_need_no_stand_in(half_sweeps):
    for a in (0.8, 0.9, 0.95, 0.99):
        learnt(rank=2, forgetting=a).smooth(X, Y)
    assert all(each.center is None for each in half_sweeps)


def test_too_few_rows_leave_the_ranks_as_they_are():
    kf = tk.TNSRKF(hilbert(), 0.02, 3, 1)
    kf.update(X[:40], np.zeros(40))
    kf.smooth(X[:40], np.zeros(40), rank="auto")
    assert kf.ranks["mean"] == (3, 3)


@pytest.mark.parametrize(("a", "n_rows"), [(0.999, 400), (0.5, 1200)])
def test_with_forgetting_hundreds_of_rows_are_exact_and_faint_ones_harmless(a, n_rows):
    rows, y = problem(3, n_rows)
    kf = tk.TNSRKF(hilbert(), 0.02, FULL, 1, method="potter", block=8, forgetting=a)
    dense = tk.KalmanFilter(hilbert(), 0.02, forgetting=a)
    for each in (kf, dense):
        each.update(rows, y)
    kf.smooth(rows, y)
    assert_close(kf.predict(X).mean, dense.predict(X).mean, 1e-6)


def test_auto_climbs_to_a_high_rank_for_a_faint_part():
    rows = WIDE[:, :4]
    waves = np.sin(rows @ [[2, 1, -1], [1, -2, 2], [2, 1, 2], [-1, 2, 1]])
    f = waves @ [1, 1, 0.04]
    kf = tk.TNSRKF(tk.MercerBasis(rows, 1.0, 4.0), 0.01, 1, 1, method="potter", block=32)
    kf.update(rows, f + WIDE_NOISE)
    kf.smooth(rows, f + WIDE_NOISE, rank="auto")
    assert 5 <= kf.ranks["mean"][1] <= 7 and tk.rmse(f, kf.predict(rows).mean) < 0.03
