"""The parts of the search for a plant's model: candidates, trials, tuning and the choice."""

from types import SimpleNamespace

import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.signal import lfilter

from tnkalman.plants import nonlinearity, search, training
from tnkalman.plants.candidates import Request
from tnkalman.plants.cross_validation import CrossValidation, error_of
from tnkalman.plants.delays import find_delays
from tnkalman.plants.feedback import is_noise_fed_back
from tnkalman.plants.free_runs import Range
from tnkalman.plants.horizons import Horizons
from tnkalman.plants.lags import Lags, check_input_lags
from tnkalman.plants.lazy_selection import LazySelection
from tnkalman.plants.plant import Calibrated, Plant
from tnkalman.plants.samples import Samples, Segments
from tnkalman.plants.simulator import Features
from tnkalman.plants.training import Trainer

RANDOM = np.random.default_rng(0)
U, NOISE = RANDOM.uniform(-2, 2, 2000), RANDOM.normal(size=2000)
OPEN, ONE, TWO = Request(None, None, 50), Lags((1,), ((1,),)), Lags((1, 2), ((1, 2),))


def samples_of(y, u=U):
    return Samples.of_one_experiment(u[: len(y), None], y[:, None])


def saturating(count, noise=0.01):
    return samples_of((lfilter([0, 1], [1, -0.7], np.tanh(2 * U)) + noise * NOISE)[:count])


def noisy_sensor(count):
    return samples_of((lfilter([0, 0.1, 0.05], [1, -1.7, 0.8], U) + 0.2 * NOISE)[:count])


def test_lags_are_written_as_ranges():
    assert Lags((), ((1, 2, 3, 8), (0,))).format() == ("none", "1-3 8; 0")
    assert check_input_lags("auto", 0) == ()


def test_the_candidates_start_at_a_dead_time_and_trains_skip_only_a_long_one():
    small, doubling = OPEN.families((2,), (9,), 50)
    assert small == ((1, 2), ((9, 10),)) and doubling.outputs == (1, 2, 3, 4, 8, 16, 32)
    spans = [
        [(own[0], own[-1]) for own in (lags.outputs, *lags.inputs)]
        for lags in OPEN.for_trains((3, 30), 50)
    ]
    assert spans == [[(1, 12), (1, 12), (30, 41)], [(1, 12), (1, 20), (30, 49)]]


def first_lags(samples, window, max_lag=None):
    return find_delays(samples, np.flatnonzero(samples.usable(window)), window, max_lag or window)


def test_chance_shows_no_dead_time():
    for shift in range(0, 1000, 100):
        assert first_lags(samples_of(NOISE[shift:][:300]), 10) == ((1,), ())
    assert first_lags(samples_of(NOISE[:6]), 1) == ((1,), ())


def test_a_faint_dead_time_is_found_and_one_past_a_short_window_blames_the_record():
    assert first_lags(samples_of(0.12 * np.roll(U, 6) + NOISE), 10) == ((6,), ())
    (caution,) = first_lags(samples_of(np.roll(U, 130) + 3 * NOISE), 20, max_lag=200).cautions
    assert "after 130 samples" in caution and "too short" in caution


@pytest.mark.parametrize(
    ("set_point", "dither", "is_fed_back"), [(0.7, 0, True), (7, 0, False), (0, 0.2, False)]
)
def test_noise_is_fed_back_only_if_it_is_a_notable_part_of_the_input(
    set_point, dither, is_fed_back
):
    u, y = np.zeros(2000), np.zeros(2000)
    for t in range(1, 2000):
        y[t] = 0.8 * y[t - 1] + 0.3 * u[t - 1] + 0.03 * NOISE[t]
        u[t] = set_point * np.sin(t / 100) - y[t] + (dither + 1e-3) * U[t]
    assert is_noise_fed_back(samples_of(y, u), np.arange(10, 2000), 10) == is_fed_back


def test_an_input_with_a_long_memory_is_not_taken_for_a_controller():
    u = lfilter([1], [1, *[0] * 7, -0.9], U)
    y = lfilter([1, *[0] * 6, 1], [1], u) + 0.05 * NOISE
    assert first_lags(samples_of(y, u), 20) == ((0,), ())


def test_a_plant_of_third_order_does_not_hide_its_dead_time():
    y = lfilter([1], np.poly([0.9, 0.8, 0.7]), 0.3 * np.roll(U, 25) + NOISE)
    assert "after 25 samples" in first_lags(samples_of(y[:800]), 10).cautions[0]


def test_experiments_too_short_to_probe_still_get_a_search():
    samples = samples_of(np.roll(U, 1)[:300])._replace(age=np.arange(300) % 3)
    assert first_lags(samples, 1) == ((1,), ())


def test_tuning_to_runs_goes_on_while_it_helps_and_the_final_model_gets_as_much():
    folds = CrossValidation(noisy_sensor(400), 2)
    plain = folds.linear(TWO)
    tuned = folds.tune(plain)
    best = min(tuned, key=error_of)
    assert error_of(best) < 0.5 * error_of(plain) and error_of(tuned[0]) > 1.01 * error_of(best)
    model = folds.finish(best).model
    assert np.sqrt(np.mean(folds.whole.errors(model) ** 2)) < 0.3
    assert folds.retry(model, best.trial).trial.one_step_weight
    assert not folds.retry(model, plain.trial).trial.one_step_weight


def test_tuning_stops_once_the_held_out_runs_get_worse(monkeypatch):
    folds = CrossValidation(noisy_sensor(200), 2)
    monkeypatch.setattr(Trainer, "tune", lambda _, model, *rest: model.move(-model.weights / 9))
    assert len(folds.tune(folds.linear(TWO))) == 1


def test_one_step_scores_are_those_of_least_squares():
    samples = noisy_sensor(401)
    table, y = np.c_[np.ones(400), samples.y[:-1], samples.u[:-1]], samples.y[1:, 0]
    errors = y[300:] - table[300:] @ np.linalg.lstsq(table[:300], y[:300])[0]
    found = CrossValidation(samples, 1, by_one_step=True).linear(ONE).errors[-1]
    assert_close(found, np.sqrt(np.mean(errors**2)) / y.std(), 1e-7)


def test_an_unstable_trial_is_held_near_the_measured_range():
    folds = CrossValidation(saturating(200), 1)
    model = folds.linear(ONE).by_fold[0]
    runs = folds.whole.errors(model.move(9 * model.weights))
    assert 2 < abs(runs).max() / np.ptp(folds.samples.y) <= 3


def test_a_gp_on_differences_reads_a_speed():
    slow = lfilter([0.05], [1, -0.98], U)[:300]
    y = np.r_[0, 0, np.tanh(40 * np.diff(slow))[:-1]] + 0.01 * NOISE[:300]
    folds, lags = CrossValidation(samples_of(y, slow), 2), Lags((), ((1, 2),))
    plain, on_steps = (folds.with_a_gp(lags, each, 0.0) for each in (False, True))
    assert error_of(on_steps) < min(0.5 * error_of(plain), 0.03)


def test_inducing_points_are_few_for_a_smooth_function_and_bounded_for_a_wiggly_one():
    def features(X, y):
        return Features.linear(X).with_a_gp(X, y[:, None] / y.std(), np.eye(X.shape[1]))

    found = features(X := U[:100, None], np.sin(2 * U[:100]) + 0.1 * NOISE[:100])
    missed = np.ptp(np.sum(found(X)[:, 2:] ** 2, axis=1))
    assert len(found.inducing_points) < 12 and missed < 0.01 * found.noise
    wide = U.reshape(-1, 5)
    assert len(features(wide, np.sin(2 * wide).sum(axis=1)).inducing_points) <= 300 < len(wide)


def test_equal_columns_are_dropped_and_nearly_equal_ones_kept():
    X = np.c_[U, U, U + 1e-6 * NOISE]
    assert Features.linear(X).n_linear == 3


def test_too_few_samples_give_an_untried_model_with_a_gp_if_there_is_room():
    assert search.search(saturating(30), OPEN)[0] is None
    few, more = (
        search.fit_without_trials(saturating(n), TWO, Range(-3, 3)).chosen.model for n in (8, 30)
    )
    assert few.features.ridge.all() and not len(few.features.inducing_points)
    assert not more.features.ridge.any() and len(more.features.inducing_points)


@pytest.fixture(scope="module")
def found():
    return search.search(saturating(150), Request(None, None, 3))[0]


def test_a_nonlinear_plant_gets_a_gp_and_a_linear_fallback(found):
    assert found.trials[0].model == "GP" and not len(found.linear.model.features.inducing_points)
    assert sum(bool(trial.one_step_weight) for trial in found.trials) <= 16
    assert len({(t.outputs, t.model) for t in found.trials if t.one_step_weight}) > 2
    assert {t.outputs for t in found.trials if t.model == "GP"} == {"1", "1-2", "1-3"}
    assert {t.prior_scale for t in found.trials} <= {1, 0.1}


def test_a_linear_plant_gets_no_gp_and_short_records_get_few_columns():
    selection, _ = search.search(samples_of(0.5 * np.roll(U, 1)[:56] + 0.1 * NOISE[:56]), OPEN)
    assert selection.trials[0].model == "linear" and selection.linear is None
    assert max(trial.outputs for trial in selection.trials) == "1-2"


def test_only_a_tried_small_model_is_refitted_and_only_on_enough_samples(found):
    untried = search.fit_without_trials(saturating(30), ONE, Range(-3, 3))
    assert search.refit_weights(untried, saturating(200)) is untried
    assert search.refit_weights(found, saturating(20)) is found
    assert search.refit_weights(found, saturating(200)).chosen is not found.chosen


def test_a_lazy_search_is_made_once_and_only_for_lags_set_by_hand():
    lazy = LazySelection(saturating(60), Request((1,), ((1,),), 1), Range(-3, 3))
    assert lazy.settle() is lazy and lazy.selection() is lazy.settle()
    assert lazy.selection().trials
    assert not LazySelection(saturating(60), OPEN, Range(-3, 3)).selection().trials


@pytest.fixture(scope="module")
def with_trains():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nonlinearity, "TUNING_STEPS", nonlinearity.TUNING_STEPS // 6)
        folds = CrossValidation(saturating(500, noise=0.05), 2)
        return folds, folds.with_trains(ONE)


def test_a_train_fits_a_nonlinear_plant_and_tuning_to_runs_gains(with_trains):
    folds, (candidate, larger) = with_trains
    assert "rank 3 on 2 axes" in candidate.trial.model and "rank 5" in larger.trial.model
    assert error_of(candidate) < 0.05
    tuned = candidate._replace(trial=candidate.trial._replace(one_step_weight=1e-3))
    plain, better = (
        np.std(folds.whole.errors(folds.finish_trains(each).model)) for each in (candidate, tuned)
    )
    assert better < 0.995 * plain < 0.056


def test_past_the_rows_a_train_goes_on_straight(with_trains):
    (train,) = with_trains[1][0].model.nonlinearities
    along_first_site = np.linalg.inv(train.axes)[0]
    values = train(train.offset + np.outer(train.edges[1, 0] + [1, 2, 3], along_first_site))
    assert abs(np.diff(values, 2)) < 1e-9 < 1e-3 < abs(values[1] - values[0])
    inside = (ONE.table(with_trains[0].samples, np.arange(1, 500)) - train.offset) @ train.axes
    assert 0.003 < np.mean(inside > train.edges[1]) < 0.015


def test_a_band_is_scaled_to_the_errors_at_each_horizon():
    samples = samples_of(lfilter([1], [1, -0.9], NOISE))
    folds = CrossValidation(samples, 1)
    model = folds.whole.with_spread(folds.linear(ONE).by_fold[0], 1.0, np.ones(1))
    trial = model._replace(noise=model.noise / 4), Segments(np.array([1]), np.array([1999]))
    factors, stds = Horizons.measure([trial], samples, folds.limits, 1000).at(np.array([1, 3, 300]))
    assert_close(factors[:, 0], [2, 2, 2], 0.1)
    assert_close(stds[:, 0], np.sqrt((1 - 0.81 ** np.array([1, 3, 300])) / 0.19), 0.1)
    assert folds.finish(folds.linear(ONE)).horizons.steps[-1] > 200


def constant(level, lags=ONE):
    model = SimpleNamespace(lags=lags, stepper=lambda: lambda X: np.full((len(X), 1), level))
    return Calibrated(model, None)


@pytest.mark.filterwarnings("ignore:.*unstable")
@pytest.mark.parametrize(
    ("own", "linear", "made"), [(1.9, 0.0, 1.9), (7.0, 5.0, 7.0), (7.0, 3.0, 3.0), (50.0, 50.0, 50)]
)
def test_the_linear_model_takes_over_only_if_it_strays_far_less(own, linear, made):
    plant = Plant(constant(own), constant(linear), Range(np.zeros(1), np.ones(1)))
    assert_same(plant.simulate(samples_of(np.zeros(3)), 1)[0], [[made]] * 2)


def test_a_gp_gets_a_narrower_prior_where_it_would_fit_the_noise():
    sensor = samples_of(np.tanh(2 * np.roll(U, 1))[:120] + 0.01 * NOISE[:120])
    prior_scales = [
        CrossValidation(each, 2).with_a_gp(TWO, False, 0.0).trial.prior_scale
        for each in (sensor, samples_of(NOISE[:120]))
    ]
    assert prior_scales == [1, 0.1]


def test_a_dead_time_is_looked_for_only_if_the_lags_are_open():
    late = samples_of(np.roll(U, 30)[:200] + 0.1 * NOISE[:200])
    assert len(search.search(late, Request((1,), None, 1))[1]) == 1
    assert not search.search(late, Request((1,), ((1,),), 1))[1]


def test_a_linear_plant_without_noise_is_found_to_many_digits():
    folds = CrossValidation(samples_of(1e-3 * lfilter([0, 1], [1, -0.7], U[:100])), 1)
    model = folds.linear(ONE).by_fold[0]
    assert model.noise**0.5 < 1e-11 * folds.limits.width


def test_errors_that_persist_count_for_less_but_never_for_nothing():
    def persistence(errors):
        return training._long_run_variance(errors[None, :, None], 2000)[0] / np.mean(errors**2)

    assert persistence(lfilter([1], [1, -0.8], NOISE)) == pytest.approx(9, rel=0.3)
    assert persistence(np.ones(2000)) == pytest.approx(200)


@pytest.mark.filterwarnings("ignore:.*unstable")
def test_whether_a_run_falls_back_does_not_depend_on_the_runs_beside_it():
    erratic = SimpleNamespace(lags=ONE, stepper=lambda: lambda X: X[:, 1:])
    plant = Plant(Calibrated(erratic, None), constant(0.25), Range(np.zeros(1), np.ones(1)))
    samples = samples_of(np.array([0, 0, 20.0, 0]), np.array([0.5, 9, 0.75, 0]))
    assert_same(plant.predict_ahead(samples, np.arange(1, 4), 1, None)[0], [[0.5], [0.25], [0.75]])
