"""What a block of rows, and the end of a job, do to one output's model."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from reference import assert_close, assert_same, surface
from scipy.signal import lfilter

import tnkalman as tk

pytest.importorskip("sklearn")
from tnkalman.estimators import TensorGPRegressor
from tnkalman.estimators.regressor import model_of
from tnkalman.pauses import run_to_end
from tnkalman.regression.data.rows import Rows
from tnkalman.regression.kernels.prior import guess_prior
from tnkalman.regression.options import Options
from tnkalman.regression.prediction.predictor import Fit, choose_hidden
from tnkalman.regression.refitting import refit
from tnkalman.regression.refitting.spec import CONTINUE, FROM_SCRATCH, REQUESTED, RefitSpec

X, F, Y = surface(1200)
DRIFTING = Y + lfilter([0.1], [1, -0.95], np.random.default_rng(3).normal(size=1200))
BY_HAND = {"lengthscale": [1.0, 3.0], "signal_variance": 4.0, "trend": "none"}


def learner_of(model):
    return model_of(model).learners[0]


@pytest.fixture(scope="module")
def _stream():
    model = TensorGPRegressor(warmup=150, auto_refit=False).partial_fit(X[:512], DRIFTING[:512])
    return model.refit().set_params(auto_refit=True)


@pytest.fixture
def model(_stream):
    return copy.copy(_stream)


def test_a_block_adapts_the_kernel_the_blend_and_the_calibration(model):
    before = learner_of(model).fit
    after = learner_of(model.partial_fit(X[512:576], DRIFTING[512:576])).fit
    assert after.prior.kernel.noise != before.prior.kernel.noise
    assert (after.blends[1].right_hand_side != before.blends[1].right_hand_side).all()
    assert after.calibrations[1].recent[-1] != before.calibrations[1].recent[-1]


def test_each_row_has_the_present_trains_value_and_catching_up_undoes_no_tuning(model):
    first = learner_of(model).fit.train
    for row in range(512, 660, 4):
        before = learner_of(model)
        learner = learner_of(model.partial_fit(X[row : row + 4], DRIFTING[row : row + 4]))
        assert_close(learner.held.fitted, learner.fit.train(learner.held.X))
    assert learner.fit.train is not first and learner.schedule.n_refits == 1
    job = before._start_job(model._options(), CONTINUE)
    adapted = learner_of(model.partial_fit(X[660:704], DRIFTING[660:704]))
    adopted = adapted._adopt(job.spec, run_to_end(refit.refit(job.spec)), job.first_unseen)
    assert adopted.fit.prior is adapted.fit.prior
    assert_close(adopted.held.fitted, adopted.fit.train(adopted.held.X))
    assert adopted.fit.train.filter.basis is first.filter.basis


def test_changed_settings_wait_for_a_refit_which_then_starts_from_scratch(model):
    learner, changed = learner_of(model), model.set_params(trend="none")._options()
    assert learner._start_job(changed, CONTINUE).spec.options == learner.memory.options
    assert learner._start_job(changed, REQUESTED).spec.kind == FROM_SCRATCH
    assert learner._start_job(learner.memory.options, REQUESTED).spec.kind == REQUESTED


def test_a_forecast_knows_the_drift_for_a_while(model):
    ahead, std = model.forecast(np.tile(X[:1], (600, 1)), return_std=True, include_noise=True)
    mean, wide = model.predict(X[:1], return_std=True, include_noise=True)
    assert 0.12 < std[0] < 0.2 and 0.25 < wide[0] < 0.45 and std[-1] > 0.25
    assert abs(ahead[0] - mean[0]) > 0.05 > abs(ahead[-1] - mean[0])
    assert "over" in next(line for line in model.summary().splitlines() if line[:5] == "drift")


def test_far_ahead_a_forecast_takes_the_functions_blend(model):
    predictor = learner_of(model).predictor
    function, measurement = predictor.fit.blends
    blends = function._replace(shares=np.ones(2)), measurement._replace(shares=np.zeros(2))
    predictor = predictor._replace(fit=predictor.fit._replace(blends=blends))
    far = predictor.mean(X[:9], np.full(9, 1e3))
    assert_close(far, predictor.mean(X[:9]))
    assert abs(predictor.mean(X[:9], np.full(9, 540.0)) - far).max() > 0.01


def test_a_streams_calibration_is_from_its_latest_forecasts(model):
    function, measurement = learner_of(model).fit.calibrations
    assert len(measurement.recent) == 350 and 0.6 < measurement.scale < 1.6
    assert (function.recent != measurement.recent).any()


@pytest.mark.parametrize(
    ("warmup", "noise", "factor"), [(800, 1e-3, 1), (800, 0.1, 1), (150, 0.1, 1), (150, 1e-3, 10)]
)
def test_a_noise_set_by_hand_is_only_raised_and_only_past_the_warm_up(warmup, noise, factor):
    model = TensorGPRegressor(warmup=warmup, noise_variance=noise, **BY_HAND).fit(X[:300], Y[:300])
    latent, whole = (model.predict(X[300:320], True, include_noise=n)[1] for n in (False, True))
    assert (whole**2 - latent**2) / noise == pytest.approx(factor, rel=0.3)


def test_a_noise_set_by_hand_has_no_profile():
    y = F + (Y - F) * np.exp(X[:, 0])
    model = TensorGPRegressor(noise_variance=0.01, **BY_HAND).fit(X[:300], y[:300])
    assert "varying" not in model.summary()


def test_learnt_outliers_are_kept_past_their_block():
    model = TensorGPRegressor(keep_wild=True, auto_refit=False).fit(X[:64], Y[:64])
    y = np.r_[-999, Y[65:130]]
    assert not len(model.partial_fit(X[64:130], y).wild_rows_)


@pytest.mark.filterwarnings("ignore:.*outlier")
def test_the_list_of_outliers_is_bounded(model):
    assert len(replace(learner_of(model), dropped_outliers=np.arange(5000)).outlier_rows) == 1000


def test_a_refit_without_rows_changes_nothing():
    model = TensorGPRegressor(skip_missing=True).partial_fit(X[:2], [np.nan] * 2)
    assert model.refit().n_samples_seen_ == 0


def test_a_first_train_leaves_the_kernel_still_without_auto_refit():
    model = TensorGPRegressor(warmup=60, auto_refit=False).fit(X[:50], Y[:50])
    noise = model.noise_variance_
    model.partial_fit(X[50:80], Y[50:80])
    assert isinstance(model.filter_, tk.TNSRKF) and model.noise_variance_ == noise


def test_the_summary_names_the_train_and_one_column(model):
    header, *lines = model.summary().splitlines()
    assert header.split() == ["value"] and any("weights on 2 axes" in line for line in lines)


def test_the_summary_tells_the_kind_of_gp_and_what_is_set_by_hand():
    model = TensorGPRegressor(lengthscale=[49.0, 1], forgetting=0.99).fit(X[:20], Y[:20])
    assert "exact" in model.summary() and "over 199" in model.summary()
    assert_same(model.lengthscale_, [49, 1])


@pytest.mark.filterwarnings("error")
def test_one_row_leaves_much_in_doubt():
    std = TensorGPRegressor().fit(X[:1], [3.0]).predict(X[:1], True, include_noise=True)[1]
    assert 0.2 < std[0] < 3


def test_a_streams_own_rows_are_forecast_without_their_future(model):
    memory = learner_of(model).memory
    assert_same(choose_hidden(np.array([100]), memory.gp, memory.options), [[100], [512]])
    made = run_to_end(refit._cross_predict(memory.fit, memory.rows, memory.options))[0]
    assert_close(made.y + made.linear_trend, DRIFTING[112:512])


@pytest.mark.parametrize(
    ("criterion", "count"), [("marginal_likelihood", 1200), ("blocked_cv", 400)]
)
def test_a_tables_calibration_allows_for_the_optimism_of_tuned_axes(criterion, count):
    rows, options = Rows.table(X, Y), Options(warmup=1, criterion=criterion)
    prior, ratios = guess_prior(rows, options), []
    for is_tuned in (False, True):
        fit = Fit.of(prior._replace(is_tuned=is_tuned))
        spec = RefitSpec(rows, options, fit, 0, 0, 0, CONTINUE, True, 0)
        ratios.append(run_to_end(refit.refit(spec)).fit.calibrations[0].recent)
    assert len(ratios[0]) == count
    assert (ratios[1] > ratios[0]).all()


@pytest.mark.filterwarnings("ignore:.*outlier")
@pytest.mark.parametrize("call", ["fit", "partial_fit"])
@pytest.mark.parametrize("is_scheduled", [False, True])
@pytest.mark.slow
def test_rows_kept_unscreened_are_screened_at_the_next_refit(call, is_scheduled):
    model, y = TensorGPRegressor(keep_wild=True), np.where(np.arange(100) == 5, -999, Y[:100])
    getattr(model, call)(X[:100], y).set_params(keep_wild=False)
    model.partial_fit(X[100:220], Y[100:220]) if is_scheduled else model.refit()
    assert list(model.wild_rows_) == [5] and tk.rmse(F[:100], model.predict(X[:100])) < 0.1
    assert not len(model.set_params(keep_wild=True).refit().wild_rows_)


@pytest.mark.parametrize("auto_refit", [False, True])
@pytest.mark.parametrize("change", [{"warmup": 50}, {"memory": 128}])
@pytest.mark.slow
def test_a_lowered_limit_starts_no_job_before_the_next_refit(change, auto_refit):
    model = TensorGPRegressor(auto_refit=auto_refit).fit(X[:130], Y[:130]).set_params(**change)
    assert learner_of(model.partial_fit(X[130:140], Y[130:140])).schedule.last_job == 130
    assert model.refit().filter_.n_rows == 140


def test_asking_adds_nothing_to_a_pickle(model):
    fresh = pickle.loads(pickle.dumps(model))
    before = len(pickle.dumps(fresh))
    assert_same(fresh.predict(X[:1]), model.predict(X[:1]))
    assert len(pickle.dumps(fresh)) < 1.01 * before


def test_before_any_row_is_learnt_the_covariance_and_the_draws_are_the_priors():
    model = TensorGPRegressor(skip_missing=True, **BY_HAND).partial_fit(X[:2], [np.nan] * 2)
    expected = 4 * np.exp(-0.5 * (((X[:3, None] - X[:3]) / [1, 3]) ** 2).sum(axis=2))
    assert_close(model.predict(X[:3], return_cov=True)[1], expected)
    assert_close(model.sample_functions(2000)(X[:3]).var(axis=1), [4, 4, 4], 0.15)


@pytest.mark.parametrize("settings", [{}, {"method": "augmented", "sqrt_rank": 2}])
def test_the_filter_steps_only_for_a_first_mean_and_when_it_is_asked_for(settings, monkeypatch):
    estimators, random = pytest.importorskip("tnkalman.estimators"), np.random.default_rng(0)
    X = random.uniform(-2, 2, (500, 2))
    y = np.sin(X.sum(axis=1)) + 0.1 * random.normal(size=500)
    model = estimators.TensorGPRegressor(warmup=100, trend="none", auto_refit=False, **settings)
    first = model.fit(X[:150], y[:150]).filter_
    with monkeypatch.context() as patch:
        patch.setattr(tk.TNSRKF, "update", None)
        model.partial_fit(X[150:], y[150:])
    kf = model.filter_
    assert kf.n_rows > 300 and kf.settings.method == model.method
    assert tk.rmse(np.sin(X.sum(axis=1)), kf.predict(X).mean) < 0.05
    plain = tk.TNSRKF(kf.basis, kf.noise_variance, **vars(kf.settings))
    plain.update(X[: kf.n_rows], y[: kf.n_rows])
    own, fed, early = (each.predict(X).variance.mean() for each in (kf, plain, first))
    assert own == pytest.approx(fed, rel=0.3) and own < early
    kf.update(X[:70], y[:70])
    assert tk.rmse(np.sin(X.sum(axis=1)), kf.predict(X).mean) < 0.2
