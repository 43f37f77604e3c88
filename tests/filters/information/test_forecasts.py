"""Forecasts of a stream's next rows, against the Kalman filter that knows the drift."""

import copy

import numpy as np
import pytest
from reference import assert_close
from scipy.signal import lfilter
from tnif_problem import BASIS, function

import tnkalman as tk
from tnkalman.filters.information import drift

pytestmark = pytest.mark.filterwarnings("ignore:This filter has set aside")

NOISE, SIZE, RATE, FIRST = 0.05, 0.3, 0.95, 2400
random = np.random.default_rng(0)
X = random.uniform(-1, 1, (3600, 3))
F, WHITE = function(X), NOISE * random.normal(size=3600)
DRIFT = SIZE * lfilter([(1 - RATE**2) ** 0.5], [1, -RATE], random.normal(size=3600))
Y = F + DRIFT + WHITE


def learnt(y, kf=None, count=FIRST):
    kf = kf or tk.TNIF()
    kf.update(X[:count], y[:count], skip_missing=True)
    return kf


@pytest.fixture(scope="module")
def drifting():
    return learnt(Y)


def followed(kf, y, count=400, first=FIRST):
    """The errors and the stds of a copy's forecasts, each of which is followed by its row."""
    kf, made = copy.copy(kf), []
    for row in range(first, first + count):
        made.append(kf.forecast(X[row], include_noise=True))
        kf.update(X[row], y[row], skip_missing=True)
    mean, variance = np.hstack(made)
    return y[first : first + count] - mean, np.sqrt(variance)


def best_errors(loadings=1.0):
    """Those of the Kalman filter that knows the function, the drift's law and the noise."""
    mean, variance, errors = 0.0, SIZE**2, []
    for h, left in zip(loadings + 0 * F, loadings * DRIFT + WHITE):
        errors.append(left - h * mean)
        gain = variance * h / (h * h * variance + NOISE**2)
        mean = RATE * (mean + gain * errors[-1])
        variance = RATE**2 * (1 - gain * h) * variance + (1 - RATE**2) * SIZE**2
    return np.array(errors[FIRST : FIRST + 400])


def size(errors):
    return np.sqrt(np.nanmean(errors**2))


@pytest.mark.parametrize("tile", [1, 7, 64])
def test_each_member_is_the_kalman_filter_of_its_model(tile):
    regressors = np.column_stack([F, X])[:64]
    bank = drift.Bank.first(3).centered_on(regressors)
    bank = first = bank._replace(means=0 * bank.means)
    found = []
    for start in range(0, 64, tile):
        bank, errors = bank.after(
            regressors[start : start + tile], DRIFT[start : start + tile][: 64 - start]
        )
        found.append(errors)
    H = np.column_stack([np.ones(64), (regressors - regressors.mean(0)) / regressors.std(0)])
    for k, (rate, errors) in enumerate(zip(drift._RATES, np.hstack(found))):
        V = np.diag(first.variances[k, 0])
        s, P, expected = np.zeros(5), V, []
        for h, left in zip(H, DRIFT[:64] + drift._IGNORES_MEAN[k] * (F[:64] - F[:64].mean())):
            expected.append(left - h @ s)
            gain = P @ h / (h @ P @ h + 1)
            s = rate * (s + gain * expected[-1])
            P = rate**2 * (P - np.outer(gain, h @ P)) + (1 - rate**2) * V
        assert_close(errors, expected, 1e-7)


@pytest.mark.parametrize("given", [(), (BASIS, SIZE**2, 3)], ids=["nothing", "everything"])
def test_a_drifting_level_is_followed_nearly_as_by_the_filter_that_knows_it(given):
    errors, stds = followed(learnt(Y, tk.TNIF(*given)), Y)
    assert size(errors) < 1.35 * size(best_errors()) < 0.6 * SIZE
    assert 0.9 < np.mean(abs(errors) < 1.96 * stds) < 0.99


@pytest.mark.parametrize("loadings", [F, 2 * X[:, 1]], ids=["gain", "slope"])
def test_a_drift_is_followed_whose_errors_have_no_autocorrelation(loadings):
    y = F + loadings * DRIFT + WHITE
    errors, _ = followed(learnt(y), y)
    assert size(errors) < 1.7 * size(best_errors(loadings))
    assert size(errors) < 0.75 * size((y - F)[FIRST : FIRST + 400])


def test_on_independent_rows_it_is_as_good_as_predict():
    kf = learnt(y := F + WHITE)
    errors, stds = followed(kf, y)
    plain = y[FIRST : FIRST + 400] - kf.update(X[FIRST : FIRST + 400], y[FIRST : FIRST + 400]).mean
    assert size(errors) < 1.01 * size(plain) and 0.9 < np.median(stds) / NOISE < 1.1


def test_further_ahead_it_errs_more_and_says_so_and_becomes_predict(drifting):
    kf, found = copy.copy(drifting), []
    for row in range(FIRST, 3580, 10):
        rows = slice(row, row + 20)
        mean, variance = kf.forecast(X[rows], include_noise=True)
        found.append([Y[rows] - mean, Y[rows] - kf.predict(X[rows]).mean, np.sqrt(variance)])
        kf.update(X[row : row + 10], Y[row : row + 10])
    errors, plain, stds = np.moveaxis(found, 1, 0)
    assert size(errors[:, 0]) < size(errors[:, 4]) < 0.85 * size(plain[:, 4])
    assert size(errors[:, 10:]) < 1.02 * size(plain[:, 10:])
    assert (abs(errors) < 1.96 * stds).mean(axis=0).min() > 0.82
    assert_close(np.array(kf.forecast(X))[:, -100:], np.array(kf.predict(X[-100:])), 1e-6)


def test_the_latent_variance_holds_for_the_function_with_its_drift(drifting):
    kf, scores = copy.copy(drifting), []
    for row in range(FIRST, FIRST + 300):
        (mean, latent), noisy = kf.forecast(X[row]), kf.forecast(X[row], include_noise=True)
        assert mean == noisy.mean and 0 < latent <= noisy.variance
        scores.append((F[row] + DRIFT[row] - mean) / np.sqrt(latent))
        kf.update(X[row], Y[row])
    assert 0.7 < size(np.array(scores)) < 1.3


@pytest.mark.parametrize(
    "readings", [[3.0], [1e30], [-999.0] * 40, 100 * WHITE[:5] + [9, -9, 20, -20, 9]], ids=len
)
def test_outliers_do_not_throw_it_off(drifting, readings):
    y, end = Y.copy(), 50 + len(readings)
    y[FIRST + 50 : FIRST + end] = F[FIRST + 50 : FIRST + end] * (len(readings) < 40) + readings
    errors, stds = followed(drifting, y, 200)
    clean, usual = followed(drifting, Y, 200)
    assert abs(errors[end]) < 3 * SIZE
    assert size(errors[end + 1 :]) < 1.1 * size(clean[end + 1 :])
    assert stds[-1] < 1.5 * usual[-1]


def test_a_jump_is_followed_long_before_the_filter_learns_it_and_does_not_count_twice():
    y = F + WHITE + 20 * (np.arange(3600) >= FIRST + 10)
    errors, stds = followed(learnt(y), y, 1200)
    assert size(errors[13:150]) < 6 * NOISE and size(errors[150:600]) < size(np.diff(F))
    assert size(errors[-200:]) < 1.2 * NOISE and stds[-1] < 1.5 * NOISE


def test_after_a_gap_the_drift_has_faded_and_the_interval_has_grown(drifting):
    kf, rows = copy.copy(drifting), slice(FIRST, FIRST + 30)
    ahead = np.array(kf.forecast(X[FIRST : FIRST + 31], include_noise=True))
    kf.update(X[rows], np.full(30, np.nan), skip_missing=True)
    assert_close(np.ravel(kf.forecast(X[FIRST + 30], include_noise=True)), ahead[:, -1], 1e-2)
    assert ahead[1, -1] > 3 * ahead[1, 0]
    errors, _ = followed(kf, Y, 50, FIRST + 30)
    assert size(errors[1:]) < 0.6 * SIZE


def test_a_search_that_moves_the_mean_leaves_the_forecast_as_it_was():
    kf, x = learnt(Y, count=760), X[759]
    before = kf.predict(x).mean, kf.forecast(x).mean
    kf.refit()
    assert abs(kf.forecast(x).mean - before[1]) < abs(kf.predict(x).mean - before[0]) / 4


@pytest.mark.parametrize(
    "start", [1e30 * (1 + WHITE[:6]), np.full(30, -999.0), np.zeros(700)], ids=len
)
def test_a_bad_start_leaves_no_trace(drifting, start):
    errors, stds = followed(learnt(np.r_[start, Y[len(start) :]]), Y, 200)
    clean, usual = followed(drifting, Y, 200)
    assert size(errors) < 1.2 * size(clean) and np.median(stds / usual) < 1.3


def test_the_intervals_follow_a_noise_that_depends_on_the_inputs():
    stds = 0.02 + 0.125 * (X[:, 0] + 1) ** 2
    kf = learnt(y := F + stds * WHITE / NOISE)
    mean, variance = kf.forecast(X[FIRST:], include_noise=True)
    is_covered = abs(y[FIRST:] - mean) < 1.96 * np.sqrt(variance)
    assert is_covered[X[FIRST:, 0] > 0.6].mean() > 0.88
    assert np.median(np.sqrt(variance)[X[FIRST:, 0] < -0.6]) < 0.08


def test_units_do_not_matter():
    kf, other = learnt(Y, count=700), tk.TNIF()
    other.update(1e9 + 1e4 * X[:700], 1e-7 * Y[:700] + 1)
    errors = [], []
    for row in range(700, 900):
        errors[0].append(Y[row] - kf.forecast(X[row]).mean)
        errors[1].append(Y[row] - 1e7 * (other.forecast(1e9 + 1e4 * X[row]).mean - 1))
        kf.update(X[row], Y[row])
        other.update(1e9 + 1e4 * X[row], 1e-7 * Y[row] + 1)
    assert size(np.array(errors[1])) == pytest.approx(size(np.array(errors[0])), rel=0.1)


def test_it_answers_before_any_row_and_for_no_rows_and_refuses_a_bad_one(drifting):
    assert_close(np.array(tk.TNIF().forecast(X[:2], include_noise=True)), [[0, 0], [2, 2]], 1e-9)
    assert drifting.forecast(X[:0]).mean.shape == (0,)
    with pytest.raises(ValueError, match="shape"):
        drifting.forecast(X[:2, :2])
