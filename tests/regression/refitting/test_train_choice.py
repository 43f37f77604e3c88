"""The regressor's train: its basis and ranks, the rows it is given, and old against new."""

import numpy as np
import pytest
from reference import assert_close, assert_same, surface
from scipy.signal import lfilter

import tnkalman as tk
from tnkalman.pauses import run_to_end
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import guess_prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.predictor import Fit
from tnkalman.regression.prediction.train import Train, build_basis, choose_rank, evaluate_train
from tnkalman.regression.refitting import train_choice, train_rows
from tnkalman.regression.refitting.refit import refit
from tnkalman.regression.refitting.spec import CONTINUE, FROM_SCRATCH, RefitSpec

X, F, Y = surface(6000)
X_TEST, F_TEST, _ = surface(500, seed=1)
ROWS, OPTIONS = Rows.table(X, Y), Options(warmup=1)
PRIOR = guess_prior(ROWS, OPTIONS)
KERNEL = PRIOR.kernel._replace(
    axes=np.diag([0.9, 0.3]), smooth=4.0, rough=0.0, slope=0.0, noise=0.01
)
PRIOR = PRIOR._replace(kernel=KERNEL)


def error(train):
    return tk.rmse(F_TEST, train(X_TEST))


def at_prior(rows=ROWS, kernel=KERNEL, **options):
    return Train.at_prior(PRIOR.linear_trend, kernel, 0.0, rows, OPTIONS._replace(**options))


def trained(rows, **options):
    return run_to_end(
        at_prior(rows, **options).learn_and_smooth(rows, rows, OPTIONS._replace(**options))
    )


def basis(inputs, axes, noise=0.01, keeps_all_axes=False):
    trend = guess_prior(Rows.table(inputs, inputs[:, 0]), OPTIONS).linear_trend
    kernel = KERNEL._replace(axes=axes, smooth=1.0)
    return build_basis(trend, kernel, noise, inputs, OPTIONS, keeps_all_axes)


def test_the_rank_grows_with_the_rows():
    few, more, many, most = (choose_rank(n) for n in (100, 20_000, 10**6, 10**9))
    assert few < more < many == most
    rows = ROWS.take(slice(100))
    assert trained(rows).filter.settings.mean_rank == few
    assert trained(rows, mean_rank=2).filter.settings.mean_rank == 2


def test_ranks_by_hand_fit_the_sites_and_set_the_block():
    assert at_prior(mean_rank=(2, 3)).filter.ranks["mean"] == (3,)
    assert [at_prior(sqrt_rank=rank).filter.settings.block for rank in (1, 2, 4)] == [64, 16, 1]
    assert at_prior(method="augmented").filter.settings.block == 1


def test_the_sites_are_the_axes_along_which_the_rows_spread_most():
    wide = np.random.default_rng(0).normal(size=(12_000, 14))
    assert [len(basis(wide[:n], np.eye(14) / 3).n_basis) for n in (2000, 12_000)] == [8, 12]
    rates = np.diag([0.1, 0.005, 1])
    assert_same(basis(wide[:500, :3], rates).axes, rates[:, [0, 2]])
    assert_same(basis(wide[:500, :3], rates, keeps_all_axes=True).axes, rates)


def test_learnt_axes_keep_a_floor_that_rises_with_the_rows():
    slanted = np.array([[1, 1e-3], [1, -1e-3]])
    few, many = (np.linalg.svd(basis(X[:n], slanted).axes)[1][1] for n in (500, 6000))
    assert 0.08 < few < 0.2 < many < 0.35


@pytest.mark.parametrize(("n_rows", "rate"), [(30, 1), (300, 10), (6000, 1)])
def test_the_basis_misses_less_than_the_rows_resolve_also_just_past_them(n_rows, rate):
    found = basis(inputs := X[:n_rows, :1], rate * np.eye(1), noise=1e-3)
    missed = found.residual_variance(1.2 * inputs).mean() / 1e-3
    assert 0.02 < missed / min(0.1, 5 / n_rows) < 2


def test_the_basis_is_bounded_for_a_wiggly_kernel():
    wide = np.random.default_rng(0).uniform(-2, 2, (12_000, 12))
    assert basis(wide[:500, :2], 100 * np.eye(2)).n_basis == (64, 64)
    assert set(basis(wide, 100 * np.eye(12)).n_basis) == {16}


def test_rows_with_missing_values_count_for_less():
    incomplete = ROWS.take(slice(1500))._replace(X=X[:1500].copy())
    incomplete.X[::3, 0] = np.nan
    assert error(trained(incomplete)) < 0.035


def test_long_work_comes_in_pieces():
    train = at_prior()
    assert len(list(train.learn(ROWS))) >= 5 and len(list(evaluate_train(train, X))) >= 2


def with_fitted(rows, train):
    return rows._replace(fitted=train(rows.X))


def test_catching_up_on_few_rows_at_a_time_does_nearly_as_well_as_on_all():
    train = trained(ROWS.take(slice(300)))
    for stop in range(320, 801, 20):
        rows = with_fitted(ROWS.take(slice(stop)), train)
        train = run_to_end(
            train_choice.update_train(train, rows, rows.number >= stop - 20, OPTIONS)
        )
    best = trained(ROWS.take(slice(800)))
    assert tk.rmse(best(X_TEST), train(X_TEST)) < 0.006 and train.filter.n_rows == 800


def test_the_drift_that_is_taken_out_is_the_exact_gps():
    times = np.cumsum(np.random.default_rng(0).random(50))
    rows = ROWS.take(slice(50))._replace(time=times, fitted=F[:50])
    prior = PRIOR._replace(kernel=KERNEL._replace(drift=0.05, drift_rate=0.3), is_tuned=True)
    K = 0.05 * np.exp(-0.3 * abs(times[:, None] - times))
    drift = K @ np.linalg.solve(K + 0.01 * np.eye(50), (Y - F)[:50])
    assert_close(train_rows.subtract_drift(rows, prior).y, Y[:50] - drift)
    assert train_rows.subtract_drift(rows, prior._replace(shared_drift=0.5)) is rows


def spec_for(rows, old=None, n_dropped=0, first_fresh=0, kind=FROM_SCRATCH, prior=PRIOR, **options):
    fit = old and Fit.of(prior)._replace(train=old)
    rows = with_fitted(rows, old) if old else rows
    options = OPTIONS._replace(**options)
    return RefitSpec(
        rows, options, fit, rows.size + n_dropped, n_dropped, first_fresh, kind, True, 0
    )


def test_the_train_catches_up_on_rows_without_their_drift():
    drift = lfilter([0.3], [1, -0.98], np.random.default_rng(1).normal(size=3000))
    rows = Rows.table(X[:3000], Y[:3000] + drift)._replace(time=np.arange(3000.0))
    prior = PRIOR._replace(kernel=KERNEL._replace(drift=2.2, drift_rate=0.02), is_tuned=True)
    spec = spec_for(rows, trained(ROWS.take(slice(1000))), 0, 1000, CONTINUE, prior)
    assert error(run_to_end(refit(spec)).fit.train) < 0.035


def new_fit(spec, prior=PRIOR):
    return run_to_end(train_choice.fit_new_train(spec, Fit.of(prior), 0.01))[0]


TOO_FLAT = KERNEL._replace(axes=np.diag([0.02, 0.3]))


@pytest.mark.parametrize("n_rows", [500, 6000])
def test_the_better_of_two_kernels_gets_the_train_and_a_losing_alternative_goes(n_rows):
    spec = spec_for(ROWS.take(slice(n_rows)))
    won = new_fit(spec, PRIOR._replace(kernel=TOO_FLAT, alternative=KERNEL))
    lost = new_fit(spec, PRIOR._replace(alternative=TOO_FLAT))
    assert won.prior.alternative is KERNEL and lost.prior.alternative is None
    assert max(error(won.train), error(lost.train)) < 0.8 / n_rows**0.5
    assert won.train.filter.n_rows == n_rows


def test_the_blend_turns_from_a_train_that_is_no_help():
    rows = Rows.table(X[:1000], np.sin(9 * X[:1000, 0]) + (Y - F)[:1000])
    prior = PRIOR._replace(kernel=KERNEL._replace(axes=np.diag([4, 0.1])))
    poor = new_fit(spec_for(rows, max_basis=3), prior)
    assert poor.blends[0].gram[1, 1] > 1000 and poor.blends[0].shares[1] < 0.02


@pytest.fixture(scope="module")
def knowing():
    return trained(ROWS.take(slice(5000)))


@pytest.mark.parametrize("first_fresh", [0, 5200])
def test_a_new_train_inherits_what_the_old_one_knows_of_dropped_rows(knowing, first_fresh):
    spec = spec_for(ROWS.take(slice(5000, 5300)), knowing, 5000, first_fresh)
    new = new_fit(spec._replace(may_keep_train=False)).train
    assert error(new) < 0.016 and new.filter.n_rows > 5100


def test_fresh_rows_keep_their_weight_beside_the_dropped_ones():
    fresh = np.arange(100) >= 50
    rows = train_rows.reweight_for_dropped(ROWS.take(slice(100)), fresh, 450, misfit=3.0)
    assert_close(rows.known + rows.share + 3, np.where(fresh, 4, 0.4))


@pytest.mark.parametrize("first_fresh", [5200, 5300], ids=["tested", "nothing to test on"])
def test_an_old_train_stays_if_it_is_better_and_still_learns(knowing, first_fresh):
    spec = spec_for(ROWS.take(slice(5000, 5300)), knowing, 5000, first_fresh)
    kept = new_fit(spec, PRIOR._replace(kernel=TOO_FLAT)).train
    assert kept.filter.basis is knowing.filter.basis
    assert kept.filter.n_rows == 5000 + 5300 - first_fresh


def test_held_out_rows_are_scattered_in_a_table_in_runs_in_a_stream_and_last_with_forgetting():
    def held(rows, **options):
        return train_choice._choose_held_out(
            spec_for(rows, **options), np.ones(rows.size, dtype=bool)
        )

    table, stream = held(ROWS), held(ROWS._replace(time=np.arange(6000.0)))
    assert np.diff(table).sum() > 10 * np.diff(stream).sum() > 100
    assert held(ROWS, forgetting=0.99)[-table.sum() :].all()


def test_a_blend_outlives_a_refit_only_if_the_kernel_moves(knowing):
    spec = spec_for(ROWS.take(slice(300)), knowing)
    in_a_stream = PRIOR._replace(kernel=KERNEL._replace(speed=1e-6))
    assert new_fit(spec, in_a_stream).blends is spec.fit.blends
    assert new_fit(spec).blends[0].gram.any()


def test_a_missing_values_noise_is_about_the_error_that_it_causes():
    train = trained(ROWS.take(slice(300)))
    incomplete = Rows.table(X_TEST + np.array([np.nan, 0]), F_TEST)
    assert (
        1 < train._table(incomplete)[2].mean() / np.mean((train(incomplete.X) - F_TEST) ** 2) < 10
    )


def test_catching_up_starts_from_the_smoothed_mean_and_not_from_the_filters():
    wide = np.random.default_rng(0).uniform(-1, 1, (3000, 6))
    rows = Rows.table(wide, np.sin(2 * wide.sum(axis=1)) + (Y - F)[:3000] / 10)
    start, options = guess_prior(rows, OPTIONS), OPTIONS._replace(mean_rank=3)
    kernel = start.kernel._replace(axes=1.2 * np.eye(6), smooth=10.0, noise=1e-4)
    first = rows.take(slice(2500))
    train = Train.at_prior(start.linear_trend, kernel, 0.0, first, options)
    before = run_to_end(train.learn_and_smooth(first, first, options, 15))
    rows = with_fitted(rows, before)
    after = run_to_end(train_choice.update_train(before, rows, rows.number >= 2500, options))
    assert tk.rmse(rows.y, after(wide)) < tk.rmse(rows.y, before(wide))


def test_past_the_memory_the_old_train_bounds_the_misfit(knowing):
    spec = spec_for(ROWS.take(slice(5000, 5300)), knowing, 5000, 5200)
    work = train_choice.fit_new_train(spec._replace(may_keep_train=False), Fit.of(PRIOR), 1.0)
    assert run_to_end(work)[0].train.misfit < 0.003


def test_a_train_that_helps_narrows_the_intervals():
    spec = spec_for(ROWS.take(slice(3000)), memory=129)
    assert run_to_end(train_choice.fit_new_train(spec, Fit.of(PRIOR), 0.01))[1] < 0.95
